"""How a simulated server picks each request's budget, and what it did with a stream of requests."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from tokenbudget.queueing.demand import Array, Indices


class Dispatcher:
    """Gives each request a row of budgets. Each row holds from its level on, counted in other requests in flight."""

    def __init__(self, levels: Sequence[int] = (0,)) -> None:
        self._levels = levels

    def begin(self, request: int, now_s: float, others: int) -> int:
        return bisect_right(self._levels, others) - 1

    def end(self, request: int, now_s: float) -> None:
        """The request has been answered. Only a dispatcher that learns from latencies needs to know."""


@dataclass(frozen=True)
class ServerRun:
    """The arrays have one entry for each request, in order of arrival."""

    departures_s: Array
    in_flight: Indices  # the others, running or waiting, when it came
    rows: Indices  # of the budgets that it got
    cached_tokens: Indices | None = None  # when it came
    waited_for_batch: int = 0  # how many requests found the batch full
    waited_for_cache: int = 0  # and how many found no room in the cache
    preemptions: int = 0


FIXED_BUDGETS = Dispatcher()
