"""The largest budget that could pay, whatever the shape of the accuracy curve."""

import numpy as np

from tokenbudget.planning.scenario import Scenario
from tokenbudget.queueing.menus import Menu

SAFETY = 0.9  # on costs that are extrapolated from short thoughts
TAIL = 0.05


def ceiling(scenario: Scenario, task: int, largest: int) -> int:
    """A budget buys at most the accuracy that is missing, and costs at least what it adds to the fastest plan."""
    goal, response = scenario.setup.goal, scenario.responses[task]
    budgets = np.unique(np.geomspace(response.smallest + 1, largest + 1, 400).round() - 1)
    smallest = [np.array([each.smallest]) for each in scenario.responses]
    fastest = [menu.contributions for menu in scenario.menus_of(scenario.each_alone, smallest)]
    demand = scenario.demand(task, budgets)
    extra = Menu(scenario.replica, scenario.share[[task]], [demand]).contributions - fastest[task]
    seconds = scenario.formula_goal(goal).mean_s(np.sum(fastest, axis=0) + SAFETY * extra)
    if (
        scenario.workload.trace
    ):  # its arrivals may be more even than Poisson's, so only the request's own time is certain
        seconds = np.where(np.isfinite(seconds), SAFETY * scenario.share[task] * demand.service_s, np.inf)
    pays = np.isfinite(seconds) & (demand.longest_request < scenario.replica.largest_request)
    if goal.mean_s:
        pays &= seconds <= goal.mean_s
    if goal.p95_s:
        reach_it = np.mean(demand.thinking_tokens >= budgets[:, None], axis=1)
        pays &= (SAFETY * demand.service_s <= goal.p95_s) | (scenario.share[task] * reach_it <= TAIL)
    if not scenario.setup.goal.has_limit:
        point = response.curve.points[0]
        sure = max(0.0, (point.accuracy or 0) - 1.5 / np.sqrt(point.trials or 1))
        pays &= seconds <= seconds[0] + goal.alpha * scenario.share[task] * (1 - sure)
    return int(budgets[min(np.flatnonzero(pays).max(initial=0) + 1, len(budgets) - 1)])
