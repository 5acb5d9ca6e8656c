"""`fit`: measurements to curves."""

import zlib
from dataclasses import asdict

import numpy as np
import pandas as pd

from tokenbudget.basics.agreement import NEAR_ZERO, says_nothing
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.curves import checks
from tokenbudget.curves.accuracy import fit_accuracy
from tokenbudget.curves.latency import fit_latency, service_variance, shows_a_tokens_cost, timing_error
from tokenbudget.curves.pairing import Counts, Estimate, on_other_questions
from tokenbudget.curves.points import mean_of, measured_points
from tokenbudget.curves.request_sizes import request_sizes
from tokenbudget.curves.task_curve import (
    LINE,
    LINE_PARAMETERS,
    PARAMETERS,
    SHAPE,
    SHAPE_PARAMETERS,
    Curves,
    TaskCurve,
    interval_of,
)
from tokenbudget.curves.thought_lengths import thought_lengths
from tokenbudget.measurements import Measurements, Source, load
from tokenbudget.measurements.groups import as_one_task
from tokenbudget.queueing.demand import Array

Fittable = Measurements | Source
FEWEST_BUDGETS, MOST_BUDGETS = 3, 1000
FEWEST_RESAMPLES, MOST_RESAMPLES = 40, 20_000
PILOT_RESAMPLES = 200
ENDS_EARLY = 0.98  # of the largest budget: a mean thought below this shows that a cap did not always bind


class TooLittleDataError(TokenBudgetError):
    pass


def as_curves(source: Curves | Fittable) -> Curves:
    """Fit `source`, unless it is already the result of `fit`."""
    return source if isinstance(source, Curves) else fit(source)


def check_resamples(resamples: int, seed: int) -> None:
    if seed < 0 or not (resamples == 0 or FEWEST_RESAMPLES <= resamples <= MOST_RESAMPLES):
        raise TokenBudgetError(
            f"Give 0 or {FEWEST_RESAMPLES} to {MOST_RESAMPLES:,} resamples, and a seed of 0 or more."
        )


def fit(source: Fittable, resamples: int = 1000, seed: int = 0) -> Curves:
    """Fit each task's accuracy and latency against its thinking budget.

    `source` is the result of `load`, or one thing that `load` takes. The 95% intervals come from `resamples` bootstrap
    draws with `seed`; 0 gives none. A task with too little data is named and set aside, and stops only a plan whose mix
    holds it.
    """
    check_resamples(resamples, seed)
    data = source if isinstance(source, Measurements) else load(source)
    scores, timings = (dict(iter(rows.groupby("task", sort=False))) for rows in (data.scores, data.timings))
    tasks, unfitted, warnings = {}, {}, list(data.warnings)
    for name in map(str, dict.fromkeys([*scores, *data.parameters])):
        if name not in scores and name not in timings:
            tasks[name] = TaskCurve(**vars(data.parameters[name]))
            continue
        rows = scores.get(name, data.scores[:0]), timings.get(name, data.timings[:0])
        try:
            fitted = _TaskFit(name, *rows, data, resamples, seed)
        except TooLittleDataError as error:
            unfitted[name] = str(error) + "".join(f"\n{warning}" for warning in data.warnings[:10])
            if data.weights.get(name) != 0:
                warnings.append(f"{name}: it is not fitted. {error}")
        else:
            tasks[name] = fitted.curve()
            warnings += [*fitted.warnings, *fitted.shape_warnings]
    if not tasks:
        no_accuracy = "The sources hold latencies and no accuracy. Add a source with accuracy."
        raise TokenBudgetError(next(iter(unfitted.values()), no_accuracy))
    warnings += [
        f"{name!s}: it has latencies and no accuracy, and is left out."
        for name in timings
        if name not in tasks and name not in unfitted
    ]
    if data.provenance.kind == "measured" and (given := [name for name, task in tasks.items() if not task.points]):
        warnings.append(f"{', '.join(given[:10])}: taken from given parameters, not from these measurements.")
    unfitted = {name: reason for name, reason in unfitted.items() if data.weights.get(name) != 0}
    unscored = tuple(name for name in data.provenance.by_agreement if name in tasks and _never_agrees(tasks[name]))
    for name in unscored:  # all other advice about it is beside the point
        warnings = [*(each for each in warnings if not each.startswith(f"{name}: ")), says_nothing(name)]
    taken = {*tasks, *unfitted}  # a task wins over a group of the same name
    groups = {each.name: _fit_group(data, each, resamples, seed) for each in data.groups if each.name not in taken}
    return Curves(
        tasks,
        data.batch_slowdown,
        data.provenance,
        tuple(warnings),
        data.profile,
        data.focus,
        unfitted,
        unscored,
        groups,
        data.golds,
    )


