"""A report plans many times, so what is made from a log is made again only when its file has changed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeVar

from tokenbudget.logs.files import LogPaths, each_path
from tokenbudget.logs.log import Log

Where = Mapping[str, str] | None
Made = TypeVar("Made")
_first_seen: ContextVar[dict[Path, object] | None] = ContextVar("first_seen", default=None)


@contextmanager
def logs_held_still() -> Iterator[None]:
    """Within it each log stays as it was first read, although a running server adds to it."""
    outer = _first_seen.get()
    token = _first_seen.set({} if outer is None else outer)
    try:
        yield
    finally:
        _first_seen.reset(token)


def once_per_version(make: Callable[..., Made]) -> Callable[..., Made]:
    """Caches a function of a log's path or paths, a `where`, and any other arguments that can be hashed."""

    @lru_cache(maxsize=2)
    def of_version(versions: object, path: LogPaths, where: tuple[tuple[str, str], ...], *others: Any) -> Made:
        return make(path, dict(where), *others)

    @wraps(make)
    def cached(path: LogPaths, where: Where = None, *others: Any) -> Made:
        versions = tuple(map(_version, each_path(path)))
        files = fspath(path) if isinstance(path, str | PathLike) else tuple(fspath(each) for each in path)
        return of_version(versions, files, tuple((where or {}).items()), *others)

    return cached


def _version(path: Path) -> object:
    status = path.stat() if path.is_file() else None
    version = status and (status.st_mtime_ns, status.st_size)
    return version if (held := _first_seen.get()) is None else held.setdefault(path, version)


read_log = once_per_version(Log)
