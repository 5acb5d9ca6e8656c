"""The one reader of request logs and traces: a row for each request, with whatever is known of it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key, task_name
from tokenbudget.basics.records import JsonRow
from tokenbudget.measurements.bench_results import read_bench_results
from tokenbudget.measurements.grid import Grid, column_key, read_grids
from tokenbudget.measurements.log_columns import number_columns, read_counts, read_latencies, text_column
from tokenbudget.measurements.log_formats import log_rows, with_known_units
from tokenbudget.measurements.log_rows import STATUS_HEADINGS, refuse_totals, rows_of_work, rows_where
from tokenbudget.measurements.times import end_column, names_an_arrival, read_spans, read_times, time_column
from tokenbudget.queueing.demand import Array

LARGEST_BYTES = 64 * 2**20
_FAILED = re.compile(r"(?i)[45]\d\d|error|errored|fail(ed|ure)?|abort(ed)?|cancell?ed|time_?out")


class Log:
    """In the file's order. A column is read only when it is asked for, so a flaw in another does no harm."""

    def __init__(self, path: str | PathLike[str], where: Mapping[str, str] | None = None) -> None:
        self.path, self.warnings = Path(path).expanduser(), list[str]()
        grid = read_bench_results(self.path) or self._read_table()
        self.grid = rows_of_work(rows_where(grid, where or {}), self.warnings)

    def _read_table(self) -> Grid:
        is_json = False

        def read_json(text: str, path: Path) -> list[JsonRow]:
            nonlocal is_json
            is_json = True
            return log_rows(text, path, self.warnings)

        tests = (_has_a_time_and_more, _has_a_time, _is_a_lone_time)
        grids = read_grids(self.path, tests, LARGEST_BYTES, read_json)
        grids = [grid for grid in grids if _has_a_time(grid.headings) or (grid.lines and grid.lines[0][0] == 2)]
        if len(grids) != 1:
            raise TokenBudgetError(
                f"{self.path} holds {len(grids)} tables with times. Save the one that is meant by itself."
                if grids
                else f"{self.path} has no time column, so it does not hold one table of requests. Name the column "
                "timestamp, time or arrival_s, and give dates or seconds."
            )
        if _has_a_time((grid := grids[0]).headings):
            return with_known_units(grid, is_json)
        return replace(grid, headings=["time"], lines=[(1, grid.headings), *grid.lines])

    def has(self, column: str) -> bool:
        return text_column(self.grid, column_key(column)) is not None

    def counts(self, name: str) -> Array | None:
        """Of prompt_tokens, output_tokens, thinking_tokens or budget. NaN where a row has none."""
        return read_counts(self.grid, name)

    @cached_property
    def latency_s(self) -> Array | None:
        seconds = read_latencies(self.grid, self.counts("output_tokens"), self.warnings)
        start, end = time_column(self.grid.headings), end_column(self.grid.headings)
        return (
            read_spans(self.grid, start, end) if seconds is None and start is not None and end is not None else seconds
        )

    @cached_property
    def arrival_s(self) -> Array:
        """From the first."""
        start, end = time_column(self.grid.headings), end_column(self.grid.headings)
        stamps = read_times(self.grid, index := next(each for each in (start, end) if each is not None), self.warnings)
        refuse_totals(self.grid, stamps, index)
        if start is None:
            if self.latency_s is None:
                raise TokenBudgetError(
                    f"{self.path} says when requests ended, but not when they came or how long they took."
                )
            stamps = stamps - np.nan_to_num(self.latency_s)
        return stamps - stamps.min()

    @property
    def bare_stamp(self) -> str | None:
        """The time column's heading, if it leaves open whether that is when a request came or when it ended."""
        start, headings = time_column(self.grid.headings), self.grid.headings
        is_plain = start is None or names_an_arrival(headings[start]) or end_column(headings) is not None
        return None if start is None or is_plain else headings[start]

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        columns = filter(None, (text_column(self.grid, name) for name in (*STATUS_HEADINGS, "finish_reason")))
        flags = [[bool(_FAILED.fullmatch(cell)) for cell in cells] for cells in columns]
        return np.array([[False] * len(self.grid.lines), *flags]).any(axis=0).reshape(-1)

    @cached_property
    def tasks(self) -> list[str] | None:
        """Each in one spelling, and empty where a row names none. None if no row names one."""
        cells = text_column(self.grid, "task", "x_task", "task_name", "task_type", "dataset", "benchmark") or []
        spellings: dict[str, str] = {}
        names = {
            cell: spellings.setdefault(name_key(task_name(cell)), task_name(cell)) for cell in dict.fromkeys(cells)
        }
        return [names[cell] for cell in cells] if any(names.values()) else None


def _has_a_time(headings: list[str]) -> bool:
    return time_column(headings) is not None or end_column(headings) is not None


def _has_a_time_and_more(headings: list[str]) -> bool:
    return _has_a_time(headings) and bool(number_columns(headings))


def _is_a_lone_time(cells: list[str]) -> bool:
    """The first line of a bare list of times."""
    return len(cells) == 1 and bool(re.fullmatch(r"[\d.]+|\d[^,;:]*:[^,;]+", cells[0]))
