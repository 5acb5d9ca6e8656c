"""Reads each log once. All figures then rest on the same rows, even while a running server adds to the file."""

from collections.abc import Mapping

from tokenbudget.logs.arrivals import Arrivals, arrivals_in
from tokenbudget.logs.log import Log
from tokenbudget.queueing.profile import Profile

LogFiles = str | tuple[str, ...]


class LogReader:
    def __init__(self, where: Mapping[str, str] | None = None) -> None:
        self.where = dict(where) if where else None  # keeps the rows that have these values
        self.profiles: dict[tuple[LogFiles, int | None], tuple[Profile, list[str]]] = {}  # fitted, by batch limit
        self._logs: dict[LogFiles, Log] = {}
        self._arrivals: dict[LogFiles, Arrivals] = {}

    def log(self, files: LogFiles) -> Log:
        if files not in self._logs:
            self._logs[files] = Log(files, self.where)
        return self._logs[files]

    def arrivals(self, files: LogFiles) -> Arrivals:
        if files not in self._arrivals:
            self._arrivals[files] = arrivals_in(self.log(files))
        return self._arrivals[files]
