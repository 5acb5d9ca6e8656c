"""Picking one option for each task: the floor or the ceiling of its budget, or any budget of a menu.

Here a menu is an array with a row of `contributions` for each option.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.problem import Problem, Traffic
from tokenbudget.queueing.servers import QueueFormula
from tokenbudget.queueing.solvers import LARGEST_ALPHA

Picks = NDArray[np.intp]
MOST_COMBINATIONS = 2**16  # up to which a search is exhaustive
BUCKETS = 400
MOST_FOR_PAIRS = 12
ROUNDED_TOGETHER = 16


@dataclass(frozen=True)
class FormulaGoal:
    """A `Goal` on a queue whose formula holds, so that many choices can be scored at once. It knows no tail limit."""

    server: QueueFormula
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


def total(menus: Sequence[Array], picks: Picks) -> Array:
    return np.sum([menu[pick] for menu, pick in zip(menus, picks, strict=True)], axis=0)


def record_highs(values: Array, margin: float = 0.0) -> NDArray[np.bool_]:
    """Which are above all that come before them, along the last axis."""
    return np.diff(np.maximum.accumulate(values, axis=-1), axis=-1, prepend=-np.inf) > margin


def best_points(menus: Sequence[Array], goal: FormulaGoal) -> tuple[Picks, float]:
    """The best row of each menu, whether or not J is concave, and the α at which it trades accuracy for time."""
    useful = [_undominated(menu) for menu in menus]
    menus = [menu[rows] for menu, rows in zip(menus, useful, strict=True)]
    picks = np.zeros(len(menus), dtype=np.intp)
    while True:  # each round prices the two means where the last one ended
        totals = total(menus, picks)
        better = _exchanged(menus, goal, _combined(menus, goal, -goal.worth(totals, goal.alpha)[1:]))
        if not _beats(goal.score(total(menus, better)), goal.score(totals)):
            alpha = goal.alpha if goal.limit_s is None else _next_price(menus, goal, picks)
            return np.array([rows[pick] for rows, pick in zip(useful, picks, strict=True)]), alpha
        picks = better


def _beats(score: float, other: float) -> bool:
    return score > other + (1e-13 * abs(other) if np.isfinite(other) else 0)


def _undominated(menu: Array) -> Picks:
    """The rows that no other beats in all three respects, the fastest first."""
    order = np.lexsort((-menu[:, 0], menu[:, 2], menu[:, 1]))
    ranked = menu[order]
    beaten = (ranked[:, None, 0] >= ranked[None, :, 0]) & (ranked[:, None, 2] <= ranked[None, :, 2])
    return order[~np.triu(beaten, 1).any(axis=0)]


def _combined(menus: Sequence[Array], goal: FormulaGoal, prices: Array) -> Picks:
    """Add one task at a time. With too many combinations, keep only the most accurate at each cost under `prices`."""
    totals, trail = np.sum([menu[0] for menu in menus], axis=0)[None], []
    is_exhaustive = math.prod(map(len, menus)) <= MOST_COMBINATIONS
    for menu in menus:
        totals = (totals[:, None] + (menu - menu[0])).reshape(-1, 3)
        kept = np.arange(len(totals))
        if not is_exhaustive:
            kept = np.union1d(np.flatnonzero(np.isfinite(goal.score(totals))), [0])
            kept = kept[_most_accurate_by_cost(totals[kept, 0], totals[kept, 1:] @ prices)]
        trail.append(kept)
        totals = totals[kept]
    state, picks = int(goal.score(totals).argmax()), np.zeros(len(menus), dtype=np.intp)
    for task in reversed(range(len(menus))):
        state, picks[task] = divmod(int(trail[task][state]), len(menus[task]))
    return picks


def _most_accurate_by_cost(accuracy: Array, costs: Array) -> Picks:
    order = np.argsort(costs, kind="stable")
    front = order[record_highs(accuracy[order])]
    if len(front) <= BUCKETS:
        return front
    extra = np.sqrt(costs[front] - costs[front[0]])  # finer where a limit is tight
    return front[np.unique(np.searchsorted(extra, np.linspace(0, extra[-1], BUCKETS), side="right") - 1)]


def _exchanged(menus: Sequence[Array], goal: FormulaGoal, picks: Picks) -> Picks:
    """Until no task, and no two, can do better."""
    tasks, improved = range(len(menus)), math.prod(map(len, menus)) > MOST_COMBINATIONS
    groups = list(combinations(tasks, 2 if len(menus) <= MOST_FOR_PAIRS else 1))
    while improved:
        improved, totals = False, total(menus, picks)
        for group in groups:
            options = totals
            for task in group:
                options = options[..., None, :] + (menus[task] - menus[task][picks[task]])
            if _beats((scores := goal.score(options)).max(), goal.score(totals)):
                picks[list(group)] = np.unravel_index(scores.argmax(), scores.shape)
                improved, totals = True, total(menus, picks)
    return picks


def _next_price(menus: Sequence[Array], goal: FormulaGoal, picks: Picks) -> float:
    """The fewest seconds that more accuracy would cost. LARGEST_ALPHA if there is none to be had."""
    changes = np.concatenate([menu - menu[pick] for menu, pick in zip(menus, picks, strict=True)])
    if not len(gains := changes[changes[:, 0] > 0]):
        return LARGEST_ALPHA
    totals = total(menus, picks)
    delays = goal.server.system_time(*(totals + gains)[:, 1:].T) - goal.server.system_time(*totals[1:])
    price = float(np.min(delays / gains[:, 0])) if np.isfinite(delays).any() else goal.alpha
    return min(max(price, 1 / LARGEST_ALPHA), LARGEST_ALPHA)


def nearest_integers(budgets: Array) -> Array:
    """The paper's simpler rule. Near saturation it can make the queue unstable."""
    return np.floor(budgets + 0.5)


