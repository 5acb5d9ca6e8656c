"""The plan's neighbours: other weights, other loads, uniform budgets, and one task's budget varied."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves
from tokenbudget.planning.by_simulation import BRIEF, THOROUGH, Effort
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.plan import Plan
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.planner import sketch
from tokenbudget.planning.scenario import scenario_for
from tokenbudget.queueing.bounds import lower_bound
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.solvers import LARGEST_ALPHA

STEPS = 121
TAIL_LIMITS = 11  # each takes a search over simulations
ENDED_BY_THEMSELVES = 0.95


@dataclass(frozen=True)
class Alternative:
    budget: int
    demands: list[Demand]
    outcome: Outcome
    objective: float
    lower_bound: float | None = None


def _chooser(curves: Curves, plan: Plan, efforts: Mapping[str, Effort] = BRIEF, **changes: Any) -> Chooser:
    given = plan.options.model_dump() | {"method": "auto", "min_accuracy": None, "follow_load": False} | changes
    return Chooser(scenario_for(curves, validate(Options, given, "options")), efforts)


def _alternative(chooser: Chooser, plan: Plan, budget: int, budgets: Array | None = None) -> Alternative:
    """Without `budgets`, every task gets `budget`."""
    budgets = np.full(len(plan.tasks), float(budget)) if budgets is None else budgets
    outcome, demands = chooser.outcome(budgets), chooser.scenario.demands(budgets)
    return Alternative(budget, demands, outcome, outcome.objective(plan.options.alpha))


def frontier(curves: Curves, plan: Plan, points: int = 25) -> list[Plan]:
    """The best accuracy at each latency: plans for α from a hundredth to a hundred times this plan's.

    Under a p95 limit they are plans for other such limits, since what is best for the mean is not best for the tail.
    """
    if plan.options.max_p95 is not None:
        return _tail_frontier(curves, plan, points)
    middle = Options().alpha if plan.options.limit_is_idle else plan.options.alpha
    alphas = np.minimum(middle * np.geomspace(0.01, 100, points), LARGEST_ALPHA)
    chooser = _chooser(curves, plan)
    plans = (sketch(chooser, Goal(alpha)) for alpha in alphas.tolist())
    return list({tuple(each.budgets.values()): each for each in plans}.values())


def _tail_frontier(curves: Curves, plan: Plan, points: int) -> list[Plan]:
    """From an eighth to four times the plan's own p95, which is below its limit where that does not bind."""
    assert plan.simulated is not None
    chooser, plans = _chooser(curves, plan), list[Plan]()
    for limit_s in (plan.simulated.p95_system_time_s * np.geomspace(1 / 8, 4, min(points, TAIL_LIMITS))).tolist():
        with suppress(OverloadError):
            found = sketch(chooser, replace(plan.options.goal, p95_s=limit_s))
            if not plans or found.accuracy > plans[-1].accuracy:
                plans.append(found)
    return plans or [plan]


def plans_by_limit(curves: Curves, options: Options, limits_s: Iterable[float]) -> dict[float, Plan]:
    """The plans for those limits that can be met: on the p95 if `options` limit that, and else on the mean."""
    chooser, plans = Chooser(scenario_for(curves, options.model_copy(update={"method": "auto"}))), {}
    for limit_s in limits_s:
        with suppress(OverloadError):
            goal = replace(options.goal, p95_s=limit_s) if options.max_p95 else Goal(options.alpha, limit_s)
            plans[limit_s] = sketch(chooser, goal)
    return plans


def plans_by_rate(curves: Curves, plan: Plan, rates: Iterable[float] | None = None) -> dict[float, Plan | None]:
    """The plan at other arrival rates; None where no budgets serve that rate."""
    if rates is None:
        rates = [float(f"{plan.options.arrival_rate * factor:.6g}") for factor in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)]
        rates = [rate for rate in rates if 1e-9 <= rate <= 1e9]
    plans: dict[float, Plan | None] = dict.fromkeys(rates)
    for rate in plans:
        with suppress(OverloadError):
            is_own = math.isclose(rate, plan.options.arrival_rate, rel_tol=1e-5)
            plans[rate] = plan if is_own else sketch(_chooser(curves, plan, arrival_rate=rate), plan.options.goal)
    return plans


def on_the_papers_shapes(curves: Curves, plan: Plan) -> Plan | None:
    """The plan that A, b, D, t0 and c give for the same goal, if this one rests on other curves and there is one."""
    if plan.options.basis == "fitted" or plan.provenance.thinking_off:
        return None
    with suppress(OverloadError):
        return sketch(_chooser(curves, plan, basis="fitted"), plan.options.goal)
    return None


def uniform_budgets(curves: Curves, plan: Plan, budgets: Sequence[int]) -> list[Alternative]:
    """One budget for all tasks. On measured points, the budgets that all tasks share take the place of `budgets`."""
    chooser = _chooser(curves, plan)
    try:
        allowed = chooser.scenario.menus(chooser.scenario.all_together)[0].budgets.astype(int).tolist()
    except OverloadError:
        return []
    if chooser.scenario.responses[0].is_continuous:
        allowed = [budget for budget in budgets if allowed[0] <= budget <= allowed[-1]]
    return [_alternative(chooser, plan, budget) for budget in allowed]


def comparable_uniform(curves: Curves, plan: Plan) -> Alternative | None:
    """The most accurate single budget within the plan's latency limit or, under α, within its mean system time."""
    chooser = _chooser(curves, plan, THOROUGH)
    if plan.options.goal.has_limit:
        return _alternative(chooser, plan, plan.best_uniform.budget) if plan.best_uniform else None
    uniform = chooser.best_uniform(Goal(plan.options.alpha, plan.deployed.mean_system_time_s * (1 + 1e-9)))
    return _alternative(chooser, plan, int(uniform.budgets[0])) if uniform else None


uniform_at_equal_latency = comparable_uniform  # its name in earlier releases


def unlimited(curves: Curves, plan: Plan) -> Alternative | None:
    """No limit on thinking. The data show it only where nearly all thoughts ended before the largest cap."""
    chooser = _chooser(curves, plan, basis="smooth", max_budget=10**9)
    budgets = np.array([each.largest for each in chooser.scenario.responses], dtype=float)
    for demand in chooser.scenario.demands(budgets):
        lengths = demand.thought_lengths
        if lengths is None or np.mean(lengths < 0.99 * demand.budgets[0]) < ENDED_BY_THEMSELVES:
            return None
        if demand.longest_request[0] >= chooser.scenario.replica.largest_request:
            return None
    return _alternative(chooser, plan, int(budgets.max()), budgets)


def vary_task(curves: Curves, plan: Plan, task: str, up_to: int) -> list[Alternative]:
    """One task's budget from 0 to `up_to`, with the others held at the plan's."""
    chooser, index = _chooser(curves, plan), list(plan.tasks).index(task)
    scenario = chooser.scenario
    grid = scenario.menu([index], scenario.candidates([index])).budgets
    if scenario.responses[index].is_continuous:
        grid = np.unique(np.linspace(grid[0], max(grid[0], min(up_to, grid[-1])), STEPS).round())
    alternatives = []
    for budget in grid[grid <= max(up_to, grid[0])].astype(int).tolist():
        budgets = np.array(list((plan.budgets | {task: budget}).values()), dtype=float)
        bound = lower_bound(scenario.problem, budgets) if scenario.problem and plan.simulated is None else None
        alternatives.append(replace(_alternative(chooser, plan, budget, budgets), lower_bound=bound))
    return alternatives
