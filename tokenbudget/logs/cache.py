"""A report plans many times, so what is made from a log is made again only when its file has changed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

from tokenbudget.logs.log import Log

Where = Mapping[str, str] | None
Made = TypeVar("Made")
_first_seen: ContextVar[dict[str, object] | None] = ContextVar("first_seen", default=None)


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
    """Caches a function of a log's path, a `where`, and any other arguments that can be hashed."""

    @lru_cache(maxsize=2)
    def of_version(version: object, path: str, where: tuple[tuple[str, str], ...], *others: Any) -> Made:
        return make(path, dict(where), *others)

    @wraps(make)
    def cached(path: str, where: Where = None, *others: Any) -> Made:
        status = Path(path).stat() if Path(path).is_file() else None
        version: object = status and (status.st_mtime_ns, status.st_size)
        if (held := _first_seen.get()) is not None:
            version = held.setdefault(path, version)
        return of_version(version, path, tuple((where or {}).items()), *others)

    return cached


read_log = once_per_version(Log)
