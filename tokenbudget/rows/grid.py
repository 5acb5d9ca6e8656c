"""A table, whatever kind of file it came from."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.rows.records import JsonRow
from tokenbudget.rows.workbook import Line, number_text

HEADER_WITHIN = 50
MOST_LINES = 2_000_000
MOST_TABLES = MOST_COLUMNS = 1000
MOST_CELLS = 40_000_000
BLANK = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null", "#n/a"}
RULE = re.compile(r"[-:=+| \t]*")


class PackedLines(Sequence[Line]):
    """Lines in two arrays, which take half the memory of lists."""

    def __init__(self, numbers: Iterable[int], cells: Sequence[list[str]]) -> None:
        self.numbers, self.cells = np.fromiter(numbers, np.int64), np.array(cells, np.dtypes.StringDType())

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, row: int) -> Line:  # type: ignore[override]
        return int(self.numbers[row]), self.cells[row].tolist()


@dataclass(frozen=True)
class Grid:
    place: str
    headings: list[str]
    lines: Sequence[Line]  # those below the header that hold something, each with a cell for every heading
    decimal_mark: str | None = None  # where the file's kind implies one
    laid_out: bool = False  # for the eye, so a label may stand for the empty cells below it
    is_json: bool = False
    part: tuple[str, str] | None = None  # among several in a file: ("sheet", its name) or ("section", its heading)
    unit: str = "line"  # what its rows are numbered by
    records: Sequence[JsonRow] = ()  # in place of `lines`, for JSON or Parquet that is read as written

    def where(self, number: int) -> str:
        return f"{self.place}, {self.unit} {number}"

    @property
    def numbers(self) -> list[int]:
        if isinstance(self.lines, PackedLines):
            return list(self.lines.numbers.tolist())
        return [number for number, _ in self.lines]

    def column(self, index: int) -> list[str]:
        if isinstance(self.lines, PackedLines):
            return list(self.lines.cells[:, index].tolist())
        return [cells[index] for _, cells in self.lines]

    def packed(self) -> "Grid":
        """For a large table that is kept, and read by its columns."""
        return replace(self, lines=PackedLines(self.numbers, [cells for _, cells in self.lines]))


def column_key(heading: str) -> str:
    """`Latency (s)` as latency_s."""
    return re.sub(r"[\s_()\[\]↑↓-]+", "_", name_key(heading)).strip("_#")


def with_usage(row: dict[str, Any]) -> dict[str, Any]:
    """An OpenAI response keeps its token counts under `usage`."""
    return row["usage"] | row if isinstance(row.get("usage"), dict) else row


def check_size(place: str, columns: int, rows: int) -> None:
    if columns > MOST_COLUMNS or rows > MOST_LINES or columns * rows > MOST_CELLS:
        raise TokenBudgetError(
            f"{place} is too large: the limit is {MOST_COLUMNS:,} columns, {MOST_LINES:,} rows "
            f"and {MOST_CELLS:,} cells."
        )


def grid_of(records: Iterable[JsonRow], path: Path) -> Grid:
    """Values that are lists or objects are passed over. No record is kept, so they may come one at a time."""
    keys: dict[str, None] = {}
    lines: list[Line] = []
    text_of = lru_cache(maxsize=2**16, typed=True)(_json_text)  # so that a value that repeats is in memory once
    uncached: dict[type, Callable[[Any], str]] = {float: number_text, list: _json_text, dict: _json_text}
    for number, record in records:
        if not record.keys() <= keys.keys():
            keys |= dict.fromkeys(record)
        check_size(str(path), len(keys), len(lines) + 1)
        lines.append((number, [uncached.get(type(value), text_of)(value) for value in map(record.get, keys)]))
    for _, cells in lines:
        cells += [""] * (len(keys) - len(cells))
    return Grid(str(path), list(map(_json_text, keys)), lines, ".", is_json=True)


def _json_text(value: Any) -> str:
    if value is None or isinstance(value, dict | list):
        return ""
    return str(value).strip().encode(errors="replace").decode()