def best_integers(problem: Problem, budgets: Array, limit_s: float | None = None) -> Array:
    """The best of the 2^N floor/ceiling choices; with more than 16 fractional budgets, a local search."""
    goal = FormulaGoal(problem.server, problem.alpha, limit_s)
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
    settled = (low.sum(axis=0) + rises[up].sum(axis=0))[None]
    up[open_tasks] = _combined([settled, *(np.stack([np.zeros(3), rises[task]]) for task in open_tasks)], goal, worth)[
        1:
    ]
    candidates = [floors + up, nearest_integers(budgets), floors]
    return max(candidates, key=lambda choice: _exact_score(problem, choice, limit_s))


def _exact_score(problem: Problem, budgets: Array, limit_s: float | None) -> float:
    """From the plan's own arithmetic, so that a limit holds to the last digit."""
    performance = problem.performance(budgets)
    if limit_s is None:
        return performance.objective
    return performance.accuracy if performance.mean_system_time_s <= limit_s else -np.inf


def best_in_each_draw(menus: Sequence[Array], goal: FormulaGoal, picks: Picks, worth: Array) -> Picks:
    """The menus have a first axis of draws. Returns each task's row in each draw, starting from the plan's `picks`."""
    draws = np.arange(len(menus[0]))
    chosen = np.tile(picks[:, None], len(draws))

    def totals() -> Array:
        return np.sum([menu[draws, rows] for menu, rows in zip(menus, chosen, strict=True)], axis=0)

    if goal.limit_s is not None:  # each draw has its own α
        costs, log_alpha = [menu[..., 1:] @ worth[1:] for menu in menus], np.full(len(draws), np.log(worth[0]))
        for step in [*(8 * 0.5 ** np.arange(14)), 0]:
            alpha = np.exp(log_alpha - 0.002 * (step == 0))[:, None]
            chosen = np.array(
                [(alpha * menu[..., 0] + cost).argmax(1) for menu, cost in zip(menus, costs, strict=True)]
            )
            log_alpha += np.where(np.isfinite(goal.score(totals())), step, -step)
    for _ in range(3 if goal.limit_s is None else 1):
        current = totals()
        for task, menu in enumerate(menus):
            others = current - menu[draws, chosen[task]]
            chosen[task] = goal.score(others[:, None] + menu).argmax(axis=1)
            current = others + menu[draws, chosen[task]]
    return chosen
