"""`simulate`: a plan on a simulated queue."""

from pathlib import Path
from typing import Literal

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored
from tokenbudget.planning.plan import Figures, Interval, Plan, SlowerServer
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.policy import policy
from tokenbudget.planning.setup import Setup
from tokenbudget.policies.simulated import GovernorAsDispatcher, serve_at_speed
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.outcomes import by_simulation
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.replicas import Served, serve
from tokenbudget.queueing.sampling import BATCHES, mean_interval, requests_to_settle
from tokenbudget.queueing.stepping import Dispatcher
from tokenbudget.queueing.streams import Stream, poisson_stream

MOST_QUERIES = 50_000_000
MOST_COMPARED = 200_000
SLOWER, SLOWER_REQUESTS = 1.2, 20_000
RATE_FACTORS, SPEEDS = (0.5, 1.0, 3.0), (0.5, 1.0, 2.0)  # of the planned ones, at which a table by load is shown


class Latencies(Stored):
    """Statistics of the system time. They are None for a task that drew no query."""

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


class UnderTraffic(Stored):
    """The fixed budgets beside those that follow the load. None stands for an unstable queue."""

    traffic: Literal["poisson", "trace"]
    arrival_rate: float
    fixed: Figures | None
    following: Figures | None


class AtSpeed(Stored):
    """How a server `speed` times as fast as planned does by the load alone, and with the governor."""

    speed: float
    following: Figures
    governed: Figures


class Simulation(Stored):
    """The result of `simulate`.

    `accuracy` is a share from 0 to 1, and `predicted` has the plan's own figures. `overall` and each of `tasks` give
    the mean and the percentiles of latency, in seconds.
    """

    format: Literal[1, 2, 3, 4, 5, 6, 7] = 7
    queries: int
    seed: int
    objective: float
    accuracy: float
    mean_system_time_s: float
    intervals: dict[str, Interval]  # 95%, of the three above
    predicted: dict[str, float]  # the same three, as planned
    overall: Latencies
    tasks: dict[str, Latencies]
    budgets: dict[str, int]
    options: Options
    provenance: Provenance
    warnings: tuple[str, ...]
    by_traffic: tuple[UnderTraffic, ...] = ()  # for a plan that follows the load
    by_speed: tuple[AtSpeed, ...] = ()  # for one that has a latency limit too, and no deadline


def stream_for(plan: Plan, setup: Setup, queries: int, seed: int) -> Stream:
    stream = setup.workload.stream(setup.server, list(plan.tasks), plan.traffic().share, queries, seed)
    return stream.with_fallback(plan.best_uniform.budget) if plan.best_uniform else stream


def run_plan(plan: Plan, stream: Stream, following: bool = False) -> Served:
    demands, levels = plan.demands(following)
    return serve(plan.replica, demands, stream, levels)


def simulate(plan: Plan | str | Path, queries: int = 10_000, seed: int = 0) -> Simulation:
    """Simulate `plan`, or the plan in that file, on about `queries` requests, drawn at random with `seed`.

    A trace is repeated in full.
    """
    plan = plan if isinstance(plan, Plan) else Plan.read(plan)
    return simulated(plan, Setup.of(plan.options), queries, seed)


