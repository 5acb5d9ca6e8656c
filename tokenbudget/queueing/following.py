"""Tunes a table of budgets by the number of requests in flight.

A second of shared work delays everyone in flight, so the more there are, the less a request may cost. A table holds
its budgets up to some number in flight, its knee, and past that the pressure on them grows as a power of that number.
Under a latency limit, pressure moves the budgets down a ladder. Under α, it raises the price of shared work.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.menus import ladder_through
from tokenbudget.queueing.refinement import BudgetTable, Judge, Refinement, last_within
from tokenbudget.queueing.replicas import serve
from tokenbudget.queueing.servers import Fifo
from tokenbudget.queueing.streams import poisson_stream

LEVELS = np.unique(np.geomspace(1, 2**14, 120).round().astype(int) - 1)  # numbers in flight where budgets may change
KNEES = (0.0, 0.5, 0.9, 0.99)  # as quantiles of the number in flight under the fixed plan
SHIFTS = np.linspace(-2, 2, 201)  # how far the pressure at the usual load is below the fixed plan's
SLOPES = np.geomspace(0.35, 2.8, 17)
# The steps from one Shape to the next. Under α, the heavy slope is tuned only in a queue, where work delays later
# arrivals too. In a batch it delays just those in flight, which is a slope of 1, and any other does badly in bursts.
MOVES_UNDER_A_LIMIT = np.array([(1, 0, 0, 0), (0, 0, 4, 4), (0, 0, -4, -4)])
MOVES_IN_A_BATCH = np.kron([(0, 8, 0, 0), (0, 0, 2, 0), (0, 8, -2, 0)], [[-1], [1]])
MOVES_IN_A_QUEUE = np.vstack([MOVES_IN_A_BATCH, (0, 0, 0, -2), (0, 0, 0, 2)])
# The weight of a table's score at other multiples of the planned rate, where that on the planned traffic is 1.
WEIGHTS_UNDER_A_LIMIT, WEIGHTS_UNDER_ALPHA = {0.5: 0.5, 3: 0.75}, {1 / 3: 1.0, 3: 1.0}
STEADY_REQUESTS = 10_000
ALLOWED_LOSS = 0.0035  # of accuracy, that a table may lose on the planned traffic for its gain on any other


class Shape(NamedTuple):
    """A table's places in KNEES, SHIFTS and SLOPES."""

    knee: int = 0
    shift: int = len(SHIFTS) // 2
    light_slope: int = len(SLOPES) // 2  # below the usual load
    heavy_slope: int = len(SLOPES) // 2  # and above it


