"""What more measuring could still gain, task by task, and between which budgets."""

from dataclasses import dataclass

import numpy as np

from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.uncertainty import DrawnMenus
from tokenbudget.queueing.discrete import ACCURACY, IS_ACCURACY, rows_at

LEFT_OUTSIDE = 0.02  # the share of a task's expected gain that may lie outside its range, at either end


@dataclass(frozen=True)
class ExpectedGain:
    best: int
    accuracy: float  # the expected gain from knowing the true curve, as accuracy over the whole mix
    low: int
    high: int


def expected_gains(scenario: Scenario, tolerance: float) -> dict[str, ExpectedGain]:
    solution = Chooser(scenario).best(scenario.setup.goal)
    menus = DrawnMenus(scenario, solution, scenario.setup.goal)
    # More answers say nothing of the timings, so only the accuracy is left to vary.
    menus.drawn = [np.where(IS_ACCURACY, *pair) for pair in zip(menus.drawn, menus.expected, strict=True)]
    optima = menus.optima()
    by_task = zip(menus.drawn, optima, menus.picks, strict=True)
    changes = np.array([rows_at(menu, rows) - menu[:, pick] for menu, rows, pick in by_task])
    gains = np.maximum(changes @ (menus.goal.worth(menus.planned) / menus.goal.alpha), 0)
    if menus.goal.limit_s is not None:  # prices only share out what the draws really gain within the limit
        gains = np.where(gains.sum(0) > 0, gains, np.abs(changes[..., ACCURACY]))
        gains *= np.maximum(changes[..., ACCURACY].sum(0), 0) / np.maximum(gains.sum(0), 1e-300)
    found = {}
    for name, best, grid, rows, gain in zip(scenario.tasks, solution.budgets, menus.grids, optima, gains, strict=True):
        by_budget = np.bincount(rows, gain, len(grid)) / menus.count
        outside = max(LEFT_OUTSIDE * by_budget.sum(), tolerance / len(gains) / 4)
        below, above = np.cumsum(by_budget), np.cumsum(by_budget[::-1])[::-1]
        usual = np.quantile(grid[rows], [0.05, 0.95])
        low = min(best, usual[0], grid[below > outside].min(initial=best))
        high = max(best, usual[1], grid[above > outside].max(initial=best))
        found[name] = ExpectedGain(int(best), float(by_budget.sum()), int(low), int(high))
    return found
