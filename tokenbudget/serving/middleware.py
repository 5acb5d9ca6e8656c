"""Plain ASGI: sets each request's thinking budget by its task and the load, and passes the reply through."""

import json
import math
import os
from collections.abc import Awaitable, Callable, MutableMapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.policies.policy import BUDGET, BUDGET_HEADER, TASK_HEADER
from tokenbudget.serving import metrics
from tokenbudget.serving.exemptions import NoBudgetError, Reason
from tokenbudget.serving.naming import FallbackWatch, stated_names
from tokenbudget.serving.policy_file import PolicyFile
from tokenbudget.serving.routes import ROUTES, Offer, route_of

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

LARGEST_BODY_BYTES = 32 * 2**20
FALLBACK = "(fallback)"
TEMPLATE_TOKENS = 256  # at most, that a chat template adds to a request's own text


class Given(NamedTuple):
    task: str | None  # one of the policy's
    budget: int | None = None
    exemption: Reason | None = None  # why there is no budget


class RefusedError(Exception):
    """A body that vLLM might read, and we cannot: passed on, it would escape the budget."""

    def __init__(self, status: int, message: str) -> None:
        self.status, self.message = status, message


class BudgetMiddleware:
    def __init__(self, app: App, policy: str | Path | None = None) -> None:
        if not (path := policy or os.environ.get("TOKENBUDGET_POLICY")):
            raise TokenBudgetError("Set TOKENBUDGET_POLICY to a policy.json, from `tokenbudget policy` or `report`.")
        if not (limit := os.environ.get("TOKENBUDGET_MAX_BODY_BYTES", str(LARGEST_BODY_BYTES))).isdecimal():
            raise TokenBudgetError(f"TOKENBUDGET_MAX_BODY_BYTES is {limit!r}, and must be a number of bytes.")
        self.app, self.in_flight, self._fallbacks = app, 0, FallbackWatch()
        self._file, self._largest_bytes = PolicyFile(Path(path).expanduser().absolute()), int(limit)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        is_post = scope["type"] == "http" and scope["method"] == "POST"
        if not is_post or route_of(scope) not in ROUTES:
            return await self.app(scope, receive, send)
        try:
            if (body := await self._read(receive)) is None:
                return None
            body, given = self._budgeted(body, scope)
        except RecursionError:
            return await _refuse(send, RefusedError(400, "The request's body nests too deeply."))
        except RefusedError as refusal:
            return await _refuse(send, refusal)
        headers = [pair for pair in scope["headers"] if pair[0] not in (b"content-length", b"transfer-encoding")]
        scope = {**scope, "headers": [*headers, (b"content-length", b"%d" % len(body))]}
        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        return await self._serve(scope, receive_again, send, given)

    async def _read(self, receive: Receive) -> bytes | None:
        """None if the client left."""
        body = bytearray()
        while (message := await receive())["type"] == "http.request":
            body += message.get("body", b"")
            if len(body) > self._largest_bytes:
                raise RefusedError(413, f"The request's body has over {self._largest_bytes:,} bytes.")
            if not message.get("more_body"):
                return bytes(body)
        return None

    def _budgeted(self, body: bytes, scope: Message) -> tuple[bytes, Given]:
        try:
            request = json.loads(body)
        except ValueError:  # vLLM reads it the same way, and gives its own error
            return body, Given(None)
        if not isinstance(request, dict):
            return body, Given(None)
        self._file.refresh()
        names, stated = self._file.names, stated_names(scope["headers"], request)
        in_model = names.take_from_model(request)
        task = next(filter(None, map(names.find, stated)), in_model)
        fields = self._file.policy.fields(task, self.in_flight)
        model = _model_config(scope)
        offer = Offer(
            fields if task else {BUDGET: fields[BUDGET]},
            names_a_task=bool(stated or task),
            model_names=self._model_names(request, model),
            room_in_context=getattr(model, "max_model_len", math.inf) - len(body) - TEMPLATE_TOKENS,
        )
        try:
            given = Given(task, ROUTES[route_of(scope)](request, offer))
        except NoBudgetError as exempt:
            return json.dumps(request).encode() if in_model else body, Given(task, exemption=exempt.reason)
        self._fallbacks.count(task)
        return json.dumps(request).encode(), given

    def _model_names(self, request: dict[str, Any], model: Any) -> str:
        """A served alias or a folder may hide the family, so every name counts."""
        policy, architecture = self._file.policy, getattr(getattr(model, "hf_config", None), "model_type", None)
        return f"{architecture} {policy.model} {policy.command_line} {request.get('model')!s:.200}"

    async def _serve(self, scope: Message, receive: Receive, send: Send, given: Given) -> None:
        is_counted = True

        def land() -> None:
            nonlocal is_counted
            self._count(-is_counted)
            is_counted = False

        async def send_on(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] < 400:
                message = _announced(message, given)
            elif message["type"] == "http.response.body" and not message.get("more_body"):
                land()  # before the client can send its next request
            await send(message)

        self._count(1)
        try:
            await self.app(scope, receive, send_on)
        finally:
            land()

    def _count(self, change: int) -> None:
        self.in_flight += change
        metrics.IN_FLIGHT.inc(change)


def _model_config(scope: Message) -> Any:
    """vLLM's own description of its model; None inside any other application."""
    state = getattr(scope.get("app"), "state", None)
    return getattr(getattr(state, "vllm_config", None), "model_config", None)


def _announced(start: Message, given: Given) -> Message:
    """The start of a reply, with the budget among its headers. It is counted only now that vLLM has accepted it."""
    if given.exemption:
        metrics.UNBUDGETED.labels(given.exemption).inc()
    if given.budget is None:
        return start
    task = given.task or FALLBACK
    metrics.REQUESTS.labels(task).inc()
    metrics.BUDGETS.labels(task).observe(given.budget)
    named = {BUDGET_HEADER: str(given.budget), TASK_HEADER: quote(task, safe="()")}
    added = [(name.lower().encode(), value.encode()) for name, value in named.items()]
    return {**start, "headers": [*start.get("headers", ()), *added]}


async def _refuse(send: Send, refusal: RefusedError) -> None:
    error = {"message": refusal.message, "type": "BadRequestError", "param": None, "code": refusal.status}
    body = json.dumps({"error": error}).encode()
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": refusal.status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
