"""The best budgets where only a simulation knows the latency.

Candidates stand on ladders, from the fastest to the most accurate, so each search has one dimension. A short stream
ranks them, and a long one has the last word on a limit.
"""

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import permutations
from typing import NamedTuple, TypeVar

import numpy as np

from tokenbudget.queueing.demand import Array, Demand, Indices
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.menus import Cost, Menu, ladder
from tokenbudget.queueing.outcomes import by_simulation
from tokenbudget.queueing.solvers import LARGEST_ALPHA
from tokenbudget.queueing.stepping import FIXED_BUDGETS
from tokenbudget.queueing.streams import Stream

Candidate = TypeVar("Candidate")
STRIDES = (24, 8, 3, 1)  # in places on a menu
TAIL_PRICE = 4  # of the square of a slow request's time, in units of the tail limit
FINEST = 50  # the most steps of a ladder that are told apart under α, where the best is a broad peak


class BudgetTable(NamedTuple):
    """Places on the menus, for each level of the number of requests in flight. Fixed budgets have one level."""

    rows: tuple[tuple[int, ...], ...]
    levels: tuple[int, ...] = FIXED_BUDGETS

    @classmethod
    def fixed(cls, picks: Indices) -> "BudgetTable":
        return cls((tuple(picks.tolist()),))

    @classmethod
    def by_level(cls, rows: Indices, levels: Indices) -> "BudgetTable":
        """A table that leaves out the levels at which nothing changes."""
        changes = np.diff(rows, axis=0, prepend=-1).any(axis=1)
        return cls(tuple(map(tuple, rows[changes].tolist())), tuple(levels[changes].tolist()))

    @property
    def picks(self) -> Indices:
        """The row for an idle server."""
        return np.array(self.rows[0])


Judge = Callable[[BudgetTable], Outcome]


