"""Reads a server's log: a table with a row for each request, or the output of `vllm bench serve`."""

import re
from os import PathLike
from pathlib import Path

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.measurements.arrivals import LARGEST_BYTES
from tokenbudget.measurements.grid import column_key, read_grids
from tokenbudget.measurements.log_columns import number_columns, read_numbers
from tokenbudget.measurements.times import read_times, time_column
from tokenbudget.profiles.bench_results import read_bench_results
from tokenbudget.profiles.served import RANGES, Array, Requests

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
    table = np.array([times, *read_numbers(grid, columns).values()])
    for name in labels.keys() & {"status", "status_code", "finish_reason"}:
        table[2, [bool(_FAILED.fullmatch(cell)) for cell in grid.column(labels[name])]] = 0
    return table


def _columns(headings: list[str]) -> dict[str, int]:
    time = time_column(headings)
    return ({} if time is None else {"arrival_s": time}) | number_columns(headings)