def _fit_group(data: Measurements, group: TaskGroup, resamples: int, seed: int) -> Curves:
    try:
        return fit(as_one_task(data, group), resamples, seed)
    except TokenBudgetError as error:  # it stops only a plan whose mix names it
        parts = tuple((task, 1 / len(group.subtasks)) for task in group.subtasks)
        return Curves({}, provenance=Provenance(groups=((group.name, parts),)), unfitted={group.name: str(error)})


def _never_agrees(curve: TaskCurve) -> bool:
    return all((point.accuracy or 0) < NEAR_ZERO for point in curve.points)


class _TaskFit:
    """What was measured is fitted, and given parameters fill in the rest."""

    def __init__(
        self, name: str, scores: pd.DataFrame, timings: pd.DataFrame, data: Measurements, resamples: int, seed: int
    ) -> None:
        self.is_one_point = data.provenance.thinking_off and set(scores["budget"]) == {0}
        if (
            len(scores)
            and not self.is_one_point
            and not FEWEST_BUDGETS <= (count := scores["budget"].nunique()) <= MOST_BUDGETS
        ):
            raise TooLittleDataError(
                f"{name} has accuracy at {count} budget{'s' * (count > 1)}; A, b and D need {FEWEST_BUDGETS} "
                f"to {MOST_BUDGETS}. Measure 0, a budget where accuracy still climbs, and one where it is level."
            )
        self.name, self.scores, self.timings, self.data, self.resamples = name, scores, timings, data, resamples
        self.given = asdict(data.parameters[name]) if name in data.parameters else {}
        self.estimate = Estimate(Counts.of(scores))
        totals = self.estimate.counts.bare_trials
        self.questions = float(np.median(totals[totals > 0])) / data.repeats if data.repeats and totals.any() else None
        accuracy = dict(zip(self.estimate.budgets, self.estimate.accuracy.tolist(), strict=True))
        self.points = measured_points(scores, accuracy, timings, capped=data.provenance.mode == "cap")
        self.fitted: tuple[str, ...] = SHAPE_PARAMETERS if len(scores) else ()
        self.fitted += LINE_PARAMETERS if timings["budget"].nunique() > 1 else ()
        self.warnings: list[str] = []
        self.shape_warnings: list[str] = []
        self.misfits = False
        key = [seed, zlib.crc32(name.encode())]  # the same whatever other tasks there are
        self.pilot = self._resample(PILOT_RESAMPLES, np.random.default_rng([*key, 1]), check=True)
        self.fits = self._resample(resamples, np.random.default_rng(key)) if resamples else self.pilot[:1]

    def _resample(self, resamples: int, rng: np.random.Generator, check: bool = False) -> Array:
        """Row 0 is the fit to the full data."""
        fits = np.tile([self.given.get(parameter, np.nan) for parameter in PARAMETERS], (resamples + 1, 1))
        if self.is_one_point:
            return self._resample_one_point(resamples, rng, check)
        counts = None
        if "A" in self.fitted:
            counts = self.estimate.resampled(resamples, rng)
            fits[:, SHAPE] = fit_accuracy(*counts)
        if "c" in self.fitted:
            fits[:, LINE] = fit_latency(self.timings, resamples, rng)
        if check:
            self._check(counts, fits)
        return fits

    def _resample_one_point(self, resamples: int, rng: np.random.Generator, check: bool) -> Array:
        """With thinking switched off there is no curve: A and c are 0, and b means nothing."""
        _, correct, trials = self.estimate.resampled(resamples, rng)
        seconds = self.timings["latency_s"].to_numpy()
        t0 = (
            np.append(seconds.mean(), rng.choice(seconds, (resamples, len(seconds))).mean(axis=1))
            if len(seconds)
            else np.nan
        )
        if check:
            self.warnings = [f"{self.name}: {each}" for each in checks.answer_warnings(self.points)]
        return np.column_stack(np.broadcast_arrays(0.0, 1.0, (correct / np.maximum(trials, 1e-300))[:, 0], t0, 0 * t0))

    def _check(self, counts: tuple[Array, Array, Array] | None, fits: Array) -> None:
        always, of_shape = list(checks.answer_warnings(self.points)), []
        A, _, _, t0, c = fits[0]
        if counts and not self.data.provenance.metrics:  # lm-eval's limit and a focus both take questions at random
            always += checks.missing_question_warnings(self.estimate.counts)
        if counts:
            of_shape = checks.misfit_warnings(*counts, fits[:, SHAPE])
            self.misfits = bool(of_shape)
            if self.name in self.data.provenance.by_agreement:
                always += checks.falling_agreement_warnings(counts[0], counts[1][0], counts[2][0])
            if A == 0 and not self.misfits:
                always.append(checks.flatness_warning(counts[0], counts[1][0]))
            of_shape += checks.grid_warnings(counts[0], fits)
        if "c" in self.fitted:
            if len(self.timings) == 2:
                always.append("two latencies show neither their noise nor a bend, so the intervals leave both out.")
            if c == 0:
                always.append(
                    "latency does not rise with the budget, so thinking looks free. "
                    "Time larger budgets on an idle engine."
                )
            of_shape += checks.latency_warnings(self.points, t0, c)
        if self.given and (borrowed := [parameter for parameter in PARAMETERS if parameter not in self.fitted]):
            always.append(f"{', '.join(borrowed)} come from the given parameters, not from these measurements.")
        self.warnings, self.shape_warnings = ([f"{self.name}: {each}" for each in kind] for kind in (always, of_shape))

    def _intervals(self) -> dict[str, tuple[float, float]]:
        if self.is_one_point:
            return {"D": interval_of(self.fits[1:, PARAMETERS.index("D")])}
        fits = self.fits.copy()
        if self.questions:
            budgets, correct, trials = self.estimate.resampled(self.resamples, rng := np.random.default_rng(0))
            correct[1:] = trials[1:] * on_other_questions(correct[1:] / trials[1:], self.questions, rng)
            fits[:, SHAPE] = fit_accuracy(budgets, correct, trials)
        known = [key for key in self.fitted if key in SHAPE_PARAMETERS or len(self.timings) > 2]
        intervals = {key: interval_of(fits[1:, PARAMETERS.index(key)]) for key in known}
        if "A" in intervals and self.fits[0, 0] == 0:  # b then has no effect, and A may be held at its bound
            del intervals["b"]
            if intervals["A"] == (0, 0):
                del intervals["A"]
        return intervals

    def curve(self) -> TaskCurve:
        A, b, D, t0, c = self.fits[0].tolist()
        lengths = thought_lengths(self.scores) if self.data.provenance.mode == "cap" and not self.is_one_point else None
        largest = self.estimate.budgets.max(initial=0)
        ends_early = lengths is not None and np.minimum(lengths, largest).mean() < ENDS_EARLY * largest
        tokens = {key: mean_of(self.scores, key) for key in ("prompt_tokens", "answer_tokens")}
        return TaskCurve(
            A,
            b,
            D,
            None if np.isnan(t0) else t0,
            None if np.isnan(c) else c,
            weight=self.data.weights.get(self.name, self.given.get("weight", 1.0)),
            service_variance_s2=service_variance(self.timings) or self.given.get("service_variance_s2", 0.0),
            points=self.points,
            intervals=self._intervals() if self.resamples else {},
            draws=self.fits[1:] if self.resamples else None,
            **{key: self.given.get(key) if mean is None else mean for key, mean in tokens.items()},
            timing_error=timing_error(self.timings) if len(self.timings) else 0.0,
            misfits=self.misfits,
            shape_warnings=tuple(self.shape_warnings),
            pilot=self.pilot[1:],
            covariance=self.estimate.covariance if len(self.scores) else None,
            repeat_variance=self.estimate.repeat_variance if len(self.scores) else None,
            question_effects=self.estimate.question_effects if len(self.scores) else None,
            variance_beside_questions=self.estimate.variance_beside_questions if len(self.scores) else None,
            thought_lengths=lengths if ends_early else None,
            sizes=request_sizes(self.scores),
            questions_in_totals=self.questions,
            is_from_totals=self.data.repeats is None and bool(self.estimate.counts.bare_trials.any()),
            has_estimated_latency=self.data.provenance.mode == "cap" and shows_a_tokens_cost(self.timings),
        )
