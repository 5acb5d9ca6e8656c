"""The objective J(ℓ) = α Σ π p(ℓ) − E[T], and its derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import wrightomega

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.goal import Outcome
from tokenbudget.queueing.servers import Server


@dataclass(frozen=True)
class Traffic:
    """What each task's requests are like under some budgets."""

    share: Array
    accuracy: Array
    service_s: Array
    variance_s2: Array

    @property
    def moments(self) -> tuple[float, float]:
        return float(self.share @ self.service_s), float(self.share @ (self.service_s**2 + self.variance_s2))

    def outcome(self, server: Server) -> Outcome:
        mean, square = self.moments
        return Outcome(
            float(self.share @ self.accuracy), mean, server.load * mean, float(server.system_time(mean, square))
        )


class OverloadError(TokenBudgetError):
    """No budgets make the queue stable, or fast enough."""


def refuse_overload(utilisation: float, rate: float, replicas: int = 1) -> None:
    if utilisation >= 1:
        raise OverloadError(
            f"At {rate:g} requests a second the queue is unstable even with the smallest budgets (utilisation "
            f"{utilisation:.3g}). The arrival rate must be below {rate / utilisation:.6g}; "
            f"or use --replicas {int(utilisation * replicas) + 1} or more."
        )


@dataclass(frozen=True)
class Problem:
    """One entry per task in each array."""

    A: Array
    b: Array
    D: Array
    t0: Array
    c: Array
    share: Array
    variance_s2: Array
    server: Server
    alpha: float
    max_budget: int

    @property
    def no_thinking(self) -> Array:
        return np.zeros(len(self.A))

    def traffic(self, budgets: Array) -> Traffic:
        accuracy = self.D - self.A * np.expm1(-self.b * budgets)
        return Traffic(self.share, accuracy, self.t0 + self.c * budgets, self.variance_s2)

    def outcome(self, budgets: Array) -> Outcome:
        return self.traffic(budgets).outcome(self.server)

    def objective(self, budgets: Array) -> float:
        return self.outcome(budgets).objective(self.alpha)

    def refuse_overload(self, replicas: int = 1) -> None:
        refuse_overload(self.outcome(self.no_thinking).utilisation, self.server.rate * replicas, replicas)

    def coupling(self, budgets: Array) -> tuple[float, float]:
        """The slack and E[S²]: the only two numbers through which one task's budget affects another's."""
        service = self.t0 + self.c * budgets
        return 1 - self.server.load * float(self.share @ service), float(self.share @ (service**2 + self.variance_s2))

    def margins(self, budgets: Array) -> tuple[Array, Array]:
        """What one more token adds to α·p and to E[T], per unit of the task's share."""
        per_mean, per_square = self.server.prices(*self.coupling(budgets))
        cost = self.c * (per_mean + 2 * per_square * (self.t0 + self.c * budgets))
        return self.alpha * self.A * self.b * np.exp(-self.b * budgets), cost

    def gradient(self, budgets: Array) -> Array:
        gain, cost = self.margins(budgets)
        return self.share * (gain - cost)

    def hessian_parts(self, budgets: Array) -> tuple[Array, Array, Array]:
        """(d, G, C) with ∇²J = −diag(d) − GᵀCG, where G is the 2×N Jacobian of the two moments."""
        coupling = self.coupling(budgets)
        own = self.b * self.margins(budgets)[0] + 2 * self.server.prices(*coupling)[1] * self.c**2
        moments = self.share * self.c * np.stack([np.ones(len(budgets)), 2 * (self.t0 + self.c * budgets)])
        return self.share * own, moments, self.server.curvature(*coupling)

    def kkt_residual(self, budgets: Array) -> float:
        """The largest mismatch of a token's gain and cost, as a share of their sum, that no bound excuses."""
        gain, cost = self.margins(budgets)
        excused = ((budgets <= 0) & (gain <= cost)) | ((budgets >= self.max_budget) & (gain >= cost))
        return float(np.max(np.abs(gain - cost) / np.maximum(gain + cost, 1e-300), where=~excused, initial=0.0))

    def best_response(self, per_mean: float, per_square: float) -> Array:
        """Each task's best budget at fixed prices: the paper's W(bL·e^(−bK))/b + K, clipped.

        That overflows at light load, and its two terms cancel. With ω the Wright omega function of log(bL) − bK,
        the same value is (log(bL) − log ω)/b.
        """
        gain = self.alpha * self.A * self.b
        cost = self.c * (per_mean + 2 * per_square * self.t0)  # of the first token
        budgets = np.where(gain > cost, float(self.max_budget), 0.0)
        inside = np.flatnonzero((gain > cost) & (self.c > 0))
        b, cost = self.b[inside], cost[inside]
        exponent = np.log(gain[inside] / cost)
        if per_square > 0:
            minus_bk = b * cost / (2 * per_square * self.c[inside] ** 2)
            exponent -= np.log(wrightomega(exponent + np.log(minus_bk) + minus_bk) / minus_bk)
        budgets[inside] = np.minimum(np.maximum(exponent / b, 0.0), self.max_budget)
        return budgets
