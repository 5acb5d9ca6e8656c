"""A table's rows of numbers, however it was saved."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_name
from tokenbudget.basics.numerals import Notation
from tokenbudget.basics.text import read_text

LARGEST_BYTES = 32 * 2**20
HEADER_WITHIN = 50
_BLANK = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null", "#n/a"}
_ALIASES = {"dataset": "task", "acc": "accuracy", "latency": "latency_s", "trials": "n", "thinking_budget": "budget"}
_ALIASES |= {"share": "weight", "weights": "weight"}
_SCALED = {"accuracy_%": ("accuracy", 0.01), "accuracy_pct": ("accuracy", 0.01), "latency_ms": ("latency_s", 0.001)}
_SHARE, _SECONDS = {"%": 0.01}, {"s": 1.0, "ms": 0.001}
# For each numeric column: the suffixes that it takes, and its range.
_COLUMNS: dict[str, tuple[dict[str, float], float, float]] = {
    "budget": ({}, 0, 1e9),
    "accuracy": (_SHARE, 0, 1),
    "n": ({"k": 1000}, 1, 1e12),
    "latency_s": (_SECONDS, 1e-9, 1e7),
    "a": (_SHARE, 0, 1),
    "b": ({}, 1e-12, 100),
    "d": (_SHARE, 0, 1),
    "t0": (_SECONDS, 0, 1e7),
    "c": (_SECONDS, 0, 1e7),
    "weight": (_SHARE, 0, 1e15),
    "service_variance_s2": ({}, 0, 1e14),
}
FORMS = "task,budget,accuracy,n,latency_s for measurements, or task,A,b,D,t0,c for parameters"


@dataclass(frozen=True)
class Row:
    where: str
    task: str
    values: dict[str, float]
    others: dict[str, str]

    def need(self, *columns: str) -> list[float]:
        if missing := [column for column in columns if column not in self.values]:
            raise TokenBudgetError(f"{self.where}: no value for {', '.join(missing)}. The columns are {FORMS}.")
        return [self.values[column] for column in columns]


def read_rows(path: Path) -> tuple[list[Row], list[str]]:
    """The rows, and warnings about how they were read."""
    try:
        header, delimiter, lines = _split(read_text(path, LARGEST_BYTES), path)
    except csv.Error as error:
        raise TokenBudgetError(f"{path} is not a table ({error}).") from None
    columns = [_SCALED.get(name, (name, 1.0))[0] for name in header]
    if twice := {name for name in columns if columns.count(name) > 1 and name in ("task", *_COLUMNS)}:
        raise TokenBudgetError(f"{path} has two columns for {', '.join(sorted(twice))}.")
    cells = [(name, cell) for _, line in lines for name, cell in zip(columns, line, strict=False) if name in _COLUMNS]
    budgets = [cell for name, cell in cells if name == "budget"]
    notation = Notation.of((cell for _, cell in cells), budgets, "." if delimiter == "," else None)
    rows = list(_rows(path, header, lines, notation))
    if not rows:
        raise TokenBudgetError(f"{path} has a header and no rows.")
    uses_k = any(cell.lower().endswith("k") for cell in budgets)
    return rows, [f"{path}: k is read as {notation.thousand}, like its other budgets."] if uses_k else []


def _column_name(cell: str) -> str:
    name = re.sub(r"[\s_()\[\]-]+", "_", cell.strip().casefold()).strip("_#")
    return _ALIASES.get(name, name).replace("t_0", "t0")


def _split(text: str, path: Path) -> tuple[list[str], str, list[tuple[int, list[str]]]]:
    """The header, the delimiter, and the numbered lines below the header that hold something."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        lines = ((reader.line_num, [cell.strip() for cell in line]) for line in reader if "".join(line).strip())
        for _, line in islice(lines, HEADER_WITHIN):
            header = [_column_name(cell) for cell in line]
            if "task" in header and ("budget" in header or {"a", "b"} <= set(header)):
                rest = [(number, cells) for number, cells in lines if cells != line and not _is_decoration(cells)]
                return header, delimiter, rest
    raise TokenBudgetError(f"{path} has no header that tokenbudget knows. The columns are {FORMS}.")


def _is_decoration(cells: list[str]) -> bool:
    """A Markdown rule, or a comment. A task's name may start with # too, but then numbers follow it."""
    is_comment = cells[0].startswith("#") and not any(re.fullmatch(r"[\d.,]+", cell) for cell in cells[1:])
    return is_comment or bool(re.fullmatch(r"[-: ]+", "".join(cells)))


def _rows(path: Path, header: list[str], lines: list[tuple[int, list[str]]], notation: Notation) -> Iterator[Row]:
    spellings: dict[str, str] = {}
    named = max(index for index, name in enumerate(header) if name) + 1
    for number, cells in lines:
        where = f"{path}, line {number}"
        if any(cells[named:]):
            raise TokenBudgetError(
                f"{where} has more cells than the header. If it has decimal commas, separate with semicolons."
            )
        if len(cells) < named and len(cells) < max(len(line) for _, line in lines[:HEADER_WITHIN]):
            raise TokenBudgetError(f"{where} has {len(cells)} cells under {named} columns. Is the file cut short?")
        by_name = dict(zip(header, cells, strict=False))
        if not (task := task_name(by_name.get("task", ""))):
            raise TokenBudgetError(f"{where} names no task.")
        values = dict(
            _value(name, cell, notation, where)
            for name, cell in by_name.items()
            if (name in _COLUMNS or name in _SCALED) and cell.casefold() not in _BLANK
        )
        others = {name: cell for name, cell in by_name.items() if name not in ("task", "", *_COLUMNS, *_SCALED)}
        yield Row(where, spellings.setdefault(task.casefold(), task), values, others)


def _value(heading: str, cell: str, notation: Notation, where: str) -> tuple[str, float]:
    name, scale = _SCALED.get(heading, (heading, 1.0))
    units, low, high = _COLUMNS[name]
    try:
        value = notation.read(cell, units, whole=name in ("budget", "n")) * (
            1.0 if cell.endswith(("%", "s")) else scale
        )
    except ValueError as error:
        raise TokenBudgetError(f"{where}: {heading} is {cell!r:.40}: {error}.") from None
    if not low <= value <= high:
        percent = " If it is a percentage, write the % sign." if high == 1 and 1 < value <= 100 else ""
        bounds = "above 0" if 0 < low < 1 and value <= 0 else f"from {low:g} to {high:g}"
        raise TokenBudgetError(f"{where}: {heading} is {cell!r:.40}, and must be {bounds}.{percent}")
    return name, value
