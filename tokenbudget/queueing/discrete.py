"""Picking one option for each task: the floor or the ceiling of its budget, or any budget of a menu.

Here a menu is an array with a row for each option: what it adds to the accuracy, and to the two loads from which the
queue's formula gives the mean system time. On the paper's server, those loads are E[S] and E[S²].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.problem import Problem, Traffic
from tokenbudget.queueing.servers import QueueFormula
from tokenbudget.queueing.solvers import LARGEST_ALPHA

ACCURACY, LOADS, IS_ACCURACY = 0, slice(1, 3), [True, False, False]  # a menu's columns
MOST_COMBINATIONS = 2**16  # up to which a search is exhaustive
MOST_AT_A_TIME = 40_000  # past that, about how many are tried as each task is added
FEWEST_BUCKETS = 400
SWEEPS = 3
ROUNDED_TOGETHER = 16


@dataclass(frozen=True)
class FormulaGoal:
    """A `Goal` on a queue whose formula holds, so that many choices can be scored at once. It knows no tail limit."""

    server: QueueFormula
    alpha: float
    limit_s: float | None = None

    def mean_s(self, totals: Array) -> Any:
        """`totals` ends in an axis of a menu's columns, summed over the tasks."""
        return self.server.system_time(totals[..., 1], totals[..., 2])

    def slack(self, totals: Array) -> Any:
        return 1 - self.server.load * totals[..., 1]

    def score(self, totals: Array) -> Any:
        if self.limit_s is None:
            return self.alpha * totals[..., ACCURACY] - self.mean_s(totals)
        return np.where(self.mean_s(totals) <= self.limit_s, totals[..., ACCURACY], -np.inf)

    def worth(self, totals: Array) -> Array:
        """J's gradient in the three totals."""
        per_mean, per_square = self.server.prices(self.slack(totals), totals[2])
        return np.array([self.alpha, -per_mean, -per_square])


def contributions(traffic: Traffic) -> Array:
    parts = [traffic.accuracy, traffic.service_s, traffic.service_s**2 + traffic.variance_s2]
    return np.stack(parts, axis=-1) * traffic.share[:, None]


def rows_at(menu: Array, picks: Indices) -> Array:
    """A menu may have a first axis of draws, and then one pick for all of them, or one for each."""
    return menu[(*np.indices(menu.shape[:-2]), picks)]


def total(menus: Sequence[Array], picks: Indices) -> Array:
    return np.sum([rows_at(menu, pick) for menu, pick in zip(menus, picks, strict=True)], axis=0)


def record_highs(values: Array, margin: float = 0.0) -> NDArray[np.bool_]:
    """Which values are above all that come before them, along the last axis."""
    return np.diff(np.maximum.accumulate(values, axis=-1), axis=-1, prepend=-np.inf) > margin


def best_points(menus: Sequence[Array], goal: FormulaGoal) -> tuple[Indices, float]:
    """The best row of each menu, whether or not J is concave, and the α at which it trades accuracy for time."""
    useful = [_undominated(menu) for menu in menus]
    menus = [menu[rows] for menu, rows in zip(menus, useful, strict=True)]
    picks = np.zeros(len(menus), dtype=np.intp)
    while True:  # each round prices the loads where the last one ended
        totals = total(menus, picks)
        better = _combined(menus, goal, -goal.worth(totals)[LOADS])
        if not _is_exhaustive(menus):
            better = _swept(menus, goal, better, SWEEPS)
        if not _beats(goal.score(total(menus, better)), goal.score(totals)):
            alpha = goal.alpha if goal.limit_s is None else _next_price(menus, goal, picks)
            return np.array([rows[pick] for rows, pick in zip(useful, picks, strict=True)]), alpha
        picks = better


def _beats(score: float, other: float) -> bool:
    return score > other + (1e-13 * abs(other) if np.isfinite(other) else 0)


def _undominated(menu: Array) -> Indices:
    """The rows that no other beats in all three respects, the fastest first."""
    order = np.lexsort((-menu[:, 0], menu[:, 2], menu[:, 1]))
    ranked = menu[order]
    beaten = (ranked[:, None, 0] >= ranked[None, :, 0]) & (ranked[:, None, 2] <= ranked[None, :, 2])
    return order[~np.triu(beaten, 1).any(axis=0)]


def _is_exhaustive(menus: Sequence[Array]) -> bool:
    return math.prod(map(len, menus)) <= MOST_COMBINATIONS


