"""The one reader of users' rows. It tells a file's kind by its content, and finds the tables in it."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.text import decode, read_bytes
from tokenbudget.rows.grid import HEADER_WITHIN, MOST_LINES, RULE, Grid, check_size, grid_of, with_usage
from tokenbudget.rows.markdown import markdown_tables
from tokenbudget.rows.parquet import PARQUET_MARK, parquet_rows
from tokenbudget.rows.records import JsonRow, delimited_rows, is_a_json_list, json_rows
from tokenbudget.rows.workbook import Line, read_sheets

LARGEST_TABLE_BYTES = 32 * 2**20
DELIMITERS = ",;\t|，"
_NO_DELIMITER = "\0"
_REMARK = re.compile(r"(?m)^(#|//|```).*")
_FENCE = re.compile(r"\s*(```|~~~)\w*\s*")

LineTest = Callable[[list[str]], bool]  # takes a line's cells
JsonReader = Callable[[str, Path], Iterable[JsonRow]]


def _plain_rows(text: str, path: Path) -> list[JsonRow]:
    return [(number, with_usage(row)) for number, row in json_rows(text, path)]


def read_grids(
    path: Path,
    tests: Sequence[LineTest],
    largest_bytes: int = LARGEST_TABLE_BYTES,
    read_json: JsonReader = _plain_rows,
    as_written: bool = False,
    most_rows: int = MOST_LINES,
) -> list[Grid]:
    """The tables whose header passes a test. The surest test comes first, as a title may pass a loose one.

    Cells of numbers and labels become trimmed text, and comments are passed over. Cells of prose need `as_written`,
    which changes none, keeps what is nested, and knows that a question may start with #.
    """
    return grids_in(read_bytes(path, largest_bytes), path, tests, read_json, as_written, most_rows)


def grids_in(
    data: bytes,
    path: Path,
    tests: Sequence[LineTest],
    read_json: JsonReader,
    as_written: bool = False,
    most_rows: int = MOST_LINES,
) -> list[Grid]:
    if data.startswith(b"PK\x03\x04"):
        return _parts(_sheets(data, path), tests, _is_a_border if as_written else _is_decoration)
    if data.startswith(PARQUET_MARK):
        return grids_of_records(parquet_rows(data, path, most_rows), path, "row", tests, as_written)
    text = decode(data, path)
    del data  # a day's log has hundreds of megabytes
    if text.count("\n") > MOST_LINES:
        raise TokenBudgetError(f"{path} is too large: the limit is {MOST_LINES:,} lines.")
    is_named_json = as_written and "json" in path.suffix.lower()
    if is_named_json or re.match(r'\s*(\[\s*)?\{\s*"', _REMARK.sub("", text[:10_000])):
        if any(mark in text for mark in ("#", "//", "```")):
            text = _REMARK.sub("", text)
        return grids_of_records(
            read_json(text, path), path, "row" if is_a_json_list(text) else "line", tests, as_written
        )
    try:
        return _delimited_as_written(text, path, tests) if as_written else _delimited_or_markdown(text, path, tests)
    except csv.Error as error:
        raise TokenBudgetError(f"{path} is not a table ({error}).") from None


def grids_of_records(
    records: Iterable[JsonRow], path: Path, unit: str, tests: Sequence[LineTest], as_written: bool
) -> list[Grid]:
    if as_written:
        records = list(records)
        keys = list(dict.fromkeys(key for _, record in records for key in record))
        grid = Grid(str(path), keys, [], is_json=True, records=records)
    else:
        grid = grid_of(records, path)
    return [replace(grid, unit=unit)] if any(test(grid.headings) for test in tests) else []


def _delimited_or_markdown(text: str, path: Path, tests: Sequence[LineTest]) -> list[Grid]:
    is_markdown = "|" in text and re.search(r"(?m)^ {0,8}(\||:?-+:? ?\|)", text)
    for test in tests:
        for delimiter in DELIMITERS:
            if delimiter == "|" and is_markdown:
                if test is tests[0] and (grids := _parts(markdown_tables(text, path), tests, _is_decoration)):
                    return grids
                continue
            lines = _trimmed(text, delimiter, path)
            if found := _below_header(Grid(str(path), [], []), lines, test, _is_decoration):
                return [replace(found, decimal_mark="." if delimiter == "," else None)]
    return []


def _delimited_as_written(text: str, path: Path, tests: Sequence[LineTest]) -> list[Grid]:
    """Prose is full of delimiters, so the first line that passes for a header decides, and quotes must pair."""
    first_lines = enumerate(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN])
    readings = (
        (above, delimiter, names)
        for above, line in first_lines
        for delimiter in DELIMITERS
        for _, names in delimited_rows(line[:20_000], delimiter, path)
    )
    if not (found := next((each for each in readings if any(test(each[2]) for test in tests)), None)):
        return []
    above, delimiter, names = found
    delimiter = delimiter if len(names) > 1 else _NO_DELIMITER  # in one column, a comma belongs to the text
    (_, header), *lines = delimited_rows(text, delimiter, path, strict=True, skip=above)
    width = max(index for index, name in enumerate(header, 1) if name.strip())
    if overfull := next((number for number, cells in lines if "".join(cells[width:]).strip()), None):
        raise TokenBudgetError(
            f"{path}, line {overfull}: not valid CSV (there are more cells than columns; put quotes around one that "
            f"holds {delimiter!r})."
        )
    kept = [(number, cells) for number, cells in lines if cells != header and not _is_a_border(cells)]
    return [Grid(str(path), header[:width], kept)]


def _sheets(data: bytes, path: Path) -> list[Grid]:
    sheets = read_sheets(data, path).items()
    return [Grid(f"{path}, sheet {name}", [], rows, ".", laid_out=True, part=("sheet", name)) for name, rows in sheets]


def _parts(blocks: list[Grid], tests: Sequence[LineTest], is_no_row: LineTest) -> list[Grid]:
    readings = ((_below_header(block, block.lines, test, is_no_row) for test in tests) for block in blocks)
    found = (next(filter(None, each), None) for each in readings)
    grids = [grid for grid in found if grid]
    return [replace(grids[0], part=None)] if len(grids) == 1 else grids


def _below_header(blank: Grid, lines: Iterable[Line], test: LineTest, is_no_row: LineTest) -> Grid | None:
    lines = iter(lines)
    for _, header in islice(lines, HEADER_WITHIN):
        if len(header) <= 2**14 and not any("\t" in cell for cell in header) and test(header):
            width = max(index for index, heading in enumerate(header) if heading) + 1
            rest = [(number, cells) for number, cells in lines if cells != header and not is_no_row(cells)]
            check_size(blank.place, width, len(rest))
            return replace(blank, headings=header[:width], lines=list(_squared(blank, rest, width)))
    return None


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
            yield number, cells if len(cells) == width else cells[:width] + [""] * (width - len(cells))


def _is_decoration(cells: list[str]) -> bool:
    """A rule, a code fence or a comment. A task's name may start with # too, but then numbers follow it."""
    if cells[0].startswith(("#", "```", "~~~")):
        return not any(re.fullmatch(r"[\d.,]+|\d.*:\d\d.*", cell[:100]) for cell in cells[1:])
    return bool(RULE.fullmatch("".join(cells)))


def _is_a_border(cells: list[str]) -> bool:
    """A code fence, or a rule."""
    line = "".join(cells)
    return bool(_FENCE.fullmatch(line) or (RULE.fullmatch(line) and "---" in line))


def _trimmed(text: str, delimiter: str, path: Path) -> Iterator[Line]:
    """A cell that repeats is in memory once, which halves what a large table takes."""
    trim = lru_cache(maxsize=2**16)(str.strip)
    return ((number, list(map(trim, cells))) for number, cells in delimited_rows(text, delimiter, path))
