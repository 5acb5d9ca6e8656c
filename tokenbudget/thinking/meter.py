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
SHORTEST_STEP_S, STRETCH_S = 0.001, 0.2  # tokens that come closer together than the first are of one step
STEPS_TO_JUDGE_BY = 8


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


@dataclass
class _Stretch:
    """Some steps of the engine."""

    seconds: float = 0.0
    tokens: int = 0
    started: int = 0  # the expected tokens of the jobs whose first token came in it

    def add(self, other: "_Stretch") -> None:
        self.seconds, self.tokens = self.seconds + other.seconds, self.tokens + other.tokens
        self.started += other.started


class Meter:
    def __init__(self, title: str, expected: int, is_quiet: bool = False) -> None:
        """`expected` is the sum of `expected_tokens` over the jobs to come."""
        self._not_started, self._finished = expected, _Tokens()
        self._running: dict[Job, _Tokens] = {}
        # Reading a prompt may take as long as hundreds of tokens, so steps with a prefill are timed apart.
        self._decoding, self._prefilling, self._latest = _Stretch(), _Stretch(), _Stretch()
        self._counted_at = time.monotonic()
        self.place = ""  # what is being worked on
        self.bar = tqdm(
            desc=title,
            total=expected,
            unit_scale=True,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} tokens [{elapsed}{postfix}]",
            mininterval=refresh_interval_s(),
            miniters=1,
            disable=is_quiet or not expected,
        )

    def __enter__(self) -> "Meter":
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:
            self.bar.total = self.bar.n
        self.bar.set_postfix_str("", refresh=False)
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

    def seconds_to_go(self) -> float | None:
        """None until enough steps have shown the engine's speed."""
        decoding, prefilling = self._decoding, self._prefilling
        if decoding.tokens < max(1, STEPS_TO_JUDGE_BY * sum(each.generated > 0 for each in self._running.values())):
            return None
        token_s = decoding.seconds / decoding.tokens
        prefill_s = max(0.0, prefilling.seconds - prefilling.tokens * token_s) / max(1, prefilling.started)
        unread = max(0, self._not_started) + sum(each.expected for each in self._running.values() if not each.generated)
        return self.tokens_to_go() * token_s + unread * prefill_s

    def _count(self, tokens: _Tokens, count: int) -> None:
        waited_s = time.monotonic() - self._counted_at
        self._counted_at += waited_s
        is_a_new_stretch = waited_s > SHORTEST_STEP_S and self._latest.seconds >= STRETCH_S
        if is_a_new_stretch:
            (self._prefilling if self._latest.started else self._decoding).add(self._latest)
            self._latest = _Stretch()
        self._latest.add(_Stretch(waited_s, count, 0 if tokens.generated or not count else tokens.expected))
        tokens.generated += count
        if is_a_new_stretch or self.bar.n + count >= (self.bar.total or 0):
            self.bar.total, seconds = self.bar.n + count + round(self.tokens_to_go()), self.seconds_to_go()
            to_go = "" if seconds is None else f"about {tqdm.format_interval(seconds)} to go"
            self.bar.set_postfix_str(", ".join(filter(None, [to_go, self.place])), refresh=False)
        self.bar.update(count)
