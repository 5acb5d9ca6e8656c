"""The traffic in a log: when requests came, of which task, and how large they were."""

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, name_key
from tokenbudget.logs.log import Log
from tokenbudget.logs.replies import Replies, choices_in, replies_in
from tokenbudget.queueing.demand import Array

logger = logging.getLogger(__name__)
NO_TASK = -1
ENOUGH_FREE_REPLIES = 100


@dataclass(frozen=True, eq=False)
class LoggedTask:
    """What a log shows of one task. By default, nothing."""

    prompt_tokens: Array = field(default_factory=lambda: np.empty(0))
    replies: Replies = field(default_factory=Replies.none)
    shows_thoughts: bool = False

    @property
    def thoughts(self) -> Replies:
        return self.replies[~np.isnan(self.replies.thinking_tokens) & self.shows_thoughts]

    @cached_property
    def answers(self) -> Replies:
        """A client's own limit may have cut an answer short, so such replies count only where others are few."""
        answered = self.replies[self.replies.answer_tokens > 0]
        is_free = answered.budget_caps > np.nan_to_num(answered.budgets)
        return answered[is_free] if is_free.sum() >= min(ENOUGH_FREE_REPLIES, len(answered) / 2) else answered


@dataclass(frozen=True, eq=False)
class Arrivals:
    """An entry for each sequence, in order of arrival. A count is NaN where a row has none, and None where all do."""

    path: str
    times_s: Array  # from 0
    tasks: tuple[str, ...] | None = None  # empty where a row names none
    prompt_tokens: Array | None = None
    answer_tokens: Array | None = None  # all of the output but the thought
    unnamed_tokens: Array | None = None  # for the rows of no task, as `Replies.thought_and_rest` has them
    replies: Replies = field(default_factory=Replies.none)

    @property
    def rate(self) -> float:
        return (len(self.times_s) - 1) / float(self.times_s[-1])

    @cached_property
    def mix(self) -> dict[str, float] | None:
        return None if self.tasks is None else dict(Counter(filter(None, self.tasks)))

    @cached_property
    def fingerprint(self) -> str:
        """Of what a simulation takes from it, so the file may be saved in another form."""
        digest = hashlib.sha256(self.times_s.round(3).tobytes() + "\0".join(self.tasks or ()).encode())
        for counts in (self.prompt_tokens, self.unnamed_tokens):
            digest.update(b"" if counts is None else np.nan_to_num(counts, nan=-1).tobytes())
        return digest.hexdigest()[:16]

    def times_at(self, rate: float) -> Array:
        return self.times_s * (self.rate / rate)

    def kinds(self, names: Sequence[str]) -> NDArray[np.intp] | None:
        """Each request's place among `names`, or NO_TASK."""
        if self.tasks is None:
            return None
        places = {task: list(names).index(find_task(task, names, self.path)) for task in self.mix or ()}
        return np.array([places.get(task, NO_TASK) for task in self.tasks])

    @property
    def fallback_share(self) -> float:
        """Of the requests that a policy can give a budget, the share that name no task."""
        if self.tasks is None or not self.mix:
            return 1.0
        has_budget = ~np.isnan(self.replies.budgets)
        unnamed = sum(not task for task in compress(self.tasks, has_budget))
        return unnamed / has_budget.sum() if has_budget.any() else self.tasks.count("") / len(self.tasks)

    def of_task(self, name: str) -> LoggedTask:
        """A task that the log does not name is taken to be like all its rows.

        Its thoughts are not, if the log names other tasks: that is where tasks differ.
        """
        own = next((task for task in self.mix or () if name_key(task) == name_key(name)), None)
        rows = np.array([own is None or task == own for task in self.tasks or [""] * len(self.times_s)])
        rows &= ~self.replies.is_exempt
        prompts = np.empty(0) if self.prompt_tokens is None else self.prompt_tokens[rows]
        return LoggedTask(prompts[~np.isnan(prompts)], self.replies[rows], shows_thoughts=bool(own or not self.mix))


def arrivals_in(log: Log) -> Arrivals:
    times, tasks = log.arrival_s, log.tasks
    if not times.any():
        raise TokenBudgetError(f"{log.path} needs arrivals at two different times at least, to give a rate.")
    if len(np.unique(times)) < len(times) / 2 and not (times % 60).any():
        logger.warning("%s gives whole minutes only, so each minute's requests are taken to come at once.", log.path)
    replies, prompts = replies_in(log), log.counts("prompt_tokens")
    if tasks and not all(tasks) and np.isnan(replies.output_tokens).all():
        line = log.grid.lines[tasks.index("")][0]
        raise TokenBudgetError(f"{log.grid.where(line)} names no task, and other rows do.")
    for warning in log.warnings:
        logger.warning("%s", warning)
    if tasks:
        tasks = ["" if is_exempt else task for task, is_exempt in zip(tasks, replies.is_exempt, strict=True)]
    by_time = np.argsort(times, kind="stable")
    rows = np.repeat(by_time, choices_in(log)[by_time])  # a row for each sequence

    def in_order(counts: Array | None) -> Array | None:
        return None if counts is None or np.isnan(counts).all() else counts[..., rows]

    is_unnamed = np.array([not task for task in tasks]) if tasks else replies.is_exempt
    return Arrivals(
        str(log.path),
        times[rows],
        tuple(tasks[row] for row in rows) if tasks else None,
        in_order(prompts),
        in_order(replies.answer_tokens),
        in_order(np.where(is_unnamed, replies.thought_and_rest(), np.nan)),
        replies[rows],
    )
