"""`solve`: the budgets, with their uncertainty and what to beware of."""

import bisect
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves, Fittable, as_curves
from tokenbudget.planning.bases import Choice, basis_for
from tokenbudget.planning.by_formula import ByFormula
from tokenbudget.planning.by_simulation import BySimulation
from tokenbudget.planning.cautions import batch_binds, cautions_for, source_warnings
from tokenbudget.planning.plan import ByLoad, Diagnostics, Plan, Simulated, TaskPlan, Uniform
from tokenbudget.planning.plan_options import MOST_REPLICAS, Options
from tokenbudget.planning.uncertainty import Uncertainty, uncertainty
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.trials import Target, Trial

FORMULA_TOLERANCE = 0.03


def solve(source: Curves | Fittable, **options: Any) -> Plan:
    """The best budget for each task. `options` are the fields of `Options`; other sources are fitted first."""
    checked = validate(Options, options, "options")
    curves = as_curves(source)
    try:
        plan = make_plan(curves, checked, with_intervals=True)
    except OverloadError as error:
        if checked.min_accuracy is None or (fewest := fewest_replicas(curves, checked)) is None:
            raise
        raise OverloadError(f"{error} The fewest replicas that meet both targets: --replicas {fewest}.") from None
    if checked.min_accuracy is None:
        return plan
    fewest, warnings = fewest_replicas(curves, checked), plan.warnings
    if plan.simulated and plan.accuracy >= checked.min_accuracy:  # simulated searches are not strictly monotone
        fewest = min(fewest or checked.replicas, checked.replicas)
    if plan.accuracy < checked.min_accuracy:
        remedy = f"that takes --replicas {fewest}" if fewest else "no number of replicas reaches it within the latency"
        warnings += (f"The plan's accuracy is below the target of {checked.min_accuracy:.1%}; {remedy}.",)
    return plan.model_copy(update={"fewest_replicas": fewest, "warnings": warnings})


def make_plan(curves: Curves, options: Options, with_intervals: bool = False) -> Plan:
    """Without intervals it is a sketch: a simulated search is brief, and nothing is compared or tuned."""
    return Planner(curves, options, thorough=with_intervals).plan(options.target, complete=with_intervals)


