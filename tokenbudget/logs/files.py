"""A log's files: their names, and their content as rotation and copying leave it."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.text import read_bytes

LARGEST_LOG_BYTES = 640 * 2**20  # two million lines of the middleware's
GZIP_MARK = b"\x1f\x8b"

LogPaths = str | PathLike[str] | Sequence[str | PathLike[str]]  # one file, or several that make one log


@dataclass(frozen=True)
class SeveralFiles:
    """In a message it stands where one file's path would."""

    paths: tuple[Path, ...]

    @property
    def name(self) -> str:
        return file_names(self.paths)

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))


def each_path(paths: LogPaths) -> list[Path]:
    return [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | PathLike) else paths)]


def file_names(paths: LogPaths) -> str:
    """The files without their folders, for a message."""
    return ", ".join(path.name for path in each_path(paths))


def distinct_paths(paths: LogPaths, warnings: list[str]) -> list[Path]:
    firsts: dict[Path, Path] = {}
    for path in each_path(paths):
        if path.resolve() in firsts:
            warnings.append(f"{path} is named twice, and is read once.")
        firsts.setdefault(path.resolve(), path)
    if not firsts:
        raise TokenBudgetError("A log needs one file at least, and the list of them is empty.")
    return list(firsts.values())


def log_bytes(path: Path, warnings: list[str]) -> bytes:
    data = read_bytes(path, LARGEST_LOG_BYTES)
    return _from_a_whole_line(_unpacked(data, path, warnings) if data.startswith(GZIP_MARK) else data, path, warnings)


def _unpacked(packed: bytes, path: Path, warnings: list[str]) -> bytes:
    plain = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            while chunk := file.read1(2**20):
                plain.write(chunk)
                if plain.tell() > LARGEST_LOG_BYTES:
                    raise TokenBudgetError(f"{path} is too large: the limit is {LARGEST_LOG_BYTES >> 20} MB unpacked.")
    except EOFError:
        if not (size := plain.getvalue().rfind(b"\n") + 1):
            raise TokenBudgetError(f"{path} is a gzip file that is cut short, with no whole line.") from None
        plain.truncate(size)
        warnings.append(f"{path} is a gzip file that is cut short. Its whole lines are read, and the rest is missing.")
    except (OSError, zlib.error) as error:
        raise TokenBudgetError(f"{path} is a damaged gzip file ({error!s:.80}).") from None
    return plain.getvalue()


def _from_a_whole_line(data: bytes, path: Path, warnings: list[str]) -> bytes:
    """`tail -c` and `split` cut JSON Lines anywhere, even within a character. The other lines keep their numbers."""
    if not (found := re.match(rb'(.*\})\r?\n\{\s*"', data)):
        return data
    first = found[1].removeprefix(codecs.BOM_UTF8).lstrip()
    if first.startswith(b"{") and not _closes_early(first):
        return data
    warnings.append(f"{path}: the first line is cut short, and is left out.")
    return data[found.end(1) :]


def _closes_early(line: bytes) -> bool:
    """Whether it starts at an object that was nested in the row."""
    bare = re.sub(rb'"(?:[^"\\]|\\.)*+"', b"", line)
    return bare.count(b"}") > bare.count(b"{")
