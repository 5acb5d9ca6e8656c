"""The requests in what `vllm bench serve --save-result --save-detailed` wrote."""

import gzip
import heapq
import math
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import parse_json
from tokenbudget.basics.text import decode
from tokenbudget.logs.files import GZIP_MARK, log_bytes
from tokenbudget.logs.formats import LARGEST_DOCUMENT
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, grid_of
from tokenbudget.rows.records import MOST_ROW_VALUES

_FIELDS = ("arrival_s", "prompt_tokens", "output_tokens", "latency_s")


def is_bench_result(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        is_packed = file.read(2) == GZIP_MARK
    try:
        with gzip.open(path) if is_packed else path.open("rb") as content:
            head = content.read(2**16)
    except (OSError, EOFError, zlib.error):  # reading it as a table names the cause
        return False
    return bool(re.search(rb'"(total_input_tokens|input_lens)"\s*:', head.replace(b"\0", b"")))


def read_bench_results(path: Path, warnings: list[str] | None = None) -> Grid:
    """A failed request has an output of 0."""
    if len(data := log_bytes(path, [] if warnings is None else warnings)) > LARGEST_DOCUMENT:
        raise TokenBudgetError(
            f"{path} is too large: the limit is {LARGEST_DOCUMENT >> 20} MB from `vllm bench serve`."
        )
    text = decode(data, path).strip()
    try:
        # --append-result writes a run to each line.
        runs = [parse_json(part, MOST_ROW_VALUES) for part in re.split(r"(?<=\})\n+(?=\{)", text)]
        if len(models := sorted({str(run.get("model_id")) for run in runs})) > 1:
            raise TokenBudgetError(f"{path} has more than one model: {models[0]} and {models[1]}.")
        tables, end = [], 0.0
        for run in runs:
            tables.append(table := _requests(run, path))
            table[0] += end
            end = 2 * np.max(table[0] - end + table[3]) + end + 1  # each run found the server idle
        rows = (dict(zip(_FIELDS, row, strict=True)) for row in np.hstack(tables).T.tolist())
        return grid_of(list(enumerate(rows, 1)), path)
    except TokenBudgetError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise TokenBudgetError(f"{path} is a torn or changed result of `vllm bench serve` ({error!s:.100}).") from None


def _requests(run: dict[str, Any], path: Path) -> Array:
    if "input_lens" not in run or "output_lens" not in run:
        raise TokenBudgetError(f"{path} holds no single requests. Run `vllm bench serve` again with --save-detailed.")
    latencies = run.get("latencies") or [
        first + sum(gaps) for first, gaps in zip(run["ttfts"], run["itls"], strict=True)
    ]
    starts = run.get("start_times") or _starts_of_a_flood(run, latencies, path)
    errors = run.get("errors") or [""] * len(latencies)
    table = np.array([starts, run["input_lens"], run["output_lens"], latencies, list(map(bool, errors))], dtype=float)
    if table.ndim != 2 or not (abs(table) < 1e12).all():
        raise ValueError("its lists must hold a number for each request")
    answered = (table[4] == 0) & (table[2] != 0)
    table[0] = np.maximum(table[0] - min(table[0, answered], default=0), 0)
    table[2] *= answered
    return table[:4]


def _starts_of_a_flood(run: dict[str, Any], latencies: list[float], path: Path) -> list[float]:
    """Older versions save no start times. With no limit on the rate, each request began as soon as a place was free."""
    if float(run.get("request_rate", 0)) != math.inf or run.get("ramp_up_strategy"):
        raise TokenBudgetError(
            f"{path} does not say when each request was sent. Run a newer `vllm bench serve`, which saves "
            "start_times, or use --request-rate inf."
        )
    free = [0.0] * min(run.get("max_concurrency") or len(latencies), len(latencies))
    return [heapq.heapreplace(free, free[0] + latency) for latency in latencies]
