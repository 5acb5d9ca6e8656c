"""Seeded streams of requests, Poisson or from a trace.

A stream holds its own luck, so different budgets can be compared on the very same requests.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tokenbudget.queueing.demand import Array, Indices


@dataclass(frozen=True)
class Stream:
    """One entry per request. An infinite gap begins anew, on an empty server."""

    gaps_s: Array
    task: Indices
    length_luck: Array  # from 0 to 1
    noise: Array  # standard normal
    answer_luck: Array  # from 0 to 1
    origin: Indices  # its place among the times that the stream was made from
    warm_up: int = 0  # how many go first and are not counted
    prompt_tokens: Array | None = None  # where a trace has them; NaN leaves one to its task
    unnamed_tokens: Array | None = None  # likewise, of no task: thoughts uncut, the rest, and thoughts seen to end

    def __len__(self) -> int:
        return len(self.task)

    def columns(self, samples: Sequence[Array]) -> Indices:
        """Where each request's luck falls among its task's equally likely samples, with all tasks' side by side."""
        counts = np.array([each.shape[-1] for each in samples])
        return (np.cumsum(counts) - counts)[self.task] + (self.length_luck * counts[self.task]).astype(np.intp)

    def drawn(self, samples: Sequence[Array]) -> Array:
        return np.hstack(samples).take(self.columns(samples), axis=-1)

    def faster(self, factor: float) -> "Stream":
        return replace(self, gaps_s=self.gaps_s / factor)

    def with_fallback(self, budget: float) -> "Stream":
        """Requests of no task think no longer than this, nor than the task with the largest budget."""
        if self.unnamed_tokens is None:
            return self
        return replace(self, unnamed_tokens=np.minimum(self.unnamed_tokens, [[budget], [np.inf], [np.inf]]))

    def flood(self, count: int) -> "Stream":
        """Its first requests, all at once."""
        return replace(self._only(slice(count)), gaps_s=np.zeros(min(count, len(self))))

    def stretches(self, count: int, requests_each: int) -> "Stream":
        """Evenly spaced runs of its requests, one after another. Bursts within a run stay as they were."""
        starts = np.linspace(0, len(self) - requests_each, count).astype(np.intp)
        return self._only(np.add.outer(starts, np.arange(requests_each)).ravel())

    def _only(self, rows: slice | Indices) -> "Stream":
        columns = {name: column[..., rows] for name, column in vars(self).items() if isinstance(column, np.ndarray)}
        return Stream(**columns)  # type: ignore[arg-type]


def _even_luck(count: int, rng: np.random.Generator) -> Array:
    return rng.permutation((np.arange(count) + rng.random()) / count)


def _stream(gaps_s: Array, task: Indices, origin: Indices, rng: np.random.Generator, warm_up: int = 0) -> Stream:
    length_luck, noise = _even_luck(len(task), rng), rng.normal(size=len(task))
    return Stream(gaps_s, task, length_luck, noise, rng.random(len(task)), origin, warm_up)


def _tasks(share: Array, luck: Array) -> Indices:
    return np.minimum(np.searchsorted(np.cumsum(share), luck, side="right"), len(share) - 1)


def poisson_stream(rate: float, share: Array, requests: int, seed: int, balanced: bool = False) -> Stream:
    """A tenth more go first. A `balanced` stream has exactly the rate and the mix, which is less noise to plan on."""
    rng, total = np.random.default_rng(seed), requests + requests // 10
    gaps = rng.exponential(1 / rate, total)
    if balanced:
        tasks = _tasks(share, _even_luck(total, rng))
        return _stream(gaps / (rate * gaps.mean()), tasks, np.arange(total), rng, requests // 10)
    task, answer, length = rng.random((3, total))
    return Stream(gaps, _tasks(share, task), length, rng.normal(size=total), answer, np.arange(total), requests // 10)


def trace_stream(
    times_s: Array, tasks: Indices | None, share: Array, replicas: int, requests: int, seed: int
) -> Stream:
    """The trace as often as comes nearest to `requests`, each time split at random over the replicas.

    A task below 0 is drawn from the mix.
    """
    rng, passes = np.random.default_rng(seed), max(1, round(requests / len(times_s)))
    origin = np.tile(np.arange(len(times_s)), passes)
    server = np.repeat(np.arange(passes), len(times_s)) * replicas + rng.integers(replicas, size=len(origin))
    order = np.argsort(server, kind="stable")
    origin, server = origin[order], server[order]
    gaps = np.where(np.diff(server, prepend=server[0]) == 0, np.diff(times_s[origin], prepend=times_s[0]), np.inf)
    task = np.full(len(origin), -1) if tasks is None else tasks[origin]
    if (is_open := task < 0).any():
        task[is_open] = _tasks(share, _even_luck(int(is_open.sum()), rng))
    return _stream(np.maximum(gaps, 0), task, origin, rng)
