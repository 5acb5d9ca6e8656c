"""The requests that a server handled."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.queueing.demand import Array

RANGES = {"arrival_s": (-1e12, 1e12), "prompt_tokens": (0, 1e8), "output_tokens": (1, 1e8), "latency_s": (1e-6, 1e7)}


@dataclass(frozen=True, eq=False)
class Requests:
    """All the requests that one server handled, in any order.

    Each array has an entry for each request: `arrival_s` and `latency_s` in seconds, `prompt_tokens`, and
    `output_tokens` with the thought. `under_a_deadline` says that a deadline cut many thoughts, so that latencies
    hardly rise with the tokens.
    """

    arrival_s: Array
    prompt_tokens: Array
    output_tokens: Array
    latency_s: Array
    under_a_deadline: bool = False

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            values = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(self, name, values)
            if values.ndim != 1 or values.shape != self.arrival_s.shape:
                raise TokenBudgetError(f"{name} needs one number for each request.")
            if len(bad := np.flatnonzero(~((low <= values) & (values <= high)))):
                raise TokenBudgetError(
                    f"Request {bad[0] + 1}: {name} is {values[bad[0]]:g}, and must be from {low:g} to {high:g}."
                )

    def __len__(self) -> int:
        return len(self.arrival_s)

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> "Requests":
        return replace(self, **{name: getattr(self, name)[rows] for name in RANGES})

    def in_order(self) -> "Requests":
        return self[np.argsort(self.arrival_s, kind="stable")]

    def in_flight(self, each: Array | None = None) -> Array:
        """How many are in flight at each arrival, or the sum of `each` over them. The arrivals must be in order."""
        each = np.ones(len(self)) if each is None else each
        departures = self.arrival_s + self.latency_s
        order = np.argsort(departures)
        gone = np.concatenate([[0], np.cumsum(each[order])])
        return np.cumsum(each) - gone[np.searchsorted(departures[order], self.arrival_s)]
