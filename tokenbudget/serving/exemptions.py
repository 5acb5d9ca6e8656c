"""The requests that get no budget or no deadline, since vLLM would ignore it or would corrupt the reply."""

import re
from enum import StrEnum

from tokenbudget.policies.policy import GPT_OSS
from tokenbudget.serving import routes
from tokenbudget.serving.routes import Body
from tokenbudget.serving.vllm_state import responses_take_a_budget

# vLLM ends a thought only at its closing marker. These models may go from a thought straight to a tool call, and
# the marker is then forced into the call's arguments.
_QWEN_FROM_3_5 = re.compile(r"(?i)qwen-?3[._][5-9](?!b)")
# A raw completion is left alone unless it asks, so that a sweep can measure through the server.
_RAW = routes.raw, routes.tokens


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


def why_no_budget(route: str, body: Body, model_names: str, names_a_task: bool) -> Reason | None:
    """`model_names` is all that is known of what the model is called."""
    writer = routes.writer_for(route, body)
    if reason := _why_the_route_takes_none(writer, body):
        return reason
    if writer in _RAW and not names_a_task:
        return Reason.RAW_COMPLETION
    return _why_a_close_would_fail(writer, body, model_names)


def why_no_deadline(route: str, body: Body, model_names: str, asks_for_one: bool, can_restart: bool) -> Reason | None:
    """A request asks for one by naming a task or a limit. `can_restart` is false on an unexpected engine."""
    writer = routes.writer_for(route, body)
    if writer and body.get("background"):  # nobody is waiting for it
        return Reason.BACKGROUND
    if reason := _why_a_close_would_fail(writer, body, model_names):
        return reason
    if writer in _RAW and not asks_for_one:
        return Reason.RAW_COMPLETION
    return None if can_restart else Reason.ENGINE


def why_a_restart_is_unsafe(has_media: bool, has_kv_transfer: bool, has_grammar_throughout: bool) -> Reason | None:
    """These three facts are known only once vLLM has read the request."""
    if has_media:  # the core may have let go of it
        return Reason.MULTIMODAL
    if has_kv_transfer:
        return Reason.KV_TRANSFER
    return Reason.STRUCTURED_OUTPUT if has_grammar_throughout else None


def _why_the_route_takes_none(writer: routes.Writer | None, body: Body) -> Reason | None:
    """A deadline needs no field of the route's, so these requests keep theirs."""
    if writer is routes.tokens and not isinstance(body.get("sampling_params"), dict):
        return Reason.ROUTE
    if writer is routes.responses and not responses_take_a_budget():
        return Reason.ROUTE
    if writer is routes.messages:
        thinking, limit = body.get("thinking") or {}, routes.whole_number(body.get("max_tokens"))
        if not isinstance(thinking, dict) or thinking.get("type") in ("disabled", "between_tools"):
            return Reason.THINKING_OFF
        if limit is not None and limit < routes.LEAST_ON_MESSAGES + routes.LEAST_ROOM:
            return Reason.MAX_TOKENS
    return None


def _why_a_close_would_fail(writer: routes.Writer | None, body: Body, model_names: str) -> Reason | None:
    if writer is None:
        return Reason.ROUTE
    sampling = routes.sampling_of(body) if writer is routes.tokens else body
    if writer not in (routes.responses, routes.messages) and sampling.get("use_beam_search"):
        return Reason.BEAM_SEARCH
    if writer in _RAW:
        return None
    may_call = bool(body.get("tools")) and _kind(body.get("tool_choice")) != "none"
    if may_call and _QWEN_FROM_3_5.search(model_names):
        return Reason.TOOL_CALL
    # On gpt-oss an earlier call leaves its thought open in the prompt, where the tool's result spends the budget.
    if GPT_OSS.search(model_names) and (may_call or _ends_on_a_tool_result(body)):
        return Reason.TOOL_CALL
    # Without include_reasoning the grammar holds from the first token, and it has no place for a closing marker.
    # On gpt-oss the forced close holds the answer's header, which its grammar does not expect either.
    if _has_grammar(body) and (body.get("include_reasoning") is False or GPT_OSS.search(model_names)):
        return Reason.STRUCTURED_OUTPUT
    return None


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
