"""Where each of vLLM's generating routes takes a thinking budget.

Each function writes a budget into a request's body and returns it. Where no budget can hold, it raises NoBudgetError
and leaves the body as it was.
"""

import functools
import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from tokenbudget.policies.policy import ANSWER_TOKENS, BUDGET, MARKER_TOKENS, TEMPLATE, with_budget
from tokenbudget.serving.exemptions import Body, NoBudgetError, Reason, refuse_beam_search, refuse_corruption

logger = logging.getLogger(__name__)
LEAST_ON_MESSAGES = 1024  # vLLM refuses less there, as Anthropic's API does
LEAST_ROOM = 16 + MARKER_TOKENS  # that a client's limit on the reply must leave beside the thought
NO_CAP = 10**9
_INTEGER = TypeAdapter(int)
_THINKING_SWITCHES = ("enable_thinking", "thinking", "reasoning_effort")


@dataclass(frozen=True)
class Offer:
    """What the policy has for one request."""

    fields: Body  # for a request of no known task, the budget alone
    names_a_task: bool
    model_names: str  # all that is known of what the model is called
    room_for_a_limit: float  # a chat gets the task's max_tokens only if that is no more than this
    phrase_tokens: int = 0  # that a closing text adds to the reply
    effort: str | None = None  # gpt-oss's, as it was measured


def _whole(value: object) -> int | None:
    """A whole number as vLLM reads one, which takes 100.0 and "100" too."""
    if value is None or type(value) is int:
        return value
    try:
        return None if isinstance(value, bool) else _INTEGER.validate_python(value)
    except ValidationError:
        return None


def _smaller(own: object, budget: int) -> int:
    """Anything but a count would switch the cap off, or is not the client's to say."""
    return own if type(own) is int and 0 <= own < budget else budget


