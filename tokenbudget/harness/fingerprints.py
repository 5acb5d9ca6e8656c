"""A local model has no revision, so its weights get a fingerprint."""

import hashlib
import json
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from tokenbudget.basics.conditions import WEIGHTS

_WEIGHT_FILES = (".safetensors", ".bin", ".gguf", ".pt")
_OF_THE_MODEL = ("model", "adapter_model", "consolidated")  # and not, say, value_head.safetensors
READ_WHOLE_BYTES = 2**28
_STRETCHES, _STRETCH_BYTES = 16, 4096  # of each tensor in a larger file
_LONGEST_HEADER_BYTES = 10**8  # safetensors' own limit


def fingerprint(place: Path, *also: str) -> str | None:
    """`place` is a folder or one file. The first part is the whole fingerprint of version 0.4, which misses much.

    The last part is of config.json, where an edit such as YaRN's makes another model of the same weights.
    """
    found = [place] if place.is_file() else sorted(place.glob("*"))
    files = [path for path in found if path.is_file() and (path.suffix in _WEIGHT_FILES or path.name in also)]
    states = tuple((path, (stat := path.stat()).st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path in files)
    config = place / "config.json"
    of_the_config = f"-{hashlib.sha256(config.read_bytes()).hexdigest()[:8]}" if config.is_file() else ""
    return _fingerprint(states) + of_the_config if files else None


@lru_cache(maxsize=16)
def _fingerprint(states: tuple[tuple[Path, int, int, int], ...]) -> str:
    coarse, fine = hashlib.sha256(), hashlib.sha256()
    has_safetensors = any(path.suffix == ".safetensors" and path.name.startswith(_OF_THE_MODEL) for path, *_ in states)
    for path, size, *_ in states:
        with path.open("rb") as file:
            for sixteenth in range(16):
                file.seek(size * sixteenth // 16)
                coarse.update(file.read(65536))
            if has_safetensors and path.suffix in (".bin", ".pt"):  # the engine leaves those, such as an optimizer's
                continue
            is_large = path.suffix == ".safetensors" and size > READ_WHOLE_BYTES
            for stretch in (is_large and _of_each_tensor(file)) or _whole(file):
                fine.update(stretch)
    return f"{WEIGHTS}{coarse.hexdigest()[:16]}-{fine.hexdigest()[:16]}"


def _whole(file: BinaryIO) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(2**22), b"")


def _of_each_tensor(file: BinaryIO) -> Iterator[bytes] | None:
    """Even stretches from each tensor's start to its end, which cover a small one. None if the header is broken."""
    file.seek(0)
    length = min(int.from_bytes(file.read(8), "little"), _LONGEST_HEADER_BYTES)
    try:
        header = json.loads(file.read(length))
        spans = sorted(each["data_offsets"] for name, each in header.items() if name != "__metadata__")
    except (ValueError, LookupError, TypeError, AttributeError):
        return None

    def stretches() -> Iterator[bytes]:
        for start, end in spans:
            size = min(_STRETCH_BYTES, end - start)
            for number in range(_STRETCHES):
                file.seek(8 + length + start + (end - start - size) * number // (_STRETCHES - 1))
                yield file.read(size)

    return stretches()
