"""The cells of an .xlsx workbook, as the text that a CSV file would hold."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError

LARGEST_UNPACKED_BYTES = 16 * 2**20
MOST_PARTS = 1000
MOST_TAGS, MOST_OTHER_TAGS = 2_000_000, 100_000  # in all, and in a part without cells, which is slower to read
MOST_SHEET_CELLS = 2_000_000  # empty ones count, up to the last one in use

Line = tuple[int, list[str]]  # its number, and its cells


def read_sheets(data: bytes, path: Path) -> dict[str, list[Line]]:
    """The visible sheets by name. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(_unpacked(data, path), read_only=True, data_only=True, keep_links=False)
            sheets: dict[str, list[Line]] = {}
            cells = characters = 0
            for title, number, row in _rows(book):
                texts = ["" if cell.value is None else _text(cell) for cell in row]
                cells, characters = cells + 1 + len(texts), characters + sum(map(len, texts))
                if cells > MOST_SHEET_CELLS or characters > LARGEST_UNPACKED_BYTES:
                    raise TokenBudgetError(
                        f"{path} is too large: the limit is {MOST_SHEET_CELLS:,} cells and "
                        f"{LARGEST_UNPACKED_BYTES >> 20} MB of text. Save the table as CSV."
                    )
                if any(texts):
                    sheets.setdefault(title, []).append((number, texts))
            return sheets
    except TokenBudgetError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib and its XML parser raise
        raise TokenBudgetError(
            f"{path} is an archive or a damaged workbook ({error!s:.80}). Unpack it, or save it as .xlsx or CSV."
        ) from None


def _unpacked(data: bytes, path: Path) -> io.BytesIO:
    """The archive without compression, so that no part can be larger than it claims."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(plain, "w") as copy:
        parts = packed.infolist()
        if len(parts) > MOST_PARTS or sum(part.file_size for part in parts) > LARGEST_UNPACKED_BYTES:
            raise TokenBudgetError(
                f"{path} is too large: the limit is {LARGEST_UNPACKED_BYTES >> 20} MB unpacked, in {MOST_PARTS:,} "
                "parts. Save the table as CSV."
            )
        tags = 0
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("no spreadsheet compresses this way")
            with packed.open(part) as file:
                content = file.read(part.file_size)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise ValueError("it defines XML entities")
            tags += (count := content.count(b"<"))
            has_cells = re.search("worksheets/|sharedStrings|calcChain", part.filename)
            if ".xml" in part.filename and (tags > MOST_TAGS or (count > MOST_OTHER_TAGS and not has_cells)):
                raise TokenBudgetError(
                    f"{path} is too large: the limit is {MOST_TAGS:,} XML tags, and {MOST_OTHER_TAGS:,} for styles "
                    "or a chart. Save the table as CSV."
                )
            copy.writestr(part.filename, content)
    return plain


def _rows(book: Any) -> Iterator[tuple[str, int, Any]]:
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some writers state them wrongly
            yield from ((sheet.title, number, row) for number, row in enumerate(sheet.iter_rows(), 1))


def _text(cell: Any) -> str:
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return str(cell.value).strip()
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format[:100]):
        return number_text(float(f"{cell.value * 100:.15g}")) + "%"
    return number_text(cell.value)


def number_text(number: float) -> str:
    """The number as text in which its point cannot be taken for a thousands separator."""
    text = repr(number).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." else text
