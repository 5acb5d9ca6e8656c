"""Budgets that follow the load.

A second of shared work delays everyone in flight, so the more there are, the less a request may cost. The table moves
on a ladder through the fixed plan: it stays on one rung up to some number in flight, its knee, and past that it gives
way as a power of that number. With a knee high enough it is the fixed plan, so it need never do worse.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.discrete import Picks
from tokenbudget.queueing.menus import ladder_through
from tokenbudget.queueing.outcomes import Goal, Outcome
from tokenbudget.queueing.refinement import BudgetTable, Refinement
from tokenbudget.queueing.streams import poisson_stream, serve

LEVELS = np.unique(np.geomspace(1, 2**14, 120).round().astype(int) - 1)  # at which a budget may change
RATE_FACTORS = (0.5, 1.0, 3.0)
KNEES = (0.0, 0.5, 0.9, 0.99)  # as quantiles of the number in flight under the fixed plan
SLOPES = np.geomspace(0.35, 2.8, 17)
SHIFTS = np.linspace(-2, 2, 201)  # how much more generous than the fixed plan it is at the usual load, as a logarithm
STRIDES = (4, 2, 1)  # in places among the slopes, and in sixes among the shifts
TOLERANCE = 0.0035  # of accuracy, that a table may lose on the planned traffic for its gain on any other
OTHER_REQUESTS = 4_000


class Shape(NamedTuple):
    """Places in the three lists above."""

    knee: int = 0
    slope: int = len(SLOPES) // 2
    shift: int = len(SHIFTS) // 2


@dataclass(frozen=True)
class Following:
    table: BudgetTable
    log_cost_by_level: Array  # what it asks of the ladder at each of LEVELS, which may lie beyond either end


class Tuner:
    def __init__(self, search: Refinement, fixed: BudgetTable, goal: Goal, seed: int) -> None:
        self._search, self._fixed, self._goal = search, fixed, goal
        cost = search.cost_near(search.long(fixed), goal)
        self.rungs, place = ladder_through(search.menus, cost, fixed.picks)
        self.log_costs = np.maximum.accumulate(np.log(cost.of(search.menus, self.rungs)))
        self._planned_cost = self.log_costs[place]
        columns = zip(search.menus, self.rungs.T, strict=True)
        self._rung_totals = np.sum(
            [np.vstack([menu.accuracy, menu.own_and_shared_s])[:, rows] for menu, rows in columns], axis=0
        )
        self._short_goal = search.for_the_short_stream(goal, fixed)
        in_flight = serve(search.replica, search.demands(fixed), search.short_stream).run.in_flight
        self._loads = np.quantile(in_flight, np.linspace(0, 1, 500), method="nearest")  # equally likely
        fastest = search.demands(BudgetTable.fixed(self.rungs[0]))
        most = max(1.0, 0.9 / max(search.replica.utilisation(search.share, fastest), 1e-9))
        steady = poisson_stream(search.replica.queue.rate, search.share, OTHER_REQUESTS, seed, balanced=True)
        self._other_streams = [steady.faster(min(factor, most)) for factor in RATE_FACTORS if factor != 1]

    def tuned(self) -> Following:
        """Of the tables that match the fixed plan on the planned traffic, the best at other rates too."""
        search, worth = self._search, cache(self._worth)
        best = self._within_limits(Shape())
        for stride in STRIDES[: 1 if self._goal.has_limit else None]:
            while better := next((each for each in self._neighbours(best, stride) if worth(each) > worth(best)), None):
                best = better
        least = self._goal.score(search.long(self._fixed)) - TOLERANCE
        for knee in range(best.knee, len(KNEES)):
            shape = self._within_limits(best._replace(knee=knee))
            family = self._family(shape)[: shape.shift + 1]
            shape = shape._replace(shift=search.highest_that_holds(family, self._goal))
            if self._goal.score(search.long(family[shape.shift])) >= least:
                return self._of(shape)
        busiest = int(self._loads.max())
        return self._by_cost(self._planned_cost - max(SLOPES) * (_log_load(LEVELS, busiest) - np.log1p(busiest)))

    def _table(self, places: Picks) -> BudgetTable:
        """From the rung at each of LEVELS."""
        rows = self.rungs[places]
        changes = np.diff(rows, axis=0, prepend=-1).any(axis=1)
        return BudgetTable(tuple(map(tuple, rows[changes].tolist())), tuple(LEVELS[changes].tolist()))

    def _by_cost(self, log_cost_by_level: Array) -> Following:
        places = np.maximum(np.searchsorted(self.log_costs, log_cost_by_level + 1e-9, side="right") - 1, 0)
        return Following(self._table(places), log_cost_by_level)

    def _of(self, shape: Shape) -> Following:
        """Under a limit, the cost of a request falls with the load. Under α, the price of its shared work rises."""
        knee, slope = int(self._loads[int(KNEES[shape.knee] * len(self._loads))]), SLOPES[shape.slope]
        pressure = slope * (_log_load(LEVELS, knee) - _log_load(self._loads, knee).mean()) - SHIFTS[shape.shift]
        if self._goal.has_limit:
            return self._by_cost(self._planned_cost - pressure)
        accuracy, own_s, shared_s = self._rung_totals
        prices = (1 + self._loads.mean()) * np.exp(pressure)[:, None]
        places = (self._goal.alpha * accuracy - own_s - prices * shared_s).argmax(axis=1)
        return Following(self._table(places), self.log_costs[places])

    def _family(self, shape: Shape) -> list[BudgetTable]:
        return [self._of(shape._replace(shift=shift)).table for shift in range(len(SHIFTS))]

    def _within_limits(self, shape: Shape) -> Shape:
        """Under a limit, the shift is the highest that keeps it."""
        if not self._goal.has_limit:
            return shape
        return shape._replace(shift=self._search.best_place(self._family(shape), self._short_goal, shape.shift))

    def _neighbours(self, shape: Shape, stride: int) -> Iterator[Shape]:
        moves = [(1, 0, 0)] if self._goal.has_limit else [(0, 0, -6 * stride), (0, 0, 6 * stride)]
        for moved in np.add(shape, [*moves, (0, stride, 0), (0, -stride, 0)]):
            if ((moved >= 0) & (moved < [len(KNEES), len(SLOPES), len(SHIFTS)])).all():
                yield self._within_limits(Shape(*moved.tolist()))

    def _worth(self, shape: Shape) -> float:
        """Its score over the three rates. A loss at the planned one, beyond the tolerance, outweighs any gain."""
        search, table = self._search, self._of(shape).table
        gain = self._score(search.short(table)) - self._score(search.short(self._fixed))
        lighter, heavier = (self._score(search.on(stream, table)) for stream in self._other_streams)
        return lighter + 2 * gain + 1.5 * heavier + 30 * min(0.0, gain + 0.8 * TOLERANCE)

    def _score(self, outcome: Outcome) -> float:
        """At other rates a limit is an aim and no promise, so breaking it has a price."""
        if not self._goal.has_limit:
            return self._goal.score(outcome)
        return outcome.accuracy - float(np.log(np.clip(self._short_goal.excess(outcome), 1, 1e9)))


def _log_load(in_flight: ArrayLike, knee: int) -> Array:
    return np.log1p(np.maximum(in_flight, knee))
