"""Plain ASGI: gives each request its budget and its deadline, and passes the reply through."""

import json
import logging
import math
import os
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import beyond_the_usual_close
from tokenbudget.serving import metrics
from tokenbudget.serving.asgi import App, Message, Receive, Send
from tokenbudget.serving.budgeter import Budgeter, Incoming
from tokenbudget.serving.closer import CLOSING_TEXT, Closer
from tokenbudget.serving.exchange import Exchange, Given
from tokenbudget.serving.exemptions import Body
from tokenbudget.serving.gauges import Gauges
from tokenbudget.serving.naming import stated_names
from tokenbudget.serving.refusals import RefusedError
from tokenbudget.serving.replies import ask_for_counts
from tokenbudget.serving.request_log import RequestLog, line_for
from tokenbudget.serving.routes import COUNTS_ON_REQUEST, ROUTES, budget_cap_of, choices_of, route_of, why_no_deadline
from tokenbudget.serving.thoughts import Thoughts
from tokenbudget.serving.time_limits import UNLIMITED, limits_of_the_client, limits_of_the_server
from tokenbudget.serving.timekeeper import Timekeeper
from tokenbudget.serving.vllm_adapter import CURRENT_THOUGHTS
from tokenbudget.serving.vllm_setup import show_our_messages

logger = logging.getLogger(__name__)
LARGEST_BODY_BYTES = 32 * 2**20
TEMPLATE_TOKENS = 256  # at most, that a chat template adds to a request's own text


class Admitted(NamedTuple):
    given: Given
    ticket: Ticket | None = None
    thoughts: Thoughts | None = None


class BudgetMiddleware:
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
        if not self._has_started and (_of_vllm(scope, "engine_client") or is_generating):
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
        app, admitted = self.app, Admitted(Given(b""))
        try:
            if (body := await self._read(receive)) is None:
                return None
            admitted = self._admit(body, route, scope)
        except RecursionError:
            app = RefusedError(400, "The request's body nests too deeply.").reply
        except RefusedError as refusal:
            app = refusal.reply
        self.in_flight += 1
        metrics.IN_FLIGHT.inc()
        exchange = Exchange(
            admitted.given, admitted.thoughts, counts_tokens=self.log is not None, on_end=partial(self._end, admitted)
        )
        earlier = CURRENT_THOUGHTS.set(admitted.thoughts)
        try:
            return await exchange.run(app, scope, receive, send)
        finally:
            CURRENT_THOUGHTS.reset(earlier)

    def _start(self, scope: Message) -> None:
        self._has_started, engine = True, _of_vllm(scope, "engine_client")
        show_our_messages(engine)
        self._timekeeper.attach(engine, _of_vllm(scope, "args"), self._closer)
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
            keeper.limits = keeper.limits._replace(latency_s=policy.deadline_s or math.inf)
            budgeter.governor.adopt(policy, has_deadline=keeper.holds_the_p95)
            self._closer.follow(policy)

    def _admit(self, body: bytes, route: str, scope: Message) -> Admitted:
        try:
            request = json.loads(body)
        except ValueError:  # vLLM reads it the same way, and gives its own error
            return Admitted(Given(body))
        if not isinstance(request, dict):
            return Admitted(Given(body))
        self._follow_the_policy()
        asked, model = limits_of_the_client(scope["headers"], request), request.get("model")
        incoming, now_s = self._incoming(request, len(body), route, scope), time.monotonic()
        budgeter = self._budgeter
        ticket, is_guessed = budgeter.begin(incoming, now_s) if budgeter else (None, False)
        given = Given(
            body,
            ticket.task if ticket else None,
            is_guessed,
            choices=choices_of(request),
            budget_cap=budget_cap_of(request, incoming.phrase_tokens),
        )
        try:
            given = budgeter.apply(ticket, incoming, given) if budgeter and ticket else given
            hides_counts = self._may_ask_for_counts(route, scope) and ask_for_counts(request)
            if given.budget is not None or hides_counts or request.get("model") is not model:
                given = given._replace(body=json.dumps(request).encode(), hides_counts=hides_counts)
        except BaseException:
            self._forget(ticket)
            raise
        if request.get("background"):  # the reply comes at once, and says nothing of how long the thought takes
            self._forget(ticket)
        is_named = bool(incoming.stated_names) or asked != UNLIMITED
        exemption = why_no_deadline(route, request, incoming.model_names, is_named)
        return Admitted(given, ticket, self._timekeeper.begin(now_s, asked, exemption))

    def _incoming(self, request: Body, body_bytes: int, route: str, scope: Message) -> Incoming:
        model = getattr(_of_vllm(scope, "vllm_config"), "model_config", None)
        architecture = getattr(getattr(model, "hf_config", None), "model_type", None)
        of_the_policy = self._budgeter.file.model_names if self._budgeter else None
        return Incoming(
            route,
            request,
            stated_names(scope["headers"], request),
            # A served alias or a folder may hide the family, so every name counts.
            model_names=f"{architecture} {of_the_policy} {request.get('model')!s:.200}",
            room_in_context=getattr(model, "max_model_len", math.inf) - body_bytes - TEMPLATE_TOKENS,
            phrase_tokens=beyond_the_usual_close(len(self._closer.ids())),
        )

    def _may_ask_for_counts(self, route: str, scope: Message) -> bool:
        is_forced = getattr(_of_vllm(scope, "args"), "enable_force_include_usage", False)
        return self.log is not None and route in COUNTS_ON_REQUEST and not is_forced

    def _end(self, admitted: Admitted, exchange: Exchange) -> None:
        self.in_flight -= 1
        metrics.IN_FLIGHT.dec()
        _, ticket, thoughts = admitted
        if thoughts:
            self._timekeeper.end(thoughts, exchange)
            self._closer.count(thoughts)
            if self._budgeter and ticket:
                self._budgeter.end(ticket, exchange, thoughts, self._timekeeper.limits)
            self._gauges.note(exchange, is_under_the_limit=thoughts.has_deadline)
        if self.log:
            self.log.add(line_for(exchange, thoughts))

    def _forget(self, ticket: Ticket | None) -> None:
        if self.governor and ticket:
            self.governor.forget(ticket)


def _of_vllm(scope: Message, name: str) -> Any:
    """A part of vLLM's own state; None inside any other application."""
    return getattr(getattr(scope.get("app"), "state", None), name, None)
