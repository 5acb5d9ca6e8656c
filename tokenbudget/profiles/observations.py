"""Which of a log's times a simulation can fairly be held to."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tokenbudget.profiles.served import Requests
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.stepping import run_steps

FEWEST_BURSTS = 6  # below this, their ends alone could not fix the terms
UNSCORED = -1


def latencies(requests: Requests, profile: Profile) -> Array:
    """What the simulator gives these requests, which are in order of arrival."""
    arrivals = requests.arrival_s - requests.arrival_s[0]
    run = run_steps(profile, arrivals, requests.prompt_tokens, requests.output_tokens)
    return np.maximum(run.departures_s - arrivals, 1e-9)


@dataclass(frozen=True, eq=False)
class Observations:
    """Requests in order of arrival. All are simulated, and each group is judged by its longest latency."""

    requests: Requests
    groups: NDArray[np.intp]  # UNSCORED for a request that only keeps the others company

    @classmethod
    def of(cls, requests: Requests) -> "Observations":
        """A group is one request, or those of a burst that have equal outputs.

        A server reads a burst's prompts over many steps, so that some end early. That leaves the end of the last
        where the simulator has it, and keeps a burst of 256 from outweighing a burst of one.
        """
        requests = requests.in_order()
        is_first = requests.in_flight() == 1
        firsts, period = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        sending = np.maximum.reduceat(requests.arrival_s, firsts) - requests.arrival_s[firsts]
        is_burst = sending < 0.2 * np.maximum.reduceat(requests.latency_s, firsts)
        together = is_burst[period] & (is_burst.sum() >= FEWEST_BURSTS)
        keys = np.column_stack([period, np.where(together, -requests.output_tokens, np.arange(len(requests)))])
        return cls(requests, np.unique(keys, axis=0, return_inverse=True)[1].ravel())

    def measured(self) -> Array:
        return self._longest(self.requests.latency_s)

    def simulated(self, profile: Profile) -> Array:
        return self._longest(latencies(self.requests, profile))

    def _longest(self, seconds: Array) -> Array:
        longest = np.zeros(self.groups.max() + 2)
        np.maximum.at(longest, self.groups, seconds)
        return longest[:-1][longest[:-1] > 0]

    def busiest(self, most: int) -> "Observations":
        """A stretch of a long log. Its edges lack the requests before and after them, and are not scored."""
        if len(self.measured()) <= most and len(self.requests) <= 5 * most:
            return self
        crowd, arrivals = self.requests.in_flight(), self.requests.arrival_s
        peak = int(np.argmax(np.where(self.groups == UNSCORED, 0, crowd)))
        size = max(most, min(30 * int(crowd[peak]), 5 * most))  # a busy server is slow to forget how it started
        first = max(0, min(peak - 3 * size // 4, len(crowd) - size))
        rows = slice(first, first + size)
        scored = np.ones(len(crowd[rows]), dtype=bool)
        if crowd[first] > 1:
            scored[: len(scored) // 2] = False
        if rows.stop < len(crowd):
            scored &= np.maximum.accumulate((arrivals + self.requests.latency_s)[rows]) <= arrivals[rows.stop]
        groups = np.where(scored, self.groups[rows], UNSCORED)
        return Observations(self.requests[rows], groups if (groups != UNSCORED).any() else self.groups[rows])

    def continued(self) -> "Observations | None":
        """The log as if the same traffic went on after its end. None if too few requests were in flight to care."""
        arrivals = self.requests.arrival_s
        departures = arrivals + self.requests.latency_s
        span = np.ptp(arrivals) * len(arrivals) / (len(arrivals) - 1)
        if np.mean(departures > arrivals[-1]) < 0.05 or span < 0.2 * (departures.max() - arrivals[-1]):
            return None
        again = np.concatenate([arrivals + span * lap for lap in range(6)])
        count = np.searchsorted(again, departures.max())
        longer = replace(self.requests[np.arange(count) % len(self.requests)], arrival_s=again[:count])
        return Observations(longer, np.concatenate([self.groups, np.full(count - len(arrivals), UNSCORED)]))
