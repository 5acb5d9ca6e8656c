"""How some budgets do: by the queue's formula, or in a simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.goal import Outcome
from tokenbudget.queueing.replicas import Replica, Served, serve
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.queueing.stepping import FIXED_BUDGETS
from tokenbudget.queueing.streams import Stream

FLOODED_BATCHES = 30
HEADROOM = 1.02  # a server that only just clears a flood may take hours to work off a burst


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
