"""TOKENBUDGET_LOG: a JSON line for each request, with counts and times and none of a client's text."""

import atexit
import errno
import json
import logging
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import LOG_FORMAT
from tokenbudget.serving import metrics
from tokenbudget.serving.exchange import Exchange

logger = logging.getLogger(__name__)
MOST_WAITING = 10_000
PAUSE_S = 0.02  # between writes; waking for every line would take the interpreter from the requests


class LogLine(NamedTuple):
    """What is unknown is None."""

    arrival_s: float  # Unix time
    task: str | None
    budget: int | None
    prompt_tokens: int | None
    thinking_tokens: int | None
    output_tokens: int | None  # the thought and the answer
    latency_s: float
    status: int
    closed_by: str | None = None  # the model, the budget or the deadline
    thinking_s: float | None = None  # from its arrival to the end of its thought
    choices: int | None = None  # its prompts × n; the counts of the output are sums over those
    task_guessed: bool = False
    budget_cap: int | None = None  # the most that the client's max_tokens, or its own budget, allows
    closing_tokens: int | None = None  # of thinking_tokens, those that the middleware wrote as part of a close
    broken_close: bool | None = None  # an answer holds a thinking marker, or starts a new turn


def line_for(exchange: Exchange) -> LogLine:
    request, thoughts = exchange.request, exchange.request.thoughts
    thinking_s = thoughts.thinking_s if thoughts else None
    generations = thoughts.generations if thoughts else []
    are_broken = [each.has_broken_close for each in generations if each.has_broken_close is not None]
    prompt, thinking, output = exchange.counts()
    if thinking is not None and any(each.has_stop_strings for each in generations):
        thinking = sum(each.written_thought for each in generations)  # vLLM miscounts a stream that holds text back
    return LogLine(
        round(exchange.arrival_s, 6),
        request.task,
        request.budget,
        None if prompt is None else round(prompt / request.prompts),
        thinking,
        output,
        round(exchange.latency_s, 6),
        exchange.status,
        closed_by=thoughts.closed_by if thoughts else None,
        thinking_s=None if thinking_s is None else round(thinking_s, 6),
        choices=request.choices,
        task_guessed=request.is_guessed,
        budget_cap=request.budget_cap,
        closing_tokens=sum(each.closing_tokens for each in generations) if generations else None,
        broken_close=any(are_broken) if are_broken else None,
    )


def _wait_for_other_writers(descriptor: int) -> None:
    """A line that another is still writing would look torn. Closing the file lets the next one in."""
    with suppress(ImportError, OSError):  # some systems have no locks
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX)


class RequestLog:
    """A thread of its own writes, so no disk can hold up a request. Lines that the disk refuses are counted."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_failing = path, False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            os.close(self._open(os.O_NONBLOCK))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.ENXIO):  # a full disk, or a pipe with no reader
                raise TokenBudgetError(f"TOKENBUDGET_LOG: {path} cannot be written ({error.strerror}).") from None
        self._waiting: SimpleQueue[LogLine | None] = SimpleQueue()
        self._writer = threading.Thread(target=self._write_until_closed, name="tokenbudget-log", daemon=True)
        self._writer.start()
        atexit.register(self.close)

    def add(self, line: LogLine) -> None:
        if self._waiting.qsize() < MOST_WAITING:
            self._waiting.put(line)
        else:
            metrics.LOST_LINES.inc()

    def close(self) -> None:
        self._waiting.put(None)
        self._writer.join(timeout=2)

    def _write_until_closed(self) -> None:
        taken: list[LogLine | None] = []
        while None not in taken:
            taken = [self._waiting.get() for _ in range(max(1, min(self._waiting.qsize(), 1000)))]
            if lines := [line for line in taken if line]:
                self._write(lines)
                time.sleep(PAUSE_S)

    def _write(self, lines: list[LogLine]) -> None:
        """One append is never mixed with another process's, and opening the file each time follows a rotation."""
        text = "".join(json.dumps(line._asdict() | {"format": LOG_FORMAT}) + "\n" for line in lines).encode()
        try:
            with os.fdopen(self._open(), "wb", buffering=0) as file:
                _wait_for_other_writers(file.fileno())
                text = b"\n" * self._ends_in_a_torn_line() + text
                if file.write(text) < len(text):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            metrics.LOST_LINES.inc(len(lines))
            if not self._is_failing:
                logger.error("tokenbudget cannot write %s (%s). Requests are served all the same.", self._path, error)
            self._is_failing = True
        else:
            self._is_failing = False

    def _open(self, flags: int = 0) -> int:
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | flags, 0o644)

    def _ends_in_a_torn_line(self) -> bool:
        """A full disk or a kill leaves one, perhaps in another process."""
        if not self._path.is_file():
            return False
        with suppress(OSError), self._path.open("rb") as file:  # it is empty, or may only be written
            file.seek(-1, os.SEEK_END)
            return file.read(1) != b"\n"
        return False
