"""`simulate`: a plan on a simulated queue."""

from typing import Literal

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored
from tokenbudget.planning.plan import Interval, Options, Plan
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.sampling import mean_interval, queries_needed, sample_path
from tokenbudget.queueing.servers import Array, Batching

MOST_QUERIES = 50_000_000


class Latencies(Stored):
    """Of the system time. A task that drew no query has None."""

    queries: int
    mean_s: float | None = None
    p50_s: float | None = None
    p95_s: float | None = None
    p99_s: float | None = None

    @classmethod
    def of(cls, times: Array) -> "Latencies":
        if not len(times):
            return cls(queries=0)
        p50, p95, p99 = np.percentile(times, [50, 95, 99])
        return cls(queries=len(times), mean_s=times.mean(), p50_s=p50, p95_s=p95, p99_s=p99)


class Simulation(Stored):
    format: Literal[1, 2] = 2
    queries: int
    seed: int
    objective: float
    accuracy: float
    mean_system_time_s: float
    intervals: dict[str, Interval]  # 95%, of the three above
    predicted: dict[str, float]  # the same three, by formula
    overall: Latencies
    tasks: dict[str, Latencies]
    budgets: dict[str, int]
    options: Options
    provenance: Provenance
    warnings: tuple[str, ...]


def simulate(plan: Plan, queries: int = 10_000, seed: int = 0) -> Simulation:
    if not 1 <= queries <= MOST_QUERIES or seed < 0:
        raise TokenBudgetError(f"Give 1 to {MOST_QUERIES:,} queries, and a seed that is not negative.")
    traffic, server = plan.traffic(), plan.options.replica()
    if isinstance(server, Batching) and server.overflows(plan.mean_service_time_s):
        raise OverloadError(
            f"With a batch limit of {server.max_batch} the queue is unstable. Raise it, or add replicas."
        )
    path = sample_path(traffic, server, queries, seed)
    series = {
        "objective": plan.options.alpha * path.correct - path.system_time_s,
        "accuracy": path.correct.astype(float),
        "mean_system_time_s": path.system_time_s,
    }
    needed = queries_needed(traffic, server)
    short = f"At this load {queries:,} queries are too few for the intervals to hold. Simulate {needed:,} or more."
    return Simulation(
        queries=queries,
        seed=seed,
        objective=series["objective"].mean(),
        accuracy=series["accuracy"].mean(),
        mean_system_time_s=path.system_time_s.mean(),
        intervals={name: interval for name, values in series.items() if (interval := mean_interval(values))},
        predicted={name: getattr(plan, name) for name in series},
        overall=Latencies.of(path.system_time_s),
        tasks={name: Latencies.of(path.system_time_s[path.task == index]) for index, name in enumerate(plan.tasks)},
        budgets=plan.budgets,
        options=plan.options,
        provenance=plan.provenance,
        warnings=(short,) if queries < needed else (),
    )
