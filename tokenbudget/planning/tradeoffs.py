"""The plan's neighbours: other weights, other loads, uniform budgets, and one task's budget varied."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning.by_simulation import BRIEF, THOROUGH, Effort
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.plan import Plan
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.planner import sketch
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.setup import Setup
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


def _varied(plan: Plan, reader: LogReader | None) -> Setup:
    """The plan's setup, for fixed budgets and any goal."""
    setup = Setup.of(plan.options, reader).by_any_method()
    return replace(setup, solver=replace(setup.solver, follow_load=False), min_accuracy=None)


def _chooser(curves: Curves, setup: Setup, efforts: Mapping[str, Effort] = BRIEF) -> Chooser:
    return Chooser(Scenario(curves, setup), efforts)


def _alternative(chooser: Chooser, plan: Plan, budget: int, budgets: Array | None = None) -> Alternative:
    """Without `budgets`, every task gets `budget`."""
    budgets = np.full(len(plan.tasks), float(budget)) if budgets is None else budgets
    outcome, demands = chooser.outcome(budgets), chooser.scenario.demands(budgets)
    return Alternative(budget, demands, outcome, outcome.objective(plan.options.alpha))


def frontier(curves: Curves, plan: Plan, points: int = 25, *, reader: LogReader | None = None) -> list[Plan]:
    """The best accuracy at each latency, as up to `points` plans on the `curves` that `plan` was made from.

    They are for α from a hundredth to a hundred times the plan's. Under a p95 limit they are for other such limits,
    since what is best for the mean is not best for the tail. `reader` is internal: it holds logs that were already
    read.
    """
    chooser = _chooser(curves, _varied(plan, reader))
    if plan.options.max_p95 is not None:
        return _tail_frontier(chooser, plan, points)
    middle = Options().alpha if plan.options.limit_is_idle else plan.options.alpha
    alphas = np.minimum(middle * np.geomspace(0.01, 100, points), LARGEST_ALPHA)
    plans = (sketch(chooser, Goal(alpha)) for alpha in alphas.tolist())
    return list({tuple(each.budgets.values()): each for each in plans}.values())


def _tail_frontier(chooser: Chooser, plan: Plan, points: int) -> list[Plan]:
    """From an eighth to four times the plan's own p95, which is below its limit where that does not bind."""
    assert plan.simulated is not None
    plans: list[Plan] = []
    for limit_s in (plan.simulated.p95_system_time_s * np.geomspace(1 / 8, 4, min(points, TAIL_LIMITS))).tolist():
        with suppress(OverloadError):
            found = sketch(chooser, replace(plan.options.goal, p95_s=limit_s))
            if not plans or found.accuracy > plans[-1].accuracy:
                plans.append(found)
    return plans or [plan]


def plans_by_limit(curves: Curves, setup: Setup, limits_s: Iterable[float]) -> dict[float, Plan]:
    """The plans for those limits that can be met: on the p95 if the goal limits that, and else on the mean."""
    chooser, plans = _chooser(curves, setup.by_any_method()), {}
    for limit_s in limits_s:
        with suppress(OverloadError):
            goal = replace(setup.goal, p95_s=limit_s) if setup.goal.p95_s else Goal(setup.goal.alpha, limit_s)
            plans[limit_s] = sketch(chooser, goal)
    return plans


def plans_by_rate(
    curves: Curves, plan: Plan, rates: Iterable[float] | None = None, *, reader: LogReader | None = None
) -> dict[float, Plan | None]:
    """Make `plan` again on its `curves`, at other `rates` in requests a second.

    A rate that no budgets serve gets None. The default rates run from a tenth to twenty times the plan's. `reader` is
    as for `frontier`.
    """
    if rates is None:
        rates = [float(f"{plan.options.arrival_rate * factor:.6g}") for factor in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)]
        rates = [rate for rate in rates if 1e-9 <= rate <= 1e9]
    plans: dict[float, Plan | None] = dict.fromkeys(rates)
    setup = _varied(plan, reader)
    for rate in plans:
        validate(Options, {"arrival_rate": rate}, "options")
        with suppress(OverloadError):
            is_own = math.isclose(rate, plan.options.arrival_rate, rel_tol=1e-5)
            plans[rate] = plan if is_own else sketch(_chooser(curves, setup.at_rate(float(rate))), plan.options.goal)
    return plans


def on_the_papers_shapes(curves: Curves, plan: Plan, reader: LogReader | None = None) -> Plan | None:
    """The plan that A, b, D, t0 and c give for the same goal, if this one rests on other curves and there is one."""
    if plan.options.basis == "fitted" or plan.provenance.thinking_off:
        return None
    with suppress(OverloadError):
        return sketch(_chooser(curves, _varied(plan, reader).on_basis("fitted")), plan.options.goal)
    return None


def uniform_budgets(
    curves: Curves, plan: Plan, budgets: Sequence[int], reader: LogReader | None = None
) -> list[Alternative]:
    """One budget for all tasks. On measured points, the budgets that all tasks share take the place of `budgets`."""
    chooser = _chooser(curves, _varied(plan, reader))
    try:
        allowed = chooser.scenario.menus(chooser.scenario.all_together)[0].budgets.astype(int).tolist()
    except OverloadError:
        return []
    if chooser.scenario.responses[0].is_continuous:
        allowed = [budget for budget in budgets if allowed[0] <= budget <= allowed[-1]]
    return [_alternative(chooser, plan, budget) for budget in allowed]


def comparable_uniform(curves: Curves, plan: Plan, reader: LogReader | None = None) -> Alternative | None:
    """The most accurate single budget within the plan's latency limit or, under α, within its mean system time."""
    chooser = _chooser(curves, _varied(plan, reader), THOROUGH)
    if plan.options.goal.has_limit:
        return _alternative(chooser, plan, plan.best_uniform.budget) if plan.best_uniform else None
    uniform = chooser.best_uniform(Goal(plan.options.alpha, plan.deployed.mean_system_time_s * (1 + 1e-9)))
    return _alternative(chooser, plan, int(uniform.budgets[0])) if uniform else None


uniform_at_equal_latency = comparable_uniform  # its name in earlier releases


def unlimited(curves: Curves, plan: Plan, reader: LogReader | None = None) -> Alternative | None:
    """No limit on thinking. The data show it only where nearly all thoughts ended before the largest cap."""
    setup = _varied(plan, reader)
    chooser = _chooser(curves, replace(setup, solver=replace(setup.solver, basis="smooth", max_budget=10**9)))
    budgets = np.array([each.largest for each in chooser.scenario.responses], dtype=float)
    for demand in chooser.scenario.demands(budgets):
        lengths = demand.thought_lengths
        if lengths is None or np.mean(lengths < 0.99 * demand.budgets[0]) < ENDED_BY_THEMSELVES:
            return None
        if demand.longest_request[0] >= chooser.scenario.replica.largest_request:
            return None
    return _alternative(chooser, plan, int(budgets.max()), budgets)


def vary_task(curves: Curves, plan: Plan, task: str, up_to: int, reader: LogReader | None = None) -> list[Alternative]:
    """One task's budget from 0 to `up_to`, with the others held at the plan's."""
    chooser, index = _chooser(curves, _varied(plan, reader)), list(plan.tasks).index(task)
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
