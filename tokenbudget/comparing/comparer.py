"""`compare`: each candidate's plan for the same tasks, traffic and goal, and how far each is from the best."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.basics.validation import suggest, validate
from tokenbudget.comparing.cautions import cautions_for, different_golds
from tokenbudget.comparing.common_tasks import common_mix
from tokenbudget.comparing.comparison import Ranking, Standing
from tokenbudget.curves import Curves, Fittable
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning import Options, Plan
from tokenbudget.planning.differences import AccuracyError, difference_interval
from tokenbudget.planning.findings import Findings
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.plan_options import GivenProfile, SolveOptions
from tokenbudget.planning.planner import curves_for, findings_for
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import with_a_slower_server
from tokenbudget.queueing.problem import OverloadError


class _Planned:
    def __init__(self, name: str, findings: Findings) -> None:
        self.plan: Plan = with_a_slower_server(findings.plan(), findings.scenario.setup)
        self.spread = findings.spread
        self.error = AccuracyError.of(findings.scenario, findings.solution.budgets, name)
        self._questions_are_lm_evals = bool(self.plan.provenance.metrics)

    @property
    def rank(self) -> tuple[float, float]:
        got = self.plan.deployed
        return -got.accuracy if self.plan.options.goal.has_limit else -got.objective, got.mean_system_time_s

    @property
    def latency_variance(self) -> float:
        """In accuracy. Under a limit, a second of error in latency costs what the limit's implied α says."""
        return ((self.spread.latency_error_s or 0) / self.plan.options.alpha) ** 2

    def _is_paired_with(self, other: "_Planned") -> bool:
        """A table's question 7 is not lm-eval's question 7."""
        if self.error is None or other.error is None or self._questions_are_lm_evals != other._questions_are_lm_evals:
            return False
        return self.error.shares_questions_with(other.error)

    def unshared_questions(self, best: "_Planned") -> Iterator[str]:
        """Of each task on which the two are paired only in part."""
        if self.error and best.error and self._is_paired_with(best):
            for task in self.plan.tasks:
                ours, theirs = (each.of_questions[name_key(task)].keys() for each in (self.error, best.error))
                if ours != theirs:
                    yield f"{len(ours & theirs)} of {len(ours | theirs)} in {task}"

    def behind(self, best: "_Planned") -> Standing:
        options, theirs, ours = self.plan.options, best.plan.deployed, self.plan.deployed
        fields: dict[str, Any] = {"plan": self.plan, "gap": theirs.accuracy - ours.accuracy}
        if not options.goal.has_limit:
            fields["objective_gap"] = theirs.objective - ours.objective
        if self is best:
            fields |= {f"{name}_interval": (0.0, 0.0) for name in fields if name != "plan"}
            return Standing(**fields, paired=True)
        if self.error is None or best.error is None:
            return Standing(**fields)
        paired = self._is_paired_with(best)
        of_latency, errors = self.latency_variance + best.latency_variance, (best.error, self.error, paired)
        luck = best.spread.optimism - self.spread.optimism  # the one with more budgets to choose from looks better

        def interval(gap: float, more_variance: float) -> Interval:
            low, high = difference_interval(gap - luck, *errors, more_variance)
            return min(low, gap), max(high, gap)

        low, high = interval(fields["gap"], of_latency * options.goal.has_limit)
        if not options.goal.has_limit:
            ends = interval(fields["objective_gap"] / options.alpha, of_latency)
            fields["objective_gap_interval"] = tuple(options.alpha * end for end in ends)
        return Standing(**fields, gap_interval=(max(low, -1), min(high, 1)), paired=paired)


@dataclass(frozen=True)
class Candidates:
    """Each one's curves, and the options that it is planned with. Those differ only in the profile."""

    curves: Mapping[str, Curves]
    options: Mapping[str, Options]
    mix: Mapping[str, float] | None  # in place of the options', where the candidates have different tasks
    warnings: Sequence[str]
    reader: LogReader

    @classmethod
    def of(
        cls, sources: Mapping[str, Curves | Fittable], profiles: Mapping[str, Any], options: dict[str, Any]
    ) -> "Candidates":
        if not sources:
            raise TokenBudgetError("A comparison needs candidates.")
        if stray := next((name for name in profiles if name not in sources), None):
            raise TokenBudgetError(f"--profile: no candidate {stray!r}; {suggest(stray, sources)}")
        asked = {
            name: validate(Options, options | ({"profile": profiles[name]} if name in profiles else {}), "options")
            for name in sources
        }
        curves = {name: curves_for(source, asked[name]) for name, source in sources.items()}
        shared = next(iter(asked.values()))
        mix, warnings = common_mix(curves, Setup.of(shared, reader := LogReader(shared.where)).workload)
        return cls(curves, asked, mix, warnings, reader)

    def setup(self, name: str) -> Setup:
        setup = Setup.resolved(self.options[name], self.curves[name], self.reader)
        return replace(setup, workload=replace(setup.workload, mix=self.mix)) if self.mix else setup

    def compared(self, unusable: Mapping[str, str] | None = None) -> Ranking:
        """`unusable` has the reasons of further candidates that have no curves."""
        planned, failures = {}, dict[str, TokenBudgetError]()
        for name in self.options:
            try:
                planned[name] = _Planned(name, findings_for(self.curves[name], self.setup(name)))
            except TokenBudgetError as error:
                failures[name] = error
        if not planned and not any(isinstance(error, OverloadError) for error in failures.values()):
            raise next(iter(failures.values()))  # the mistake is in the options or the data, and not in the goal
        ranked = sorted(planned, key=lambda name: planned[name].rank)
        found = {name: planned[name].behind(planned[ranked[0]]) for name in ranked}
        found |= {name: Standing(why_not=str(reason)) for name, reason in {**failures, **(unusable or {})}.items()}
        plans = {name: planned[name].plan for name in ranked}
        warnings = *different_golds(self.curves, plans), *self.warnings, *cautions_for(plans)
        warnings += tuple(
            f"{name} and {ranked[0]} share only some of their questions: {', '.join(counts[:10])}. If the others are "
            "missing because they failed or were hard, the gap is wrong. Ask both the same questions."
            for name in ranked
            if self.curves[name].focus is None and self.curves[ranked[0]].focus is None  # a focus asks a random part
            if (counts := list(planned[name].unshared_questions(planned[ranked[0]])))
        )
        if unknown := [name for name in ranked if planned[name].spread.latency_error_s is None and planned[name].error]:
            warnings += (
                f"The intervals leave out the noise in the latency of {', '.join(unknown)}, which is not known here.",
            )
        return Ranking(best=next(iter(ranked), None), candidates=found, warnings=warnings)


def compare(
    candidates: Mapping[str, Curves | Fittable],
    *,
    profiles: Mapping[str, GivenProfile] | None = None,
    **options: Unpack[SolveOptions],
) -> Ranking:
    """Plan each candidate for the same goal and traffic, and name the best.

    `candidates` maps a name to anything that `solve` takes, and `options` are those of `solve`. `profiles` maps some of
    the names to a server's profile or its file, in place of the one that their sweep measured.
    """
    if not hasattr(candidates, "items"):
        raise TokenBudgetError('`candidates` maps names to sources, as in {"small": "out/4b", "large": "out/8b"}.')
    sources = {str(name): source for name, source in candidates.items()}  # as from a DataFrame's groupby
    return Candidates.of(sources, {str(name): own for name, own in (profiles or {}).items()}, dict(options)).compared()
