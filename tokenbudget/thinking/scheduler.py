"""Runs many jobs on one engine. Each moves on as soon as its own tokens arrive, so none waits for another."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from tokenbudget.basics.errors import EngineError
from tokenbudget.thinking.drafts import Draft
from tokenbudget.thinking.engine import Engine, Update
from tokenbudget.thinking.job import Job

# Unique in the process: an engine may still hold the last words of a cancelled request.
request_keys = itertools.count()


@dataclass
class _Flight:
    job: Job
    draft: Draft
    cache_salt: str | None
    started: float = field(default_factory=time.perf_counter)
    received: int = 0


class Flights:
    """The drafts that are on the engine now."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._live: dict[int, _Flight] = {}

    def __enter__(self) -> "Flights":
        return self

    def __exit__(self, *error: object) -> None:
        for key in self._live:
            self._engine.cancel(key)

    def start(self, job: Job, draft: Draft, cache_salt: str | None = None) -> None:
        self._submit(_Flight(job, draft, cache_salt))

    def _submit(self, flight: _Flight) -> None:
        key = next(request_keys)
        flight.received = 0
        self._engine.submit(key, replace(flight.draft.request(), job=flight.job.seed, cache_salt=flight.cache_salt))
        self._live[key] = flight

    def step(self) -> list[tuple[Job, Draft]]:
        """Advance the engine once, and return the drafts that are now done."""
        landed = [self._feed(update) for update in self._engine.step() if update.key in self._live]
        return [(flight.job, flight.draft) for flight in landed if flight]

    def _feed(self, update: Update) -> _Flight | None:
        flight = self._live[update.key]
        flight.received += len(update.tokens)
        still_wanted = all(flight.draft.accept(token) for token in update.tokens)
        flight.job.clock(flight.draft, flight.started)
        if still_wanted and not update.finished:
            return None
        del self._live[update.key]
        if not update.finished:
            self._engine.cancel(update.key)
        if not flight.received:
            raise EngineError("The engine ended a request without a token.")
        if flight.draft.done:
            return flight
        self._submit(flight)
        return None


def run_jobs(engine: Engine, jobs: Iterable[Job]) -> Iterator[Job]:
    """Yield each job as it finishes.

    A job is let in only while all jobs in hand fit the KV cache together, and it keeps its place until its last
    answer. Otherwise later thoughts would push an earlier one out, and each of its branches would be a new prefill.
    """
    waiting = iter(jobs)
    upcoming = next(waiting, None)
    reserved: dict[Job, int] = {}
    unanswered: dict[Job, int] = {}
    thoughts = thinking_tokens = 0

    def room_for(job: Job) -> int:
        thinking = max(job.budgets)
        if job.settings.budget_mode == "cap" and thoughts:  # thoughts may end far below the cap
            thinking = min(thinking, 2 * thinking_tokens // thoughts)
        return len(job.prompt) + thinking + len(job.budgets) * (job.settings.max_gen_toks + 2 * engine.block_tokens)

    with Flights(engine) as flights:

        def start_answers(job: Job) -> None:
            answers = job.branch()
            unanswered[job] = len(answers)
            for answer in answers:
                flights.start(job, answer)

        while upcoming or reserved:
            while upcoming and len(reserved) < engine.max_batch:
                if reserved and sum(reserved.values()) + room_for(upcoming) > engine.cache_tokens:
                    break
                reserved[upcoming] = room_for(upcoming)
                if upcoming.thought.done:
                    start_answers(upcoming)
                else:
                    flights.start(upcoming, upcoming.thought)
                upcoming = next(waiting, None)
            for job, draft in flights.step():
                if draft is job.thought:
                    thoughts, thinking_tokens = thoughts + 1, thinking_tokens + len(draft.ids)
                    start_answers(job)
                    continue
                unanswered[job] -= 1
                if not unanswered[job]:
                    del reserved[job], unanswered[job]
                    yield job
