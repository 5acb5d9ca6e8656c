"""The traffic in a log: when requests came, of which task, and how large they were."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, name_key
from tokenbudget.logs.cache import Where, once_per_version, read_log
from tokenbudget.logs.log import Log
from tokenbudget.queueing.demand import Array

logger = logging.getLogger(__name__)
NO_TASK = -1
FEW_TOKENS = 8  # a budget that may well end in an empty thought


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The requests are in order of arrival. A count is NaN where its row has none, and None where no row has."""

    path: str
    times_s: Array  # from 0
    tasks: tuple[str, ...] | None = None  # empty where a row names none
    prompt_tokens: Array | None = None
    answer_tokens: Array | None = None  # all of the output but the thought
    unnamed_tokens: Array | None = None  # for the rows of no task: the thought if nothing cut it, and the rest

    @property
    def rate(self) -> float:
        return (len(self.times_s) - 1) / float(self.times_s[-1])

    @property
    def mix(self) -> dict[str, float] | None:
        return None if self.tasks is None else dict(Counter(filter(None, self.tasks)))

    def times_at(self, rate: float) -> Array:
        return self.times_s * (self.rate / rate)

    def kinds(self, names: Sequence[str]) -> NDArray[np.intp] | None:
        """Each request's place among `names`, or NO_TASK."""
        if self.tasks is None:
            return None
        places = {task: list(names).index(find_task(task, names, self.path)) for task in self.mix or ()}
        return np.array([places.get(task, NO_TASK) for task in self.tasks])

    def tokens_by_task(self, counts: Array | None, names: Sequence[str]) -> dict[str, Array]:
        """A task that the log does not name gets the counts of all rows. One with no counts is left out."""
        if counts is None:
            return {}
        tasks, keys = np.array(self.tasks or [""] * len(counts)), {name_key(task): task for task in self.mix or ()}
        own = {name: tasks == keys[name_key(name)] if name_key(name) in keys else np.True_ for name in names}
        return {name: found for name, rows in own.items() if len(found := counts[rows & ~np.isnan(counts)])}


def read_arrivals(path: str | PathLike[str], where: Mapping[str, str] | None = None) -> Arrivals:
    """Read a log with a time column, and perhaps a task column, in any order of rows."""
    return _arrivals_in(Log(path, where))


@once_per_version
def read_trace(path: str, where: Where = None) -> Arrivals:
    return _arrivals_in(read_log(path, where))


def _arrivals_in(log: Log) -> Arrivals:
    times, tasks = log.arrival_s, log.tasks
    if not times.any():
        raise TokenBudgetError(f"{log.path} needs arrivals at two different times at least, to give a rate.")
    if len(np.unique(times)) < len(times) / 2 and not (times % 60).any():
        logger.warning("%s gives whole minutes only, so each minute's requests are taken to come at once.", log.path)
    outputs, thoughts, budgets = (_optional(log, name) for name in ("output_tokens", "thinking_tokens", "budget"))
    counted = thoughts[(budgets > FEW_TOKENS) & ~np.isnan(thoughts)]
    if len(counted) and not counted.any():
        # vLLM's deepseek_r1 parser counts 0 where the template opens the thought, which would pass for the answer.
        logger.warning("%s counts no thinking tokens in any reply, so it does not show how long answers are.", log.path)
        thoughts = np.full(len(thoughts), np.nan)
    if tasks and not all(tasks) and np.isnan(outputs).all():
        line = log.grid.lines[tasks.index("")][0]
        raise TokenBudgetError(f"{log.grid.where(line)} names no task, and other rows do.")
    for warning in log.warnings:
        logger.warning("%s", warning)
    outputs = np.where(log.failed, np.nan, outputs)
    if tasks and not np.isnan(budgets).all():  # a request that got no budget is load that no plan changes
        tasks = ["" if is_exempt else task for task, is_exempt in zip(tasks, np.isnan(budgets), strict=True)]
    order = np.argsort(times, kind="stable")

    def in_order(counts: Array) -> Array | None:
        return None if np.isnan(counts).all() else counts[..., order]

    is_unnamed = np.array([not task for task in tasks]) if tasks else np.zeros(len(times), dtype=bool)
    prompts = log.counts("prompt_tokens")
    return Arrivals(
        str(log.path),
        times[order],
        tuple(tasks[row] for row in order) if tasks else None,
        None if prompts is None else in_order(prompts),
        in_order(np.maximum(outputs - thoughts, 0)),
        in_order(np.where(is_unnamed, _thought_and_rest(outputs, thoughts, budgets), np.nan)),
    )


def _optional(log: Log, name: str) -> Array:
    """A trace can do without these counts, so a column that cannot be read is as good as none."""
    with suppress(TokenBudgetError):
        if (counts := log.counts(name)) is not None:
            return counts
    return np.full(len(log.grid.lines), np.nan)


def _thought_and_rest(outputs: Array, thoughts: Array, budgets: Array) -> Array:
    """A thought that its budget cut is infinite, since it would take any budget. One with no budget is not ours."""
    thoughts = np.where(np.isnan(budgets), 0, np.where(np.isnan(thoughts), np.minimum(outputs, budgets), thoughts))
    return np.array([np.where(thoughts >= budgets - 1, np.inf, thoughts) + 0 * outputs, outputs - thoughts])
