"""What is asked of some budgets, and how they do: by the queue's formula, or in a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.problem import Performance
from tokenbudget.queueing.replicas import Replica, Served, serve
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.queueing.stepping import FIXED_BUDGETS, Bottleneck
from tokenbudget.queueing.streams import Stream

FLOODED_BATCHES = 30
HEADROOM = 1.02  # a server that only just clears a flood may take hours to work off a burst


@dataclass(frozen=True)
class Outcome:
    """An unstable queue has infinite times. The fields from `p95_s` on come from a simulation."""

    accuracy: float
    mean_service_time_s: float
    utilisation: float
    mean_s: float
    figures_from: Literal["formula", "simulation"] = "formula"
    p95_s: float | None = None
    error_s: float = 0.0  # half of the mean's 95% interval, from the simulation's own luck
    mean_cached_tokens: float | None = None
    most_cached_tokens: float | None = None
    binds: Bottleneck | None = None

    def performance(self, alpha: float) -> Performance:
        objective = alpha * self.accuracy - self.mean_s
        return Performance(objective, self.accuracy, self.mean_s, self.mean_service_time_s, self.utilisation)


@dataclass(frozen=True)
class Goal:
    """The largest J or, with limits in seconds, the best accuracy within them."""

    alpha: float
    mean_s: float | None = None
    p95_s: float | None = None

    @property
    def has_limit(self) -> bool:
        return self.mean_s is not None or self.p95_s is not None

    def excess(self, outcome: Outcome) -> float:
        """The latency as a multiple of its limit. Above 1, a limit is broken or the queue is unstable."""
        if np.isinf(outcome.mean_s):
            return np.inf
        return max(outcome.mean_s / (self.mean_s or np.inf), (outcome.p95_s or 0) / (self.p95_s or np.inf))

    def score(self, outcome: Outcome) -> float:
        """The score is in units of accuracy. Under a limit, it is below −1 exactly where the limit is broken."""
        if not self.has_limit:
            return outcome.accuracy - outcome.mean_s / self.alpha
        excess = self.excess(outcome)
        return outcome.accuracy - 1e-9 * excess if excess <= 1 else -excess


def by_formula(replica: Replica, share: Array, demands: Sequence[Demand]) -> Outcome:
    """Each task's demand has one budget."""
    rows = np.array([(each.accuracy, each.service_s, *replica.loads(each)) for each in demands])[..., 0]
    accuracy, service_s, *loads = (share @ rows).tolist()
    utilisation = replica.queue.load * loads[0] if replica.formula_is_exact else replica.utilisation(share, demands)
    return Outcome(accuracy, service_s, utilisation, float(replica.queue.system_time(*loads)))


def by_simulation(
    replica: Replica,
    share: Array,
    demands: Sequence[Demand],
    stream: Stream,
    levels: tuple[int, ...] = FIXED_BUDGETS,
    checks_capacity: bool = False,
) -> Outcome:
    """For budgets that follow the load, the service time and the utilisation are those of the smallest."""
    smallest = [demand[-1:] for demand in demands]
    accuracy, service_s = (share @ [(each.accuracy[0], each.service_s[0]) for each in smallest]).tolist()
    unstable = Outcome(accuracy, service_s, replica.utilisation(share, smallest), np.inf, "simulation", np.inf)
    if unstable.utilisation >= 1:
        return unstable
    served = serve(replica, demands, stream, levels)
    if checks_capacity and served.run.preemptions:
        flooded = HEADROOM * _utilisation_in_a_flood(replica, smallest, stream, served)
        if (unstable := replace(unstable, utilisation=max(unstable.utilisation, flooded))).utilisation >= 1:
            return unstable
    times, cached = served.system_time_s, served.run.cached_tokens
    interval = mean_interval(times) if stream.warm_up else None  # a trace is what it is, and has no luck
    return replace(
        unstable,
        accuracy=accuracy if len(levels) == 1 else float(served.accuracy.mean()),
        mean_s=float(times.mean()),
        p95_s=float(np.percentile(times, 95)),
        error_s=(interval[1] - interval[0]) / 2 if interval else 0.0,
        mean_cached_tokens=None if cached is None else float(cached.mean()),
        most_cached_tokens=None if cached is None else float(cached.max()),
        binds=served.run.binds,
    )


def _utilisation_in_a_flood(replica: Replica, demands: Sequence[Demand], stream: Stream, served: Served) -> float:
    """Pre-emption wastes work, so a full server clears less than its formula says. A queue that never ends shows it."""
    count = min(len(stream), max(20_000, FLOODED_BATCHES * int(served.run.in_flight.mean())))
    left = np.sort(serve(replica, demands, stream.flood(count)).run.departures_s)
    first, last = count // 5, 4 * count // 5
    return float(replica.queue.rate * (left[last] - left[first]) / max(1, last - first))