def _leaving_room(budget: int, own_limit: object, fields: Body, phrase_tokens: int) -> int:
    """Within a client's limit on the whole reply, the answer keeps a third, or its usual allowance if that is less."""
    if (limit := _whole(own_limit)) is None:
        return budget
    allowance = fields["max_tokens"] - fields[BUDGET] if "max_tokens" in fields else ANSWER_TOKENS
    return max(0, min(budget, limit - phrase_tokens - max(LEAST_ROOM, min(allowance, limit // 3))))


def _add_template_arguments(body: Body, fields: Body) -> None:
    """vLLM lets enable_thinking win over reasoning_effort, so ours must not undo a client's "none"."""
    ours, reasoning = fields.get(TEMPLATE, {}), body.get("reasoning")
    if "none" in (body.get("reasoning_effort"), isinstance(reasoning, dict) and reasoning.get("effort")):
        ours = {key: value for key, value in ours.items() if key not in _THINKING_SWITCHES}
    if ours and isinstance(own := body.get(TEMPLATE) or {}, dict):
        body[TEMPLATE] = ours | own


def _set_effort(body: Body, offer: Offer, key: str, within: str | None = None) -> None:
    """Each route has its own field for gpt-oss's effort. A client's own stays."""
    holder = body if within is None else body.get(within) or {}
    if (effort := offer.effort) and isinstance(holder, dict) and not holder.get(key):
        body |= {key: effort} if within is None else {within: holder | {key: effort}}


def _fill(body: Body, offer: Offer, limit_keys: tuple[str, ...], room_for_a_limit: float = float("inf")) -> int:
    """What the client set wins, except for a larger budget. Of `limit_keys`, vLLM reads the last that is set."""
    limit = next((body[key] for key in reversed(limit_keys) if body.get(key) is not None), None)
    budget = _leaving_room(_smaller(body.get(BUDGET), offer.fields[BUDGET]), limit, offer.fields, offer.phrase_tokens)
    fields = with_budget(offer.fields, budget)
    if limit is None and 0 < fields.get("max_tokens", 0) <= room_for_a_limit:
        body[limit_keys[0]] = fields["max_tokens"]
    unset = fields.keys() - {"max_tokens", TEMPLATE} - {key for key, value in body.items() if value is not None}
    body |= {key: fields[key] for key in unset} | {BUDGET: budget}
    return budget


def chat(body: Body, offer: Offer) -> int:
    refuse_beam_search(body)
    refuse_corruption(body, offer.model_names)
    _add_template_arguments(body, offer.fields)
    _set_effort(body, offer, "reasoning_effort")
    return _fill(body, offer, ("max_tokens", "max_completion_tokens"), offer.room_for_a_limit)


def raw(body: Body, offer: Offer) -> int:
    """A completion is left alone unless it names a task, so that a sweep can measure through the server."""
    if not offer.names_a_task:
        raise NoBudgetError(Reason.RAW_COMPLETION)
    refuse_beam_search(body)
    return _fill(body, offer, ("max_tokens",))


def tokens(body: Body, offer: Offer) -> int:
    if not isinstance(body.get("sampling_params"), dict):
        raise NoBudgetError(Reason.ROUTE)
    return raw(body["sampling_params"], offer)


def responses(body: Body, offer: Offer) -> int:
    if not _responses_take_a_budget():
        raise NoBudgetError(Reason.ROUTE)
    refuse_corruption(body, offer.model_names)
    _add_template_arguments(body, offer.fields)
    _set_effort(body, offer, "effort", within="reasoning")
    return _fill(body, offer, ("max_output_tokens",), offer.room_for_a_limit)


@functools.cache
def _responses_take_a_budget() -> bool:
    """Older versions of vLLM would ignore the field, and the reply's header would name a budget that did not hold."""
    request = getattr(sys.modules.get("vllm.entrypoints.openai.responses.protocol"), "ResponsesRequest", None)
    if request is None or BUDGET in request.model_fields:
        return True
    logger.warning("This vLLM takes no thinking budget on /v1/responses, so tokenbudget sets none there. 0.35 does.")
    return False


def messages(body: Body, offer: Offer) -> int:
    thinking, limit = body.get("thinking") or {}, _whole(body.get("max_tokens"))
    if not isinstance(thinking, dict) or thinking.get("type") in ("disabled", "between_tools"):
        raise NoBudgetError(Reason.THINKING_OFF)
    if limit is not None and limit < LEAST_ON_MESSAGES + LEAST_ROOM:
        raise NoBudgetError(Reason.MAX_TOKENS)
    refuse_corruption(body, offer.model_names)
    ours = max(_leaving_room(offer.fields[BUDGET], limit, offer.fields, offer.phrase_tokens), LEAST_ON_MESSAGES)
    budget = _smaller(thinking.get("budget_tokens"), ours)
    body["thinking"] = thinking | {"type": "enabled", "budget_tokens": budget}
    _add_template_arguments(body, offer.fields)
    _set_effort(body, offer, "effort", within="output_config")
    return budget


def invocations(body: Body, offer: Offer) -> int:
    """SageMaker's one route for every kind of request."""
    return _invoked(body)(body, offer)


def _invoked(body: Body) -> Callable[[Body, Offer], int]:
    if "messages" in body:
        return chat
    return raw if "prompt" in body else takes_none


def takes_none(body: Body, offer: Offer) -> int:
    raise NoBudgetError(Reason.ROUTE)


ROUTES: dict[str, Callable[[Body, Offer], int]] = {
    "/v1/chat/completions": chat,
    "/v1/chat/completions/batch": chat,
    "/v1/completions": raw,
    "/v1/responses": responses,
    "/v1/messages": messages,
    "/inference/v1/generate": tokens,
    "/invocations": invocations,
    "/cohere/v2/chat": takes_none,
}
COUNTS_ON_REQUEST = ("/v1/chat/completions", "/v1/completions", "/invocations")  # their streams count only if asked


def why_no_deadline(route: str, body: Body, model_names: str, is_named: bool) -> Reason | None:
    """`is_named` is whether the request names a task or a limit. A deadline needs no field of the route's."""
    kind = ROUTES[route]
    if kind is invocations:
        kind = _invoked(body)
    if kind is takes_none:
        return Reason.ROUTE
    if body.get("background"):  # nobody is waiting for it
        return Reason.BACKGROUND
    try:
        refuse_beam_search(body)
        if kind in (raw, tokens):
            return None if is_named else Reason.RAW_COMPLETION
        refuse_corruption(body, model_names)
    except NoBudgetError as exempt:
        return exempt.reason
    return None


def _sampling_of(body: Body) -> Body:
    sampling = body.get("sampling_params")
    return sampling if isinstance(sampling, dict) else body


def choices_of(body: Body) -> int:
    return max(1, _whole(_sampling_of(body).get("n")) or 1)


def budget_cap_of(body: Body, phrase_tokens: int = 0) -> int | None:
    """The largest budget that the client's own limits leave room for, or None if it set none."""
    thinking, body = body.get("thinking"), _sampling_of(body)
    own = thinking.get("budget_tokens") if isinstance(thinking, dict) else body.get(BUDGET)
    limit = body.get("max_completion_tokens") or body.get("max_output_tokens") or body.get("max_tokens")
    cap = _leaving_room(_smaller(own, NO_CAP), limit, {}, phrase_tokens)
    return cap if cap < NO_CAP else None


def route_of(scope: Any) -> str:
    """The route as Starlette matches it: less whole segments of --root-path, and less a final line break."""
    path: str = scope["path"]
    below_root = path.removeprefix(scope.get("root_path") or "")
    return (below_root if below_root.startswith("/") else path).rstrip("/\n")
