"""What a simulated server did with a stream of requests."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class Dispatcher(Protocol):
    """Chooses each request's row of budgets, and is told when it ends. Requests are numbered in order of arrival."""

    def begin(self, request: int, now_s: float) -> int: ...

    def end(self, request: int, now_s: float) -> None: ...


@dataclass(frozen=True)
class ServerRun:
    """The arrays have one entry for each request, in order of arrival."""

    departures_s: NDArray[np.float64]
    in_flight: NDArray[np.intp]  # the others, running or waiting, when it came
    cached_tokens: NDArray[np.intp] | None = None  # when it came
    waited_for_batch: int = 0  # how many requests found the batch full
    waited_for_cache: int = 0  # and how many found no room in the cache
    preemptions: int = 0
