"""What the tools that write request logs do differently, mapped onto plain rows and headings."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import LOG_FORMAT, check_format, parse_json
from tokenbudget.rows.grid import BLANK, Grid, with_usage
from tokenbudget.rows.records import MOST_ROW_VALUES, JsonRow, json_rows


def log_rows(text: str, path: Path, warnings: list[str]) -> list[JsonRow]:
    if re.match(r'\{"arrival_s": .*, "format": \d+\}', text):
        return _of_the_middleware(text, path, warnings)
    report = None
    with suppress(ValueError):  # then it is JSON Lines, or is refused with its line
        report = parse_json(text, MOST_ROW_VALUES) if '"benchmarks"' in text else None
    if isinstance(report, dict) and "benchmarks" in report:
        return list(enumerate(_of_guidellm(report, path), 1))
    return [(number, _flat(row)) for number, row in json_rows(text, path)]


def _of_the_middleware(text: str, path: Path, warnings: list[str]) -> list[JsonRow]:
    """A full disk, or reading while the server writes, leaves a line cut short."""
    lines = text.split("\n")
    torn = {index for index, line in enumerate(lines) if line and (line[-1] != "}" or '{"arrival_s":' in line[1:])}
    if torn:
        warnings.append(f"{path}: {len(torn):,} lines are cut short, and are left out.")
    rows = list(json_rows("\n".join("" if index in torn else line for index, line in enumerate(lines)), path))
    for _, row in rows:
        check_format({"format": LOG_FORMAT} | row, path, LOG_FORMAT)
    return rows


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
