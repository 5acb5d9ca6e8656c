"""Plain ASGI: sets each request's thinking budget by its task and the load, and passes the reply through."""

import json
import math
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import BUDGET, with_budget
from tokenbudget.serving import metrics
from tokenbudget.serving.exchange import App, Exchange, Given, Message, Receive, Send
from tokenbudget.serving.exemptions import Body, NoBudgetError
from tokenbudget.serving.naming import FallbackWatch, stated_names
from tokenbudget.serving.policy_file import PolicyFile
from tokenbudget.serving.replies import ask_for_counts
from tokenbudget.serving.request_log import RequestLog
from tokenbudget.serving.routes import COUNTS_ON_REQUEST, ROUTES, Offer, route_of

LARGEST_BODY_BYTES = 32 * 2**20
TEMPLATE_TOKENS = 256  # at most, that a chat template adds to a request's own text


class RefusedError(Exception):
    """A body that vLLM might read, and we cannot: passed on, it would escape the budget."""

    def __init__(self, status: int, message: str) -> None:
        self.status, self.message = status, message

    async def reply(self, scope: Message, receive: Receive, send: Send) -> None:
        error = {"message": self.message, "type": "BadRequestError", "param": None, "code": self.status}
        body = json.dumps({"error": error}).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        await send({"type": "http.response.body", "body": body})


class BudgetMiddleware:
    def __init__(self, app: App, policy: str | Path | None = None) -> None:
        if not (path := policy or os.environ.get("TOKENBUDGET_POLICY")):
            raise TokenBudgetError("Set TOKENBUDGET_POLICY to a policy.json, from `tokenbudget policy` or `report`.")
        if not (limit := os.environ.get("TOKENBUDGET_MAX_BODY_BYTES", str(LARGEST_BODY_BYTES))).isdecimal():
            raise TokenBudgetError(f"TOKENBUDGET_MAX_BODY_BYTES is {limit!r}, and must be a number of bytes.")
        self.app, self._fallbacks = app, FallbackWatch()
        self._file, self._largest_bytes = PolicyFile(Path(path).expanduser().absolute()), int(limit)
        self.governor = Governor(self._file.policy)
        self._gauges = metrics.GovernorGauges(self.governor)
        log = os.environ.get("TOKENBUDGET_LOG")
        self.log = RequestLog(Path(log).expanduser().absolute()) if log else None

    @property
    def in_flight(self) -> int:
        return self.governor.in_flight

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        route = route_of(scope) if scope["type"] == "http" else ""
        if route == "/metrics":
            self._gauges.refresh()
        if route not in ROUTES or scope["method"] != "POST":
            return await self.app(scope, receive, send)
        app, given, ticket = self.app, Given(b""), None
        try:
            if (body := await self._read(receive)) is None:
                return None
            given, ticket = self._admit(body, route, scope)
        except RecursionError:
            app = RefusedError(400, "The request's body nests too deeply.").reply
        except RefusedError as refusal:
            app = refusal.reply
        metrics.IN_FLIGHT.inc()
        exchange = Exchange(given, counts_tokens=self.log is not None, on_end=partial(self._learn, ticket))
        return await exchange.run(app, scope, receive, send)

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

    def _admit(self, body: bytes, route: str, scope: Message) -> tuple[Given, Ticket | None]:
        try:
            request = json.loads(body)
        except ValueError:  # vLLM reads it the same way, and gives its own error
            return Given(body), None
        if not isinstance(request, dict):
            return Given(body), None
        if self._file.refresh():
            self.governor.adopt(self._file.policy)
        names, stated = self._file.names, stated_names(scope["headers"], request)
        in_model = names.take_from_model(request)
        task = next(filter(None, map(names.find, stated)), in_model)
        ticket = self.governor.begin(task, time.monotonic())
        try:
            offer = self._offer(request, len(body), scope, ticket, names_a_task=bool(stated or task))
            given = self._budgeted(request, Given(body, task), route, offer)
            hides_counts = self._may_ask_for_counts(route, scope) and ask_for_counts(request)
            if given.budget is not None or in_model or hides_counts:
                given = given._replace(body=json.dumps(request).encode(), hides_counts=hides_counts)
        except BaseException:
            self.governor.forget(ticket)
            raise
        if request.get("background"):  # the reply comes at once, and says nothing of how long the thought takes
            self.governor.forget(ticket)
        return given, ticket

    def _offer(self, request: Body, body_bytes: int, scope: Message, ticket: Ticket, names_a_task: bool) -> Offer:
        model = getattr(_of_vllm(scope, "vllm_config"), "model_config", None)
        architecture = getattr(getattr(model, "hf_config", None), "model_type", None)
        return Offer(
            with_budget(ticket.policy.tasks[ticket.task], ticket.budget) if ticket.task else {BUDGET: ticket.budget},
            names_a_task,
            # A served alias or a folder may hide the family, so every name counts.
            model_names=f"{architecture} {self._file.model_names} {request.get('model')!s:.200}",
            room_in_context=getattr(model, "max_model_len", math.inf) - body_bytes - TEMPLATE_TOKENS,
        )

    def _budgeted(self, request: Body, given: Given, route: str, offer: Offer) -> Given:
        try:
            given = given._replace(budget=ROUTES[route](request, offer))
        except NoBudgetError as exempt:
            return given._replace(exemption=exempt.reason)
        self._fallbacks.count(given.task)
        return given

    def _may_ask_for_counts(self, route: str, scope: Message) -> bool:
        is_forced = getattr(_of_vllm(scope, "args"), "enable_force_include_usage", False)
        return self.log is not None and route in COUNTS_ON_REQUEST and not is_forced

    def _learn(self, ticket: Ticket | None, exchange: Exchange) -> None:
        metrics.IN_FLIGHT.dec()
        if ticket and exchange.tells_of_budgets:
            self.governor.end(ticket, time.monotonic(), ok=exchange.is_ok)
            self._gauges.note_a_request()
        elif ticket:
            self.governor.forget(ticket)
        if self.log:
            self.log.add(exchange.line())


def _of_vllm(scope: Message, name: str) -> Any:
    """A part of vLLM's own state; None inside any other application."""
    return getattr(getattr(scope.get("app"), "state", None), name, None)
