"""Where each of vLLM's generating routes takes a thinking budget.

Each function writes a task's fields into a request's body, and returns the budget in force, or None if it can set none.
"""

import functools
import logging
import sys
from collections.abc import Callable
from typing import Any

from tokenbudget.planning.policy import BUDGET, TEMPLATE, with_budget

logger = logging.getLogger(__name__)
Body = dict[str, Any]
LEAST_ON_MESSAGES = 1024  # vLLM refuses less there, as Anthropic's API does


def _smaller(own: object, budget: int) -> int:
    """Anything but a count would switch the cap off, or is not the client's to say."""
    return own if type(own) is int and 0 <= own < budget else budget


def _fill(body: Body, fields: Body, length_keys: tuple[str, ...] = ("max_tokens",)) -> int:
    """What the client set wins, except for a larger budget."""
    fields = with_budget(fields, budget := _smaller(body.get(BUDGET), fields[BUDGET]))
    length, template = fields.pop("max_tokens", None), fields.pop(TEMPLATE, None)
    if length and all(body.get(key) is None for key in length_keys):
        body[length_keys[0]] = length
    if template and isinstance(own := body.get(TEMPLATE) or {}, dict):
        body[TEMPLATE] = template | own
    body |= {key: value for key, value in fields.items() if body.get(key) is None} | {BUDGET: budget}
    return budget


def chat(body: Body, fields: Body, is_named: bool) -> int:
    return _fill(body, fields, ("max_tokens", "max_completion_tokens"))


def raw(body: Body, fields: Body, is_named: bool) -> int | None:
    """Left alone unless it names a task, so that a sweep can measure through the server."""
    return _fill(body, {key: value for key, value in fields.items() if key != TEMPLATE}) if is_named else None


def tokens(body: Body, fields: Body, is_named: bool) -> int | None:
    return raw(body["sampling_params"], fields, is_named) if isinstance(body.get("sampling_params"), dict) else None


def responses(body: Body, fields: Body, is_named: bool) -> int | None:
    return _fill(body, fields, ("max_output_tokens",)) if _responses_take_a_budget() else None


@functools.cache
def _responses_take_a_budget() -> bool:
    """Older versions of vLLM would ignore the field, and the reply's header would name a budget that did not hold."""
    request = getattr(sys.modules.get("vllm.entrypoints.openai.responses.protocol"), "ResponsesRequest", None)
    if request is None or BUDGET in request.model_fields:
        return True
    logger.warning("This vLLM takes no thinking budget on /v1/responses, so tokenbudget sets none there. 0.35 does.")
    return False


def messages(body: Body, fields: Body, is_named: bool) -> int | None:
    thinking, length = body.get("thinking") or {}, body.get("max_tokens")
    if not isinstance(thinking, dict) or thinking.get("type") == "disabled":
        return None
    budget = _smaller(thinking.get("budget_tokens"), max(fields[BUDGET], LEAST_ON_MESSAGES))
    if type(length) is int and length <= budget:  # it is the tighter limit, and a budget beyond it may be refused
        return None
    body["thinking"] = thinking | {"type": "enabled", "budget_tokens": budget}
    if TEMPLATE in fields and isinstance(own := body.get(TEMPLATE) or {}, dict):
        body[TEMPLATE] = fields[TEMPLATE] | own
    return budget


def invocations(body: Body, fields: Body, is_named: bool) -> int | None:
    """SageMaker's one route for every kind of request."""
    if "messages" in body:
        return chat(body, fields, is_named)
    return raw(body, fields, is_named) if "prompt" in body else None


def takes_none(body: Body, fields: Body, is_named: bool) -> None:
    """It still counts as in flight."""


ROUTES: dict[str, Callable[[Body, Body, bool], int | None]] = {
    "/v1/chat/completions": chat,
    "/v1/chat/completions/batch": chat,
    "/v1/completions": raw,
    "/v1/responses": responses,
    "/v1/messages": messages,
    "/inference/v1/generate": tokens,
    "/invocations": invocations,
    "/cohere/v2/chat": takes_none,
}