class Planner:
    """Plans for one mix on one server, whatever the target."""

    def __init__(self, curves: Curves, options: Options, thorough: bool = False) -> None:
        self.basis, self._thorough = basis_for(curves, options), thorough
        self.formula = ByFormula(self.basis)

    @cached_property
    def simulation(self) -> BySimulation:
        return BySimulation(self.basis, self._thorough)

    def choose(self, target: Target) -> tuple[Choice, ByFormula | BySimulation]:
        """By formula where that holds, and else by simulation."""
        basis = self.basis
        if not basis.options.needs_simulation and target.p95_s is None:
            if basis.replica.formula_is_exact:
                return self.formula.choose(target), self.formula
            with suppress(OverloadError):  # the simulation then says what can be met
                choice = self.formula.choose(target)
                trial = self.simulation.trial(choice.budgets)
                predicted_s = self.formula.performance(choice.budgets, choice.alpha).mean_system_time_s
                if trial.binds is None and abs(trial.mean_s - predicted_s) <= FORMULA_TOLERANCE * predicted_s:
                    return choice, self.formula
        return self.simulation.choose(target), self.simulation

    def plan(self, target: Target, complete: bool = False) -> Plan:
        basis = self.basis
        choice, judge = self.choose(target)
        target = replace(target, alpha=choice.alpha)
        uniform = None
        if complete or basis.options.uniform or (judge is self.formula and basis.replica.formula_is_exact):
            uniform = self._best_uniform(target, judge if basis.replica.formula_is_exact else self.simulation)
        if basis.options.uniform:
            if uniform is None:
                raise OverloadError("No budget that was measured for every task serves this load.")
            budgets = np.full(len(basis.share), float(uniform.budget))
            choice = Choice(budgets, budgets, choice.alpha, Diagnostics(how="best uniform budget"))
            judge = judge if basis.replica.formula_is_exact else self.simulation
        performance = judge.performance(choice.budgets, choice.alpha)
        is_simulated = judge is not self.formula
        trial = self.simulation.trial(choice.budgets) if is_simulated or basis.options.profile else None
        spread = Uncertainty()
        if complete and not basis.options.uniform:
            spread = uncertainty(self.formula, choice, target, performance, trial if is_simulated else None)
        table = self.simulation.following(target, performance) if complete and basis.options.follow_load else None
        demands = basis.demands(choice.budgets)
        changed = {"alpha": choice.alpha, "max_latency": target.mean_s, "max_p95": target.p95_s}
        return Plan(
            tasks={
                name: self._task_plan(task, choice, demands[task], spread, table.demands[task] if table else None)
                for task, name in enumerate(basis.tasks)
            },
            **vars(performance),
            continuous_objective=choice.continuous_objective or performance.objective,
            intervals=spread.totals,
            best_uniform=uniform,
            options=basis.options.model_copy(update=changed | {"follow_load": table is not None}),
            solver=choice.diagnostics,
            provenance=basis.provenance,
            warnings=(
                *source_warnings(basis),
                *spread.warnings,
                *cautions_for(basis, choice, demands, performance, target),
            ),
            figures_from="simulation" if is_simulated else "formula",
            simulated=_simulated(trial) if trial else None,
            in_flight=table.levels if table else (),
        )

    def _best_uniform(self, target: Target, judge: ByFormula | BySimulation) -> Uniform | None:
        if (budget := judge.best_uniform(target)) is None:
            return None
        performance = judge.performance(np.full(len(self.basis.share), float(budget)), target.alpha)
        return Uniform(budget=budget, **vars(performance))

    def _task_plan(
        self, task: int, choice: Choice, demand: Demand, spread: Uncertainty, by_load: Demand | None
    ) -> TaskPlan:
        response, lengths = self.basis.responses[task], demand.thought_lengths
        counted = {point.budget: point.thinking_tokens for point in response.curve.points}
        thinking: float | None = demand.thinking_tokens.mean()
        if not response.is_continuous and counted.get(int(demand.budgets[0])) is not None:
            thinking = counted[int(demand.budgets[0])]
        elif self.basis.curves.provenance.mode == "cap" and lengths is None and not any(counted.values()):
            thinking = None
        return TaskPlan(
            budget=int(demand.budgets[0]),
            continuous=choice.continuous[task],
            interval=spread.budgets.get(response.name),
            share=self.basis.share[task],
            accuracy=demand.accuracy[0],
            service_time_s=demand.service_s[0],
            service_variance_s2=demand.variance_s2[0],
            thinking_tokens=thinking,
            basis=response.basis,
            prompt_tokens=demand.prompt_tokens,
            answer_tokens=demand.answer_tokens[0],
            thought_lengths=None
            if lengths is None
            else tuple(np.minimum(lengths, self.basis.options.max_budget).round(2)),
            token_s=demand.token_s if lengths is not None and not self.basis.options.profile else 0.0,
            by_load=ByLoad.of(by_load) if by_load else None,
        )


def _simulated(trial: Trial) -> Simulated:
    mean, most = trial.cached_tokens or (None, None)
    return Simulated(p95_system_time_s=trial.p95_s, mean_cached_tokens=mean, most_cached_tokens=most, binds=trial.binds)


def fewest_replicas(curves: Curves, options: Options) -> int | None:
    """The fewest that reach `min_accuracy` within the limits; None if no number does."""

    def enough(replicas: int, thorough: bool = False) -> bool:
        planner = Planner(curves, options.model_copy(update={"replicas": replicas, "method": "auto"}), thorough)
        try:
            plan = planner.plan(options.target)
        except OverloadError:
            return False
        binds = plan.simulated is None and batch_binds(plan.options.replica(), plan.mean_service_time_s)
        return plan.accuracy >= (options.min_accuracy or 0) and not binds

    if not enough(MOST_REPLICAS) and not enough(MOST_REPLICAS, True):
        return None
    most = next((2**power for power in range(21) if enough(2**power)), 1)
    fewest = bisect.bisect_left(range(most), True, lo=most // 2 + 1, key=enough) if most > 1 else 1
    if basis_for(curves, options).replica.formula_is_exact and not options.needs_simulation:
        return fewest
    # Sketches have come close, and the answer must hold for the plan that `solve` gives.
    sure = cache(partial(enough, thorough=True))
    low = high = fewest
    while high < MOST_REPLICAS and not sure(high):
        low, high = high + 1, min(MOST_REPLICAS, high + max(1, 2 * (high - fewest)))
    while low > 1 and sure(low - 1):
        low, high = max(1, low - max(1, 2 * (fewest - low))), low - 1
    return bisect.bisect_left(range(high), True, lo=low, key=sure) if sure(high) else None
