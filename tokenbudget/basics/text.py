"""Reads a text file however it was saved."""

import codecs
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError

logger = logging.getLogger(__name__)
LARGEST_TEXT_BYTES = 256 * 2**20
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as surrogateescape keeps it
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, largest_bytes: int = LARGEST_TEXT_BYTES) -> str:
    return decode(read_bytes(path, largest_bytes), path)


def read_bytes(path: Path, largest_bytes: int) -> bytes:
    if not path.is_file():
        raise TokenBudgetError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
    if (size := path.stat().st_size) > largest_bytes:
        raise TokenBudgetError(f"{path} has {size / 2**20:,.0f} MB; the limit is {largest_bytes / 2**20:,.0f} MB.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise TokenBudgetError(f"{path} cannot be read: {error.strerror}.") from None


def decode(data: bytes, path: Path) -> str:
    if data.startswith(b"version https://git-lfs."):
        raise TokenBudgetError(f"{path} is a Git LFS pointer, not the file itself. Fetch it with `git lfs pull`.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TokenBudgetError(f"{path} is a workbook or an archive, not text. Unpack it, or save it as CSV.")
    try:
        text = data.decode(_marked_encoding(data))
    except UnicodeDecodeError:
        text = _not_quite_utf8(data, path)
    if "\0" in text:
        raise TokenBudgetError(f"{path} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _not_quite_utf8(data: bytes, path: Path) -> str:
    """Text in Windows-1252 is seldom valid UTF-8 by chance. So if a whole line or most of it is, the rest is stray."""
    text = data.decode(errors="surrogateescape")
    stray, valid = (len(re.findall(pattern, text)) for pattern in (_STRAY_BYTE, "[^\x00-\x7f\udc80-\udcff]"))
    has_a_valid_line = any(not line.isascii() and not _STRAY_BYTE.search(line) for line in lines_of(text))
    if not (first := _STRAY_BYTE.search(text)) or valid < (stray / 4 if has_a_valid_line else stray):
        logger.warning("%s is not UTF-8, so it is read as Windows-1252. If a name looks wrong, save it as UTF-8.", path)
        return data.decode("cp1252", errors="replace")
    line = text.count("\n", 0, first.start()) + 1
    logger.warning(
        "%s: %d bytes are not UTF-8, the first on line %d. Those are read as Windows-1252.", path, stray, line
    )
    return _STRAY_BYTE.sub(lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text)


def lines_of(text: str) -> Iterator[str]:
    """Each line with its end. Splitting would hold a large text in memory twice."""
    return (found[0] for found in re.finditer(r".+\n?|\n", text))


def _marked_encoding(data: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    head = data[:400]  # UTF-16 without a mark shows in every other byte being zero
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else "utf-8"
