"""A progress bar that counts tokens as they come. Its total is an estimate, which the finished jobs correct."""

import sys
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from tqdm import tqdm

from tokenbudget.thinking.job import Job
from tokenbudget.thinking.settings import Settings

FORCED_ANSWER_TOKENS = 8  # most are far shorter than their allowance


def expected_tokens(settings: Settings, budgets: Collection[int], already_thought: int = 0) -> int:
    answer = min(FORCED_ANSWER_TOKENS, settings.max_gen_toks) if settings.forced_text else settings.max_gen_toks // 2
    return max(0, max(budgets) - already_thought) + len(budgets) * max(1, answer)


def refresh_interval_s() -> float:
    """A log file gets fewer lines than a terminal."""
    return 0.2 if sys.stderr.isatty() else 10


@dataclass
class _Tokens:
    expected: int = 0
    generated: int = 0


class Meter:
    def __init__(self, title: str, expected: int, is_quiet: bool = False) -> None:
        """`expected` is the sum of `expected_tokens` over the jobs to come."""
        self._not_started, self._finished, self._next_estimate = expected, _Tokens(), 0.0
        self._running: dict[Job, _Tokens] = {}
        self.bar = tqdm(
            desc=title,
            total=expected,
            unit="token",
            unit_scale=True,
            smoothing=0,
            mininterval=refresh_interval_s(),
            miniters=1,
            disable=is_quiet or not expected,
        )

    def __enter__(self) -> "Meter":
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:
            self.bar.total = self.bar.n
        self.bar.close()

    def watch(self, job: Job) -> Job:
        already_thought = max(job.budgets) if job.state.closed else len(job.state.ids)
        self._running[job] = tokens = _Tokens(expected_tokens(job.settings, job.budgets, already_thought))
        self._not_started -= tokens.expected
        job.on_tokens = partial(self._count, tokens)
        return job

    def finish(self, job: Job) -> None:
        tokens = self._running.pop(job)
        self._finished.expected += tokens.expected
        self._finished.generated += tokens.generated

    def skip(self, expected: int) -> None:
        """For work that another process has done."""
        self._not_started -= expected

    def tokens_to_go(self) -> float:
        """The first jobs to finish are the short ones, so those that still run count as if they will be no shorter."""
        running, finished = self._running.values(), self._finished
        expected = sum(each.expected for each in running)
        at_least = sum(max(each.expected, each.generated + 1) for each in running)
        scale = (finished.generated + at_least) / max(1, finished.expected + expected)
        return at_least - sum(each.generated for each in running) + scale * max(0, self._not_started)

    def _count(self, tokens: _Tokens, count: int) -> None:
        tokens.generated += count
        if (now := time.monotonic()) >= self._next_estimate or self.bar.n + count >= (self.bar.total or 0):
            self.bar.total, self._next_estimate = self.bar.n + count + round(self.tokens_to_go()), now + 0.2
        self.bar.update(count)
