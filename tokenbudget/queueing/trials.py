"""Budgets tried on a simulated replica."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.problem import Performance
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.queueing.streams import Served, Stream, serve

Limit = Literal["batch", "cache"]
WAITING_THAT_BINDS = 0.01  # as a share of the requests
FLOODED_BATCHES = 30


@dataclass(frozen=True)
class Target:
    """The largest J or, with limits in seconds, the best accuracy within them."""

    alpha: float
    mean_s: float | None = None
    p95_s: float | None = None

    @property
    def has_limit(self) -> bool:
        return self.mean_s is not None or self.p95_s is not None

    def excess(self, mean_s: float, p95_s: float) -> float:
        """Above 1, a limit is broken."""
        return np.inf if np.isinf(mean_s) else max(mean_s / (self.mean_s or np.inf), p95_s / (self.p95_s or np.inf))


@dataclass(frozen=True)
class Trial:
    """An unstable queue has infinite times."""

    accuracy: float
    mean_service_time_s: float
    utilisation: float
    mean_s: float = np.inf
    p95_s: float = np.inf
    error_s: float = 0.0  # half of the mean's 95% interval, from the simulation's own luck
    cached_tokens: tuple[float, float] | None = None  # the mean and the most
    binds: Limit | None = None

    def performance(self, alpha: float) -> Performance:
        objective = alpha * self.accuracy - self.mean_s
        return Performance(objective, self.accuracy, self.mean_s, self.mean_service_time_s, self.utilisation)

    def score(self, target: Target) -> float:
        if not target.has_limit:
            return self.performance(target.alpha).objective
        excess = target.excess(self.mean_s, self.p95_s)
        return self.accuracy - 1e-9 * excess if excess <= 1 else -excess


def try_budgets(
    replica: Replica, share: Array, demands: Sequence[Demand], stream: Stream, checks_capacity: bool = False
) -> Trial:
    accuracy, service_s = (share @ [(each.accuracy[0], each.service_s[0]) for each in demands]).tolist()
    if (utilisation := replica.utilisation(share, demands)) >= 1:
        return Trial(accuracy, service_s, utilisation)
    served = serve(replica, demands, stream)
    if checks_capacity and served.passage.preemptions:
        utilisation = max(utilisation, _utilisation_in_a_flood(replica, demands, stream, served))
        if utilisation >= 1:
            return Trial(accuracy, service_s, utilisation)
    times, cached = served.system_time_s, served.passage.cached_tokens
    interval = None if np.isinf(stream.gaps_s).any() or not stream.warm_up else mean_interval(times)
    return Trial(
        accuracy,
        service_s,
        utilisation,
        float(times.mean()),
        float(np.percentile(times, 95)),
        (interval[1] - interval[0]) / 2 if interval else 0.0,
        None if cached is None else (float(cached.mean()), float(cached.max())),
        what_binds(served),
    )


def what_binds(served: Served) -> Limit | None:
    passage = served.passage
    counts: dict[Limit, int] = {
        "batch": passage.waited_for_batch,
        "cache": passage.waited_for_cache + passage.preemptions,
    }
    worst = max(counts, key=counts.__getitem__)
    return worst if counts[worst] > WAITING_THAT_BINDS * len(passage.in_flight) else None


def _utilisation_in_a_flood(replica: Replica, demands: Sequence[Demand], stream: Stream, served: Served) -> float:
    """Pre-emption wastes work, so a full server clears less than its formula says. A queue that never ends shows it."""
    count = min(len(stream), max(2000, FLOODED_BATCHES * int(served.passage.in_flight.mean())))
    left = np.sort(serve(replica, demands, stream.flood(count)).passage.departures_s)
    first, last = count // 5, 4 * count // 5
    return float(replica.queue.rate * (left[last] - left[first]) / max(1, last - first))
