"""Plain ASGI: gives each request its budget and its deadline, and passes the reply through."""

import json
import logging
import math
import os
import time
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import beyond_the_usual_close
from tokenbudget.serving import metrics
from tokenbudget.serving.asgi import App, Message, Receive, Send
from tokenbudget.serving.budgeter import Budgeter
from tokenbudget.serving.closer import CLOSING_TEXT, Closer
from tokenbudget.serving.exchange import Exchange
from tokenbudget.serving.exemptions import why_no_budget, why_no_deadline
from tokenbudget.serving.gauges import Gauges
from tokenbudget.serving.naming import stated_names
from tokenbudget.serving.refusals import RefusedError
from tokenbudget.serving.replies import ask_for_counts
from tokenbudget.serving.request_log import RequestLog, line_for
from tokenbudget.serving.routes import (
    COUNTS_ON_REQUEST,
    ROUTES,
    Body,
    budget_cap_of,
    choices_of,
    prompts_of,
    route_of,
    writer_for,
)
from tokenbudget.serving.served_request import ServedRequest
from tokenbudget.serving.time_limits import UNLIMITED, limits_of_the_client, limits_of_the_server
from tokenbudget.serving.timekeeper import Timekeeper
from tokenbudget.serving.vllm_adapter import CURRENT_THOUGHTS
from tokenbudget.serving.vllm_setup import show_our_messages
from tokenbudget.serving.vllm_state import VllmState

logger = logging.getLogger(__name__)
LARGEST_BODY_BYTES = 32 * 2**20
TEMPLATE_TOKENS = 256  # at most, that a chat template adds to a request's own text


