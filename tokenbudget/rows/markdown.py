"""The tables in a Markdown page."""

import csv
import re
from itertools import groupby
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.rows.grid import HEADER_WITHIN, MOST_TABLES, RULE, Grid
from tokenbudget.rows.workbook import Line

_EMPHASIS = re.compile(r"(\*{1,3}|_{1,3}|`{1,2}|\$)(.+)\1")
_MARKUP = re.compile(r"\*\*|`|</?(?:b|i|u|em|strong|code)>|\\(?=[_*%#])")


def markdown_tables(text: str, path: Path) -> list[Grid]:
    """Each table with its header still among its lines, named after the heading above it."""
    tables: dict[str, list[Line]] = {}
    heading, lines, has_edge, runs = "", None, False, 0
    numbered = enumerate(text.split("\n"), 1)
    for has_bars, group in groupby(numbered, lambda item: "|" in item[1] or item[1][:2] in ("+-", "+=")):
        run = [(number, line.strip()) for number, line in group]
        if not has_bars:
            heading = next((_plain(line.strip("# ")) for _, line in reversed(run) if line.startswith("#")), heading)
            continue
        is_ruled = any(RULE.fullmatch(line) for _, line in run[1:HEADER_WITHIN])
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
