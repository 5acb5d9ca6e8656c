"""A reply, and the record of how it came about."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ReplyStats:
    budget: int
    thought: str
    prompt_tokens: int
    thinking_tokens: int
    answer_tokens: int
    early_closes: int
    forced_close: bool
    cut_off: bool
    broken_close: bool  # the answer holds a thinking marker, or starts a new turn
    did_not_think: bool  # as served, the model opened no thought, or closed an empty one
    latency_s: float | None


class Reply(str):
    """The answer's text. lm-eval passes bare strings around, so its stats ride on one."""

    stats: ReplyStats
    conditions: dict[str, Any]  # of its timing, on an engine that others may use too


class ReplayedReply(str):
    """The text of an answer that a server gave in a replay. It has no stats."""
