"""Picking one option for each task: the floor or the ceiling of its budget, or one of its measured points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tokenbudget.queueing.problem import Problem, Traffic
from tokenbudget.queueing.servers import Array, Formula
from tokenbudget.queueing.solvers import LARGEST_ALPHA

Picks = NDArray[np.intp]
BEAM = 2**16
ROUNDED_TOGETHER = 16


@dataclass(frozen=True)
class Goal:
    """The largest J or, with a limit on the mean system time, the best accuracy within it."""

    server: Formula
    alpha: float
    limit_s: float | None = None

    def score(self, totals: Array) -> Any:
        """`totals` ends in an axis of accuracy, E[S] and E[S²]."""
        system_time = self.server.system_time(totals[..., 1], totals[..., 2])
        if self.limit_s is None:
            return self.alpha * totals[..., 0] - system_time
        return np.where(system_time <= self.limit_s, totals[..., 0], -np.inf)

    def worth(self, totals: Array, alpha: float) -> Array:
        """J's gradient in the three totals."""
        per_mean, per_square = self.server.prices(1 - self.server.load * totals[1], totals[2])
        return np.array([alpha, -per_mean, -per_square])


def contributions(traffic: Traffic) -> Array:
    """One row per entry: what it adds to the accuracy, to E[S] and to E[S²]."""
    parts = [traffic.accuracy, traffic.service_s, traffic.service_s**2 + traffic.variance_s2]
    return np.stack(parts, axis=-1) * traffic.share[:, None]


