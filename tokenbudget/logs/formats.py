"""What the tools that write request logs do differently, mapped onto plain rows and headings."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import LOG_FORMAT, check_format, parse_json
from tokenbudget.basics.text import lines_of
from tokenbudget.logs.times import time_column
from tokenbudget.rows.grid import BLANK, Grid, with_usage
from tokenbudget.rows.records import MOST_ROW_VALUES, JsonRow, is_a_json_list, json_lines, json_rows

LARGEST_DOCUMENT = 256 * 2**20  # JSON that is not in lines is parsed at once, into several times its size
_MIDDLEWARES_LINE = re.compile(r'(?m)^\{"arrival_s": .*, "format": \d+\}')


def log_rows(text: str, path: Path, warnings: list[str], totals: list[int] | None = None) -> Iterator[JsonRow]:
    """`totals` gains the number of requests in all pages, from each page of LiteLLM's that says it."""
    head, totals = text[:10_000], [] if totals is None else totals
    if _MIDDLEWARES_LINE.search(head) and not is_a_json_list(text):
        return _of_the_middleware(text, path, warnings)
    if len(text) > LARGEST_DOCUMENT and not re.match(r"\s*\{.*\}\s*\n\s*\{", text):
        raise TokenBudgetError(
            f"{path} is too large: the limit is {LARGEST_DOCUMENT >> 20} MB for one JSON value. Save it as JSON Lines."
        )
    whole = None
    with suppress(ValueError):  # then it is JSON Lines, or is refused with its line
        if '"benchmarks"' in text or ('"data"' in head and not is_a_json_list(text)):
            whole = parse_json(text, MOST_ROW_VALUES)
    if isinstance(whole, dict) and "benchmarks" in whole:
        return enumerate(_of_guidellm(whole, path), 1)
    if isinstance(whole, dict) and _is_a_page(whole):
        return enumerate(_requests_in(whole, totals), 1)
    return ((number, each) for number, row in json_rows(text, path) for each in _requests_in(row, totals))


def _of_the_middleware(text: str, path: Path, warnings: list[str]) -> Iterator[JsonRow]:
    """A full disk, or reading while the server writes, leaves a line cut short."""

    def whole_lines() -> Iterator[str]:
        torn = 0
        for line in map(str.strip, lines_of(text)):
            is_torn = bool(line) and (line[0] + line[-1] != "{}" or '{"arrival_s":' in line[1:])
            torn += is_torn
            yield "" if is_torn else line
        if torn:
            warnings.append(f"{path}: {torn:,} lines are cut short, and are left out.")

    for number, row in json_lines(whole_lines(), path):
        if "format" in row:
            check_format(row, path, LOG_FORMAT)
        yield number, row


def _is_a_page(row: dict[str, Any]) -> bool:
    """LiteLLM's /spend/logs/v2 wraps its rows in `data`."""
    rows = row.get("data")
    return isinstance(rows, list) and all(isinstance(each, dict) for each in rows) and time_column(list(row)) is None


def _requests_in(row: dict[str, Any], totals: list[int]) -> Iterator[dict[str, Any]]:
    if not _is_a_page(row):
        yield _flat(row)
        return
    if isinstance(row.get("total"), int):
        totals.append(row["total"])
    yield from map(_flat, row["data"])


def _of_guidellm(report: dict[str, Any], path: Path) -> Iterator[dict[str, Any]]:
    try:
        for run in report["benchmarks"]:
            total = run.get("request_totals") or (run.get("metrics") or {}).get("request_totals") or {}
            if len(run["requests"]["successful"]) < (total.get("successful") or 0):
                raise TokenBudgetError(f"{path} holds a sample of its requests only. Run GuideLLM without sampling.")
            for kind, status in (("successful", "ok"), ("errored", "error"), ("incomplete", "aborted")):
                rows = (row | {"status": status} for row in run["requests"].get(kind) or ())
                yield from (row for row in rows if row.get("request_start_time") or row.get("start_time"))
    except (LookupError, TypeError, AttributeError) as error:
        raise TokenBudgetError(f"{path} is a GuideLLM report with no single requests ({error!r:.60}).") from None


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """AIPerf nests its fields, and gives each metric as a value and a unit."""
    about, metrics = row.get("metadata"), row.get("metrics")
    if not isinstance(about, dict) or not isinstance(metrics, dict) or "request_start_ns" not in about:
        return with_usage(row)
    values = {
        f"{name}_{each.get('unit')}": each.get("value") for name, each in metrics.items() if isinstance(each, dict)
    }
    return about | values | {"status": "error" if row.get("error") or about.get("was_cancelled") else "ok"}


def with_known_units(grid: Grid) -> Grid:
    """Mooncake's `timestamp` and Envoy's `duration` count milliseconds, and do not say so."""
    names, counts_ms = set(grid.headings), None

    def holds_only(heading: str, pattern: str) -> bool:
        cells = grid.column(grid.headings.index(heading))
        return all(re.fullmatch(pattern, cell) or cell.casefold() in BLANK for cell in cells)

    # Alibaba's traces have Mooncake's fields and a chat_id, and count seconds.
    if {"timestamp", "input_length", "output_length"} <= names and "chat_id" not in names:
        has_hashes = "hash_ids" in names and holds_only("timestamp", r"\d{1,9}(\.\d+)?")
        is_bare = grid.is_json and not any("latency" in name for name in names) and holds_only("timestamp", r"\d{1,9}")
        counts_ms = "timestamp" if has_hashes or is_bare else None
    elif {"start_time", "response_code", "duration"} <= names and holds_only("duration", r"\d+"):
        counts_ms = "duration"
    return replace(grid, headings=[f"{name}_ms" if name == counts_ms else name for name in grid.headings])
