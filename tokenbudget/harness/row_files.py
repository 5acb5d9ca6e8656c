"""Rows of questions in a CSV or JSON Lines file. A CSV cell is text as written, so None and NA are words."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.records import delimited_rows, json_rows
from tokenbudget.basics.text import read_text

QuestionRow = dict[str, Any]
SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson")
LARGEST_QUESTIONS_BYTES = 64 * 2**20
MOST_QUESTION_LINES = 1_000_000
MOST_ROWS = 100_000
MOST_FIELDS = 200
DEEPEST_CELL = 20
_NO_DELIMITER = "\0"  # in a file of one column, a comma belongs to the question
_HEADER_WITHIN = 10  # lines, since a title may stand above it


def read_row_file(path: Path, columns: Sequence[str], optional: Sequence[str] = ()) -> dict[str, QuestionRow]:
    """Each row under its place in the file, such as "line 3". The named columns are found in any case."""
    text = read_text(path, LARGEST_QUESTIONS_BYTES)
    if text.count("\n") > MOST_QUESTION_LINES:
        raise TokenBudgetError(f"{path} has more than {MOST_QUESTION_LINES:,} lines, which is the limit.")
    proper = {column.casefold(): column for column in (*columns, *optional)}
    records = _csv_records(text, path, columns) if path.suffix.lower().endswith("sv") else _json_records(text, path)
    rows: dict[str, QuestionRow] = {}
    for number, cells in records:
        if len(rows) == MOST_ROWS or len(cells) > MOST_FIELDS:
            raise TokenBudgetError(f"{path}, line {number}: the limit is {MOST_ROWS:,} rows of {MOST_FIELDS} columns.")
        named = [(proper.get(name.strip().casefold(), name.strip()), cell) for name, cell in cells if name.strip()]
        if twice := [column for column in proper.values() if sum(name == column for name, _ in named) > 1]:
            raise TokenBudgetError(f"{path} has two columns named {twice[0]}. Remove or rename one.")
        rows[f"line {number}"] = dict(named)
    return rows


def check_rows(
    rows: dict[str, QuestionRow], columns: Sequence[str], where: str, may_be_blank: Sequence[str] = ()
) -> None:
    if not rows:
        raise TokenBudgetError(f"{where} has no rows.")
    for place, row in rows.items():
        blank = [column for column in columns if not str(row.get(column)).strip() and column not in may_be_blank]
        if missing := [column for column in columns if row.get(column) is None or column in blank]:
            raise TokenBudgetError(f"{where}, {place}: no {', '.join(missing)}. It needs {', '.join(columns)}.")


def _csv_records(text: str, path: Path, columns: Sequence[str]) -> Iterator[tuple[int, list[tuple[str, Any]]]]:
    above, delimiter = _header_place(text, path, columns)
    lines = delimited_rows(text, delimiter, path, strict=True, skip=above)
    _, header = next(lines)
    width = max(index for index, name in enumerate(header, 1) if name.strip())
    for number, cells in lines:
        if "".join(cells[width:]).strip():
            raise TokenBudgetError(
                f"{path}, line {number}: not valid CSV (there are more cells than columns; put quotes around one that "
                f"holds {delimiter!r})."
            )
        if cells != header:
            yield number, list(zip(header[:width], cells, strict=False))


def _header_place(text: str, path: Path, columns: Sequence[str]) -> tuple[int, str]:
    """How many lines stand above the header, and its delimiter."""
    lines = [line[:20_000] for line in text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]]
    for above, line in enumerate(lines):
        for delimiter in ",;\t|":
            _, names = next(delimited_rows(line, delimiter, path), (0, []))
            if {column.casefold() for column in columns} <= {name.strip().casefold() for name in names}:
                return above, delimiter if len(names) > 1 else _NO_DELIMITER
    raise TokenBudgetError(f"{path} needs a header with {', '.join(columns)}; its first line is {lines[0]!r:.100}.")


def _json_records(text: str, path: Path) -> Iterator[tuple[int, list[tuple[str, Any]]]]:
    for number, row in json_rows(text, path, DEEPEST_CELL, may_be_a_list=False):
        if re.search("[\ud800-\udfff]", json.dumps(row, ensure_ascii=False)):
            raise TokenBudgetError(f"{path}, line {number}: not valid JSON (half of a surrogate pair is no text).")
        blanks = {name: None for name, cell in row.items() if isinstance(cell, float) and math.isnan(cell)}
        yield number, list((row | blanks).items())  # pandas writes a blank as NaN
