"""One row of each of several long menus, for curves of any shape. The menus hold `discrete.contributions`."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tokenbudget.queueing.discrete import Goal, Picks, total
from tokenbudget.queueing.servers import Array

BUCKETS = 400
MOST_FOR_PAIRS = 12


def improve(menus: Sequence[Array], goal: Goal, picks: Picks, alpha: float) -> Picks:
    """The global optimum, as nearly as the buckets allow, whether or not J is concave. Each menu's fastest is first."""
    while True:
        totals = total(menus, picks)
        better = _exchange(menus, goal, _best_of_front(menus, goal, -goal.worth(totals, alpha)[1:]))
        if not goal.score(total(menus, better)) > goal.score(totals) + 1e-13 * abs(goal.score(totals)):
            return _exchange(menus, goal, picks)
        picks = better


def _best_of_front(menus: Sequence[Array], goal: Goal, prices: Array) -> Picks:
    """Add one task at a time, and keep the most accurate choice at each cost. Prices only rank; the goal decides."""
    totals, trail = np.sum([menu[0] for menu in menus], axis=0)[None], []
    for menu in menus:
        totals = (totals[:, None] + (menu - menu[0])).reshape(-1, 3)
        kept = np.union1d(np.flatnonzero(np.isfinite(goal.score(totals))), [0])
        costs = totals[kept, 1:] @ prices
        order = np.argsort(costs, kind="stable")
        accuracy = totals[kept[order], 0]
        front = order[np.append(True, accuracy[1:] > np.maximum.accumulate(accuracy)[:-1])]
        if len(front) > BUCKETS:
            extra = np.sqrt(costs[front] - costs[front[0]])  # finer where a limit is tight
            front = front[np.unique(np.searchsorted(extra, np.linspace(0, extra[-1], BUCKETS), side="right") - 1)]
        trail.append(kept[front])
        totals = totals[kept[front]]
    state, picks = int(goal.score(totals).argmax()), np.zeros(len(menus), dtype=np.intp)
    for task in reversed(range(len(menus))):
        state, picks[task] = divmod(int(trail[task][state]), len(menus[task]))
    return picks


def _exchange(menus: Sequence[Array], goal: Goal, picks: Picks) -> Picks:
    """Until no task, and no two, can do better."""
    picks, tasks = picks.copy(), range(len(menus))
    groups = list(combinations(tasks, 2)) if 1 < len(menus) <= MOST_FOR_PAIRS else [(task,) for task in tasks]
    improved = True
    while improved:
        improved, totals = False, total(menus, picks)
        for group in groups:
            options = totals
            for task in group:
                options = options[..., None, :] + (menus[task] - menus[task][picks[task]])
            scores, now = goal.score(options), goal.score(totals)
            if scores.max() > now + (1e-13 * abs(now) if np.isfinite(now) else 0):
                picks[list(group)] = np.unravel_index(scores.argmax(), scores.shape)
                improved, totals = True, total(menus, picks)
    return picks


def best_in_each_draw(menus: Sequence[Array], goal: Goal, picks: Picks, worth: Array) -> Picks:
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
