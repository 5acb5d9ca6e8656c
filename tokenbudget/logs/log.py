"""The one reader of request logs and traces: a row for each request, with whatever is known of it."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_names
from tokenbudget.logs.columns import text_column
from tokenbudget.logs.files import LARGEST_LOG_BYTES, LogPaths, SeveralFiles, distinct_paths, file_names
from tokenbudget.logs.log_file import LogFile, read_log_table
from tokenbudget.logs.merging import merged_arrivals, merged_grid, without_repeats
from tokenbudget.logs.selection import rows_of_work, rows_where
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, column_key

__all__ = ["LARGEST_LOG_BYTES", "Log", "LogPaths", "file_names"]
MANY_ROWS = 100_000


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows hold no cycles, and the collector would walk them again and again as they pile up."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Log:
    """Its columns are in the files' order. They are shared between callers, so none may change them."""

    @_collector_paused()
    def __init__(self, path: LogPaths, where: Mapping[str, str] | None = None) -> None:
        self.warnings = list[str]()
        paths = distinct_paths(path, self.warnings)
        self.path: Path | SeveralFiles = paths[0] if len(paths) == 1 else SeveralFiles(tuple(paths))  # for messages
        grids = rows_where(self._read_tables(paths), where or {}, self.path, self.warnings)
        grids = [grid.packed() for grid in rows_of_work(grids, self.path, self.warnings) if grid.lines]
        self._files = [LogFile(grid, self.warnings) for grid in grids]
        self.grid = merged_grid(grids, str(self.path))
        self.counts = cache(self._counts)
        if len(self.grid.lines) > MANY_ROWS:
            gc.collect()  # Python keeps some freed rows for reuse, and they would pin the memory of the others

    def _read_tables(self, paths: list[Path]) -> list[Grid]:
        totals: list[int] = []
        grids = [read_log_table(path, self.warnings, totals) for path in paths]
        if not any(grid.lines for grid in grids):
            raise TokenBudgetError(f"{self.path} has no rows, so it holds no request.")
        self.warnings += [f"{grid.place} has no rows." for grid in grids if not grid.lines]
        grids = without_repeats(grids, self.warnings)
        if (rows := sum(len(grid.lines) for grid in grids)) < max(totals, default=0):
            self.warnings.append(
                f"{self.path} holds {rows:,} of the {max(totals):,} requests that its pages count. Save the other "
                "pages too, and give each file."
            )
        return grids

    def has(self, column: str) -> bool:
        return text_column(self.grid, column_key(column)) is not None

    def _counts(self, name: str) -> Array | None:
        """Such as prompt_tokens or budget. NaN where a row has none, and None if no file has the column."""
        return self._joined([file.counts(name) for file in self._files])

    def _joined(self, columns: list[Array | None]) -> Array | None:
        if len(columns) == 1 or all(column is None for column in columns):
            return columns[0]
        sizes = (len(file.grid.lines) for file in self._files)
        return np.concatenate(
            [np.full(size, np.nan) if column is None else column for size, column in zip(sizes, columns, strict=True)]
        )

    @cached_property
    def latency_s(self) -> Array | None:
        return self._joined([file.latency_s for file in self._files])

    @cached_property
    def arrival_s(self) -> Array:
        """When each request came, counted from the first."""
        seconds = merged_arrivals(self._files, self.warnings)
        if not self.bare_stamp and (bare := next((file for file in self._files if file.bare_stamp), None)):
            self.warnings.append(
                f"{bare.grid.place}: {bare.bare_stamp} is read as when each request came. If it is when each ended, "
                "name the column end_time."
            )
        return seconds

    @property
    def bare_stamp(self) -> str | None:
        """The time column's heading, if it leaves open whether that is when a request came or when it ended."""
        return self._files[0].bare_stamp if all(file.bare_stamp for file in self._files) else None

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        return np.concatenate([file.failed for file in self._files])

    @cached_property
    def tasks(self) -> list[str] | None:
        """Each row's task, which is empty where it names none. None if no row names one."""
        cells = [cell for file in self._files for cell in file.task_cells]
        names = task_names(cells)
        return [names[cell] for cell in cells] if any(names.values()) else None
