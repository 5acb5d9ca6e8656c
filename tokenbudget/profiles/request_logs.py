"""Reads a server's log: a table with a row for each request, or the output of `vllm bench serve`."""

import re
from os import PathLike
from pathlib import Path

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation
from tokenbudget.measurements.arrivals import LARGEST_BYTES
from tokenbudget.measurements.grid import BLANK, Grid, column_key, read_grids
from tokenbudget.measurements.times import read_times, time_column
from tokenbudget.profiles.bench_results import read_bench_results
from tokenbudget.profiles.served import RANGES, Array, Requests

_COUNT = "_?(tokens|toks|len|length)"
_HEADINGS = {
    "prompt_tokens": re.compile(f"(num_|n_)?(prompt|input|context|prefill){_COUNT}"),
    "output_tokens": re.compile(f"(num_|n_)?(output|completion|generated|generation|decode){_COUNT}"),
    "latency_s": re.compile(
        "((e2e_|request_|total_)?(latency|duration)|e2el?|elapsed|response_time)(_(s|sec|seconds|ms))?"
    ),
}
_FAILED = re.compile(r"(?i)[45]\d\d|error|errored|fail(ed|ure)?|abort(ed)?|cancell?ed|time_?out")


def read_requests(path: str | PathLike[str]) -> tuple[Requests, list[str]]:
    """The requests that were answered, and warnings about the rest."""
    path = Path(path).expanduser()
    columns = read_bench_results(path)
    arrivals, prompts, outputs, seconds = _read_table(path) if columns is None else columns
    answered = (outputs != 0) & ~np.isnan(prompts + outputs + seconds)
    if not answered.any():
        raise TokenBudgetError(f"{path} holds no request that was answered.")
    try:
        requests = Requests(arrivals[answered], prompts[answered], outputs[answered], seconds[answered])
    except TokenBudgetError as error:
        raise TokenBudgetError(f"{path}: {error}") from None
    left_out = (
        f"{path}: {np.sum(~answered):,} of {len(answered):,} requests failed or lack a number, and are left out. "
        "Any work that they caused is charged to the others."
    )
    return requests, [left_out] * (not answered.all())


def _read_table(path: Path) -> Array:
    grids = read_grids(path, [lambda headings: len(_columns(headings)) > 1], LARGEST_BYTES)
    columns = _columns(grids[0].headings) if len(grids) == 1 else {}
    if missing := [name for name in RANGES if name not in columns]:
        raise TokenBudgetError(
            f"{path} {f'has no column {missing[0]}' if columns else 'does not hold one table of requests'}. A log has "
            f"the columns {','.join(RANGES)}, or is the output of `vllm bench serve --save-result --save-detailed`."
        )
    grid = grids[0]
    labels = {column_key(heading): index for index, heading in enumerate(grid.headings)}
    for name in sorted(labels.keys() & {"model", "server", "replica"}):
        if len(kinds := sorted(set(grid.column(labels[name])) - {""})) > 1:
            raise TokenBudgetError(
                f"{path} has more than one {name}: {kinds[0]} and {kinds[1]}. A profile describes one server."
            )
    times = read_times(grid, columns.pop("arrival_s"))
    cells = {cell for index in columns.values() for cell in grid.column(index)}
    notation = Notation.of(cells, (), grid.decimal_mark)
    table = np.array([times, *(_numbers(grid, index, name, notation) for name, index in columns.items())])
    for name in labels.keys() & {"status", "status_code", "finish_reason"}:
        table[2, [bool(_FAILED.fullmatch(cell)) for cell in grid.column(labels[name])]] = 0
    return table


def _columns(headings: list[str]) -> dict[str, int]:
    keys = [column_key(heading) for heading in headings]
    found = {"arrival_s": time_column(headings)}
    for name, pattern in _HEADINGS.items():
        others = (index for index, key in enumerate(keys) if pattern.fullmatch(key))
        found[name] = keys.index(name) if name in keys else next(others, None)
    return {name: index for name, index in found.items() if index is not None}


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