def search(menus: Sequence[Array], goal: Goal, start: Array, worth: Array, beam: int = BEAM) -> tuple[Picks, float]:
    """Add one row of each menu to `start`. Exhaustive up to `beam` combinations; past that, `worth` ranks them."""
    totals, trail = start[None], []
    for number, menu in enumerate(menus, 1):
        kept = np.arange(len(totals) * len(menu))
        if len(kept) > beam and number < len(menus):
            kept = np.argpartition(-np.add.outer(totals @ worth, menu @ worth).ravel(), beam)[:beam]
        totals = totals[kept // len(menu)] + menu[kept % len(menu)]
        trail.append(kept)
    scores = goal.score(totals)
    state = int(scores.argmax())
    picks = np.zeros(len(menus), dtype=np.intp)
    for task in reversed(range(len(menus))):
        state, picks[task] = divmod(int(trail[task][state]), len(menus[task]))
    return picks, float(scores.max())


def nearest_integers(budgets: Array) -> Array:
    """The paper's simpler rule. Near saturation it can make the queue unstable."""
    return np.floor(budgets + 0.5)


def best_integers(problem: Problem, budgets: Array, limit_s: float | None = None) -> Array:
    """The best of the 2^N floor/ceiling choices; with more than 16 fractional budgets, a local search."""
    goal = Goal(problem.server, problem.alpha, limit_s)
    floors = np.floor(budgets)
    low = contributions(problem.traffic(floors))
    rises = contributions(problem.traffic(np.ceil(budgets))) - low
    worth = goal.worth(contributions(problem.traffic(budgets)).sum(axis=0), problem.alpha)
    open_tasks = np.flatnonzero(budgets > floors)
    up = np.zeros(len(budgets), dtype=bool)
    if len(open_tasks) > ROUNDED_TOGETHER:
        # Round up in order of gain over cost, as far as pays; then try every choice of the tasks around that point.
        cost = np.maximum(-(rises[open_tasks, 1:] @ worth[1:]), 1e-300)
        order = open_tasks[np.argsort(-rises[open_tasks, 0] / cost)]
        count = int(goal.score(np.cumsum(np.vstack([low.sum(axis=0), rises[order]]), axis=0)).argmax())
        first = min(max(0, count - ROUNDED_TOGETHER // 2), len(order) - ROUNDED_TOGETHER)
        up[order[:first]] = True
        open_tasks = order[first : first + ROUNDED_TOGETHER]
    menus = [np.stack([np.zeros(3), rises[task]]) for task in open_tasks]
    up[open_tasks] = search(menus, goal, low.sum(axis=0) + rises[up].sum(axis=0), worth)[0]
    candidates = [floors + up, nearest_integers(budgets), floors]
    return max(candidates, key=lambda choice: _exact_score(problem, choice, limit_s))


def _exact_score(problem: Problem, budgets: Array, limit_s: float | None) -> float:
    """From the plan's own arithmetic, so that a limit holds to the last digit."""
    performance = problem.performance(budgets)
    if limit_s is None:
        return performance.objective
    return performance.accuracy if performance.mean_system_time_s <= limit_s else -np.inf


def best_points(menus: Sequence[Array], goal: Goal, beam: int = BEAM) -> tuple[Picks, float]:
    """One row of each menu of `contributions`, and the α at which that choice trades accuracy for time."""
    useful = [undominated(menu) for menu in menus]
    menus = [menu[rows] for menu, rows in zip(menus, useful, strict=True)]
    picks, alpha = climb(menus, goal)
    while True:
        totals = total(menus, picks)
        better, score = search(menus, goal, np.zeros(3), goal.worth(totals, alpha), beam)
        if not score > goal.score(totals) + 1e-13 * abs(score):
            return np.array([rows[pick] for rows, pick in zip(useful, picks, strict=True)]), alpha
        picks = better


def total(menus: Sequence[Array], picks: Picks) -> Array:
    return np.sum([menu[pick] for menu, pick in zip(menus, picks, strict=True)], axis=0)


def undominated(menu: Array) -> Picks:
    """The rows that no other beats in all three respects, the fastest first."""
    order = np.lexsort((-menu[:, 0], menu[:, 2], menu[:, 1]))
    ranked = menu[order]
    beaten = (ranked[:, None, 0] >= ranked[None, :, 0]) & (ranked[:, None, 2] <= ranked[None, :, 2])
    return order[~np.triu(beaten, 1).any(axis=0)]


def climb(menus: Sequence[Array], goal: Goal) -> tuple[Picks, float]:
    """From the fastest choice, keep taking the swap with the most accuracy per second; return the best on the way."""
    rows = np.concatenate(menus)
    owners = np.repeat(np.arange(len(menus)), [len(menu) for menu in menus])
    firsts = np.searchsorted(owners, np.arange(len(menus)))
    current = firsts.copy()
    best, alpha = current.copy(), goal.alpha
    while True:
        totals = rows[current].sum(axis=0)
        if goal.score(totals) > goal.score(rows[best].sum(axis=0)):
            best = current.copy()
        swapped = totals + rows - rows[current[owners]]
        gain = rows[:, 0] - rows[current[owners], 0]
        delay = goal.server.system_time(swapped[:, 1], swapped[:, 2]) - goal.server.system_time(totals[1], totals[2])
        cost = np.where(gain > 0, delay / np.where(gain > 0, gain, 1.0), np.inf)
        swap = int(cost.argmin())
        if not np.isfinite(cost[swap]):
            never_binds = goal.limit_s is not None and gain.max() <= 0
            return best - firsts, LARGEST_ALPHA if never_binds else alpha
        if goal.limit_s is not None:
            alpha = float(np.clip(cost[swap], 1 / LARGEST_ALPHA, LARGEST_ALPHA))
            if not np.isfinite(goal.score(swapped[swap])):
                return best - firsts, alpha
        current[owners[swap]] = swap


def best_uniform(problem: Problem, limit_s: float | None = None) -> int:
    """The best single budget for all tasks. J is concave along that line, so bisect on its rise."""
    low, high = 0, problem.max_budget
    while low < high:
        middle = (low + high) // 2
        here, above = (_exact_score(problem, problem.no_thinking + budget, limit_s) for budget in (middle, middle + 1))
        low, high = (middle + 1, high) if above > here else (low, middle)
    return low
