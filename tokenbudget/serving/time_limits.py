"""The seconds that a reply and its thought may take, as the operator and the client state them."""

import math
import os
from contextlib import suppress
from typing import NamedTuple

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.serving.refusals import RefusedError
from tokenbudget.serving.routes import Body


class TimeLimits(NamedTuple):
    """Both count from the request's arrival."""

    latency_s: float = math.inf
    thinking_s: float = math.inf

    def within(self, other: "TimeLimits") -> "TimeLimits":
        return TimeLimits(min(self.latency_s, other.latency_s), min(self.thinking_s, other.thinking_s))


UNLIMITED = TimeLimits()


def limits_of_the_server() -> TimeLimits:
    def read(name: str) -> float:
        return _seconds(name, os.environ[name]) if name in os.environ else math.inf

    return TimeLimits(read("TOKENBUDGET_MAX_P95"), read("TOKENBUDGET_MAX_THINKING"))


def limits_of_the_client(headers: list[tuple[bytes, bytes]], request: Body) -> TimeLimits:
    """Where a limit is stated more than once, the smallest holds."""
    metadata = request.get("metadata")

    def read(header: str, key: str) -> float:
        name = header.lower().encode()
        stated = [_seconds(header, value.decode("latin-1")) for each, value in headers if each.lower() == name]
        if isinstance(metadata, dict) and metadata.get(key) is not None:
            stated.append(_seconds(f"metadata.{key}", metadata[key]))
        return min(stated, default=math.inf)

    try:
        return TimeLimits(read("X-Max-Latency", "max_latency"), read("X-Max-Thinking", "max_thinking"))
    except TokenBudgetError as error:
        raise RefusedError(400, str(error)) from None


def _seconds(name: str, value: object) -> float:
    with suppress(ValueError, OverflowError):
        if isinstance(value, str | int | float) and not isinstance(value, bool) and 0 < float(value) < math.inf:
            return float(value)
    raise TokenBudgetError(f"{name} is {value!r:.80}, and must be a positive number of seconds, such as 30 or 2.5.")
