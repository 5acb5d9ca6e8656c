"""One replica as a planner sees it: what requests cost there, by formula and by simulation.

A `Timed` one goes by each task's measured service times, and a `Profiled` one by token counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.profile import Profile, token_steps
from tokenbudget.queueing.server_run import Dispatcher, ServerRun
from tokenbudget.queueing.servers import Batching, Fifo, Stepping
from tokenbudget.queueing.stepping import run_steps


def drawn(samples: Array, luck: Array) -> Array:
    """Picks from each row of equally likely values the one that each luck between 0 and 1 stands for."""
    return samples[..., (luck * samples.shape[-1]).astype(np.intp)]


@dataclass(frozen=True)
class Timed:
    queue: Fifo | Batching
    overhead_s: float = 0.0
    largest_request = np.inf
    formula_is_exact = True

    @property
    def is_quick_to_simulate(self) -> bool:
        return isinstance(self.queue, Fifo)

    def hosting(self, demand: Demand) -> Demand:
        """The demand with the service times that it has on this replica."""
        return replace(demand, service_s=demand.service_s + self.overhead_s)

    def loads(self, demand: Demand, service: Any = 1.0, tokens: Any = 1.0) -> tuple[Array, Array]:
        """The two means that the queue's formula takes. The factors say how wrong the measurements may be."""
        mean = self.overhead_s + (demand.service_s - self.overhead_s) * service
        return mean, mean**2 + demand.variance_s2

    def own_and_shared_s(self, demand: Demand) -> tuple[Array, Array]:
        """The time that a request costs whatever the load, and the time that it takes from each of the others."""
        if isinstance(self.queue, Fifo):
            return self.queue.rate * self.loads(demand)[1] / 2, demand.service_s
        return (1 - self.queue.slowdown) * demand.service_s, self.queue.slowdown * demand.service_s

    def utilisation(self, share: Array, demands: Sequence[Demand]) -> float:
        return self.queue.utilisation(float(share @ [each.service_s[0] for each in demands]))

    def sizes(self, demand: Demand, length_luck: Array, noise: Array) -> Array:
        """Service times by budget and request: the thought's own, times a log-normal for the rest of the variance."""
        tokens = demand.thinking_tokens
        usual = np.maximum(demand.service_s[:, None] + demand.token_s * (tokens - tokens.mean(1, keepdims=True)), 0)
        spread = np.log1p(np.maximum(demand.variance_s2 - usual.var(1), 0) / np.maximum((usual**2).mean(1), 1e-300))
        times = drawn(usual, length_luck)
        return times * np.exp(np.outer(np.sqrt(spread), noise) - spread[:, None] / 2) if spread.any() else times

    def serve(self, arrivals_s: Array, prompts: Array, sizes: Array, dispatcher: Dispatcher) -> ServerRun:
        return self.queue.serve(arrivals_s, sizes, dispatcher)


@dataclass(frozen=True)
class Profiled:
    rate: float
    profile: Profile
    formula_is_exact = False
    is_quick_to_simulate = False

    @property
    def queue(self) -> Stepping:
        return Stepping(self.rate, self.profile.overhead_s)

    @property
    def largest_request(self) -> float:
        return self.profile.cache_tokens or np.inf

    def hosting(self, demand: Demand) -> Demand:
        alone = self.profile.alone_s(demand.prompts, demand.output_tokens)
        return replace(demand, service_s=alone.mean(axis=1), variance_s2=alone.var(axis=1))

    def loads(self, demand: Demand, service: Any = 1.0, tokens: Any = 1.0) -> tuple[Array, Array]:
        own, shared = self.own_and_shared_s(demand)
        return shared * tokens, own * tokens

    def own_and_shared_s(self, demand: Demand) -> tuple[Array, Array]:
        output = demand.output_tokens
        return self.profile.step_s * output.mean(axis=1), self.profile.work_s(demand.prompts, output).mean(axis=1)

    def utilisation(self, share: Array, demands: Sequence[Demand]) -> float:
        """The shared work, and the fewest steps that the batch and the cache allow. Pre-emption only adds to it."""
        profile = self.profile
        outputs = [(each.prompts, each.output_tokens) for each in demands]
        work_s, tokens, held = share @ [
            (profile.work_s(prompt, output).mean(), output.mean(), token_steps(prompt, output).mean())
            for prompt, output in outputs
        ]
        steps = max(tokens / (profile.max_batch or np.inf), held / self.largest_request)
        return float(self.rate * (work_s + profile.step_s * steps))

    def sizes(self, demand: Demand, length_luck: Array, noise: Array) -> Array:
        return drawn(demand.output_tokens, length_luck)

    def serve(self, arrivals_s: Array, prompts: Array, sizes: Array, dispatcher: Dispatcher) -> ServerRun:
        outputs = np.minimum(sizes, self.largest_request - np.rint(prompts))  # a server ends a reply that fills it
        return run_steps(self.profile, arrivals_s, prompts, outputs, dispatcher)


Replica = Timed | Profiled