def simulated(plan: Plan, setup: Setup, queries: int, seed: int) -> Simulation:
    if not 1 <= queries <= MOST_QUERIES or seed < 0:
        raise TokenBudgetError(f"Give 1 to {MOST_QUERIES:,} queries, and a seed that is not negative.")
    options, share = plan.options, plan.traffic().share
    if plan.replica.utilisation(share, [task.demand() for task in plan.tasks.values()]) >= 1:
        raise OverloadError(
            f"A batch limit of {options.max_batch} makes the queue unstable. Raise it, or add replicas."
        )
    served = run_plan(plan, stream := stream_for(plan, setup, queries, seed))
    times = served.system_time_s
    correct = (stream.answer_luck[stream.warm_up :] < served.accuracy).astype(float)
    series = {"objective": options.alpha * correct - times, "accuracy": correct, "mean_system_time_s": times}
    needed = int(
        BATCHES * max(5, requests_to_settle(plan.replica.queue.rate, plan.utilisation, *plan.traffic().moments))
    )
    short = f"At this load {queries:,} queries are too few for the intervals to hold. Simulate {needed:,} or more."
    # Under a deadline the server runs another rule than this simulator does.
    speeds = SPEEDS if plan.ladder and plan.deadline_s is None else ()
    return Simulation(
        queries=len(times),
        seed=seed,
        objective=series["objective"].mean(),
        accuracy=correct.mean(),
        mean_system_time_s=times.mean(),
        intervals={name: interval for name, values in series.items() if (interval := mean_interval(values))},
        predicted={name: getattr(plan, name) for name in series},
        overall=Latencies.of(times),
        tasks={name: Latencies.of(times[served.task == index]) for index, name in enumerate(plan.tasks)},
        budgets=plan.budgets,
        options=options,
        provenance=plan.provenance,
        warnings=(short,)
        if queries < needed and not options.arrivals
        else tuple(plan.trace_warnings(setup.workload.trace)),
        by_traffic=tuple(by_traffic(plan, setup, min(queries, MOST_COMPARED), seed)) if plan.in_flight else (),
        by_speed=tuple(at_speed(plan, setup, each, min(queries, MOST_COMPARED), seed) for each in speeds),
    )


def with_a_slower_server(plan: Plan, setup: Setup) -> Plan:
    """A profile is partly a guess, and near a full server a small error in it is a large one in latency."""
    if not plan.server.counts_tokens:
        return plan
    host = plan.server.slower(SLOWER).replica(plan.options.arrival_rate)
    demands, levels = plan.demands(bool(plan.following))
    stream = stream_for(plan, setup, SLOWER_REQUESTS, seed=0)
    got = by_simulation(host, plan.traffic().share, demands, stream, levels, checks_capacity=True)
    mean_s, p95_s = (got.mean_s, got.p95_s) if np.isfinite(got.mean_s) else (None, None)
    found = SlowerServer(factor=SLOWER, mean_system_time_s=mean_s, p95_system_time_s=p95_s)
    return plan.model_copy(update={"on_a_slower_server": found})


def by_traffic(plan: Plan, setup: Setup, queries: int, seed: int) -> list[UnderTraffic]:
    options = plan.options
    steady = poisson_stream(options.arrival_rate / options.replicas, plan.traffic().share, queries, seed, True)
    compared = [_compare(plan, steady.faster(factor), "poisson", factor) for factor in RATE_FACTORS]
    return compared + (
        [_compare(plan, stream_for(plan, setup, queries, seed), "trace", 1.0)] if options.arrivals else []
    )


def _compare(plan: Plan, stream: Stream, traffic: Literal["poisson", "trace"], factor: float) -> UnderTraffic:
    rate = plan.options.arrival_rate * factor
    host = plan.server.replica(rate)

    def figures(following: bool) -> Figures | None:
        demands, levels = plan.demands(following)
        outcome = by_simulation(host, plan.traffic().share, demands, stream, levels, checks_capacity=True)
        return Figures.of(outcome, plan.options.alpha)

    return UnderTraffic(traffic=traffic, arrival_rate=rate, fixed=figures(False), following=figures(True))


def at_speed(plan: Plan, setup: Setup, speed: float, queries: int, seed: int) -> AtSpeed:
    def figures(demands: list[Demand], dispatcher: Dispatcher) -> Figures:
        served = serve_at_speed(plan.replica, demands, stream, dispatcher, speed)
        accuracy, mean_s = served.accuracy.mean(), served.system_time_s.mean()
        objective, p95_s = plan.options.alpha * accuracy - mean_s, float(np.percentile(served.system_time_s, 95))
        return Figures(objective=objective, accuracy=accuracy, mean_system_time_s=mean_s, p95_system_time_s=p95_s)

    stream, (by_load, levels) = stream_for(plan, setup, queries, seed), plan.demands(following=True)
    by_rung = [task.demand_of(task.by_rung) for task in plan.tasks.values()]
    governed = figures(by_rung, GovernorAsDispatcher(policy(plan), stream, speed))
    return AtSpeed(speed=speed, following=figures(by_load, levels), governed=governed)
