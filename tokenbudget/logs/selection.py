"""Which rows of a log are requests that the model worked on."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, compress

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.logs.columns import number_columns, text_column
from tokenbudget.measurements.selection import matching_cells
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, column_key

STATUS_HEADINGS = ("status", "status_code", "response_code", "http_status")
_OTHER_ROUTE = (
    r"(get|head|options) .*|(post )?\S*/(health\w*|metrics|ping|ready\w*|readiness|live[sz]?|liveness|liveliness|models"
    r"|version|load|(de)?tokenize|count_tokens|embeddings)/?([? ].*)?"
)
# What to call the rows that are left out, the headings that tell, and what their cells then say.
_NOT_WORK = [
    ("health checks and the like", ("method", "http_method", "request_method", "verb"), "get|head|options"),
    ("health checks and the like", ("path", "url", "uri", "route", "endpoint", "request_uri", "request"), _OTHER_ROUTE),
    ("cache hits", ("cache_hit", "cached", "from_cache"), "true|yes|hit"),
    ("redirected or refused requests", STATUS_HEADINGS, "(30[1278]|40[0-5]|413|415|422)([.,]0+)?"),
]
_SURELY_A_TOTAL = re.compile(
    r"(num_|n_|total_)?(requests|reqs|calls|hits)(_?(total|count|/.*|per_.*))?|(request_)?count|[rq]p[sm]"
)
_OF_ONE_REQUEST = re.compile(
    r"(.*_)?(id|user|session|status|code|port|priority|index|size|bytes|task|budget)|.*tokens?.*"
)


def rows_where(grids: list[Grid], where: Mapping[str, str], place: object, warnings: list[str]) -> list[Grid]:
    """The files of one log. If none of them has a column, they are not narrowed by it."""
    for column, wanted in where.items():
        columns = [text_column(grid, column_key(column)) for grid in grids]
        if all(cells is None for cells in columns):
            continue
        matching = matching_cells(column_key(column), chain.from_iterable(filter(None, columns)), wanted, place)
        for grid, cells in zip(grids, columns, strict=True):
            if cells is None and grid.lines:
                warnings.append(f"{grid.place} has no column {column!r}, so --where keeps none of its rows.")
        grids = [
            replace(grid, lines=list(compress(grid.lines, (cell in matching for cell in cells or ()))))
            for grid, cells in zip(grids, columns, strict=True)
        ]
    return grids


def rows_of_work(grids: list[Grid], place: object, warnings: list[str]) -> list[Grid]:
    left_out: Counter[str] = Counter()
    grids = [_of_work(grid, left_out) for grid in grids]
    said = ", ".join(f"{what} ({count:,})" for what, count in left_out.items())
    if left_out and not any(grid.lines for grid in grids):
        raise TokenBudgetError(f"{place} holds no request that the model worked on, only {said}.")
    if left_out:
        warnings.append(f"{place}: rows that the model did not work on are left out: {said}.")
    return grids


def _of_work(grid: Grid, left_out: Counter[str]) -> Grid:
    for what, headings, pattern in _NOT_WORK:
        cells = text_column(grid, *headings) or []
        if others := {cell for cell in set(cells) if len(cell) < 300 and re.fullmatch(pattern, cell.lower())}:
            kept = [line for line, cell in zip(grid.lines, cells, strict=True) if cell not in others]
            left_out[what] += len(grid.lines) - len(kept)
            grid = replace(grid, lines=kept)
    return grid


def refuse_totals(grid: Grid, times_s: Array, time_index: int) -> None:
    """A dashboard's export has a column that counts requests, or else evenly spaced times beside some measure."""
    gaps = np.diff(np.unique(times_s.round(3)))
    is_even = len(gaps) >= 4 and np.median(gaps) >= 1 and np.mean(abs(gaps - np.median(gaps)) < 0.01) > 0.9
    known = number_columns(grid.headings)
    for index, heading in enumerate(grid.headings):
        key = column_key(heading)
        is_surely = _SURELY_A_TOTAL.fullmatch(key) or re.search(r"(rate|increase)\(", heading)
        may_be = is_even and "prompt_tokens" not in known and not _OF_ONE_REQUEST.fullmatch(key)
        if index == time_index or index in known.values() or not (is_surely or may_be):
            continue
        cells = pd.Series(grid.column(index)).str.replace(r"(?<=\d) ?(req|ops|rps|c/).*|,", "", regex=True)
        values = pd.to_numeric(cells[cells != ""], errors="coerce")
        is_row_number = len(values) > 2 and (values.diff()[1:] == 1).all()
        if len(values) and values.notna().mean() > 0.8 and (values != 1).any() and not is_row_number:
            raise TokenBudgetError(
                f"{grid.place} seems to be a dashboard's export, with {heading[:60]!r} for each interval. A trace "
                "needs a row for each request, as TOKENBUDGET_LOG writes. Or give the mean rate with --arrival-rate. "
                "If each row is one request, remove that column."
            )
