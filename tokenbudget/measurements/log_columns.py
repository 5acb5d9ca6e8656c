"""A request log's token counts and latencies, under the headings that tools give them."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation
from tokenbudget.measurements.grid import BLANK, Grid, column_key

_COUNT = "_?(tokens|toks|len|length)"
_HEADINGS = {
    "prompt_tokens": re.compile(f"(num_|n_)?(prompt|input|context|prefill){_COUNT}"),
    "output_tokens": re.compile(f"(num_|n_)?(output|completion|generated|generation|decode){_COUNT}"),
    "latency_s": re.compile(
        "((e2e_|request_|total_)?(latency|duration)|e2el?|elapsed|response_time)(_(s|sec|seconds|ms))?"
    ),
}


def number_columns(headings: list[str]) -> dict[str, int]:
    keys, found = [column_key(heading) for heading in headings], {}
    for name, pattern in _HEADINGS.items():
        if matches := [index for index, key in enumerate(keys) if pattern.fullmatch(key)]:
            found[name] = keys.index(name) if name in keys else matches[0]
    return found


def read_numbers(grid: Grid, names: Iterable[str]) -> dict[str, NDArray[np.float64]]:
    """Those of `names` that the log has."""
    found = number_columns(grid.headings)
    columns = {name: found[name] for name in names if name in found}
    notation = Notation.of({cell for index in columns.values() for cell in grid.column(index)}, (), grid.decimal_mark)
    return {name: np.array(_numbers(grid, index, name, notation)) for name, index in columns.items()}


def _numbers(grid: Grid, index: int, name: str, notation: Notation) -> list[float]:
    """NaN where a cell is blank, or a latency is 0."""
    scale = 0.001 if column_key(grid.headings[index]).endswith("_ms") else 1.0
    units = {"s": 1 / scale, "ms": 0.001 / scale} if name == "latency_s" else {}
    values: dict[str, float] = {}
    for number, cells in grid.lines:
        if (cell := cells[index]) not in values:
            try:
                values[cell] = np.nan if cell.casefold() in BLANK else scale * notation.read(cell, units, not units)
                if values[cell] < 0:
                    raise ValueError("that is below 0")
            except ValueError as error:
                raise TokenBudgetError(
                    f"{grid.where(number)}: {grid.headings[index]} is {cell!r:.40}: {error}."
                ) from None
    return [values[cell] or (np.nan if units else 0.0) for cell in grid.column(index)]
