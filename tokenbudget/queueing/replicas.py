"""One replica as a planner sees it: what requests cost there, by formula and by simulation.

A `Timed` one goes by each task's measured service times, and a `Profiled` one by token counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tokenbudget.queueing.demand import Array, Demand, Indices
from tokenbudget.queueing.profile import Profile, token_steps
from tokenbudget.queueing.servers import Batching, Fifo, Stepping
from tokenbudget.queueing.stepping import FIXED_BUDGETS, Dispatcher, Drawn, ServerRun, run_steps
from tokenbudget.queueing.streams import Stream


@dataclass(frozen=True)
class Timed:
    queue: Fifo | Batching
    overhead_s: float = 0.0
    largest_request = np.inf
    formula_is_exact = True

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

    def run(self, demands: Sequence[Demand], stream: Stream, arrivals_s: Array, dispatcher: Dispatcher) -> ServerRun:
        """A service time is that of the request's thought, times a log-normal for the rest of the variance."""
        samples, spreads = [], []
        for demand in demands:
            extra_tokens = demand.thinking_tokens - demand.thinking_tokens.mean(axis=1, keepdims=True)
            usual_s = np.maximum(demand.service_s[:, None] + demand.token_s * extra_tokens, 0)
            rest_s2 = np.maximum(demand.variance_s2 - usual_s.var(axis=1), 0)
            log_variance = np.log1p(rest_s2 / np.maximum((usual_s**2).mean(axis=1), 1e-300))[:, None]
            samples.append(usual_s)
            spreads.append(np.sqrt(log_variance) * np.ones_like(usual_s))
        services = Drawn(np.hstack(samples), np.hstack(spreads), stream.columns(samples), stream.noise)
        return self.queue.serve(arrivals_s, services, dispatcher)


@dataclass(frozen=True)
class Profiled:
    rate: float
    profile: Profile
    formula_is_exact = False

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

    def run(self, demands: Sequence[Demand], stream: Stream, arrivals_s: Array, dispatcher: Dispatcher) -> ServerRun:
        prompts = stream.drawn([each.prompts for each in demands])
        outputs = stream.drawn([each.output_tokens for each in demands])
        if stream.prompt_tokens is not None:
            prompts = np.where(np.isnan(stream.prompt_tokens), prompts, stream.prompt_tokens)
        if stream.unnamed_tokens is not None:
            unnamed = _unnamed_outputs(demands, *stream.unnamed_tokens)
            outputs = np.where(np.isnan(unnamed), outputs, unnamed)
        outputs.clip(max=self.largest_request - np.rint(prompts), out=outputs)  # a server ends a reply that fills it
        return run_steps(self.profile, arrivals_s, prompts, outputs, dispatcher)


def _unnamed_outputs(demands: Sequence[Demand], thoughts: Array, rest: Array, seen_to_end: Array) -> Array:
    """A thought that ended in the log and is now cut goes on in the answer, as far as the tasks' cut thoughts do."""
    allowed = np.minimum.outer(np.max([each.budgets for each in demands], axis=0), thoughts)
    if not (is_newly_cut := allowed < seen_to_end).any():
        return np.asarray(allowed + rest)
    is_cut = np.hstack(
        [np.broadcast_to(d.thinking_tokens >= d.budgets[:, None], d.output_tokens.shape) for d in demands]
    )
    answers = np.hstack([each.output_tokens - each.thinking_tokens for each in demands])
    after_a_cut = (answers * is_cut).sum(axis=1) / np.maximum(is_cut.sum(axis=1), 1)
    added = np.maximum(after_a_cut - rest[seen_to_end > 0].mean(), 0)
    return np.asarray(allowed + rest + is_newly_cut * added[:, None])


Replica = Timed | Profiled


@dataclass(frozen=True)
class Served:
    """The arrays leave out the warm-up, and `run` has every request."""

    task: Indices
    accuracy: Array  # the chance of a right answer
    system_time_s: Array
    run: ServerRun


def serve(
    replica: Replica, demands: Sequence[Demand], stream: Stream, dispatcher: Dispatcher = FIXED_BUDGETS
) -> Served:
    """Each task's demand has a budget for each row that the dispatcher may choose."""
    # No gap need outlast all the work there is, and a far clock would lose the digits of a service time.
    all_work_s = 4 * sum(each.service_s.max() + np.sqrt(each.variance_s2.max()) for each in demands) * len(stream)
    arrivals = np.cumsum(np.minimum(stream.gaps_s, all_work_s / (1 + np.isinf(stream.gaps_s).sum()) * 4))
    run = replica.run(demands, stream, arrivals, dispatcher)
    accuracy = np.array([each.accuracy for each in demands])[stream.task, run.rows]
    counted = slice(stream.warm_up, None)
    return Served(stream.task[counted], accuracy[counted], (run.departures_s - arrivals)[counted], run)
