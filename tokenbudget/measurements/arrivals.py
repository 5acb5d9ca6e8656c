"""When requests came, from a log of real traffic."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, name_key, task_name
from tokenbudget.measurements.grid import Grid, column_key, read_grids
from tokenbudget.measurements.log_columns import read_numbers
from tokenbudget.measurements.times import read_times, time_column
from tokenbudget.queueing.demand import Array

logger = logging.getLogger(__name__)
LARGEST_BYTES = 64 * 2**20
_TASK_HEADINGS = ("task", "x_task", "task_name", "task_type", "dataset", "benchmark")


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


def read_arrivals(path: str | PathLike[str]) -> Arrivals:
    """Read a table with a time column, and perhaps a task column, in any order of rows."""
    path = Path(path).expanduser()
    grids = read_grids(path, (_names_a_time, _is_a_lone_time), LARGEST_BYTES)
    grids = [grid for grid in grids if _names_a_time(grid.headings) or (grid.lines and grid.lines[0][0] == 2)]
    if len(grids) != 1:
        raise TokenBudgetError(
            f"{path} holds {len(grids)} tables with times. Save the one that is meant by itself."
            if grids
            else f"{path} has no time column. Name it timestamp, time or arrival_s, and give dates or seconds."
        )
    grid = grids[0]
    if (column := time_column(grid.headings)) is None:
        grid, column = replace(grid, headings=["the time"], lines=[(1, grid.headings), *grid.lines]), 0
    times = read_times(grid, column)
    if not times.any():
        raise TokenBudgetError(f"{path} needs arrivals at two different times at least, to give a rate.")
    if len(np.unique(times)) < len(times) / 2 and not (times % 60).any():
        logger.warning("%s gives whole minutes only, so each minute's requests are taken to come at once.", path)
    order = np.argsort(times, kind="stable")
    tasks = _tasks(grid)
    prompts = read_numbers(grid, ["prompt_tokens"]).get("prompt_tokens")
    return Arrivals(
        str(path),
        times[order],
        tuple(tasks[row] for row in order) if tasks else None,
        None if prompts is None or np.isnan(prompts).all() else prompts[order],
    )


def _names_a_time(headings: list[str]) -> bool:
    return time_column(headings) is not None


def _is_a_lone_time(cells: list[str]) -> bool:
    """The first line of a bare list of times."""
    return len(cells) == 1 and bool(re.fullmatch(r"[\d.]+|\d[^,;:]*:[^,;]+", cells[0]))


def _tasks(grid: Grid) -> list[str] | None:
    keys = [column_key(heading) for heading in grid.headings]
    cells = next((grid.column(keys.index(name)) for name in _TASK_HEADINGS if name in keys), [])
    spellings: dict[str, str] = {}
    names = {cell: spellings.setdefault(name_key(task_name(cell)), task_name(cell)) for cell in dict.fromkeys(cells)}
    tasks = [names[cell] for cell in cells]
    if any(tasks) and not all(tasks):
        raise TokenBudgetError(f"{grid.where(grid.lines[tasks.index('')][0])} names no task, and other rows do.")
    return tasks if any(tasks) else None
