"""A seeded sample path of the queue, with Poisson arrivals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from tokenbudget.queueing.problem import Traffic
from tokenbudget.queueing.servers import Array, Server

BATCHES = 20


@dataclass(frozen=True)
class SamplePath:
    """One entry per query, in order of arrival."""

    task: NDArray[np.intp]
    correct: NDArray[np.bool_]
    system_time_s: Array


def sample_path(traffic: Traffic, server: Server, queries: int, seed: int) -> SamplePath:
    """A tenth more queries go first and are dropped, so that the path does not start from an empty queue."""
    rng = np.random.default_rng(seed)
    total = queries + queries // 10
    gaps = rng.exponential(1 / server.rate, total)
    task = rng.choice(len(traffic.share), total, p=traffic.share)
    correct = rng.random(total) < traffic.accuracy[task]
    services = traffic.service_s[task]
    varies = ((traffic.variance_s2 > 0) & (traffic.service_s > 0))[task]
    scale = traffic.variance_s2[task[varies]] / services[varies]
    services[varies] = rng.gamma(services[varies] / scale, scale)  # positive, with the measured mean and variance
    # No gap need outlast all the work there is, and a far clock would lose the digits of a service time.
    arrivals = np.cumsum(np.minimum(gaps, services.sum()))
    system_times = server.departures(arrivals, services) - arrivals
    return SamplePath(task[-queries:], correct[-queries:], system_times[-queries:])


def mean_interval(values: Array, batches: int = BATCHES) -> tuple[float, float] | None:
    """95%, by batch means: neighbours in a queue wait alike, so only long stretches are near independent."""
    if len(values) < 2 * batches:
        return None
    means = np.array([batch.mean() for batch in np.array_split(values, batches)])
    half = float(stdtrit(batches - 1, 0.975) * means.std(ddof=1) / np.sqrt(batches))
    mean = float(values.mean())
    return max(mean - half, float(values.min())), min(mean + half, float(values.max()))


def queries_needed(traffic: Traffic, server: Server, slack: float | None = None) -> int:
    """Enough for each batch to outlast the queue's memory many times over."""
    mean, square = traffic.moments
    slack = 1 - server.load * mean if slack is None else slack
    memory = server.rate * mean * (1 + square / mean**2) / slack**2 if mean else 0.0  # in arrivals
    return int(BATCHES * max(5.0, 10 * memory))
