"""Budgets that follow the load.

A second of shared work delays everyone in flight, so its price rises with their number n. Each arrival gets the budget
that maximises α·p − own time − (a + b·n)·shared time, and a and b are tuned on simulated traffic of several strengths.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.streams import Stream, serve
from tokenbudget.queueing.trials import Target

# The numbers in flight at which a budget may change.
LEVELS = tuple(np.unique(np.geomspace(1, 2**14, 80).round().astype(int) - 1).tolist())
RATE_FACTORS = (0.5, 1.0, 3.0)
MOST_TABLES = 26


def rows_by_load(levels: Sequence[int]) -> list[int]:
    """For each number in flight up to the last level, the level that it falls in."""
    return (np.searchsorted(levels, np.arange(levels[-1] + 1), side="right") - 1).tolist()


@dataclass(frozen=True)
class Table:
    levels: tuple[int, ...]
    demands: list[Demand]  # for each task, with a budget for each level


class Tuner:
    def __init__(self, replica: Replica, menus: Sequence[Demand], target: Target) -> None:
        self._replica, self._menus, self._target = replica, menus, target
        self._times = [replica.own_and_shared_s(menu) for menu in menus]

    def table(self, idle_price: float, price_each: float, weight: float = 1.0) -> Table:
        prices = (idle_price + price_each * np.array(LEVELS))[:, None]
        picks = np.array(
            [
                (weight * self._target.alpha * menu.accuracy - own - prices * shared).argmax(axis=1)
                for menu, (own, shared) in zip(self._menus, self._times, strict=True)
            ]
        )
        picks = np.minimum.accumulate(picks, axis=1)
        changes = np.flatnonzero(np.diff(picks, prepend=-1).any(axis=0))
        demands = [menu[row[changes]] for menu, row in zip(self._menus, picks, strict=True)]
        return Table(tuple(LEVELS[index] for index in changes), demands)

    def outcome(self, table: Table, stream: Stream) -> tuple[float, float]:
        """What the table is worth in accuracy, and how far it is over the limits."""
        served = serve(self._replica, table.demands, stream, rows_by_load(table.levels))
        mean_s, accuracy = float(served.system_time_s.mean()), float(served.accuracy.mean())
        if not self._target.has_limit:
            return accuracy - mean_s / self._target.alpha, 0.0
        excess = self._target.excess(mean_s, float(np.percentile(served.system_time_s, 95)))
        return accuracy - max(0.0, np.log(max(excess, 1e-300))), excess

    def tuned(self, streams: Sequence[tuple[Stream, float]], planned: Sequence[Stream], in_flight: float) -> Table:
        """A compass search in log a and log b on weighted streams, from the fixed plan's mean `in_flight`."""
        scores: dict[tuple[float, ...], float] = {}

        def score(point: Array) -> float:
            if (key := tuple(point.round(6))) not in scores and len(scores) < MOST_TABLES:
                table = self.table(*np.exp(point))
                scores[key] = sum(weight * self.outcome(table, stream)[0] for stream, weight in streams)
            return scores.get(key, -np.inf)

        best = np.log([1 + in_flight / 4, 1.5])
        for stride in (1.2, 0.6, 0.3):
            moves = stride * np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
            while better := next(([best + move] for move in moves if score(best) < score(best + move)), None):
                (best,) = better
        return self._within_limits(np.exp(best), *planned) if self._target.has_limit else self.table(*np.exp(best))

    def _within_limits(self, prices: Array, short: Stream, long: Stream) -> Table:
        """Value accuracy as highly as the limits allow on the planned traffic, for which they are a promise."""
        weights = np.geomspace(2.0**-10, 2.0**6, 257)

        def table(place: int) -> Table:
            return self.table(prices[0], prices[1], weights[place] if place else 0.0)

        place = bisect_left(range(len(weights)), True, lo=1, key=lambda at: self.outcome(table(at), short)[1] > 1) - 1
        retreat = 1
        while place and self.outcome(table(place), long)[1] > 1:
            place, retreat = max(0, place - retreat), 2 * retreat
        return table(place)
