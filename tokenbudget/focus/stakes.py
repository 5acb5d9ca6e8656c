"""What more measuring could still gain, task by task, and between which budgets."""

from dataclasses import dataclass

import numpy as np

from tokenbudget.planning.bases import Basis
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.uncertainty import Doubt, goal_near
from tokenbudget.queueing.discrete import total

LEFT_OUTSIDE = 0.02  # of a task's stake, or else of its tolerance


@dataclass(frozen=True)
class Stake:
    best: int
    accuracy: float  # the expected gain from knowing the true curve, as accuracy over the whole mix
    low: int
    high: int


def stakes(basis: Basis, tolerance: float) -> dict[str, Stake]:
    choice = Chooser(basis).choose(basis.options.target)
    doubt = Doubt(basis, choice.budgets, pilot=False)
    goal = goal_near(doubt, choice, basis.options.target)
    # More answers say nothing of the timings, so their noise is no stake.
    doubt.drawn = [np.where([True, False, False], *pair) for pair in zip(doubt.drawn, doubt.expected, strict=True)]
    worth = goal.worth(total(doubt.expected, doubt.picks), goal.alpha) / goal.alpha
    optima, draws = doubt.optima(goal), np.arange(doubt.count)
    changes = np.array(
        [menu[draws, rows] - menu[:, pick] for menu, rows, pick in zip(doubt.drawn, optima, doubt.picks, strict=True)]
    )
    gains = np.maximum(changes @ worth, 0)
    if goal.limit_s is not None:  # prices only share out what the draws really gain within the limit
        gains = np.where(gains.sum(0) > 0, gains, np.abs(changes[..., 0]))
        gains *= np.maximum(changes[..., 0].sum(0), 0) / np.maximum(gains.sum(0), 1e-300)
    found = {}
    for name, best, grid, rows, gain in zip(basis.tasks, choice.budgets, doubt.grids, optima, gains, strict=True):
        by_budget = np.bincount(rows, gain, len(grid)) / doubt.count
        outside = max(LEFT_OUTSIDE * by_budget.sum(), tolerance / len(gains) / 4)
        below, above = np.cumsum(by_budget), np.cumsum(by_budget[::-1])[::-1]
        usual = np.quantile(grid[rows], [0.05, 0.95])
        low = min(best, usual[0], grid[below > outside].min(initial=best))
        high = max(best, usual[1], grid[above > outside].max(initial=best))
        found[name] = Stake(int(best), float(by_budget.sum()), int(low), int(high))
    return found
