"""A table of raw values, and its forms as text, CSV and LaTeX. Users' text stays text in each."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

MISSING = "–"
NARROWEST_NOTE = 60  # characters
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "*": "{*}", "−": "$-$", "\n": " "},
    **{"ℓ": r"$\ell$", "α": r"$\alpha$", "λ": r"$\lambda$", "κ": r"$\kappa$", "ρ": r"$\rho$", "∞": r"$\infty$"},
    "\u0304": "-bar",
}


def printable(text: object) -> str:
    """The text without the control characters that would steer a terminal or break an SVG."""
    return _CONTROL.sub("\ufffd", str(text))


def show(value: Any, style: str = "") -> str:
    if value is None:
        return MISSING
    if isinstance(value, tuple):
        return f"{show(value[0], style)} to {show(value[1], style)}"
    if isinstance(value, str):
        return printable(value)
    return format(value, style) if math.isfinite(value) else "unstable"


@dataclass(frozen=True)
class Column:
    heading: str
    key: str  # its name in CSV
    style: str = ""  # a format specification; none means text


@dataclass(frozen=True)
class Table:
    """A cell is text, a number, a pair of numbers for an interval, or None."""

    name: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()  # what a reader of this table must know; its LaTeX has them below it

    def with_column(self, column: Column, cells: Sequence[Any]) -> "Table":
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, columns=[*self.columns, column], rows=rows)

    def without_empty_columns(self) -> "Table":
        kept = [index for index in range(len(self.columns)) if any(row[index] is not None for row in self.rows)]
        rows = [[row[index] for index in kept] for row in self.rows]
        return replace(self, columns=[self.columns[index] for index in kept], rows=rows)

    def shown(self) -> list[list[str]]:
        return [[show(cell, column.style) for cell, column in zip(row, self.columns, strict=True)] for row in self.rows]

    def to_text(self) -> str:
        lines = [[printable(column.heading) for column in self.columns], *self.shown()]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        aligns = [str.rjust if column.style else str.ljust for column in self.columns]
        return "\n".join(
            "  ".join(align(cell, width) for cell, width, align in zip(line, widths, aligns, strict=True)).rstrip()
            for line in lines
        )

    def to_records(self) -> list[dict[str, Any]]:
        return [{column.key: cell for column, cell in zip(self.columns, row, strict=True)} for row in self.rows]

    def to_csv(self) -> str:
        """Numbers keep their full precision, and an interval becomes two columns."""
        pairs = [any(isinstance(row[index], tuple) for row in self.rows) for index in range(len(self.columns))]
        header = [
            (f"{c.key}_low", f"{c.key}_high") if pair else c.key for c, pair in zip(self.columns, pairs, strict=True)
        ]
        text = io.StringIO()
        for row in (header, *self.rows):
            cells = [
                part
                for cell, pair in zip(row, pairs, strict=True)
                for part in ((cell or (None, None)) if pair else (cell,))
            ]
            csv.writer(text, lineterminator="\n").writerow(map(_for_spreadsheets, cells))
        return text.getvalue()

    def to_latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return " & ".join(map(_as_latex, cells)) + r" \\"

        layout = "".join("r" if column.style else "l" for column in self.columns)
        heading = line([printable(column.heading) for column in self.columns])
        body = [r"\hline", heading, r"\hline", *map(line, self.shown()), r"\hline"]
        # A note is broken into lines about as wide as the table, since a paragraph would stretch the last column.
        width = max(NARROWEST_NOTE, len(self.to_text().partition("\n")[0]))
        for part in (part for note in self.notes for part in textwrap.wrap(printable(note), width)):
            body.append(rf"\multicolumn{{{len(self.columns)}}}{{l}}{{\footnotesize {_as_latex(part)}}} \\")
        return "\n".join([rf"\begin{{tabular}}{{{layout}}}", *body, r"\end{tabular}", ""])


def _as_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in text)
    return re.sub("-(?=-)", "-{}", escaped).replace("–", "--")  # TeX would print the start of --mix as a dash


def _for_spreadsheets(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)
