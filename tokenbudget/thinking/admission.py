"""When the next thought may start.

A thought fills the cache gradually, so thoughts that start together leave it half empty on average. Started at even
intervals, nearly twice as many fit. Time is counted in decoding steps.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from tokenbudget.thinking.engine import Engine
from tokenbudget.thinking.job import Job

USUAL_PACE = 0.97  # tokens a step; each restart of a thought loses a step or two
PACE_KNOWN_AFTER = 64
REACHES_THE_CAP = 0.8


class Need(NamedTuple):
    """A job's tokens in the cache."""

    held: float  # with the rest of its last block
    to_think: float
    answers: float  # added once the thought ends
    answer_steps: float

    @property
    def peak(self) -> float:
        return self.held + self.to_think + self.answers


class Admission:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._started: dict[Job, tuple[int, int]] = {}  # the step, and the thought's length then
        self._lengths: dict[Job, int] = {}  # of the thoughts that are still growing
        self._step = self._ended = self._ended_tokens = 0
        self._next_start, self._next_look, self._pace = 0.0, 0, USUAL_PACE

    def __len__(self) -> int:
        return len(self._started)

    def admitted(self, waiting: deque[Job]) -> Iterator[Job]:
        """Take from `waiting` the jobs that start now."""
        spare, room = min(len(waiting), self._engine.max_batch - len(self)), self._engine.cache_tokens
        if not spare or (self._lengths and self._step < self._next_look):
            return
        needs, upcoming = list(map(self._need, self._started)), list(map(self._need, islice(waiting, spare)))
        all_fit = sum(need.peak for need in (*needs, *upcoming)) <= room
        for need in upcoming:
            needs.append(need)
            if self._started and not all_fit and not self._has_room(waiting[0], needs):
                self._next_look = self._step + 1 + int(need.to_think / len(needs) / 16)
                return
            self._count_in(waiting[0], need)
            yield waiting.popleft()

    def _has_room(self, job: Job, needs: Sequence[Need]) -> bool:
        if self._engine.pads_its_batch:  # so a short thought takes as much as the longest
            return sum(need.peak for need in needs) <= self._engine.cache_tokens
        is_early = self._lengths and self._step < self._next_start and self._is_predictable(job)
        room = self._engine.cache_tokens - self._engine.block_tokens  # vLLM keeps one block for itself
        return not is_early and self._peak(needs) <= room

    def _count_in(self, job: Job, need: Need) -> None:
        steps, room = need.to_think / self._pace + need.answer_steps, self._engine.cache_tokens
        token_steps = need.to_think / self._pace * (need.held + need.to_think / 2) + need.answer_steps * need.peak
        interval = min(steps, token_steps / max(room - need.peak / 2, 1))
        self._next_start = min(max(self._next_start, self._step - interval / 8 - 1), self._step + 1) + interval
        self._started[job] = self._step, len(job.thought.ids)
        if not job.thought.done:
            self._lengths[job] = len(job.thought.ids)

    def _is_predictable(self, job: Job) -> bool:
        """Thoughts that end by themselves spread out by themselves."""
        if job.settings.budget_mode == "exact":
            return True
        return self._ended > 0 and self._ended_tokens >= REACHES_THE_CAP * self._ended * max(job.budgets)

    def _need(self, job: Job) -> Need:
        block, length, target = self._engine.block_tokens, len(job.thought.ids), max(job.budgets)
        if job.settings.budget_mode == "cap" and self._ended:  # thoughts may end far below the cap
            target = min(target, max(2 * self._ended_tokens // self._ended, length + length // 4))
        to_think = 0 if job.state.closed else max(0, target - length)
        answers = len(job.budgets) * (job.settings.max_gen_toks + 2 * block) - block
        # More answers than the batch has room for take turns.
        turns = 1 + (len(self) + len(job.budgets)) // self._engine.max_batch
        return Need(len(job.prompt) + length + block, to_think, answers, turns * (job.settings.max_gen_toks + 4))

    def _peak(self, needs: Sequence[Need]) -> float:
        """The most that the cache would hold, if every thought grew at full speed and yet ended at the slowest's."""
        held, to_think, answers, answer_steps = np.array(sorted(needs, key=lambda need: need.to_think)).T
        ends = to_think / self._pace + answer_steps
        order = np.argsort(ends)
        grown = np.searchsorted(to_think, ends[order], side="right")
        used = held.sum() + np.append(0, np.cumsum(to_think + answers))[grown] + (len(needs) - grown) * ends[order]
        freed = np.append(0, np.cumsum((held + to_think + answers)[order]))[:-1]
        return float(np.max(used - freed))

    def tick(self) -> None:
        gained = 0
        for job, before in self._lengths.items():
            self._lengths[job] = length = len(job.thought.ids)
            gained = max(gained, length - before)
        self._step += gained

    def thought_ended(self, job: Job) -> None:
        step, length = self._started[job]
        if (steps := self._step - step) >= PACE_KNOWN_AFTER:
            self._pace = max(0.2, min(self._pace + 0.01, USUAL_PACE, (len(job.thought.ids) - length) / steps))
        self._ended, self._ended_tokens = self._ended + 1, self._ended_tokens + len(job.thought.ids)
        del self._lengths[job]

    def release(self, job: Job) -> None:
        del self._started[job]
        self._next_look = self._step
