"""The fitted curves: all that planning knows about the tasks."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.provenance import Provenance

PARAMETERS = ("A", "b", "D", "t0", "c")


@dataclass(frozen=True)
class Point:
    """What was measured for one task at one budget. What was not measured is None."""

    budget: int
    accuracy: float | None = None
    trials: int | None = None
    latency_s: float | None = None  # mean service time
    latency_variance_s2: float | None = None
    timings: int | None = None
    thinking_tokens: float | None = None  # mean; below the budget in cap mode
    no_answer: float | None = None  # share of the trials
    cut_off: float | None = None  # share of the trials


@dataclass(frozen=True)
class TaskCurve:
    """Accuracy p(ℓ) = A(1 − e^(−bℓ)) + D and service time t(ℓ) = t0 + cℓ, in seconds."""

    A: float
    b: float
    D: float
    t0: float | None  # None, like c, when the task has no latencies
    c: float | None
    weight: float = 1.0
    service_variance_s2: float = 0.0  # at a fixed budget; 0 gives the paper's model
    points: tuple[Point, ...] = ()  # by rising budget; empty for published parameters
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # 95%, by parameter
    # One row per bootstrap resample, one column per entry of PARAMETERS; every task has as many rows.
    draws: NDArray[np.float64] | None = field(default=None, repr=False, compare=False)
    prompt_tokens: float | None = None  # mean
    answer_tokens: float | None = None


@dataclass(frozen=True)
class Curves:
    tasks: Mapping[str, TaskCurve]  # named without "budget_"
    batch_slowdown: float | None = None  # κ, where a sweep measured it
    provenance: Provenance = field(default_factory=Provenance)
    warnings: tuple[str, ...] = ()  # from reading and from fitting


def interval_of(draws: NDArray[np.float64]) -> tuple[float, float]:
    """The middle 95%."""
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    return float(low), float(high)
