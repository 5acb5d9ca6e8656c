"""Finds the tables in a file: delimited text, Markdown, JSON Lines or a workbook. Every cell stays text."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.basics.records import JsonRow, delimited_rows, json_rows
from tokenbudget.basics.text import decode, read_bytes
from tokenbudget.measurements.workbook import Line, number_text, read_sheets

LARGEST_TABLE_BYTES = 32 * 2**20
HEADER_WITHIN = 50
MOST_LINES = 2_000_000
MOST_TABLES = MOST_COLUMNS = 1000
MOST_CELLS = 20_000_000
BLANK = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null", "#n/a"}
_RULE = re.compile(r"[-:=+| \t]*")
_REMARK = re.compile(r"(?m)^(#|//|```).*")
_EMPHASIS = re.compile(r"(\*{1,3}|_{1,3}|`{1,2}|\$)(.+)\1")
_MARKUP = re.compile(r"\*\*|`|</?(?:b|i|u|em|strong|code)>|\\(?=[_*%#])")

HeaderTest = Callable[[list[str]], bool]  # takes a line's cells


@dataclass(frozen=True)
class Grid:
    place: str
    headings: list[str]
    lines: list[Line]  # those below the header that hold something, each with a cell for every heading
    decimal_mark: str | None = None  # where the file's kind implies one
    laid_out: bool = False  # for the eye, so a label may stand for the empty cells below it
    is_json: bool = False
    part: tuple[str, str] | None = None  # among several in a file: ("sheet", its name) or ("section", its heading)

    def where(self, number: int) -> str:
        return f"{self.place}, line {number}"

    def column(self, index: int) -> list[str]:
        return [cells[index] for _, cells in self.lines]


def column_key(heading: str) -> str:
    """`Latency (s)` as latency_s."""
    return re.sub(r"[\s_()\[\]↑↓-]+", "_", name_key(heading)).strip("_#")


def with_usage(row: dict[str, Any]) -> dict[str, Any]:
    """An OpenAI response keeps its token counts under `usage`."""
    return row["usage"] | row if isinstance(row.get("usage"), dict) else row


def _plain_rows(text: str, path: Path) -> list[JsonRow]:
    return [(number, with_usage(row)) for number, row in json_rows(text, path)]


def read_grids(
    path: Path,
    tests: Sequence[HeaderTest],
    largest_bytes: int = LARGEST_TABLE_BYTES,
    read_json: Callable[[str, Path], list[JsonRow]] = _plain_rows,
) -> list[Grid]:
    """The tables whose header passes a test. The surest test comes first, as a title may pass a loose one."""
    data = read_bytes(path, largest_bytes)
    if data.startswith(b"PK\x03\x04"):
        return _parts(_sheets(data, path), tests)
    text = decode(data, path)
    if text.count("\n") > MOST_LINES:
        raise TokenBudgetError(f"{path} is too large: the limit is {MOST_LINES:,} lines.")
    if re.match(r'\s*(\[\s*)?\{\s*"', _REMARK.sub("", text[:10_000])):
        grid = grid_of(read_json(_REMARK.sub("", text), path), path)
        return [grid] if any(test(grid.headings) for test in tests) else []
    is_markdown = "|" in text and re.search(r"(?m)^ {0,8}(\||:?-+:? ?\|)", text)
    try:
        for test in tests:
            for delimiter in ",;\t|，":
                if delimiter == "|" and is_markdown:
                    if test is tests[0] and (grids := _parts(_markdown(text, path), tests)):
                        return grids
                elif found := _below_header(Grid(str(path), [], []), _delimited(text, delimiter, path), test):
                    return [replace(found, decimal_mark="." if delimiter == "," else None)]
    except csv.Error as error:
        raise TokenBudgetError(f"{path} is not a table ({error}).") from None
    return []


def _sheets(data: bytes, path: Path) -> list[Grid]:
    sheets = read_sheets(data, path).items()
    return [Grid(f"{path}, sheet {name}", [], rows, ".", laid_out=True, part=("sheet", name)) for name, rows in sheets]


def _parts(blocks: list[Grid], tests: Sequence[HeaderTest]) -> list[Grid]:
    found = (next(filter(None, (_below_header(block, block.lines, test) for test in tests)), None) for block in blocks)
    grids = [grid for grid in found if grid]
    return [replace(grids[0], part=None)] if len(grids) == 1 else grids


def _below_header(blank: Grid, lines: Iterable[Line], test: HeaderTest) -> Grid | None:
    lines = iter(lines)
    for _, header in islice(lines, HEADER_WITHIN):
        if len(header) <= 2**14 and not any("\t" in cell for cell in header) and test(header):
            width = max(index for index, heading in enumerate(header) if heading) + 1
            rest = [(number, cells) for number, cells in lines if cells != header and not _is_decoration(cells)]
            check_size(blank.place, width, len(rest))
            return replace(blank, headings=header[:width], lines=list(_squared(blank, rest, width)))
    return None


def check_size(place: str, columns: int, rows: int) -> None:
    if columns > MOST_COLUMNS or rows > MOST_LINES or columns * rows > MOST_CELLS:
        raise TokenBudgetError(
            f"{place} is too large: the limit is {MOST_COLUMNS:,} columns, {MOST_LINES:,} rows "
            f"and {MOST_CELLS:,} cells."
        )


def _squared(grid: Grid, lines: list[Line], width: int) -> Iterator[Line]:
    is_sheet = grid.part is not None and grid.part[0] == "sheet"  # which omits empty cells, and has notes in margins
    usual = min(width, max((len(cells) for _, cells in lines[:HEADER_WITHIN]), default=0))
    for number, cells in lines:
        if any(cells[width:]) and not is_sheet:
            raise TokenBudgetError(
                f"{grid.where(number)} has more cells than the header. "
                "If it has decimal commas, separate with semicolons."
            )
        if len(cells) < usual and not is_sheet:
            raise TokenBudgetError(
                f"{grid.where(number)} has {len(cells)} cells under {width} columns. Is the file cut short?"
            )
        if any(cells[:width]):
            yield number, cells[:width] + [""] * (width - len(cells))


def _is_decoration(cells: list[str]) -> bool:
    """A rule, a code fence or a comment. A task's name may start with # too, but then numbers follow it."""
    if cells[0].startswith(("#", "```", "~~~")):
        return not any(re.fullmatch(r"[\d.,]+|\d.*:\d\d.*", cell[:100]) for cell in cells[1:])
    return bool(_RULE.fullmatch("".join(cells)))


