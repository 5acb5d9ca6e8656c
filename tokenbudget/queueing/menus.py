"""The budgets on offer to a search, and ladders through them from the fastest choice to the most accurate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tokenbudget.queueing.demand import Array, Demand, Indices
from tokenbudget.queueing.discrete import record_highs
from tokenbudget.queueing.replicas import Replica

PRICES, CAPS = 160, 300  # tried for a ladder
TAIL_DEVIATIONS = 1.645  # above the mean, for about the 95th percentile
RUNG_SPACING = 0.02  # in the logarithm of the cost


@dataclass(frozen=True)
class Menu:
    """The budgets of one task, or of all the tasks that must share one budget. Sums are weighted by `share`."""

    replica: Replica
    share: Array
    demands: Sequence[Demand]

    def __len__(self) -> int:
        return len(self.budgets)

    def __getitem__(self, rows: Any) -> "Menu":
        return replace(self, demands=[demand[rows] for demand in self.demands])

    @property
    def budgets(self) -> Array:
        return self.demands[0].budgets

    def _weighted(self, by_task: Sequence[Any]) -> Array:
        return np.asarray(np.tensordot(self.share, by_task, 1), dtype=np.float64)

    @cached_property
    def accuracy(self) -> Array:
        return self._weighted([demand.accuracy for demand in self.demands])

    @cached_property
    def contributions(self) -> Array:
        """What each budget adds to the accuracy, and to the two means that the queue's formula takes."""
        loads = self._weighted([self.replica.loads(demand) for demand in self.demands])
        return np.column_stack([self.accuracy, *loads])

    @cached_property
    def own_and_shared_s(self) -> Array:
        return self._weighted([self.replica.own_and_shared_s(demand) for demand in self.demands])

    @cached_property
    def tail_s(self) -> Array:
        """How long a slow request takes alone."""
        tails = [demand.service_s + TAIL_DEVIATIONS * np.sqrt(demand.variance_s2) for demand in self.demands]
        return np.maximum.accumulate(np.max(tails, axis=0))

    def worthwhile(self) -> "Menu":
        """The budgets that are more accurate than any faster one, the fastest first."""
        order = np.lexsort((-self.accuracy, self._weighted([demand.service_s for demand in self.demands])))
        return self[order[record_highs(self.accuracy[order], 1e-10)]]


@dataclass(frozen=True)
class Cost:
    """Roughly what a choice of budgets does to latency, in seconds. It orders choices; a simulation judges them.

    Latency is a request's time alone, stretched by the work that all share. For a tail limit, that is a slow request.
    """

    in_flight: float  # how many others a second of shared work delays
    of_the_tail: bool
    per_square: float = 0.0  # the price of the square of a slow request's time

    def summed(self, menu: Menu) -> Array:
        """The part that adds up over the menus."""
        own_s, shared_s = menu.own_and_shared_s
        if self.of_the_tail:
            return self.in_flight * shared_s + self.per_square * menu.share.sum() * menu.tail_s**2
        return self.in_flight * shared_s + (own_s + shared_s)

    def of(self, menus: Sequence[Menu], picks: Indices) -> Array:
        """The cost of each row of `picks`, which has a column for each menu."""
        columns = list(zip(menus, picks.T, strict=True))
        tail_s = np.max([menu.tail_s[rows] for menu, rows in columns], axis=0) if self.of_the_tail else 0
        return np.sum([self.summed(menu)[rows] for menu, rows in columns], axis=0) + tail_s + 1e-12


def ladder(menus: Sequence[Menu], cost: Cost, with_caps: bool = True) -> Indices:
    """The most accurate choice at each cost, by rising cost, for menus that are `worthwhile`.

    The choices are each menu's best at some price of a second, under some cap on a request's time. A price alone would
    jump over the flat start of a curve, and over much of its rise.
    """
    priced = [(menu, cost.summed(menu)) for menu in menus]
    slopes = np.concatenate([np.diff(menu.accuracy) / np.maximum(np.diff(costs), 1e-30) for menu, costs in priced])
    span = np.quantile(slopes[slopes < 1e15], [0, 1]) if (slopes < 1e15).any() else [1, 1]
    prices = np.append(0, np.geomspace(max(span[0], span[1] * 1e-7), span[1], PRICES))[:, None]
    caps = np.quantile(np.concatenate([menu.tail_s for menu in menus]), np.linspace(0, 1, CAPS), method="nearest")
    caps, columns = caps if with_caps else caps[-1:], []
    for menu, costs in priced:
        worth = menu.accuracy - prices * costs
        best_so_far = np.maximum.accumulate(np.where(record_highs(worth), np.arange(len(menu)), 0), axis=1)
        columns.append(np.append(0, best_so_far[:, np.maximum(np.searchsorted(menu.tail_s, caps, "right") - 1, 0)]))
    picks = np.transpose(columns)
    accuracy = np.sum([menu.accuracy[rows] for menu, rows in zip(menus, columns, strict=True)], axis=0)
    order = np.lexsort((-accuracy, cost.of(menus, picks)))
    return picks[order[record_highs(accuracy[order])]]


class Rungs(NamedTuple):
    picks: Indices  # a row for each rung, of places on the menus
    log_costs: Array
    planned: int  # the rung that the ladder was laid through


def ladder_through(menus: Sequence[Menu], cost: Cost, picks: Indices) -> Rungs:
    """A ladder on which no budget falls as the cost rises, and one of whose rungs is `picks`."""
    pairs = list(zip(menus, picks.tolist(), strict=True))
    below = ladder([menu[: pick + 1] for menu, pick in pairs], cost)[::-1]
    above = ladder([menu[pick:] for menu, pick in pairs], cost) + picks
    down = _spaced(menus, cost, np.minimum.accumulate([picks, *below, 0 * picks]))
    up = _spaced(menus, cost, np.maximum.accumulate([picks, *above]))
    rungs = np.vstack([down[::-1], up[1:]])
    return Rungs(rungs, np.maximum.accumulate(np.log(cost.of(menus, rungs))), planned=len(down) - 1)


def _spaced(menus: Sequence[Menu], cost: Cost, rungs: Indices) -> Indices:
    """Both ends, and between them rungs that differ enough in cost to matter."""
    steps = np.abs(np.log(cost.of(menus, rungs) / cost.of(menus, rungs[:1]))) // RUNG_SPACING
    kept = rungs[np.union1d(np.flatnonzero(record_highs(steps)), [len(rungs) - 1])]
    return kept[np.diff(kept, axis=0, prepend=-1).any(axis=1)]
