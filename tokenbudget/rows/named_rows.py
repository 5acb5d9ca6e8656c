"""Rows of questions or requests, with each cell as it was written. So None and NA are words."""

import ast
import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.text import read_text
from tokenbudget.rows.grid import Grid
from tokenbudget.rows.reading import read_grids
from tokenbudget.rows.records import JsonRow, json_rows

logger = logging.getLogger(__name__)
QuestionRow = dict[str, Any]
SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".xlsx", ".parquet")
LARGEST_QUESTIONS_BYTES = 64 * 2**20
MOST_ROWS, MOST_FIELDS, DEEPEST_CELL = 100_000, 200, 100
MOST_JSON_LINES = 1_000_000
_TOTAL = re.compile(r"(?i)[*_ ]*((grand |sub)?totals?|sum|summe|gesamt|average|mean|count|合计|总计|合計)[*_: ]*")


def read_row_file(path: Path, any_of: Sequence[str], optional: Sequence[str] = ()) -> dict[str, QuestionRow]:
    """Each row under its place in the file, such as "line 3". The named columns are found in any case."""
    proper = {column.casefold(): column for column in (*any_of, *optional)}
    rows: dict[str, QuestionRow] = {}
    for place, cells in _cells(_the_table(path, any_of)):
        if len(rows) == MOST_ROWS or len(cells) > MOST_FIELDS:
            raise TokenBudgetError(f"{path}, {place}: the limit is {MOST_ROWS:,} rows of {MOST_FIELDS} columns.")
        named = [(proper.get(name.strip().casefold(), name.strip()), cell) for name, cell in cells if name.strip()]
        if twice := [column for column in proper.values() if sum(name == column for name, _ in named) > 1]:
            raise TokenBudgetError(f"{path} has two columns named {twice[0]}. Remove or rename one.")
        rows[place] = dict(named)
    rows = {place: row for place, row in rows.items() if not all(map(is_blank, row.values()))}
    for place in [place for place, row in rows.items() if _is_a_total(row, any_of)]:
        logger.warning("%s, %s is a row of totals, and is left out.", path, place)
        del rows[place]
    if not rows:
        raise TokenBudgetError(f"{path} has no rows.")
    return rows


def _the_table(path: Path, any_of: Sequence[str]) -> Grid:
    wanted = {column.casefold() for column in any_of}

    def is_the_header(headings: list[str]) -> bool:
        return any(heading.strip().casefold() in wanted for heading in headings)

    grids = read_grids(path, [is_the_header], LARGEST_QUESTIONS_BYTES, _json_rows, as_written=True, most_rows=MOST_ROWS)
    if len(grids) > 1:
        raise TokenBudgetError(f"{path} holds {len(grids)} tables of questions. Save each in a file of its own.")
    if not grids:
        first = ""
        with suppress(TokenBudgetError):  # a workbook has no lines
            first = f"; its first line is {read_text(path).partition(chr(10))[0]!r:.100}"
        raise TokenBudgetError(f"{path} needs a header with {' or '.join(any_of[:3])}{first}.")
    return grids[0]


def _json_rows(text: str, path: Path) -> list[JsonRow]:
    if text.count("\n") > MOST_JSON_LINES:
        raise TokenBudgetError(f"{path} has more than {MOST_JSON_LINES:,} lines, which is the limit.")
    if len(rows := list(json_rows(text, path, DEEPEST_CELL))) > MOST_ROWS:
        raise TokenBudgetError(f"{path} is too large: the limit is {MOST_ROWS:,} rows.")
    for number, row in rows:
        if re.search("[\ud800-\udfff]", json.dumps(row, ensure_ascii=False)):
            raise TokenBudgetError(f"{path}, line {number}: not valid JSON (half of a surrogate pair is no text).")
    return rows


def _cells(grid: Grid) -> Iterator[tuple[str, list[tuple[str, Any]]]]:
    for number, cells in grid.lines:
        yield f"{grid.unit} {number}", list(zip(grid.headings, cells, strict=False))
    for number, record in grid.records:
        blanks = {name: None for name, cell in record.items() if isinstance(cell, float) and math.isnan(cell)}
        yield f"{grid.unit} {number}", list((record | blanks).items())  # pandas writes a blank as NaN


@contextmanager
def at_place(path: Path, place: str) -> Iterator[None]:
    """An error within it names the row."""
    try:
        yield
    except TokenBudgetError as error:
        raise TokenBudgetError(f"{path}, {place}: {error}") from None


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_a_total(row: QuestionRow, any_of: Sequence[str]) -> bool:
    """It has such a word in place of its question, or beside a question that is blank or a number."""
    labels = [cell for cell in row.values() if isinstance(cell, str) and len(cell) < 20 and _TOTAL.fullmatch(cell)]
    asked = [row[column] for column in any_of if not is_blank(row.get(column))]
    return bool(labels) and all(cell in labels or re.fullmatch(r"[\d.,]+", str(cell)) for cell in asked)


def check_rows(
    rows: dict[str, QuestionRow], columns: Sequence[str], where: str, may_be_blank: Sequence[str] = ()
) -> None:
    if not rows:
        raise TokenBudgetError(f"{where} has no rows.")
    for place, row in rows.items():
        blank = [column for column in columns if is_blank(row.get(column)) and column not in may_be_blank]
        if missing := [column for column in columns if row.get(column) is None or column in blank]:
            raise TokenBudgetError(f"{where}, {place}: no {', '.join(missing)}. It needs {', '.join(columns)}.")


def nested(cell: Any) -> Any:
    """The list or object that a text cell holds, as JSON or pandas writes it. Any other cell is returned as it is."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
                if isinstance(found := parse(cell.strip()), list | dict):
                    return found
    return cell
