"""What is asked of some budgets, and how they do."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tokenbudget.queueing.stepping import Bottleneck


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

    def objective(self, alpha: float) -> float:
        """The paper's J, which is −∞ for an unstable queue."""
        return alpha * self.accuracy - self.mean_s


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
