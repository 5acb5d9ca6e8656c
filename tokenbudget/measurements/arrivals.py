"""When requests came, from a log of real traffic."""

import logging
import re
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key, task_name
from tokenbudget.measurements.grid import Grid, column_key, read_grids
from tokenbudget.measurements.times import read_times, time_column

logger = logging.getLogger(__name__)
LARGEST_BYTES = 64 * 2**20
_TASK_HEADINGS = ("task", "x_task", "task_name", "task_type", "dataset", "benchmark")


@dataclass(frozen=True, eq=False)
class Arrivals:
    times_s: NDArray[np.float64]  # sorted, from 0
    tasks: tuple[str, ...] | None = None  # in the same order, if the log names them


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
    return Arrivals(times[order], tuple(tasks[row] for row in order) if tasks else None)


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
