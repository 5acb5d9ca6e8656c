"""One file of a log. Each has its own headings, units and way of writing times."""

import re
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.logs.bench_results import is_bench_result, read_bench_results
from tokenbudget.logs.columns import NumberColumns, number_columns, text_column
from tokenbudget.logs.files import log_bytes
from tokenbudget.logs.formats import log_rows, with_known_units
from tokenbudget.logs.selection import STATUS_HEADINGS, refuse_totals
from tokenbudget.logs.times import Stamps, end_column, names_an_arrival, read_spans, read_stamps, time_column
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, column_key
from tokenbudget.rows.reading import grids_in

_FAILED = re.compile(r"(?i)[45]\d\d([.,]0+)?|error|errored|fail(ed|ure)?|abort(ed)?|cancell?ed|time_?out")
_OF_LITELLM = {"starttime", "completionstarttime", "completion_start_time"}


def read_log_table(path: Path, warnings: list[str], totals: list[int]) -> Grid:
    if is_bench_result(path):
        return read_bench_results(path, warnings)
    tests = (_has_a_time_and_more, _has_a_time, _is_a_lone_time)
    grids = grids_in(log_bytes(path, warnings), path, tests, partial(log_rows, warnings=warnings, totals=totals))
    grids = [grid for grid in grids if _has_a_time(grid.headings) or (grid.lines and grid.lines[0][0] == 2)]
    if not grids and _is_empty(path):
        return Grid(str(path), ["time"], [])
    if not grids:
        raise TokenBudgetError(
            f"{path} has no time column, so it does not hold one table of requests. Name the column "
            "timestamp, time or arrival_s, and give dates or seconds."
        )
    if len(grids) > 1:
        raise TokenBudgetError(f"{path} holds {len(grids)} tables with times. Save the one that is meant alone.")
    if _has_a_time((grid := grids[0]).headings):
        return with_known_units(grid)
    return replace(grid, headings=["time"], lines=[(1, grid.headings), *grid.lines])


class LogFile:
    def __init__(self, grid: Grid, warnings: list[str]) -> None:
        self.grid, self._warnings = grid, warnings
        self._start, self._end = time_column(grid.headings), end_column(grid.headings)
        self._numbers = NumberColumns(grid, warnings)
        self.counts = self._numbers.counts

    @cached_property
    def latency_s(self) -> Array | None:
        has_spans, is_to_first_token = None not in (self._start, self._end), self._times_streams_to_first_token()
        seconds = None if has_spans and is_to_first_token else self._numbers.latencies()
        if (seconds is None or np.isnan(seconds).all()) and self._start is not None and self._end is not None:
            return read_spans(self.grid, self._start, self._end, self._warnings)
        if is_to_first_token and "true" in map(str.lower, text_column(self.grid, "stream") or ()):
            raise TokenBudgetError(
                f"{self.grid.place} has streams, whose response_time in LiteLLM is only the time to the first token. "
                "Export startTime and endTime too."
            )
        return seconds

    def _times_streams_to_first_token(self) -> bool:
        """LiteLLM's response_time does."""
        keys, index = list(map(column_key, self.grid.headings)), number_columns(self.grid.headings).get("latency_s")
        return index is not None and keys[index] == "response_time" and not _OF_LITELLM.isdisjoint(keys)

    @cached_property
    def arrivals(self) -> Stamps:
        index = next(each for each in (self._start, self._end) if each is not None)
        stamps = read_stamps(self.grid, index, self._warnings)
        refuse_totals(self.grid, stamps.seconds, index)
        if self._start is not None:
            return stamps
        if self.latency_s is None:
            raise TokenBudgetError(
                f"{self.grid.place} says when requests ended, but not when they came or how long they took."
            )
        return stamps._replace(seconds=stamps.seconds - np.nan_to_num(self.latency_s))

    @property
    def bare_stamp(self) -> str | None:
        if self._start is None or self._end is not None or names_an_arrival(self.grid.headings[self._start]):
            return None
        return self.grid.headings[self._start]

    @property
    def failed(self) -> NDArray[np.bool_]:
        failed = np.zeros(len(self.grid.lines), dtype=bool)
        for cells in filter(None, (text_column(self.grid, name) for name in (*STATUS_HEADINGS, "finish_reason"))):
            failures = set(filter(_FAILED.fullmatch, set(cells)))
            failed |= np.array([cell in failures for cell in cells])
        return failed

    @property
    def task_cells(self) -> list[str]:
        cells = text_column(self.grid, "task", "x_task", "task_name", "task_type", "dataset", "benchmark")
        return cells or [""] * len(self.grid.lines)


def _is_empty(path: Path) -> bool:
    """As a file is just after a rotation, or the page after LiteLLM's last."""
    return bool(re.fullmatch(rb'\s*(\[\s*\]|\{\s*"data"\s*:\s*\[\s*\][^{}]*\})?\s*', log_bytes(path, [])))


def _has_a_time(headings: list[str]) -> bool:
    return time_column(headings) is not None or end_column(headings) is not None


def _has_a_time_and_more(headings: list[str]) -> bool:
    return _has_a_time(headings) and bool(number_columns(headings))


def _is_a_lone_time(cells: list[str]) -> bool:
    """The first line of a bare list of times."""
    return len(cells) == 1 and bool(re.fullmatch(r"[\d.]+|\d[^,;:]*:[^,;]+", cells[0]))
