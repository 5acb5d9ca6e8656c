"""Carries the fits' bootstrap through to the plan."""

from dataclasses import dataclass, field, replace

import numpy as np

from tokenbudget.curves.task_curve import PARAMETERS, interval_of
from tokenbudget.planning.bases import Choice, Fitted
from tokenbudget.planning.plan import Interval
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.solvers import bracketed, implied_alpha

DRAWS_UNDER_A_LIMIT = 200  # each needs its own α, at ten times the work


@dataclass(frozen=True)
class Uncertainty:
    budgets: dict[str, Interval] = field(default_factory=dict)
    totals: dict[str, Interval] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def uncertainty(basis: Fitted, choice: Choice) -> Uncertainty:
    """Where the optimum lies under each resample, and how the chosen budgets do under each."""
    resampled = {name: task.draws for name, task in basis.tasks.items() if task.draws is not None}
    if not resampled:
        return Uncertainty()
    limit_s = basis.options.max_latency
    count = min(*map(len, resampled.values()), DRAWS_UNDER_A_LIMIT if limit_s else np.inf)
    draws = np.stack(
        [
            resampled[name][: int(count)]
            if name in resampled
            else np.tile([getattr(task, p) for p in PARAMETERS], (int(count), 1))
            for name, task in basis.tasks.items()
        ],
        axis=-1,
    )
    optima, performances = [], []
    for A, b, D, t0, c in draws:
        problem = replace(basis.problem, A=A, b=b, D=D, t0=t0 + basis.options.overhead, c=c, alpha=choice.alpha)
        performances.append(problem.performance(choice.budgets))
        try:
            optima.append(
                bracketed(replace(problem, alpha=implied_alpha(problem, limit_s)) if limit_s else problem).budgets
            )
        except OverloadError:
            optima.append(problem.no_thinking)
    unstable = np.mean([performance.utilisation >= 1 for performance in performances])
    measures = ("accuracy",) if unstable > 0.02 else ("objective", "accuracy", "mean_system_time_s")
    risk = (
        f"The queue is unstable under these budgets in {unstable:.0%} of the resamples. Time more questions, "
        "or add replicas."
    )
    return Uncertainty(
        {
            name: interval_of(column)
            for name, column in zip(basis.tasks, np.transpose(optima), strict=True)
            if name in resampled
        },
        {name: interval_of(np.array([getattr(each, name) for each in performances])) for name in measures},
        (risk,) if unstable > 0.02 else (),
    )
