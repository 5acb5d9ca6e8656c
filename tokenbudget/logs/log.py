"""The one reader of request logs and traces: a row for each request, with whatever is known of it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_names
from tokenbudget.logs.bench_results import is_bench_result, read_bench_results
from tokenbudget.logs.columns import NumberColumns, number_columns, text_column
from tokenbudget.logs.formats import log_rows, with_known_units
from tokenbudget.logs.selection import STATUS_HEADINGS, refuse_totals, rows_of_work, rows_where
from tokenbudget.logs.times import end_column, names_an_arrival, read_spans, read_times, time_column
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, column_key
from tokenbudget.rows.reading import read_grids

LARGEST_LOG_BYTES = 64 * 2**20
_FAILED = re.compile(r"(?i)[45]\d\d|error|errored|fail(ed|ure)?|abort(ed)?|cancell?ed|time_?out")

LogPaths = str | PathLike[str] | Sequence[str | PathLike[str]]  # one file, or several that make one log


def each_path(paths: LogPaths) -> list[Path]:
    return [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | PathLike) else paths)]


def file_names(paths: LogPaths) -> str:
    """The files without their folders, for a message."""
    return ", ".join(path.name for path in each_path(paths))


class Log:
    """Its columns are in the file's order. They are shared between callers, so none may change them."""

    def __init__(self, path: str | PathLike[str], where: Mapping[str, str] | None = None) -> None:
        self.path, self.warnings = Path(path).expanduser(), list[str]()
        grid = read_bench_results(self.path) if is_bench_result(self.path) else self._read_table()
        self.grid = rows_of_work(rows_where(grid, where or {}), self.warnings)
        self._start, self._end = time_column(grid.headings), end_column(grid.headings)
        self._numbers = NumberColumns(self.grid)
        self.counts = self._numbers.counts

    def _read_table(self) -> Grid:
        tests = (_has_a_time_and_more, _has_a_time, _is_a_lone_time)
        grids = read_grids(self.path, tests, LARGEST_LOG_BYTES, partial(log_rows, warnings=self.warnings))
        grids = [grid for grid in grids if _has_a_time(grid.headings) or (grid.lines and grid.lines[0][0] == 2)]
        if not grids:
            raise TokenBudgetError(
                f"{self.path} has no time column, so it does not hold one table of requests. Name the column "
                "timestamp, time or arrival_s, and give dates or seconds."
            )
        if len(grids) > 1:
            raise TokenBudgetError(
                f"{self.path} holds {len(grids)} tables with times. Save the one that is meant alone."
            )
        if _has_a_time((grid := grids[0]).headings):
            return with_known_units(grid)
        return replace(grid, headings=["time"], lines=[(1, grid.headings), *grid.lines])

    def has(self, column: str) -> bool:
        return text_column(self.grid, column_key(column)) is not None

    @cached_property
    def latency_s(self) -> Array | None:
        seconds = self._numbers.latencies(self.warnings)
        if seconds is None and self._start is not None and self._end is not None:
            return read_spans(self.grid, self._start, self._end)
        return seconds

    @cached_property
    def arrival_s(self) -> Array:
        """When each request came, counted from the first."""
        index = next(each for each in (self._start, self._end) if each is not None)
        stamps = read_times(self.grid, index, self.warnings)
        refuse_totals(self.grid, stamps, index)
        if self._start is None:
            if self.latency_s is None:
                raise TokenBudgetError(
                    f"{self.path} says when requests ended, but not when they came or how long they took."
                )
            stamps = stamps - np.nan_to_num(self.latency_s)
        return stamps - stamps.min()

    @property
    def bare_stamp(self) -> str | None:
        """The time column's heading, if it leaves open whether that is when a request came or when it ended."""
        if self._start is None or self._end is not None or names_an_arrival(self.grid.headings[self._start]):
            return None
        return self.grid.headings[self._start]

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        columns = filter(None, (text_column(self.grid, name) for name in (*STATUS_HEADINGS, "finish_reason")))
        flags = [[bool(_FAILED.fullmatch(cell)) for cell in cells] for cells in columns]
        return np.array([[False] * len(self.grid.lines), *flags]).any(axis=0).reshape(-1)

    @cached_property
    def tasks(self) -> list[str] | None:
        """Each row's task, which is empty where it names none. None if no row names one."""
        cells = text_column(self.grid, "task", "x_task", "task_name", "task_type", "dataset", "benchmark") or []
        names = task_names(cells)
        return [names[cell] for cell in cells] if any(names.values()) else None


def _has_a_time(headings: list[str]) -> bool:
    return time_column(headings) is not None or end_column(headings) is not None


def _has_a_time_and_more(headings: list[str]) -> bool:
    return _has_a_time(headings) and bool(number_columns(headings))


def _is_a_lone_time(cells: list[str]) -> bool:
    """The first line of a bare list of times."""
    return len(cells) == 1 and bool(re.fullmatch(r"[\d.]+|\d[^,;:]*:[^,;]+", cells[0]))
