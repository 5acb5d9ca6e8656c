"""A server that steps like vLLM: a limit on the batch, a cache that fills, waiting, and pre-emption.

Between two events the batch is fixed and the cache grows linearly, so the steps between them are summed in closed form.
"""

import math
from collections import deque
from heapq import heappop, heappush

import numpy as np
from numpy.typing import ArrayLike

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.server_run import FIXED_BUDGETS, Dispatcher, ServerRun

_NO_LIMIT = 2**62


def run_steps(
    profile: Profile,
    arrivals_s: ArrayLike,
    prompt_tokens: ArrayLike,
    output_tokens: ArrayLike,
    dispatcher: Dispatcher = FIXED_BUDGETS,
) -> ServerRun:
    """Serve requests in order of arrival. When the cache is full, the newest gives way and is later read again.

    For budgets that follow the load, `output_tokens` has a row for each choice of the dispatcher's.
    """
    outputs = np.maximum(np.rint(np.atleast_2d(output_tokens)), 1).astype(np.int64)
    prompts = np.rint(prompt_tokens).astype(np.int64)
    capacity, max_batch = profile.cache_tokens or _NO_LIMIT, profile.max_batch or _NO_LIMIT
    if (longest := int((prompts + outputs).max(initial=0))) > capacity:
        raise TokenBudgetError(f"A request of {longest:,} tokens does not fit the cache of {capacity:,}.")
    step_s, request_s, context_s = profile.step_s, profile.request_s, profile.context_token_s
    prefill_s, overhead_s = profile.prefill_token_s, profile.overhead_s
    arrivals = [*np.asarray(arrivals_s, dtype=float).tolist(), math.inf]
    count, output_of = len(prompts), outputs.item
    held = prompts.tolist()  # tokens to read on admission
    final = [0] * count  # tokens at the end
    departures, in_flight, rows, cache_found = [0.0] * count, [0] * count, [0] * count, [0] * count
    waiting: deque[int] = deque()
    running: dict[int, int] = {}  # the step at which each ends, in order of admission
    ends: list[int] = []  # a heap of end·count + index, which compare faster than pairs; pre-empted ones stay in it
    now = 0.0
    step = cached = arrived = left = seen = for_batch = for_cache = preemptions = 0

    while left < count:
        if arrived == left:
            now = max(now, arrivals[arrived])
        while arrivals[arrived] <= now:
            in_flight[arrived] = others = arrived - left
            cache_found[arrived] = cached
            rows[arrived] = row = dispatcher.begin(arrived, arrivals[arrived], others)
            final[arrived] = held[arrived] + output_of(row, arrived)
            waiting.append(arrived)
            arrived += 1
        # Only now, since those who came during the last steps found these still in flight.
        while ends and ends[0] // count <= step:
            end, index = divmod(heappop(ends), count)
            if running.get(index) == end:
                del running[index]
                cached -= final[index]
                departures[index] = now + overhead_s
                dispatcher.end(index, departures[index])
                left += 1

        size = len(running)
        while cached + size > capacity:
            index, end = running.popitem()
            held[index] = final[index] - (end - step)
            cached -= held[index]
            waiting.appendleft(index)
            size -= 1
            preemptions += 1
        while waiting and size < max_batch and cached + held[waiting[0]] + size < capacity:
            index = waiting.popleft()
            running[index] = end = step + final[index] - held[index]
            heappush(ends, end * count + index)
            cached += held[index]
            now += prefill_s * held[index]
            size += 1
        if waiting and arrived > seen:
            new = min(len(waiting), arrived - seen)
            for_batch, for_cache = (for_batch + new, for_cache) if size == max_batch else (for_batch, for_cache + new)
        seen = arrived
        if not size:
            continue

        while preemptions and running.get(ends[0] % count) != ends[0] // count:
            heappop(ends)
        steps, room = ends[0] // count - step, (capacity - cached) // size
        steps = room if room < steps else steps
        growth = context_s * size / 2  # k steps take k·(first + growth·k)
        first = step_s + request_s * size + context_s * cached - growth
        if not waiting and (gap := arrivals[arrived] - now) < steps * (first + growth * steps):
            until = math.ceil(2 * gap / (first + math.sqrt(first * first + 4 * growth * gap))) if gap > 0 else 1
            steps = until if until < steps else steps
        now += steps * (first + growth * steps)
        step += steps
        cached += steps * size

    found = np.array(in_flight), np.array(rows), np.array(cache_found)
    return ServerRun(np.array(departures), *found, for_batch, for_cache, preemptions)
