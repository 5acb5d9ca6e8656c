"""How far a simulation's means can be trusted."""

import numpy as np
from scipy.special import stdtrit

from tokenbudget.queueing.demand import Array

BATCHES = 20


def mean_interval(values: Array, batches: int = BATCHES) -> tuple[float, float] | None:
    """The mean's 95% interval, from batch means. Neighbours in a queue wait alike, so the batches are long."""
    if len(values) < 2 * batches:
        return None
    means = np.array([batch.mean() for batch in np.array_split(values, batches)])
    half = float(stdtrit(batches - 1, 0.975) * means.std(ddof=1) / np.sqrt(batches))
    mean = float(values.mean())
    return max(mean - half, float(values.min())), min(mean + half, float(values.max()))


def requests_to_settle(rate: float, utilisation: float, mean: float, square: float) -> float:
    """Ten times the queue's memory, given E[S] and E[S²]."""
    return 10 * rate * (mean + square / mean) / (1 - utilisation) ** 2 if mean else 0.0
