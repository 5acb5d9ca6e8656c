"""A reply, and the record of how it came about."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Trace:
    budget: int
    thought: str
    prompt_tokens: int
    thinking_tokens: int
    answer_tokens: int
    early_closes: int
    forced_close: bool
    cut_off: bool
    latency_s: float | None


class Reply(str):
    """The answer's text. lm-eval passes bare strings around, so the trace rides on one."""

    trace: Trace
    conditions: dict[str, Any]  # of its timing, on an engine that others may use too
