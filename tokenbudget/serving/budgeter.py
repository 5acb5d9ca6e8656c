"""A policy in a server: it finds each request's task, and writes the governor's budget into the request."""

from pathlib import Path

from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import BUDGET, GPT_OSS, harmony_effort, with_budget
from tokenbudget.serving.exchange import Exchange
from tokenbudget.serving.naming import FallbackWatch
from tokenbudget.serving.policy_file import PolicyFile
from tokenbudget.serving.routes import Body, PolicyFields
from tokenbudget.serving.served_request import ServedRequest
from tokenbudget.serving.thoughts import Thoughts
from tokenbudget.serving.time_limits import TimeLimits


class Budgeter:
    def __init__(self, path: Path, p95_s: float) -> None:
        self.file, self._fallbacks = PolicyFile(path, p95_s), FallbackWatch()
        self.governor = Governor(self.file.policy)

    def begin(self, request: ServedRequest, body: Body, stated_names: list[object], now_s: float) -> Ticket:
        """Gives the request its ticket. If the model's name ends in a task, that moves to `stated_names`."""
        if suffix := self.file.names.take_from_model(body):
            stated_names.append(suffix)
        task = next(filter(None, map(self.file.names.find, stated_names)), None)
        guess = None if stated_names else self.governor.policy.guess(body)
        request.ticket, request.is_guessed = self.governor.begin(task or guess, now_s), guess is not None
        return request.ticket

    def fields_for(
        self, ticket: Ticket, is_guessed: bool, model_names: str, room_in_context: float, phrase_tokens: int
    ) -> PolicyFields:
        """A guess may be wrong, so it changes the budget, and beside that only an effort that all tasks share."""
        policy, named = ticket.policy, None if is_guessed else ticket.task
        if not policy.classifier:  # with one, it is usual to name no task
            self._fallbacks.count(ticket.task)
        return PolicyFields(
            with_budget(policy.tasks[named], ticket.budget) if named else {BUDGET: ticket.budget},
            # vLLM refuses a limit that passes the end of the context, and without one it stops there.
            room_for_a_limit=room_in_context if policy.caps_answers else 0,
            phrase_tokens=phrase_tokens,
            effort=harmony_effort(policy.fields(named), model_names) if GPT_OSS.search(model_names) else None,
        )

    def end(self, ticket: Ticket, exchange: Exchange, thoughts: Thoughts, server_limits: TimeLimits) -> None:
        budget, when_cut = exchange.request.budget, thoughts.tokens_when_cut
        if budget is None or exchange.was_read_slowly:
            self.governor.forget(ticket)
            return
        # A cut under a client's own, shorter limit does not show that the budgets are too large.
        had_our_deadline = thoughts.has_deadline and thoughts.limits == server_limits
        was_cut = (when_cut is not None) if had_our_deadline else None
        got = budget if when_cut is None else min(budget, when_cut)
        self.governor.end(ticket, ticket.began_s + exchange.latency_s, exchange.is_ok, budget=got, was_cut=was_cut)