class Tuner:
    def __init__(self, search: Refinement, fixed: BudgetTable, goal: Goal, seed: int) -> None:
        self._search, self._fixed, self._goal = search, fixed, goal
        cost = search.cost_near(search.long(fixed), goal)
        self.ladder = cache(lambda: ladder_through(search.menus, cost, fixed.picks))  # under α it is seldom needed
        self._short_goal = search.for_the_short_stream(goal, fixed)
        in_flight = serve(search.replica, search.demands(fixed), search.short_stream).run.in_flight
        self._loads = np.quantile(in_flight, np.linspace(0, 1, 500), method="nearest")  # equally likely
        fastest = search.demands(BudgetTable.fixed(0 * fixed.picks))
        most_traffic = max(1.0, 0.9 / max(search.replica.utilisation(search.share, fastest), 1e-9))
        steady = poisson_stream(search.replica.queue.rate, search.share, STEADY_REQUESTS, seed, balanced=True)
        others = WEIGHTS_UNDER_A_LIMIT if goal.has_limit else WEIGHTS_UNDER_ALPHA
        self._others = [(steady.faster(min(factor, most_traffic)), weight) for factor, weight in others.items()]

    def tuned(self) -> tuple[BudgetTable, Array]:
        """The best table at other rates that matches the fixed plan on the planned traffic, and its pressure."""
        search, worth = self._search, cache(self._worth)
        best = self._within_limits(Shape())
        steps = MOVES_IN_A_QUEUE if isinstance(search.replica.queue, Fifo) else MOVES_IN_A_BATCH
        for moves in [MOVES_UNDER_A_LIMIT] if self._goal.has_limit else [2 * steps, steps]:
            while better := next((each for each in self._neighbours(best, moves) if worth(each) > worth(best)), None):
                best = better
        least = self._goal.score(search.long(self._fixed)) - ALLOWED_LOSS
        for knee in range(best.knee, len(KNEES)):  # the higher the knee, the more like the fixed plan
            shape = self._within_limits(best._replace(knee=knee))
            shape = self._shifted(shape, search.long, self._goal, highest=shape.shift)
            if self._goal.score(search.long(self._table(shape))) >= least:
                return self._table(shape), self._pressure(shape)
        # The last resort is the fixed plan itself, up to the largest load that it met.
        pressure = max(SLOPES) * np.maximum(np.log1p(LEVELS) - np.log1p(self._loads.max()), 0)
        return self._on_the_ladder(pressure), pressure

    def _pressure(self, shape: Shape) -> Array:
        """The pressure at each of LEVELS, as a logarithm."""
        knee = self._loads[int(KNEES[shape.knee] * len(self._loads))]
        above_usual = np.log1p(np.maximum(LEVELS, knee)) - np.log1p(np.maximum(self._loads, knee)).mean()
        slopes = SLOPES[np.where(above_usual < 0, shape.light_slope, shape.heavy_slope)]
        return slopes * above_usual - SHIFTS[shape.shift]

    def _on_the_ladder(self, pressure: Array) -> BudgetTable:
        rungs, log_costs, planned = self.ladder()
        places = np.searchsorted(log_costs, log_costs[planned] - pressure + 1e-9, side="right") - 1
        return BudgetTable.by_level(rungs[np.maximum(places, 0)], LEVELS)

    def _table(self, shape: Shape) -> BudgetTable:
        if self._goal.has_limit:
            return self._on_the_ladder(self._pressure(shape))
        prices, columns = (1 + self._loads.mean()) * np.exp(self._pressure(shape))[:, None], []
        for menu in self._search.menus:
            own_s, shared_s = menu.own_and_shared_s
            columns.append((self._goal.alpha * menu.accuracy - own_s - prices * shared_s).argmax(axis=1))
        return BudgetTable.by_level(np.transpose(columns), LEVELS)

    def _shifted(self, shape: Shape, judge: Judge, goal: Goal, highest: int = len(SHIFTS) - 1) -> Shape:
        """The shape with the highest shift that keeps the limits."""
        shapes = [shape._replace(shift=shift) for shift in range(highest + 1)]
        return last_within(lambda each: judge(self._table(each)), goal, shapes, guess=shape.shift)

    def _within_limits(self, shape: Shape) -> Shape:
        return self._shifted(shape, self._search.short, self._short_goal) if self._goal.has_limit else shape

    def _neighbours(self, shape: Shape, moves: Indices) -> Iterator[Shape]:
        for moved in np.add(shape, moves):
            if ((moved >= 0) & (moved < [len(KNEES), len(SHIFTS), len(SLOPES), len(SLOPES)])).all():
                yield self._within_limits(Shape(*moved.tolist()))

    def _worth(self, shape: Shape) -> float:
        """The table's score over three rates. Too much loss at the planned one outweighs any gain at the others."""
        search, table = self._search, self._table(shape)
        gain = self._score(search.short(table)) - self._score(search.short(self._fixed))
        elsewhere = sum(weight * self._score(search.on(stream, table)) for stream, weight in self._others)
        return gain + elsewhere + 30 * min(0.0, gain + 0.8 * ALLOWED_LOSS)

    def _score(self, outcome: Outcome) -> float:
        """At other rates a limit is no promise, so breaking it has a price."""
        if not self._goal.has_limit:
            return self._goal.score(outcome)
        return outcome.accuracy - float(np.log(np.clip(self._short_goal.excess(outcome), 1, 1e9)))
