"""When requests came, from a log of real traffic."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.measurements.logs import Log
from tokenbudget.queueing.demand import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Arrivals:
    path: str
    times_s: Array  # sorted, from 0
    tasks: tuple[str, ...] | None = None  # in the same order, if the log names them
    prompt_tokens: Array | None = None  # likewise; NaN where a row has none

    @property
    def rate(self) -> float:
        return (len(self.times_s) - 1) / float(self.times_s[-1])

    @property
    def mix(self) -> dict[str, float] | None:
        return None if self.tasks is None else dict(Counter(self.tasks))

    def times_at(self, rate: float) -> Array:
        return self.times_s * (self.rate / rate)

    def kinds(self, names: Sequence[str]) -> NDArray[np.intp] | None:
        """Each request's place among `names`."""
        if self.tasks is None:
            return None
        places = {task: list(names).index(find_task(task, names, self.path)) for task in set(self.tasks)}
        return np.array([places[task] for task in self.tasks])

    def prompts_by_task(self, names: Sequence[str], uses_its_tasks: bool) -> dict[str, Array]:
        """Only for the tasks of which it counts some prompt."""
        if (prompts := self.prompt_tokens) is None:
            return {}
        kinds = self.kinds(names) if uses_its_tasks else None
        rows = {name: ~np.isnan(prompts) & (kinds is None or kinds == index) for index, name in enumerate(names)}
        return {name: prompts[own] for name, own in rows.items() if own.any()}


def read_trace(path: str) -> Arrivals:
    """A report plans many times, so a file is read again only when it has changed."""
    status = Path(path).stat() if Path(path).is_file() else None
    return _read_version(path, status and (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _read_version(path: str, version: object) -> Arrivals:
    return read_arrivals(path)


def read_arrivals(path: str | PathLike[str], where: Mapping[str, str] | None = None) -> Arrivals:
    """Read a log with a time column, and perhaps a task column, in any order of rows."""
    log = Log(path, where)
    times, tasks, prompts = log.arrival_s, log.tasks, log.counts("prompt_tokens")
    if not times.any():
        raise TokenBudgetError(f"{log.path} needs arrivals at two different times at least, to give a rate.")
    if len(np.unique(times)) < len(times) / 2 and not (times % 60).any():
        logger.warning("%s gives whole minutes only, so each minute's requests are taken to come at once.", log.path)
    if tasks and not all(tasks):
        raise TokenBudgetError(
            f"{log.grid.where(log.grid.lines[tasks.index('')][0])} names no task, and other rows do."
        )
    for warning in log.warnings:
        logger.warning("%s", warning)
    order = np.argsort(times, kind="stable")
    return Arrivals(
        str(log.path),
        times[order],
        tuple(tasks[row] for row in order) if tasks else None,
        None if prompts is None or np.isnan(prompts).all() else prompts[order],
    )
