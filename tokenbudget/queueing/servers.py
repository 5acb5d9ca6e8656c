"""Each kind of server's mean system time, from two means over the requests: for most, E[S] and E[S²].

The queue is stable while the slack, 1 − load·E[S], is positive, and `system_time` is infinite where it is not.
`prices` are E[T]'s derivatives in the two means, and `curvature` is its Hessian in them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betainc, gammainc

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.stepping import FIXED_BUDGETS, WAITING_THAT_BINDS, Dispatcher, Drawn, ServerRun, run_steps

MOST_TICKS = 2**34  # in the longest sample of a service time


def _over_slack(amount: Any, slack: Any) -> Any:
    return np.where(slack > 0, amount / np.where(slack > 0, slack, 1.0), np.inf)


@dataclass(frozen=True)
class Fifo:
    """M/G/1, one request at a time: E[T] = E[S] + λE[S²] / (2(1 − λE[S])), by Pollaczek–Khinchine."""

    rate: float

    @property
    def load(self) -> float:
        return self.rate

    def system_time(self, mean: Any, square: Any) -> Any:
        return mean + _over_slack(self.rate * square / 2, 1 - self.rate * mean)

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        return 1 + self.rate**2 * square / (2 * slack**2), self.rate / (2 * slack)

    def curvature(self, slack: float, square: float) -> Array:
        mixed = self.rate**2 / (2 * slack**2)
        return np.array([[self.rate**3 * square / slack**3, mixed], [mixed, 0.0]])

    def utilisation(self, mean: float) -> float:
        return self.rate * mean

    def departures(self, arrivals: Array, services: Array) -> Array:
        # Lindley's recursion in closed form: the work done so far, plus the time spent idle.
        work = np.cumsum(services)
        return work + np.maximum.accumulate(arrivals - work + services)

    def serve(self, arrivals: Array, services: Drawn, dispatcher: Dispatcher) -> ServerRun:
        samples, spreads, columns, noise = services
        if len(samples) > 1:
            return Batching(self.rate, 0.0, 1).serve(arrivals, services, dispatcher)
        spread = spreads[0].take(columns)
        left = self.departures(arrivals, samples[0].take(columns) * np.exp(spread * (noise - spread / 2)))
        gone = np.interp(arrivals, left, np.arange(1, len(left) + 1), left=0).astype(np.intp)  # a quick searchsorted
        others = np.maximum(np.arange(len(left)) - gone, 0)
        return ServerRun(left, others, np.zeros_like(others))


@dataclass(frozen=True)
class Batching:
    """Processor sharing, where a step with n requests takes 1 + κ(n − 1) times as long: E[T] = E[S] / (1 − κλE[S]).

    The formula has no limit on the batch, and the simulation honours `max_batch`.
    """

    rate: float
    slowdown: float
    max_batch: int | None = None

    @property
    def load(self) -> float:
        return self.slowdown * self.rate

    def system_time(self, mean: Any, square: Any) -> Any:
        return _over_slack(mean, 1 - self.load * mean)

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        return 1 / slack**2, 0.0

    def curvature(self, slack: float, square: float) -> Array:
        return np.array([[2 * self.load / slack**3, 0.0], [0.0, 0.0]])

    def share_finding_batch_full(self, mean: float) -> float:
        """With no limit, the number in service is negative binomial (Poisson at κ = 0)."""
        if self.max_batch is None:
            return 0.0
        if self.slowdown == 0:
            return float(gammainc(self.max_batch, self.rate * mean))
        return float(betainc(self.max_batch, 1 / self.slowdown, self.load * mean))

    def batch_binds(self, mean: float) -> bool:
        return self.utilisation(mean) >= 1 or self.share_finding_batch_full(mean) > WAITING_THAT_BINDS

    def utilisation(self, mean: float) -> float:
        """The work that arrives, as a share of what a full batch clears."""
        return self.rate * mean * (self.slowdown + (1 - self.slowdown) / (self.max_batch or np.inf))

    def departures(self, arrivals: Array, services: Array) -> Array:
        return self.serve(arrivals, Drawn.exactly(services), FIXED_BUDGETS).departures_s

    def serve(self, arrivals: Array, services: Drawn, dispatcher: Dispatcher) -> ServerRun:
        """Counts each service time in ticks too short to matter, and serves a tick as if it were a token."""
        tick_s = float(services.samples.max()) / MOST_TICKS or 1e-30  # all times may be 0
        own_s, shared_s = (1 - self.slowdown) * tick_s, self.slowdown * tick_s
        profile = Profile.model_construct(
            step_s=own_s, request_s=shared_s, context_token_s=0.0, prefill_token_s=0.0, max_batch=self.max_batch
        )
        ticks = services._replace(samples=services.samples / tick_s)
        return replace(run_steps(profile, arrivals, np.zeros(len(arrivals)), ticks, dispatcher), cached_tokens=None)


@dataclass(frozen=True)
class Stepping:
    """A profile's server while neither limit binds: E[T] ≈ (step_s·E[O] + E[w]) / (1 − λE[w]), for outputs of O tokens.

    Its two means are E[w], the work on the steps that all share, and step_s·E[O].
    """

    rate: float
    overhead_s: float

    @property
    def load(self) -> float:
        return self.rate

    def system_time(self, mean: Any, square: Any) -> Any:
        return self.overhead_s + _over_slack(mean + square, 1 - self.rate * mean)

    def prices(self, slack: float, square: float) -> tuple[float, float]:
        return (1 + self.rate * square) / slack**2, 1 / slack


Server = Fifo | Batching  # those of the paper's solver
QueueFormula = Server | Stepping