class Refinement:
    def __init__(self, menus: Sequence[Menu], short: Stream, long: Stream) -> None:
        self.menus, self.short_stream = [menu.worthwhile() for menu in menus], short
        self.replica, self.share = menus[0].replica, np.concatenate([menu.share for menu in menus])
        self._last = np.array([len(menu) - 1 for menu in self.menus])
        self.short, self.long = cache(partial(self.on, short)), cache(partial(self.on, long, checks_capacity=True))

    @property
    def tried(self) -> int:
        return self.short.cache_info().currsize

    def demands(self, table: BudgetTable) -> list[Demand]:
        columns = zip(self.menus, np.transpose(table.rows), strict=True)
        return [demand[rows] for menu, rows in columns for demand in menu.demands]

    def table_up_to(self, budgets: Array) -> BudgetTable:
        """The most accurate fixed budgets on the menus that are no larger."""
        pairs = zip(self.menus, budgets, strict=True)
        return BudgetTable((tuple(int(np.flatnonzero(menu.budgets <= most).max(initial=0)) for menu, most in pairs),))

    def on(self, stream: Stream, table: BudgetTable, checks_capacity: bool = False) -> Outcome:
        return by_simulation(self.replica, self.share, self.demands(table), stream, table.levels, checks_capacity)

    def cost_near(self, outcome: Outcome, goal: Goal) -> Cost:
        """The cost that orders budgets near this outcome. Of two limits, it follows the one nearer to breaking."""
        of_the_tail = replace(goal, mean_s=None).excess(outcome) > replace(goal, p95_s=None).excess(outcome)
        latency_s = outcome.p95_s if of_the_tail and outcome.p95_s else outcome.mean_s
        return Cost(self.replica.queue.rate * latency_s, of_the_tail)

    def for_the_short_stream(self, goal: Goal, near: BudgetTable) -> Goal:
        """The goal with its limits scaled, so that keeping them on the short stream keeps the real ones on the long."""
        if not goal.has_limit or np.isinf((long := self.long(near)).mean_s) or not long.p95_s:
            return goal
        short = self.short(near)
        mean_s = goal.mean_s and goal.mean_s * short.mean_s / long.mean_s
        return Goal(goal.alpha, mean_s, goal.p95_s and goal.p95_s * (short.p95_s or 0) / long.p95_s)

    def best_fixed(self, goal: Goal, runs: int, *starts: BudgetTable) -> BudgetTable:
        """The best fixed budgets found in about `runs` simulations, or the fastest if none keep the limits."""
        return self.winner(goal, self.finalists(goal, runs, *starts), *starts)

    def finalists(self, goal: Goal, runs: int, *starts: BudgetTable) -> list[BudgetTable]:
        """The best by the short stream's ranking. Where even the first is unstable, that alone."""
        latency_s = min(goal.mean_s or np.inf, goal.p95_s or np.inf)
        cost = Cost(self.replica.queue.rate * latency_s if goal.has_limit else 2.0, latency_s == goal.p95_s)
        first = self._best_on_ladder(cost, goal)
        return [first] if np.isinf(self.short(first).mean_s) else list(self._improved(goal, runs, first, *starts))

    def winner(self, goal: Goal, finalists: Sequence[BudgetTable], *starts: BudgetTable) -> BudgetTable:
        """The best on the long stream, once each finalist has been made to keep the limits there."""
        if np.isinf(self.short(finalists[0]).mean_s):
            return finalists[0]
        return _best_of(self.long, goal, *(self._holding(table.picks, goal) for table in finalists), *starts)

    def _improved(self, goal: Goal, runs: int, first: BudgetTable, *starts: BudgetTable) -> Iterator[BudgetTable]:
        """The best on the short stream after small moves, and again after large ones."""
        until, short_goal = self.tried + runs, self.for_the_short_stream(goal, first)
        # The longer a request is, the likelier that a second more takes it, or one behind it, past a tail limit.
        cost = replace(self.cost_near(self.short(first), goal), per_square=TAIL_PRICE / (goal.p95_s or np.inf))
        # Bursts and a full cache make shared work dearer than the mean in flight says, and even arrivals cheaper.
        costs = [replace(cost, in_flight=cost.in_flight * factor) for factor in ((1, 4, 0.25) if runs else (1,))]
        best = _best_of(self.short, short_goal, first, *starts, *(self._best_on_ladder(c, short_goal) for c in costs))
        for stride in STRIDES * 2:
            best = self._polished(best, short_goal, stride, until)
        yield best
        # On a coarse menu, one task's step up may take steps down by several others.
        for lowest in np.diag(np.minimum(best.picks + 1, self._last)):
            if self.tried < until:
                best = _best_of(self.short, short_goal, best, self._best_on_ladder(cost, short_goal, lowest))
        yield self._polished(best, self.for_the_short_stream(goal, best), 1, until + runs // 2)

    def implied_alpha(self, table: BudgetTable) -> float:
        """The mean latency that accuracy costs just around these fixed budgets."""
        if ((picks := table.picks) == self._last).all():
            return LARGEST_ALPHA
        here = self.short(table)
        near = self.short(BudgetTable.fixed(np.clip(picks + (-2 if picks.any() else 2), 0, self._last)))
        return float(np.clip(abs(here.mean_s - near.mean_s) / abs(here.accuracy - near.accuracy), 1e-9, 1e8))

    def _holding(self, picks: Indices, goal: Goal) -> BudgetTable:
        """If the long stream breaks a limit, all tasks step down, and then each comes back up if it can."""
        descent = [BudgetTable.fixed(np.maximum(picks - down, 0)) for down in range(picks.max(), -1, -1)]
        best = last_within(self.long, goal, descent, guess=len(descent))
        for is_own in np.eye(len(picks), dtype=bool):
            best = _best_of(self.long, goal, best, BudgetTable.fixed(np.where(is_own, picks, best.picks)))
        return best

    def _best_on_ladder(self, cost: Cost, goal: Goal, lowest: Indices | int = 0) -> BudgetTable:
        menus = [menu[first:] for menu, first in zip(self.menus, np.broadcast_to(lowest, len(self.menus)), strict=True)]
        # Without caps it jumps over a curve's flat start, where a falling J would mislead the search for one peak.
        tables = [BudgetTable.fixed(picks + lowest) for picks in ladder(menus, cost, with_caps=goal.has_limit)]
        if goal.has_limit:
            return last_within(self.short, goal, tables)
        return self._peak_of(tables, goal)

    def _peak_of(self, rising: Sequence[BudgetTable], goal: Goal) -> BudgetTable:
        """J rises along a ladder and then falls, so its peak is the first table that the next does not beat."""
        stride = 1 + len(rising) // FINEST
        tables = [*rising[:-1:stride], rising[-1]]

        def beats_the_next(place: int) -> bool:
            return goal.score(self.short(tables[place])) >= goal.score(self.short(tables[place + 1]))

        return tables[first_true(beats_the_next, len(tables) - 1)]

    def _polished(self, best: BudgetTable, goal: Goal, stride: int, until: int) -> BudgetTable:
        """Moves one or two tasks at a time, while that helps and there are runs left."""
        improved = True
        while improved:
            improved = False
            for move in self._moves(goal):
                while self.tried < until:
                    moved = BudgetTable.fixed(np.clip(best.picks + stride * move, 0, self._last))
                    if goal.score(self.short(moved)) <= goal.score(self.short(best)):
                        break
                    best, improved = moved, True
        return best

    def _moves(self, goal: Goal) -> Iterator[Indices]:
        ups = np.eye(len(self.menus), dtype=np.intp)
        if not goal.has_limit:
            yield from (sign * up for up in ups for sign in (1, -1))
            return
        yield from ups
        yield from (up - size * down for up, down in permutations(ups, 2) for size in (1, 3))


def _best_of(judge: Judge, goal: Goal, *tables: BudgetTable) -> BudgetTable:
    return max(tables, key=lambda table: goal.score(judge(table)))


def last_within(
    judge: Callable[[Candidate], Outcome], goal: Goal, rising: Sequence[Candidate], guess: int | None = None
) -> Candidate:
    """Of ever slower candidates, the last that is stable and keeps the limits, or else the first."""
    return rising[first_true(lambda n: goal.excess(judge(rising[n + 1])) > 1, len(rising) - 1, guess)]


def first_true(holds: Callable[[int], bool], end: int, guess: int | None = None) -> int:
    """The least number from 0 at which a rising condition holds, or `end`. It gallops from a guess, and bisects."""
    low, high, step = 0, end, 1
    while guess is not None and low < high and low <= (guess := min(guess, end - 1)) < high:
        low, high, guess = (low, guess, guess - step) if holds(guess) else (guess + 1, high, guess + step)
        step *= 3
    return bisect.bisect_left(range(end), True, low, high, key=holds)
