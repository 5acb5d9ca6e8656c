"""A table's rows of numbers, however it was saved."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import first_spellings, task_names
from tokenbudget.basics.numerals import Notation, narrow
from tokenbudget.basics.validation import suggest
from tokenbudget.measurements.layouts import (
    SCALED,
    TOKENS,
    NamedCells,
    column_name,
    has_another_header,
    has_our_header,
    measure_of,
    records_of,
    without_error,
)
from tokenbudget.measurements.selection import Selection
from tokenbudget.rows.grid import BLANK
from tokenbudget.rows.reading import grids_of_records, read_grids
from tokenbudget.rows.records import JsonRow

_SHARE, _SECONDS = {"%": 0.01}, {"s": 1.0, "ms": 0.001}
# For each numeric column: the suffixes that it takes, and its range.
_COLUMNS: dict[str, tuple[dict[str, float], float, float]] = {
    "budget": ({}, 0, 1e9),
    "accuracy": (_SHARE, 0, 1),
    "correct": (_SHARE, 0, 1e12),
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
_COLUMNS |= dict.fromkeys(TOKENS, ({"k": 1000}, 0, 1e9))
_NUMERIC = {*_COLUMNS, *SCALED}
_ACCURACIES = {name for name in _NUMERIC if measure_of(name) == "accuracy"}
_VERDICTS = dict.fromkeys(("true", "yes", "y", "t", "correct", "right", "pass", "✓", "✔", "✅", "wahr", "vrai"), 1.0)
_VERDICTS |= dict.fromkeys(("false", "no", "n", "f", "incorrect", "wrong", "✗", "✘", "❌", "falsch", "faux"), 0.0)
FORMS = (
    "task,budget,accuracy,n,latency_s for measurements, task,question,budget,correct for single answers, "
    "task,question,repeat,budget,answer for answers with no verdict, "
    "budget and a column for each task, or task,A,b,D,t0,c for parameters"
)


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


def read_rows(
    path: Path, selection: Selection | None = None, given: list[JsonRow] | None = None
) -> tuple[list[Row], list[str]]:
    """The rows, and warnings about how they were read."""
    selection, warnings = selection or Selection(), list[str]()
    tests = has_our_header, has_another_header
    grids = read_grids(path, tests) if given is None else grids_of_records(given, path, "row", tests, as_written=False)
    if not grids:
        raise TokenBudgetError(f"{path} has no header that tokenbudget knows. The columns are {FORMS}.")
    labels = {*selection.where, *selection.pool}
    if not (records := [record for grid in grids for record in records_of(grid, labels, path.stem, warnings)]):
        raise TokenBudgetError(f"{path} has a header and no rows.")
    budgets = {record.cells.get("budget", "") for record in records}
    # Token counts are optional, so they have a say in the notation only for themselves.
    distinct = {pair for record in records for pair in record.cells.items()}
    numbers, counts = (
        {without_error(cell) for name, cell in distinct if measure_of(name) in names}
        for names in (_COLUMNS.keys() - {*TOKENS, "correct"}, _COLUMNS)
    )
    notation, count_notation = (Notation.of(cells, budgets, grids[0].decimal_mark) for cells in (numbers, counts))
    records = _with_budgets(selection.pick(records, path), path, warnings)
    if any(narrow(record.cells.get("budget", "")).lower().endswith("k") for record in records):
        warnings.append(f"{path}: k is read as {notation.thousand}, like its other budgets.")
    if _holds_bare_percentages(records, notation):
        warnings.append(f"{path}: its accuracies are read as percentages.")
        records = [record.renamed("accuracy", "accuracy_%") for record in records]
    rows = _rows(records, notation)
    _add_token_counts(rows, records, count_notation, warnings)
    return rows, warnings


def labels_in(path: Path, heading: str, where: Mapping[str, str]) -> list[str]:
    """The different values in one column of a table, among the rows that `where` keeps."""
    grids, column = read_grids(path, (has_our_header, has_another_header)), column_name(heading)
    selection = Selection(where=where)
    labels = {column, *selection.where}
    records = selection.pick([record for grid in grids for record in records_of(grid, labels, path.stem, [])], path)
    if not any(column in record.cells for record in records):
        known = dict.fromkeys(name for record in records[:1] for name in record.cells)
        raise TokenBudgetError(f"--by: {path} has no column {heading!r}; {suggest(column, known)}")
    if blank := next((record for record in records if not record.cells.get(column)), None):
        raise TokenBudgetError(f"{blank.where} has no {heading}, so it is of no candidate.")
    return list(dict.fromkeys(first_spellings(record.cells[column] for record in records).values()))


def _with_budgets(records: list[NamedCells], path: Path, warnings: list[str]) -> list[NamedCells]:
    """Leaves out the rows whose budget is a word such as `unlimited`, or -1, or nothing."""
    kept: list[NamedCells] = []
    left_out: dict[str, list[str]] = defaultdict(list)
    for record in records:
        cell = record.cells.get("budget", "")
        if cell.casefold() in BLANK or re.match(r"[^\W\d]|\\infty|[∞♾]|[-−]1(\.0)?$", cell):
            left_out[cell].append(record.where)
        else:
            kept.append(record)
    if not kept and any("a" in record.cells for record in records):
        return [record.renamed("budget", None) for record in records]
    for cell, places in list(left_out.items())[:20]:
        more = f" and {len(places) - 1:,} more" if len(places) > 1 else ""
        subject = f"{cell!r:.40} is" if cell else "there is"
        warnings.append(f"{places[0]}{more}: {subject} no budget in tokens; left out.")
    if len(left_out) > 20 or not kept:
        words = ", ".join(f"{cell!r:.40}" for cell in list(left_out)[:5])
        raise TokenBudgetError(f"{path}: budgets must be numbers of tokens, not {words}.")
    return kept


def _holds_bare_percentages(records: list[NamedCells], notation: Notation) -> bool:
    """True only if no task could be in fractions: 1 or less may stand only at the foot of a curve mostly above 1."""
    curves: dict[str, list[tuple[float, bool]]] = defaultdict(list)
    for record in records:
        cell = narrow(without_error(record.cells.get("accuracy", "")))
        try:
            if cell and "%" not in cell and (value := notation.read(cell)):
                curves[record.cells["task"]].append((_value("budget", record.cells["budget"], notation), value > 1))
        except (ValueError, KeyError):
            continue  # it is blank, or is refused with its line when the rows are read
    above = [[is_above for _, is_above in sorted(curve)] for curve in curves.values()]
    return bool(above) and all(flags == sorted(flags) and 2 * sum(flags) > len(flags) for flags in above)


def _rows(records: list[NamedCells], notation: Notation) -> list[Row]:
    tasks, rows = task_names(record.cells["task"] for record in records), []
    for record in records:
        if not (task := tasks[record.cells["task"]]):
            raise TokenBudgetError(f"{record.where} names no task.")
        row = Row(record.where, task, {}, {})
        for name, cell in record.cells.items():
            if name == "task":
                continue
            if name not in _NUMERIC or (name == "correct" and not _ACCURACIES.isdisjoint(record.cells)):
                row.others[name] = cell
            elif name not in TOKENS and cell.casefold() not in BLANK:
                try:
                    row.values[measure_of(name)] = _value(name, cell, notation)
                except ValueError as error:
                    raise TokenBudgetError(f"{record.where}: {error}") from None
        rows.append(row)
    return rows


def _add_token_counts(rows: list[Row], records: list[NamedCells], notation: Notation, warnings: list[str]) -> None:
    """A plan can do without them, so a column that cannot be read is named and left out."""
    for name in TOKENS:
        counts, unknown = [], []
        for row, record in zip(rows, records, strict=True):
            if (cell := record.cells.get(name, "")) in ("-1", "-1.0"):
                unknown.append(row.where)
            elif cell.casefold() not in BLANK:
                try:
                    counts.append((row, _value(name, cell, notation)))
                except ValueError as error:
                    warnings.append(f"{row.where}: {error} The whole column is left out.")
                    break
        else:
            warnings += [f"{where}: {name} is -1, which counts as not known in any row." for where in unknown[:1]]
            for row, count in counts:
                row.values[name] = count


@lru_cache(maxsize=4096)
def _value(heading: str, cell: str, notation: Notation) -> float:
    """Raises ValueError with a sentence."""
    name, scale = SCALED.get(heading, (heading, 1.0))
    units, low, high = _COLUMNS[name]
    text = narrow(cell).removesuffix("tokens") if name == "budget" else narrow(without_error(cell))
    if name == "correct" and text.casefold() in _VERDICTS:
        return _VERDICTS[text.casefold()]
    has_own_unit = text.endswith(("%", "s"))
    try:
        value = notation.read(text, units, whole=name in ("budget", "n")) * (1.0 if has_own_unit else scale)
    except ValueError as error:
        raise ValueError(f"{heading} is {cell!r:.40}: {error}.") from None
    if not low <= value <= high:
        percent = " If it is a percentage, write the % sign." if high == scale == 1 and 1 < value <= 100 else ""
        bounds = "above 0" if 0 < low < 1 and value <= 0 else f"from {low / scale:g} to {high / scale:g}"
        raise ValueError(f"{heading} is {cell!r:.40}, and must be {bounds}.{percent}")
    return value
