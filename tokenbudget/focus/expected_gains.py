"""What more measuring could still gain, task by task, and between which budgets."""

from dataclasses import dataclass

import numpy as np

from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.uncertainty import DrawnMenus, formula_goal_near
from tokenbudget.queueing.discrete import total

LEFT_OUTSIDE = 0.02  # of a task's stake, or else of its tolerance


@dataclass(frozen=True)
class ExpectedGain:
    best: int
    accuracy: float  # the expected gain from knowing the true curve, as accuracy over the whole mix
    low: int
    high: int


def expected_gains(scenario: Scenario, tolerance: float) -> dict[str, ExpectedGain]:
    solution = Chooser(scenario).choose(scenario.options.goal)
    menus_drawn = DrawnMenus(scenario, solution.budgets, pilot=False)
    formula_goal = formula_goal_near(menus_drawn, solution, scenario.options.goal)
    # More answers say nothing of the timings, so their noise is no stake.
    menus_drawn.drawn = [
        np.where([True, False, False], *pair) for pair in zip(menus_drawn.drawn, menus_drawn.expected, strict=True)
    ]
    worth = formula_goal.worth(total(menus_drawn.expected, menus_drawn.picks), formula_goal.alpha) / formula_goal.alpha
    optima, draws = menus_drawn.optima(formula_goal), np.arange(menus_drawn.count)
    changes = np.array(
        [
            menu[draws, rows] - menu[:, pick]
            for menu, rows, pick in zip(menus_drawn.drawn, optima, menus_drawn.picks, strict=True)
        ]
    )
    gains = np.maximum(changes @ worth, 0)
    if formula_goal.limit_s is not None:  # prices only share out what the draws really gain within the limit
        gains = np.where(gains.sum(0) > 0, gains, np.abs(changes[..., 0]))
        gains *= np.maximum(changes[..., 0].sum(0), 0) / np.maximum(gains.sum(0), 1e-300)
    found = {}
    for name, best, grid, rows, gain in zip(
        scenario.tasks, solution.budgets, menus_drawn.grids, optima, gains, strict=True
    ):
        by_budget = np.bincount(rows, gain, len(grid)) / menus_drawn.count
        outside = max(LEFT_OUTSIDE * by_budget.sum(), tolerance / len(gains) / 4)
        below, above = np.cumsum(by_budget), np.cumsum(by_budget[::-1])[::-1]
        usual = np.quantile(grid[rows], [0.05, 0.95])
        low = min(best, usual[0], grid[below > outside].min(initial=best))
        high = max(best, usual[1], grid[above > outside].max(initial=best))
        found[name] = ExpectedGain(int(best), float(by_budget.sum()), int(low), int(high))
    return found
