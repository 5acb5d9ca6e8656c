"""Runs many jobs on one engine. Each moves on as soon as its own tokens arrive, so none waits for another."""

import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from tokenbudget.basics.errors import EngineError
from tokenbudget.thinking.admission import Admission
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
        if flight.job.on_tokens:
            flight.job.on_tokens(len(update.tokens))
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

    A job keeps its place in the KV cache until its last answer, and `Admission` lets in no job that would push
    another out. Otherwise each branch of an evicted thought would be a new prefill.
    """
    source, waiting, admission = iter(jobs), deque[Job](), Admission(engine)
    unanswered: dict[Job, int] = {}

    with Flights(engine) as flights:

        def start_answers(job: Job) -> None:
            """A short reply with no thought may be whole already."""
            answers = [answer for answer in job.branch() if not answer.done]
            unanswered[job] = len(answers)
            for answer in answers:
                flights.start(job, answer)

        while True:
            waiting.extend(itertools.islice(source, engine.max_batch - len(waiting) - len(admission)))
            for job in admission.admitted(waiting):
                if job.thought.done:
                    start_answers(job)
                else:
                    flights.start(job, job.thought)
            if not admission:
                return
            landed = [] if 0 in unanswered.values() else flights.step()
            admission.tick()
            for job, draft in landed:
                if draft is job.thought:
                    admission.thought_ended(job)
                    start_answers(job)
                else:
                    unanswered[job] -= 1
            for job in [job for job, count in unanswered.items() if not count]:
                del unanswered[job]
                admission.release(job)
                yield job
