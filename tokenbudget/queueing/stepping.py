"""The simulator: a server that steps like vLLM, with a limit on the batch, a cache that fills, and pre-emption.

Between two events the batch is fixed and the cache grows linearly, so the steps between them are summed in closed form.
A plan takes hundreds of runs, so Numba compiles the loop. A governor is Python, and runs in the same loop uncompiled.
"""

import math
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from tokenbudget.basics.compiling import compiled
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.profile import Profile

Bottleneck = Literal["batch", "cache"]
WAITING_THAT_BINDS = 0.01  # as a share of the requests
NO_LIMIT = 2**62
NEVER = (NO_LIMIT, 0)
WAITING, DONE = 0, -1  # in place of the step at which a request ends


class Learner(Protocol):
    """Picks each request's row of budgets, and learns from the latencies."""

    def begin(self, request: int, now_s: float) -> int: ...

    def end(self, request: int, now_s: float) -> None: ...


# What picks a request's row of budgets: a learner, or the numbers of others in flight from which each row holds.
Dispatcher = Learner | tuple[int, ...]
FIXED_BUDGETS = (0,)


class Drawn(NamedTuple):
    """Each request's size under each row of budgets: its column of `samples`, times a log-normal of mean 1."""

    samples: Array
    spreads: Array  # the log-normal's σ, for each sample
    columns: Indices
    noise: Array  # standard normal

    @classmethod
    def exactly(cls, sizes: ArrayLike) -> "Drawn":
        samples = np.array(sizes, dtype=float, order="C", ndmin=2)
        return cls(samples, np.zeros(samples.shape), np.arange(samples.shape[1]), np.zeros(samples.shape[1]))


@dataclass(frozen=True)
class ServerRun:
    """The arrays have one entry for each request, in order of arrival."""

    departures_s: Array
    in_flight: Indices  # the others, running or waiting, when it came
    rows: Indices  # of the budgets that it got
    cached_tokens: Indices | None = None  # when it came
    waited_for_batch: int = 0  # how many requests found the batch full
    waited_for_cache: int = 0  # and how many found no room in the cache
    preemptions: int = 0

    @property
    def binds(self) -> Bottleneck | None:
        for_cache = self.waited_for_cache + self.preemptions
        if max(self.waited_for_batch, for_cache) <= WAITING_THAT_BINDS * len(self.rows):
            return None
        return "batch" if self.waited_for_batch >= for_cache else "cache"


def run_steps(
    profile: Profile,
    arrivals_s: ArrayLike,
    prompt_tokens: ArrayLike,
    output_tokens: ArrayLike | Drawn,
    dispatcher: Dispatcher = FIXED_BUDGETS,
) -> ServerRun:
    """Serves requests in order of arrival. `output_tokens` may have a row for each choice of the dispatcher's."""
    held = np.rint(np.asarray(prompt_tokens)).astype(np.int64)
    outputs = output_tokens if isinstance(output_tokens, Drawn) else Drawn.exactly(output_tokens)
    capacity, max_batch = (min(limit or NO_LIMIT, NO_LIMIT) for limit in (profile.cache_tokens, profile.max_batch))
    most_output = np.rint(outputs.samples.max(axis=0)).clip(1)[outputs.columns]
    if (longest := int((held + most_output).max(initial=0))) > capacity:
        raise TokenBudgetError(f"A request of {longest:,} tokens does not fit the cache of {capacity:,}.")
    terms = profile.step_s, profile.request_s, profile.context_token_s, profile.prefill_token_s, profile.overhead_s
    final, end_step, in_flight, rows, cache_found = np.zeros((5, len(held)), dtype=np.int64)
    requests = np.append(arrivals_s, math.inf), held, final, end_step, *outputs
    found = np.zeros(len(held)), in_flight, rows, cache_found
    if isinstance(dispatcher, tuple):
        row_by_load = np.searchsorted(dispatcher, np.arange(len(held)), side="right") - 1
        counts = compiled(_loop)(terms, capacity, max_batch, requests, found, row_by_load, None)
    else:  # views of memory give Python's own numbers, which it adds several times as quickly as NumPy's
        views = [each.data for each in requests], [each.data for each in found]
        counts = _loop(terms, capacity, max_batch, *views, (), dispatcher)
    return ServerRun(*found, *counts)


def _loop(
    terms: Any, capacity: int, max_batch: int, requests: Any, found: Any, row_by_load: Any, learner: Learner | None
) -> tuple[int, int, int]:
    """Fills the arrays of a `ServerRun`, and returns its counts.

    Requests start in order. When the cache is full the newest gives way, and is later read again. So of those that have
    arrived and are not done, the ones before `front` are running, and the rest are waiting. Each starts with `held`
    tokens, and ends with `final`.
    """
    step_s, request_s, context_s, prefill_s, overhead_s = terms
    arrivals, held, final, end_step, samples, spreads, columns, noise = requests
    departures, in_flight, rows, cache_found = found
    # Each end is a step and its request; pre-empted ones stay until then. A batch of one never needs the slow heap.
    next_end, later_ends = NEVER, [NEVER]
    now = 0.0
    step = cached = running = arrived = front = left = for_batch = for_cache = preemptions = 0

    while left < len(held):
        if arrived == left:
            now = max(now, arrivals[arrived])
        first_new = arrived
        while arrivals[arrived] <= now:
            in_flight[arrived] = others = arrived - left
            cache_found[arrived] = cached
            rows[arrived] = row_by_load[others] if learner is None else learner.begin(arrived, arrivals[arrived])
            sample = rows[arrived], columns[arrived]
            output = samples[sample] * math.exp(spreads[sample] * (noise[arrived] - spreads[sample] / 2))
            final[arrived] = held[arrived] + max(1, round(output))
            arrived += 1
        # Only now, since those who came during the last steps found these still in flight.
        while next_end[0] <= step:
            end, request = next_end
            next_end = heappop(later_ends) if len(later_ends) > 1 else NEVER
            if end_step[request] == end:
                end_step[request], departures[request] = DONE, now + overhead_s
                cached -= final[request]
                running -= 1
                left += 1
                if learner is not None:
                    learner.end(request, departures[request])

        while cached + running > capacity:
            front -= 1
            if end_step[front] != DONE:
                held[front], end_step[front] = final[front] - (end_step[front] - step), WAITING
                cached -= held[front]
                running -= 1
                preemptions += 1
        while front < arrived:
            if end_step[front] != DONE:
                if running == max_batch or cached + held[front] + running >= capacity:
                    break
                end_step[front] = step + final[front] - held[front]
                new_end = end_step[front], front
                next_end, later = (new_end, next_end) if new_end < next_end else (next_end, new_end)
                if later != NEVER:
                    heappush(later_ends, later)
                cached += held[front]
                now += prefill_s * held[front]
                running += 1
            front += 1
        if running == max_batch:
            for_batch += arrived - max(front, first_new)
        else:
            for_cache += arrived - max(front, first_new)
        if not running:
            continue

        steps = min(next_end[0] - step, (capacity - cached) // running)
        growth = context_s * running / 2  # k steps take k·(first + growth·k)
        first = step_s + request_s * running + context_s * cached - growth
        gap = arrivals[arrived] - now
        if front == arrived and gap < steps * (first + growth * steps):
            until = math.ceil(2 * gap / (first + math.sqrt(first * first + 4 * growth * gap))) if gap > 0 else 1
            steps = min(steps, until)
        now += steps * (first + growth * steps)
        step += steps
        cached += steps * running

    return for_batch, for_cache, preemptions
