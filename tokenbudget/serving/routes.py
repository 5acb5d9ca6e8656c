"""Where each of vLLM's generating routes takes a thinking budget.

Each function writes a budget into a request's body, and returns it. `exemptions` has decided that one can hold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from tokenbudget.policies.policy import BUDGET, MARKER_TOKENS, TEMPLATE, answer_allowance, with_budget

Body = dict[str, Any]
LEAST_ON_MESSAGES = 1024  # vLLM refuses less there, as Anthropic's API does
LEAST_ROOM = 16 + MARKER_TOKENS  # that a client's limit on the reply must leave beside the thought
NO_CAP = 10**9
_INTEGER = TypeAdapter(int)
_THINKING_SWITCHES = ("enable_thinking", "thinking", "reasoning_effort")


@dataclass(frozen=True)
class PolicyFields:
    """What the policy has for one request."""

    fields: Body  # for a request of no known task, the budget alone
    room_for_a_limit: float  # a chat gets the task's max_tokens only if that is no more than this
    phrase_tokens: int = 0  # that a closing text adds to the reply
    effort: str | None = None  # gpt-oss's, as it was measured


def whole_number(value: object) -> int | None:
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
    if (limit := whole_number(own_limit)) is None:
        return budget
    return max(0, min(budget, limit - phrase_tokens - max(LEAST_ROOM, min(answer_allowance(fields), limit // 3))))


def _add_template_arguments(body: Body, fields: Body) -> None:
    """vLLM lets enable_thinking win over reasoning_effort, so ours must not undo a client's "none"."""
    ours, reasoning = fields.get(TEMPLATE, {}), body.get("reasoning")
    if "none" in (body.get("reasoning_effort"), isinstance(reasoning, dict) and reasoning.get("effort")):
        ours = {key: value for key, value in ours.items() if key not in _THINKING_SWITCHES}
    if ours and isinstance(own := body.get(TEMPLATE) or {}, dict):
        body[TEMPLATE] = ours | own


def _set_effort(body: Body, allowed: PolicyFields, key: str, within: str | None = None) -> None:
    """Each route has its own field for gpt-oss's effort. A client's own stays."""
    holder = body if within is None else body.get(within) or {}
    if (effort := allowed.effort) and isinstance(holder, dict) and not holder.get(key):
        body |= {key: effort} if within is None else {within: holder | {key: effort}}


def _fill(
    body: Body, allowed: PolicyFields, limit_keys: tuple[str, ...], room_for_a_limit: float = float("inf")
) -> int:
    """What the client set wins, except for a larger budget."""
    limit = clients_limit(body, limit_keys)
    budget = _leaving_room(
        _smaller(body.get(BUDGET), allowed.fields[BUDGET]), limit, allowed.fields, allowed.phrase_tokens
    )
    fields = with_budget(allowed.fields, budget)
    if limit is None and 0 < fields.get("max_tokens", 0) <= room_for_a_limit:
        body[limit_keys[0]] = fields["max_tokens"]
    unset = fields.keys() - {"max_tokens", TEMPLATE} - {key for key, value in body.items() if value is not None}
    body |= {key: fields[key] for key in unset} | {BUDGET: budget}
    return budget


def chat(body: Body, allowed: PolicyFields) -> int:
    _add_template_arguments(body, allowed.fields)
    _set_effort(body, allowed, "reasoning_effort")
    return _fill(body, allowed, LIMIT_KEYS[chat], allowed.room_for_a_limit)


def raw(body: Body, allowed: PolicyFields) -> int:
    return _fill(body, allowed, LIMIT_KEYS[raw])


def tokens(body: Body, allowed: PolicyFields) -> int:
    return _fill(sampling_of(body), allowed, LIMIT_KEYS[tokens])


def responses(body: Body, allowed: PolicyFields) -> int:
    _add_template_arguments(body, allowed.fields)
    _set_effort(body, allowed, "effort", within="reasoning")
    return _fill(body, allowed, LIMIT_KEYS[responses], allowed.room_for_a_limit)


def messages(body: Body, allowed: PolicyFields) -> int:
    thinking, fields = body.get("thinking") or {}, allowed.fields
    ours = _leaving_room(fields[BUDGET], clients_limit(body, LIMIT_KEYS[messages]), fields, allowed.phrase_tokens)
    budget = _smaller(thinking.get("budget_tokens"), max(ours, LEAST_ON_MESSAGES))
    body["thinking"] = thinking | {"type": "enabled", "budget_tokens": budget}
    _add_template_arguments(body, fields)
    _set_effort(body, allowed, "effort", within="output_config")
    return budget


Writer = Callable[[Body, PolicyFields], int]
INVOCATIONS = "/invocations"  # SageMaker's one route for every kind of request
ROUTES: dict[str, Writer | None] = {
    "/v1/chat/completions": chat,
    "/v1/chat/completions/batch": chat,
    "/v1/completions": raw,
    "/v1/responses": responses,
    "/v1/messages": messages,
    "/inference/v1/generate": tokens,
    INVOCATIONS: None,
    "/cohere/v2/chat": None,
}
COUNTS_ON_REQUEST = ("/v1/chat/completions", "/v1/completions", INVOCATIONS)  # their streams count only if asked
# Where a client limits the length of its reply. vLLM reads the last key that is set.
LIMIT_KEYS: dict[Writer | None, tuple[str, ...]] = dict.fromkeys((raw, tokens, messages, None), ("max_tokens",))
LIMIT_KEYS |= {chat: ("max_tokens", "max_completion_tokens"), responses: ("max_output_tokens",)}


def writer_for(route: str, body: Body) -> Writer | None:
    """None where the route takes no budget."""
    if route == INVOCATIONS:
        return chat if "messages" in body else raw if "prompt" in body else None
    return ROUTES[route]


def clients_limit(body: Body, keys: tuple[str, ...]) -> object:
    return next((body[key] for key in reversed(keys) if body.get(key) is not None), None)


def sampling_of(body: Body) -> Body:
    sampling = body.get("sampling_params")
    return sampling if isinstance(sampling, dict) else body


def choices_of(body: Body) -> int:
    return max(1, whole_number(sampling_of(body).get("n")) or 1)


def prompts_of(body: Body) -> int:
    """A batch holds several chats, or several texts or lists of tokens."""
    chats, texts = body.get("messages"), body.get("prompt")
    if isinstance(chats, list) and chats and isinstance(chats[0], list):
        return len(chats)
    return len(texts) if isinstance(texts, list) and texts and isinstance(texts[0], str | list) else 1


def budget_cap_of(route: str, body: Body, phrase_tokens: int = 0) -> int | None:
    """The largest budget that the client's own limits leave room for, or None if it set none."""
    keys, thinking, body = LIMIT_KEYS[writer_for(route, body)], body.get("thinking"), sampling_of(body)
    own = thinking.get("budget_tokens") if isinstance(thinking, dict) else body.get(BUDGET)
    cap = _leaving_room(_smaller(own, NO_CAP), clients_limit(body, keys), {}, phrase_tokens)
    return cap if cap < NO_CAP else None


def route_of(scope: Any) -> str:
    """The route as Starlette matches it: less whole segments of --root-path, and less a final line break."""
    path: str = scope["path"]
    below_root = path.removeprefix(scope.get("root_path") or "")
    return (below_root if below_root.startswith("/") else path).rstrip("/\n")
