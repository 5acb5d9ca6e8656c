"""`fit`: measurements to curves."""

import zlib
from dataclasses import asdict

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.curves import checks
from tokenbudget.curves.accuracy import fit_accuracy
from tokenbudget.curves.latency import fit_latency, service_variance
from tokenbudget.curves.points import measured_points, resampled_counts
from tokenbudget.curves.task_curve import PARAMETERS, Curves, TaskCurve, interval_of
from tokenbudget.measurements import Measurements, Source, load

Fittable = Measurements | Source
FEWEST_BUDGETS, MOST_BUDGETS = 3, 1000
FEWEST_RESAMPLES, MOST_RESAMPLES = 40, 20_000


def as_curves(source: Curves | Fittable) -> Curves:
    return source if isinstance(source, Curves) else fit(source)


def fit(source: Fittable, resamples: int = 1000, seed: int = 0) -> Curves:
    """Fit each task's two curves, with 95% intervals from `resamples` bootstrap draws (0 for none)."""
    if seed < 0 or not (resamples == 0 or FEWEST_RESAMPLES <= resamples <= MOST_RESAMPLES):
        raise TokenBudgetError(
            f"Give 0 or {FEWEST_RESAMPLES} to {MOST_RESAMPLES:,} resamples, and a seed of 0 or more."
        )
    data = source if isinstance(source, Measurements) else load(source)
    scores, timings = (dict(iter(rows.groupby("task", sort=False))) for rows in (data.scores, data.timings))
    tasks, warnings = {}, list(data.warnings)
    for name in map(str, dict.fromkeys([*scores, *data.parameters])):
        if name in scores or name in timings:
            rng = np.random.default_rng([seed, zlib.crc32(name.encode())])  # the same whatever other tasks there are
            rows = scores.get(name, data.scores[:0]), timings.get(name, data.timings[:0])
            tasks[name], cautions = _fit_task(name, *rows, data, resamples, rng)
            warnings += [f"{name}: {caution}" for caution in cautions]
        else:
            tasks[name] = TaskCurve(**vars(data.parameters[name]))
    if not tasks:
        raise TokenBudgetError("The sources hold latencies and no accuracy. Add a source with accuracy.")
    warnings += [
        f"{name!s}: it has latencies and no accuracy, and is left out." for name in timings if name not in tasks
    ]
    if data.provenance.kind == "measured" and (given := [name for name, task in tasks.items() if not task.points]):
        warnings.append(f"{', '.join(given[:10])}: taken from given parameters, not from these measurements.")
    return Curves(tasks, data.batch_slowdown, data.provenance, tuple(warnings))


def _fit_task(
    name: str, scores: pd.DataFrame, timings: pd.DataFrame, data: Measurements, resamples: int, rng: np.random.Generator
) -> tuple[TaskCurve, list[str]]:
    """What was measured is fitted, and given parameters fill in the rest."""
    given = asdict(data.parameters[name]) if name in data.parameters else {}
    fits = np.tile([given.get(parameter, np.nan) for parameter in PARAMETERS], (resamples + 1, 1))
    points = measured_points(scores, timings, capped=data.provenance.mode == "cap")
    fitted: list[str] = []
    cautions = list(checks.answer_warnings(points))
    if len(scores):
        if not FEWEST_BUDGETS <= (count := scores["budget"].nunique()) <= MOST_BUDGETS:
            incomplete = "".join(f"\n{warning}" for warning in data.warnings[:10])
            raise TokenBudgetError(
                f"{name} has accuracy at {count} budget{'s' * (count > 1)}; A, b and D need {FEWEST_BUDGETS} "
                f"to {MOST_BUDGETS}. Measure 0, a budget where accuracy still climbs, "
                f"and one where it is level.{incomplete}"
            )
        counts = resampled_counts(scores, resamples, rng)
        fits[:, :3] = fit_accuracy(*counts)
        fitted += PARAMETERS[:3]
        cautions += checks.accuracy_warnings(*counts, fits[:, :3])
    if timings["budget"].nunique() > 1:
        fits[:, 3:] = fit_latency(timings, resamples, rng)
        fitted += PARAMETERS[3:]
        if len(timings) == 2:
            cautions.append("two latencies show neither their noise nor a bend, so the intervals leave both out.")
        cautions += checks.latency_warnings(points, *fits[0, 3:])
    if given and (borrowed := [parameter for parameter in PARAMETERS if parameter not in fitted]):
        cautions.append(f"{', '.join(borrowed)} come from the given parameters, not from these measurements.")
    A, b, D, t0, c = fits[0].tolist()
    curve = TaskCurve(
        A,
        b,
        D,
        None if np.isnan(t0) else t0,
        None if np.isnan(c) else c,
        weight=data.weights.get(name, given.get("weight", 1.0)),
        service_variance_s2=service_variance(timings) or given.get("service_variance_s2", 0.0),
        points=points,
        intervals={
            key: interval_of(fits[1:, PARAMETERS.index(key)])
            for key in fitted
            if resamples and (key in PARAMETERS[:3] or len(timings) > 2)
        },
        draws=fits[1:] if resamples else None,
    )
    return curve, cautions
