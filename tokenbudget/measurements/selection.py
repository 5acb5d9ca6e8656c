"""Which rows of a table are wanted, and what the table leaves unsaid."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key, task_name
from tokenbudget.basics.numerals import is_numeral
from tokenbudget.basics.validation import is_whole_number, suggest
from tokenbudget.measurements.layouts import NamedCells, column_name, column_names


class Selection:
    """What the user says about the tables: `--trials`, `--where`, `--pool` and `--grader`."""

    def __init__(
        self,
        trials: int | None = None,
        where: Mapping[str, str] | None = None,
        pool: Sequence[str] = (),
        grader: str | None = None,
    ) -> None:
        if trials is not None and not (is_whole_number(trials) and 1 <= trials <= 1e12):
            raise TokenBudgetError(f"--trials is {trials!r}, and must be a whole number from 1 to 1e12.")
        self.trials, self.grader = trials, grader
        self.where = {column_name(column): str(value) for column, value in (where or {}).items()}
        self.pool = {column_name(column) for column in ([pool] if isinstance(pool, str) else pool)}
        self._columns: dict[str, None] = {}  # of the tables read so far

    def pick(self, records: list[NamedCells], path: Path) -> list[NamedCells]:
        """A table that lacks a column is not narrowed by it."""
        columns = dict.fromkeys(name for record in records for name in record.cells)
        self._columns |= columns
        for asked, wanted in self.where.items():
            if (column := _among(asked, columns)) is not None:
                matches = matching_cells(column, (record.cells.get(column, "") for record in records), wanted, path)
                records = [record for record in records if record.cells.get(column, "") in matches]
        return records

    def check_columns(self, may_lack: Collection[str] = ()) -> None:
        """Call it after all tables are read. An option that names a column of none of them is a slip."""
        for flag, columns in (("--where", self.where.keys() - set(map(column_name, may_lack))), ("--pool", self.pool)):
            if missing := sorted(column for column in columns if _among(column, self._columns) is None):
                hint = suggest(missing[0], self._columns) if self._columns else "it applies to tables only."
                raise TokenBudgetError(f"{flag}: no table has a column {missing[0]!r}; {hint}")


def _among(asked: str, columns: Mapping[str, None]) -> str | None:
    return next((name for name in (asked, *column_names([asked])) if name in columns), None)


def matching_cells(column: str, cells: Iterable[str], wanted: str, place: object) -> set[str]:
    """The cells that `--where column=wanted` keeps. If there are none, that is a slip."""
    held = list(dict.fromkeys(cells))
    if not (matches := {cell for cell in held if _label(column, cell) == _label(column, wanted)}):
        raise TokenBudgetError(f"--where: {place} has no row with {column}={wanted}; {suggest(wanted, held[:20])}")
    return matches


def _label(column: str, cell: str) -> str | float:
    if is_numeral(cell):
        with suppress(ValueError):
            return float(cell.replace(",", "."))
    return name_key(task_name(cell) if column == "task" else cell.strip())
