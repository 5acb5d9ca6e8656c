"""Measurements that need the engine to themselves."""

import random
import statistics
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice, pairwise

from tokenbudget.thinking.drafts import Draft, ThoughtState
from tokenbudget.thinking.engine import Engine, Request
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import Flights, request_keys

WARM_UP_TOKENS = 16
BATCH_SIZES = (1, 2, 4, 8, 16)
STEPS_TIMED, FEWEST_STEPS = 48, 3
SHORTEST_PROMPT = 16
SLOWDOWN_SECONDS = 60.0


def time_jobs(engine: Engine, jobs: Iterable[Job]) -> Iterator[Job]:
    """Run each job alone on a warm engine, so that its `service_time_s` holds."""
    for number, job in enumerate(jobs):
        if number == 0:
            short = (min(WARM_UP_TOKENS, max(job.budgets)),)
            run_alone(engine, replace(job, budgets=short, state=ThoughtState()))
        run_alone(engine, job)
        yield job


def run_alone(engine: Engine, job: Job) -> None:
    with Flights(engine) as flights:

        def finish(draft: Draft, cache_salt: str) -> None:
            flights.start(job, draft, cache_salt)
            while not flights.step():
                pass

        # A new salt hides every prefix that earlier requests left in the cache.
        salt = uuid.uuid4().hex
        if not job.thought.done:
            finish(job.thought, salt)
        for answer in job.branch():
            # At budget 0 no thought has paid for the prompt, so the answer must, unless the model opened one itself.
            pays_for_the_prompt = answer is job.answers.get(0) and not job.unopened_prompt
            if not answer.done:
                finish(answer, uuid.uuid4().hex if pays_for_the_prompt else salt)


def varied_prompts(job: Job, texts: Sequence[Sequence[int]], count: int, length: int) -> list[list[int]]:
    """Different stretches of `texts`. Equal requests would take the same few experts of a mixture, and be too fast."""
    pool, draw = [token for text in texts or [job.prompt] for token in text], random.Random(0)
    starts = draw.sample(range(len(pool)), min(count, len(pool)))
    return [list(islice(cycle(pool), start, start + length)) for start in islice(cycle(starts), count)]


def time_steps(
    engine: Engine, job: Job, texts: Sequence[Sequence[int]] = (), seconds: float = SLOWDOWN_SECONDS
) -> Iterator[tuple[int, float]]:
    """For a few n, the seconds per decoding step with n requests on the engine. It takes about `seconds` at most.

    Half of that time is for prefills and half for steps, so a slow engine gets shorter prompts and fewer steps.
    """
    started, length = time.perf_counter(), min(len(job.prompt), SHORTEST_PROMPT)
    prefill_s = max(time_burst(engine, job, 1, length, 1, texts)) / length * sum(BATCH_SIZES)
    length = max(length, min(len(job.prompt), int(seconds / 2 / prefill_s)))
    steps = min(STEPS_TIMED, engine.context_length - length)
    fitting = min(engine.max_batch, engine.cache_tokens // (length + steps + engine.block_tokens))
    last_s = 0.0
    for size in (size for size in BATCH_SIZES if size <= fitting):
        began, keys = time.perf_counter(), [next(request_keys) for _ in range(size)]
        if size > 2 and began + last_s > started + seconds:
            return
        for seed, prompt in enumerate(varied_prompts(job, texts, size, length)):
            engine.submit(keys[seed], Request(prompt, steps, job.settings, seed, cache_salt=uuid.uuid4().hex))
        gaps = _gaps_at_full_batch(engine, keys, seconds / 2 / len(BATCH_SIZES))
        last_s = time.perf_counter() - began
        if gaps:
            yield size, statistics.median(gaps)


def _gaps_at_full_batch(engine: Engine, keys: Sequence[int], seconds: float) -> list[float]:
    running, stamps = set(keys), list[float]()
    while running and not (len(stamps) > FEWEST_STEPS and stamps[-1] - stamps[0] > seconds):
        updates = [update for update in engine.step() if update.key in running]
        if len(updates) == len(keys):
            stamps.append(time.perf_counter())
        running -= {update.key for update in updates if update.finished}
    for key in running:
        engine.cancel(key)
    return [later - earlier for earlier, later in pairwise(stamps)]


def time_burst(
    engine: Engine, job: Job, size: int, prompt_tokens: int, output_tokens: int, texts: Sequence[Sequence[int]] = ()
) -> list[float]:
    """The latencies of requests of one size that are sent together, with nothing cached."""
    prompts, keys = varied_prompts(job, texts, size, prompt_tokens), {next(request_keys) for _ in range(size)}
    started, latencies = time.perf_counter(), []
    for seed, key in enumerate(keys):
        engine.submit(key, Request(prompts[seed], output_tokens, job.settings, seed, cache_salt=uuid.uuid4().hex))
    while keys:
        finished = {update.key for update in engine.step() if update.finished} & keys
        latencies += [time.perf_counter() - started] * len(finished)
        keys -= finished
    return latencies


def batch_slowdown(step_times_s: dict[int, float]) -> float | None:
    """κ in step(n) = step(1)·(1 + κ(n − 1)), by least squares on the relative error."""
    if 1 not in step_times_s or len(step_times_s) < 2:
        return None
    ratios = {size: seconds / step_times_s[1] for size, seconds in step_times_s.items()}
    slope = sum((size - 1) * (ratio - 1) / ratio**2 for size, ratio in ratios.items())
    return min(1.0, max(0.0, slope / sum(((size - 1) / ratio) ** 2 for size, ratio in ratios.items())))