def _combined(menus: Sequence[Array], goal: FormulaGoal, prices: Array) -> Indices:
    """Add one task at a time. With too many combinations, keep only the most accurate at each cost under `prices`."""
    totals, trail = np.sum([menu[0] for menu in menus], axis=0)[None], []
    is_exhaustive = _is_exhaustive(menus)
    buckets = max(FEWEST_BUCKETS, MOST_AT_A_TIME // max(map(len, menus)))
    for menu in menus:
        totals = (totals[:, None] + (menu - menu[0])).reshape(-1, 3)
        kept = np.arange(len(totals))
        if not is_exhaustive:
            kept = np.union1d(np.flatnonzero(np.isfinite(goal.score(totals))), [0])
            kept = kept[_most_accurate_by_cost(totals[kept, ACCURACY], totals[kept, LOADS] @ prices, buckets)]
        trail.append(kept)
        totals = totals[kept]
    state, picks = int(goal.score(totals).argmax()), np.zeros(len(menus), dtype=np.intp)
    for task in reversed(range(len(menus))):
        state, picks[task] = divmod(int(trail[task][state]), len(menus[task]))
    return picks


def _most_accurate_by_cost(accuracy: Array, costs: Array, buckets: int) -> Indices:
    order = np.argsort(costs, kind="stable")
    front = order[record_highs(accuracy[order])]
    if len(front) <= buckets:
        return front
    extra = np.sqrt(costs[front] - costs[front[0]])  # finer where a limit is tight
    return front[np.unique(np.searchsorted(extra, np.linspace(0, extra[-1], buckets), side="right") - 1)]


def _swept(menus: Sequence[Array], goal: FormulaGoal, picks: Indices, sweeps: int) -> Indices:
    """Gives each task in turn its best row, with the others held."""
    totals = total(menus, picks)
    for _ in range(sweeps):
        before = picks.copy()
        for task, menu in enumerate(menus):
            others = totals - rows_at(menu, picks[task])
            picks[task] = goal.score(others[..., None, :] + menu).argmax(axis=-1)
            totals = others + rows_at(menu, picks[task])
        if np.array_equal(picks, before):
            break
    return picks


def _next_price(menus: Sequence[Array], goal: FormulaGoal, picks: Indices) -> float:
    """The fewest seconds that more accuracy would cost. LARGEST_ALPHA if there is none to be had."""
    changes = np.concatenate([menu - menu[pick] for menu, pick in zip(menus, picks, strict=True)])
    if not len(gains := changes[changes[:, ACCURACY] > 0]):
        return LARGEST_ALPHA
    totals = total(menus, picks)
    delays = goal.mean_s(totals + gains) - goal.mean_s(totals)
    price = float(np.min(delays / gains[:, ACCURACY])) if np.isfinite(delays).any() else goal.alpha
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
    worth = goal.worth(contributions(problem.traffic(budgets)).sum(axis=0))
    open_tasks = np.flatnonzero(budgets > floors)
    up = np.zeros(len(budgets), dtype=bool)
    if len(open_tasks) > ROUNDED_TOGETHER:
        # Round up in order of gain over cost, as far as pays; then try every choice of the tasks around that point.
        cost = np.maximum(-(rises[open_tasks, LOADS] @ worth[LOADS]), 1e-300)
        order = open_tasks[np.argsort(-rises[open_tasks, ACCURACY] / cost)]
        count = int(goal.score(np.cumsum(np.vstack([low.sum(axis=0), rises[order]]), axis=0)).argmax())
        first = min(max(0, count - ROUNDED_TOGETHER // 2), len(order) - ROUNDED_TOGETHER)
        up[order[:first]] = True
        open_tasks = order[first : first + ROUNDED_TOGETHER]
    settled = (low.sum(axis=0) + rises[up].sum(axis=0))[None]
    down_or_up = [np.stack([np.zeros(3), rises[task]]) for task in open_tasks]
    up[open_tasks] = _combined([settled, *down_or_up], goal, worth)[1:]
    candidates = [floors + up, nearest_integers(budgets), floors]
    return max(candidates, key=lambda choice: _exact_score(problem, choice, limit_s))


def _exact_score(problem: Problem, budgets: Array, limit_s: float | None) -> float:
    """The score by the plan's own arithmetic, so that a limit holds to the last digit."""
    outcome = problem.outcome(budgets)
    if limit_s is None:
        return outcome.objective(problem.alpha)
    return outcome.accuracy if outcome.mean_s <= limit_s else -np.inf


def best_in_each_draw(menus: Sequence[Array], goal: FormulaGoal, picks: Indices, worth: Array) -> Indices:
    """The menus have a first axis of draws. Returns each task's row in each draw, starting from the plan's `picks`."""
    if goal.limit_s is None:
        return _swept(menus, goal, np.tile(picks[:, None], len(menus[0])), SWEEPS)
    pairs = [(menu[..., ACCURACY], menu[..., LOADS] @ worth[LOADS]) for menu in menus]
    log_alpha = np.full(len(menus[0]), np.log(goal.alpha))
    for step in [*(8 * 0.5 ** np.arange(14)), 0]:  # bisect for each draw's own α, and end a little below it
        alpha = np.exp(log_alpha - 0.002 * (step == 0))[:, None]
        chosen = np.array([(alpha * accuracy + cost).argmax(axis=1) for accuracy, cost in pairs])
        log_alpha += np.where(np.isfinite(goal.score(total(menus, chosen))), step, -step)
    return _swept(menus, goal, chosen, 1)