class BudgetMiddleware:
    """ASGI middleware that applies budgets and a deadline to `app`, which is vLLM's server.

    `policy` is the path of a policy.json, by default that in TOKENBUDGET_POLICY. The limits come from the environment.
    """

    in_flight = 0  # requests that are running or waiting

    def __init__(self, app: App, policy: str | Path | None = None) -> None:
        path, limits = policy or os.environ.get("TOKENBUDGET_POLICY"), limits_of_the_server()
        if not path and limits == UNLIMITED and CLOSING_TEXT not in os.environ:
            raise TokenBudgetError(
                "Set TOKENBUDGET_MAX_P95 or TOKENBUDGET_MAX_THINKING to a number of seconds, or TOKENBUDGET_POLICY to "
                "a policy.json from `tokenbudget policy` or `report`. If clients set their own budgets, "
                f"{CLOSING_TEXT} is enough, and it may be empty."
            )
        if not (largest := os.environ.get("TOKENBUDGET_MAX_BODY_BYTES", str(LARGEST_BODY_BYTES))).isdecimal():
            raise TokenBudgetError(f"TOKENBUDGET_MAX_BODY_BYTES is {largest!r}, and must be a number of bytes.")
        self.app, self._largest_bytes = app, int(largest)
        self._budgeter = Budgeter(Path(path).expanduser().absolute(), limits.latency_s) if path else None
        self._timekeeper, self._closer = Timekeeper(limits), Closer()
        self._policy_path, self._has_started = path, False
        self._follow_the_policy()
        self._gauges = Gauges(self.governor, self._timekeeper)
        log = os.environ.get("TOKENBUDGET_LOG")
        self.log = RequestLog(Path(log).expanduser().absolute()) if log else None

    @property
    def governor(self) -> Governor | None:
        """None without a policy."""
        return self._budgeter.governor if self._budgeter else None

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        route = route_of(scope) if scope["type"] == "http" else ""
        is_generating = route in ROUTES and scope["method"] == "POST"
        if not self._has_started and (VllmState(scope).engine or is_generating):
            try:
                self._start(scope)  # in vLLM, at its start-up event
            except TokenBudgetError as error:
                if scope["type"] != "lifespan":
                    raise
                await receive()  # uvicorn would take an exception for a lack of support, and start all the same
                return await send({"type": "lifespan.startup.failed", "message": f"{CLOSING_TEXT}: {error}"})
        if route == "/metrics":
            self._gauges.refresh()
        if not is_generating:
            return await self.app(scope, receive, send)
        app, request = self.app, ServedRequest(b"")
        try:
            if (body := await self._read(receive)) is None:
                return None
            request = self._admit(body, route, scope)
        except RecursionError:
            app = RefusedError(400, "The request's body nests too deeply.").reply
        except RefusedError as refusal:
            app = refusal.reply
        self._count_in_flight(+1)
        exchange = Exchange(request, counts_tokens=self.log is not None, on_end=self._end)
        earlier = CURRENT_THOUGHTS.set(request.thoughts)
        try:
            return await exchange.run(app, scope, receive, send)
        finally:
            CURRENT_THOUGHTS.reset(earlier)

    def _start(self, scope: Message) -> None:
        self._has_started, vllm = True, VllmState(scope)
        show_our_messages(vllm.engine)
        self._timekeeper.attach(vllm.engine, vllm.arguments, self._closer)
        limits = zip(("95% of replies", "each thought"), self._timekeeper.limits, strict=True)
        logger.info(
            "tokenbudget is on. Limit: %s. Policy: %s. Close: %s.",
            " and ".join(f"{seconds:g} s for {what}" for what, seconds in limits if seconds < math.inf) or "none",
            self._policy_path or "none",
            repr(self._closer.text) if self._closer.text else "vLLM's own",
        )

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

    def _follow_the_policy(self) -> None:
        if budgeter := self._budgeter:
            budgeter.file.refresh()
            policy, keeper = budgeter.file.policy, self._timekeeper
            keeper.set_the_p95(policy.deadline_s or math.inf)
            budgeter.governor.adopt(policy, has_deadline=keeper.holds_the_p95)
            self._closer.follow(policy)

    def _admit(self, raw: bytes, route: str, scope: Message) -> ServedRequest:
        request = ServedRequest(raw)
        try:
            body = json.loads(raw)
        except ValueError:  # vLLM reads it the same way, and gives its own error
            return request
        if isinstance(body, dict):
            self._follow_the_policy()
            try:
                self._set_limits(request, body, route, scope)
            except BaseException:
                self._forget(request.ticket)
                raise
            if body.get("background"):  # the reply comes at once, and says nothing of how long the thought takes
                self._forget(request.ticket)
        return request

    def _set_limits(self, request: ServedRequest, body: Body, route: str, scope: Message) -> None:
        """Gives the request its budget and its deadline, unless it is exempt."""
        vllm, budgeter, now_s, model = VllmState(scope), self._budgeter, time.monotonic(), body.get("model")
        asked, task_names = limits_of_the_client(scope["headers"], body), stated_names(scope["headers"], body)
        # A served alias or a folder may hide the family, so every name counts.
        model_names = f"{vllm.architecture} {budgeter and budgeter.file.model_names} {model!s:.200}"
        phrase_tokens = beyond_the_usual_close(len(self._closer.ids()))
        request.prompts, request.budget_cap = prompts_of(body), budget_cap_of(route, body, phrase_tokens)
        request.choices = request.prompts * choices_of(body)
        if budgeter:
            ticket = budgeter.begin(request, body, task_names, now_s)
            request.why_no_budget = why_no_budget(route, body, model_names, bool(task_names))
            if not request.why_no_budget and (write := writer_for(route, body)):
                room = vllm.context_tokens - len(request.body) - TEMPLATE_TOKENS
                fields = budgeter.fields_for(ticket, request.is_guessed, model_names, room, phrase_tokens)
                request.budget = write(body, fields)
        if self.log and route in COUNTS_ON_REQUEST and not vllm.always_counts_tokens:
            request.hides_counts = ask_for_counts(body)
        if request.budget is not None or request.hides_counts or body.get("model") is not model:
            request.body = json.dumps(body).encode()
        asks_for_one = bool(task_names) or asked != UNLIMITED
        exemption = why_no_deadline(route, body, model_names, asks_for_one, self._timekeeper.is_working)
        request.thoughts = self._timekeeper.begin(now_s, asked, exemption)

    def _end(self, exchange: Exchange) -> None:
        self._count_in_flight(-1)
        if thoughts := exchange.request.thoughts:
            self._timekeeper.end(thoughts, exchange)
            self._closer.count(thoughts)
            if self._budgeter and (ticket := exchange.request.ticket):
                self._budgeter.end(ticket, exchange, thoughts, self._timekeeper.limits)
            self._gauges.note(exchange, is_under_the_limit=thoughts.has_deadline)
        if self.log:
            self.log.add(line_for(exchange))

    def _count_in_flight(self, change: int) -> None:
        self.in_flight += change
        metrics.IN_FLIGHT.inc(change)

    def _forget(self, ticket: Ticket | None) -> None:
        if self.governor and ticket:
            self.governor.forget(ticket)
