"""Plain ASGI: sets each request's thinking budget by its task and the load, and passes the reply through."""

import json
import os
from collections.abc import Awaitable, Callable, MutableMapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from prometheus_client import Counter, Gauge, Histogram

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.planning.policy import BUDGET_HEADER, TASK_HEADER
from tokenbudget.serving.policy_file import PolicyFile
from tokenbudget.serving.routes import ROUTES

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

LARGEST_BODY_BYTES = 32 * 2**20
FALLBACK = "(fallback)"
REQUESTS = Counter("tokenbudget_requests", "Requests that were served under a thinking budget.", ["task"])
BUDGETS = Histogram(
    "tokenbudget_budget_tokens", "Thinking budgets given.", ["task"], buckets=(0, *(4**power for power in range(1, 9)))
)
IN_FLIGHT = Gauge("tokenbudget_in_flight", "Generating requests, running or waiting.", multiprocess_mode="livesum")


class Given(NamedTuple):
    task: str  # one of the policy's, or FALLBACK: never a client's own text
    budget: int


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
        self.app, self.in_flight = app, 0
        self._file, self._largest_bytes = PolicyFile(Path(path).expanduser().absolute()), int(limit)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        is_post = scope["type"] == "http" and scope["method"] == "POST"
        if not is_post or (path := _route_of(scope)) not in ROUTES:
            return await self.app(scope, receive, send)
        try:
            if (body := await self._read(receive)) is None:
                return None
            body, given = self._budgeted(body, path, scope["headers"])
        except RefusedError as refusal:
            return await _refuse(send, refusal)
        if given:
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

    def _budgeted(self, body: bytes, path: str, headers: list[tuple[bytes, bytes]]) -> tuple[bytes, Given | None]:
        try:
            request = json.loads(body)
        except ValueError:  # vLLM reads it the same way, and gives its own error
            return body, None
        except RecursionError:
            raise RefusedError(400, "The request's body nests too deeply.") from None
        if not isinstance(request, dict):
            return body, None
        self._file.refresh()
        task = self._file.task(named := _named_task(headers, request))
        budget = ROUTES[path](request, self._file.policy.fields(task, self.in_flight), named is not None)
        if budget is None:
            return body, None
        try:
            return json.dumps(request).encode(), Given(task or FALLBACK, budget)
        except RecursionError:
            raise RefusedError(400, "The request's body nests too deeply.") from None

    async def _serve(self, scope: Message, receive: Receive, send: Send, given: Given | None) -> None:
        is_counted = True

        def land() -> None:
            nonlocal is_counted
            self._count(-is_counted)
            is_counted = False

        async def send_on(message: Message) -> None:
            if message["type"] == "http.response.start" and given and message["status"] < 400:
                named = {BUDGET_HEADER: str(given.budget), TASK_HEADER: quote(given.task, safe="()")}
                added = [(name.lower().encode(), value.encode()) for name, value in named.items()]
                message = {**message, "headers": [*message.get("headers", ()), *added]}
                REQUESTS.labels(given.task).inc()
                BUDGETS.labels(given.task).observe(given.budget)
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
        IN_FLIGHT.inc(change)


def _route_of(scope: Message) -> str:
    path: str = scope["path"].removeprefix(scope.get("root_path") or "")
    return path.rstrip("/\n")  # Starlette's routes also match before a final line break


def _named_task(headers: list[tuple[bytes, bytes]], request: dict[str, Any]) -> object:
    if header := next((value for name, value in headers if name.lower() == TASK_HEADER.lower().encode()), b"").strip():
        return unquote_to_bytes(header).decode(errors="replace")
    metadata = request.get("metadata")
    return metadata.get("task") if isinstance(metadata, dict) else None


async def _refuse(send: Send, refusal: RefusedError) -> None:
    error = {"message": refusal.message, "type": "BadRequestError", "param": None, "code": refusal.status}
    body = json.dumps({"error": error}).encode()
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": refusal.status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
