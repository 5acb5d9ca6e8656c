"""How far a simulation's means can be trusted."""

import numpy as np
from scipy.special import stdtrit

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.problem import Traffic

BATCHES = 20


def mean_interval(values: Array, batches: int = BATCHES) -> tuple[float, float] | None:
    """The mean's 95% interval, from batch means. Neighbours in a queue wait alike, so the batches are long."""
    if len(values) < 2 * batches:
        return None
    means = np.array([batch.mean() for batch in np.array_split(values, batches)])
    half = float(stdtrit(batches - 1, 0.975) * means.std(ddof=1) / np.sqrt(batches))
    mean = float(values.mean())
    return max(mean - half, float(values.min())), min(mean + half, float(values.max()))


def queries_needed(traffic: Traffic, rate: float, utilisation: float) -> int:
    """How many queries let each batch outlast the queue's memory many times over."""
    mean, square = traffic.moments
    memory = rate * mean * (1 + square / mean**2) / (1 - utilisation) ** 2 if mean else 0.0  # in arrivals
    return int(BATCHES * max(5.0, 10 * memory))
