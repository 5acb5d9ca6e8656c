"""The requests that get no budget or no deadline, since vLLM would ignore it or would corrupt the reply."""

import re
from enum import StrEnum
from typing import Any

from tokenbudget.policies.policy import GPT_OSS

Body = dict[str, Any]
# vLLM ends a thought only at its closing marker. These models may go from a thought straight to a tool call, and
# the marker is then forced into the call's arguments.
_QWEN_FROM_3_5 = re.compile(r"(?i)qwen-?3[._][5-9](?!b)")


class Reason(StrEnum):
    TOOL_CALL = "tool_call"
    STRUCTURED_OUTPUT = "structured_output"
    BEAM_SEARCH = "beam_search"
    MAX_TOKENS = "max_tokens"
    THINKING_OFF = "thinking_off"
    RAW_COMPLETION = "raw_completion"
    ROUTE = "route"
    # These have a budget, and no deadline.
    BACKGROUND = "background"
    MULTIMODAL = "multimodal"
    KV_TRANSFER = "kv_transfer"
    ENGINE = "engine"
    # These have both, and only vLLM's bare close.
    NO_PRIORITIES = "no_priority_scheduling"
    STOP_TOKEN = "stop_token"
    PAUSED = "paused"


class NoBudgetError(Exception):
    def __init__(self, reason: Reason) -> None:
        self.reason = reason


def refuse_beam_search(body: Body) -> None:
    if body.get("use_beam_search"):
        raise NoBudgetError(Reason.BEAM_SEARCH)


def refuse_corruption(body: Body, model_names: str) -> None:
    may_call = bool(body.get("tools")) and _kind(body.get("tool_choice")) != "none"
    if may_call and _QWEN_FROM_3_5.search(model_names):
        raise NoBudgetError(Reason.TOOL_CALL)
    # On gpt-oss an earlier call leaves its thought open in the prompt, where the tool's result spends the budget.
    if GPT_OSS.search(model_names) and (may_call or _ends_on_a_tool_result(body)):
        raise NoBudgetError(Reason.TOOL_CALL)
    # Without include_reasoning the grammar holds from the first token, and it has no place for a closing marker.
    # On gpt-oss the forced close holds the answer's header, which its grammar does not expect either.
    if _has_grammar(body) and (body.get("include_reasoning") is False or GPT_OSS.search(model_names)):
        raise NoBudgetError(Reason.STRUCTURED_OUTPUT)


def _kind(field: object) -> object:
    """The APIs write a choice either as a word or as an object with a type."""
    return field.get("type") if isinstance(field, dict) else field


def _ends_on_a_tool_result(body: Body) -> bool:
    turns = body.get("messages") or body.get("input")
    last = turns[-1] if isinstance(turns, list) and turns else None
    return isinstance(last, dict) and (last.get("role") == "tool" or last.get("type") == "function_call_output")


def _has_grammar(body: Body) -> bool:
    holders = (each for key in ("text", "output_config") if isinstance(each := body.get(key), dict))
    reply_format = body.get("response_format") or next((each.get("format") for each in holders), None)
    must_call = bool(body.get("tools")) and _kind(body.get("tool_choice")) not in (None, "none", "auto")
    return must_call or bool(body.get("structured_outputs")) or _kind(reply_format) not in (None, "text")