def _delimited(text: str, delimiter: str, path: Path) -> Iterator[Line]:
    return ((number, [cell.strip() for cell in cells]) for number, cells in delimited_rows(text, delimiter, path))


def _markdown(text: str, path: Path) -> list[Grid]:
    """Each table with its header still among its lines, named after the heading above it."""
    tables: dict[str, list[Line]] = {}
    heading, lines, has_edge, runs = "", None, False, 0
    numbered = enumerate(text.split("\n"), 1)
    for has_bars, group in groupby(numbered, lambda item: "|" in item[1] or item[1][:2] in ("+-", "+=")):
        run = [(number, line.strip()) for number, line in group]
        if not has_bars:
            heading = next((_plain(line.strip("# ")) for _, line in reversed(run) if line.startswith("#")), heading)
            continue
        is_ruled = any(_RULE.fullmatch(line) for _, line in run[1:HEADER_WITHIN])
        if lines is None or is_ruled or (run[0][1].startswith("|") and not has_edge):
            name = heading if heading and heading not in tables else f"{heading} {len(tables) + 1}".strip()
            lines, has_edge = tables.setdefault(name, []), run[-1][1].startswith(("|", "+"))
        if (runs := runs + 1) > 100 * MOST_TABLES or len(tables) > MOST_TABLES:
            raise TokenBudgetError(f"{path} is too large: the limit is {MOST_TABLES:,} tables.")
        lines += [(number, _cells(line)) for number, line in run if line.startswith("|") or not has_edge]
    return [Grid(str(path), [], rows, laid_out=True, part=("section", name)) for name, rows in tables.items()]


def _cells(line: str) -> list[str]:
    cells = next(csv.reader([line.replace("\\|", "\0")], delimiter="|", skipinitialspace=True))
    return [_plain(cell.replace("\0", "|").strip()) for cell in cells]


def _plain(cell: str) -> str:
    cell = _MARKUP.sub("", cell).strip()
    return found[2].strip() if (found := _EMPHASIS.fullmatch(cell)) else cell


def grid_of(records: Sequence[JsonRow], path: Path) -> Grid:
    """Values that are lists or objects are passed over."""
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    check_size(str(path), len(keys), len(records))
    lines = [(number, [_json_text(record.get(key)) for key in keys]) for number, record in records]
    return Grid(str(path), list(map(_json_text, keys)), lines, ".", is_json=True)


def _json_text(value: Any) -> str:
    if value is None or isinstance(value, dict | list):
        return ""
    return number_text(value) if isinstance(value, float) else str(value).strip().encode(errors="replace").decode()
