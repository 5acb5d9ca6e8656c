"""The two kinds of server. Each gives the mean system time from the moments E[S] and E[S²] of the service time."""

import heapq
from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Server(Protocol):
    @property
    def rate(self) -> float:
        """Arrivals per second."""

    @property
    def load(self) -> float:
        """Utilisation per second of E[S]. The queue is stable while the slack, 1 − load·E[S], is positive."""

    def system_time(self, mean: Any, square: Any) -> Any:
        """E[T], elementwise; infinite where the queue is unstable."""

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        """∂E[T]/∂E[S] and ∂E[T]/∂E[S²]."""

    def curvature(self, slack: float, square: float) -> Array:
        """The 2×2 Hessian of E[T] in (E[S], E[S²])."""

    def departures(self, arrivals: Array, services: Array) -> Array:
        """When each request of one sample path leaves."""


def _over_slack(amount: Any, slack: Any) -> Any:
    return np.where(slack > 0, amount / np.where(slack > 0, slack, 1.0), np.inf)


@dataclass(frozen=True)
class Fifo:
    """M/G/1, one request at a time: E[T] = E[S] + λE[S²] / (2(1 − λE[S])), by Pollaczek–Khinchine."""

    rate: float

    @property
    def load(self) -> float:
        return self.rate

    def system_time(self, mean: Any, square: Any) -> Any:
        return mean + _over_slack(self.rate * square / 2, 1 - self.rate * mean)

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        return 1 + self.rate**2 * square / (2 * slack**2), self.rate / (2 * slack)

    def curvature(self, slack: float, square: float) -> Array:
        mixed = self.rate**2 / (2 * slack**2)
        return np.array([[self.rate**3 * square / slack**3, mixed], [mixed, 0.0]])

    def departures(self, arrivals: Array, services: Array) -> Array:
        # Lindley's recursion in closed form: the work done so far, plus the time spent idle.
        work = np.cumsum(services)
        return work + np.maximum.accumulate(arrivals - work + services)


@dataclass(frozen=True)
class Batching:
    """Processor sharing, where a step with n requests takes 1 + κ(n − 1) times as long: E[T] = E[S] / (1 − κλE[S]).

    The formula has no limit on the batch; `departures` honours `max_batch`.
    """

    rate: float
    slowdown: float
    max_batch: int | None = None

    @property
    def load(self) -> float:
        return self.slowdown * self.rate

    def system_time(self, mean: Any, square: Any) -> Any:
        return _over_slack(mean, 1 - self.load * mean)

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        return 1 / slack**2, 0.0

    def curvature(self, slack: float, square: float) -> Array:
        return np.array([[2 * self.load / slack**3, 0.0], [0.0, 0.0]])

    def share_finding_batch_full(self, mean: float) -> float:
        """With no limit, the number in service is negative binomial (Poisson at κ = 0)."""
        from scipy.special import betainc, gammainc

        if self.max_batch is None:
            return 0.0
        if self.slowdown == 0:
            return float(gammainc(self.max_batch, self.rate * mean))
        return float(betainc(self.max_batch, 1 / self.slowdown, self.load * mean))

    def overflows(self, mean: float) -> bool:
        """Whether work arrives faster than a full batch clears it."""
        full = self.max_batch
        return full is not None and self.rate * mean >= full / (1 + self.slowdown * (full - 1))

    def departures(self, arrivals: Array, services: Array) -> Array:
        # All requests in the batch advance alike, so one clock of work received tells when each is done.
        times, work = [*arrivals.tolist(), np.inf], services.tolist()
        left = np.empty(len(work))
        batch: list[tuple[float, int]] = []
        queue: deque[int] = deque()
        now = received = 0.0
        for index, arrival in enumerate(times):
            while batch:
                stretch = 1 + self.slowdown * (len(batch) - 1)
                ends = now + (batch[0][0] - received) * stretch
                if ends > arrival:
                    received += (arrival - now) / stretch
                    break
                received, finished = heapq.heappop(batch)
                left[finished] = now = ends
                if queue:
                    heapq.heappush(batch, (received + work[queue[0]], queue.popleft()))
            now = arrival
            if index == len(work):
                break
            if len(batch) == self.max_batch:
                queue.append(index)
            else:
                heapq.heappush(batch, (received + work[index], index))
        return left
