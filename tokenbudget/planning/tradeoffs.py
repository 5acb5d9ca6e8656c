"""The plan's neighbours: other weights, other loads, uniform budgets, and one task's budget varied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves
from tokenbudget.planning.bases import Fitted, Measured, basis_for
from tokenbudget.planning.plan import Options, Plan
from tokenbudget.planning.planner import make_plan
from tokenbudget.queueing.bounds import lower_bound
from tokenbudget.queueing.problem import OverloadError, Performance, Traffic
from tokenbudget.queueing.solvers import LARGEST_ALPHA

STEPS = 121


@dataclass(frozen=True)
class Alternative:
    budget: int
    traffic: Traffic
    performance: Performance
    lower_bound: float | None = None


def _replan(curves: Curves, plan: Plan, **changes: Any) -> Plan:
    given = plan.options.model_dump() | {"method": "auto", "min_accuracy": None} | changes
    return make_plan(curves, validate(Options, given, "options"))


def frontier(curves: Curves, plan: Plan, points: int = 25) -> list[Plan]:
    """The best accuracy at each latency: plans for α from a hundredth to a hundred times this plan's."""
    middle = Options().alpha if plan.options.limit_is_idle else plan.options.alpha
    alphas = np.minimum(middle * np.geomspace(0.01, 100, points), LARGEST_ALPHA)
    plans = (_replan(curves, plan, alpha=alpha, max_latency=None) for alpha in alphas)
    return list({tuple(each.budgets.values()): each for each in plans}.values())


def plans_by_rate(curves: Curves, plan: Plan, rates: Iterable[float] | None = None) -> dict[float, Plan | None]:
    """The plan at other arrival rates; None where no budgets serve that rate."""
    if rates is None:
        rates = [float(f"{plan.options.arrival_rate * factor:.6g}") for factor in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)]
        rates = [rate for rate in rates if 1e-9 <= rate <= 1e9]
    plans: dict[float, Plan | None] = {}
    for rate in rates:
        try:
            plans[rate] = _replan(curves, plan, arrival_rate=rate)
        except OverloadError:
            plans[rate] = None
    return plans


def uniform_budgets(curves: Curves, plan: Plan, budgets: Sequence[int]) -> list[Alternative]:
    """One budget for all tasks. On measured points, the budgets that all tasks share take the place of `budgets`."""
    basis = basis_for(curves, plan.options)
    if isinstance(basis, Measured):
        budgets = basis.shared_budgets
    traffics = {budget: basis.traffic(np.full(len(plan.tasks), float(budget))) for budget in budgets}
    return [
        Alternative(budget, each, each.performance(basis.server, plan.options.alpha))
        for budget, each in traffics.items()
    ]


def vary_task(curves: Curves, plan: Plan, task: str, up_to: int) -> list[Alternative]:
    """One task's budget from 0 to `up_to`, with the others held at the plan's."""
    basis, index = basis_for(curves, plan.options), list(plan.tasks).index(task)
    grid = np.unique(np.linspace(0, up_to, STEPS).round().astype(int)).tolist()
    if isinstance(basis, Measured):
        grid = [budget for budget in basis.points[index] if budget <= up_to]
    alternatives = []
    for budget in grid:
        budgets = np.array(list((plan.budgets | {task: budget}).values()), dtype=float)
        traffic = basis.traffic(budgets)
        alternative = Alternative(budget, traffic, traffic.performance(basis.server, plan.options.alpha))
        alternatives.append(
            replace(alternative, lower_bound=lower_bound(basis.problem, budgets))
            if isinstance(basis, Fitted)
            else alternative
        )
    return alternatives
