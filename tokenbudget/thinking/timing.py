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
STEPS_TIMED = 48


def time_jobs(engine: Engine, jobs: Iterable[Job]) -> Iterator[Job]:
    """Run each job alone on a warm engine, so that its `service_time_s` holds."""
    for number, job in enumerate(jobs):
        if number == 0:
            run_alone(engine, replace(job, budgets=(min(WARM_UP_TOKENS, max(job.budgets)),), state=ThoughtState()))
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
            # At budget 0 no thought has paid for the prompt, so the answer must.
            finish(answer, uuid.uuid4().hex if answer is job.answers.get(0) else salt)


def varied_prompts(job: Job, texts: Sequence[Sequence[int]], count: int, length: int) -> list[list[int]]:
    """Different stretches of `texts`. Equal requests would take the same few experts of a mixture, and be too fast."""
    pool, draw = [token for text in texts or [job.prompt] for token in text], random.Random(0)
    starts = draw.sample(range(len(pool)), min(count, len(pool)))
    return [list(islice(cycle(pool), start, start + length)) for start in islice(cycle(starts), count)]


def time_steps(engine: Engine, job: Job, texts: Sequence[Sequence[int]] = ()) -> dict[int, float]:
    """Seconds per decoding step with n prompts as long as the job's on the engine, for a few n."""
    steps = min(STEPS_TIMED, engine.context_length - len(job.prompt))
    fitting = min(engine.max_batch, engine.cache_tokens // (len(job.prompt) + steps + engine.block_tokens))
    step_times_s = {}
    for size in (size for size in BATCH_SIZES if size <= fitting):
        keys = [next(request_keys) for _ in range(size)]
        for seed, prompt in enumerate(varied_prompts(job, texts, size, len(job.prompt))):
            engine.submit(keys[seed], Request(prompt, steps, job.settings, seed, cache_salt=uuid.uuid4().hex))
        if gaps := _gaps_at_full_batch(engine, keys):
            step_times_s[size] = statistics.median(gaps)
    return step_times_s


def _gaps_at_full_batch(engine: Engine, keys: Sequence[int]) -> list[float]:
    running, stamps = set(keys), []
    while running:
        updates = [update for update in engine.step() if update.key in running]
        if len(updates) == len(keys):
            stamps.append(time.perf_counter())
        running -= {update.key for update in updates if update.finished}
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
