"""A policy in a server: it finds each request's task, and writes the governor's budget into the request."""

from pathlib import Path
from typing import NamedTuple

from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import BUDGET, GPT_OSS, harmony_effort, with_budget
from tokenbudget.serving.exchange import Exchange, Given
from tokenbudget.serving.exemptions import Body, NoBudgetError
from tokenbudget.serving.naming import FallbackWatch
from tokenbudget.serving.policy_file import PolicyFile
from tokenbudget.serving.routes import ROUTES, Offer
from tokenbudget.serving.thoughts import Thoughts
from tokenbudget.serving.time_limits import TimeLimits


class Incoming(NamedTuple):
    """A request whose body has been read."""

    route: str
    body: Body
    stated_names: list[object]  # of its task
    model_names: str  # all that is known of what the model is called
    room_in_context: float  # the tokens that surely fit beside the prompt
    phrase_tokens: int  # that a closing text adds to the reply


class Budgeter:
    def __init__(self, path: Path, p95_s: float) -> None:
        self.file, self._fallbacks = PolicyFile(path, p95_s), FallbackWatch()
        self.governor = Governor(self.file.policy)

    def begin(self, incoming: Incoming, now_s: float) -> tuple[Ticket, bool]:
        """The ticket, and whether its task is a guess. It takes the task off the model's name, if it is there."""
        if suffix := self.file.names.take_from_model(incoming.body):
            incoming.stated_names.append(suffix)
        task = next(filter(None, map(self.file.names.find, incoming.stated_names)), None)
        guess = None if incoming.stated_names else self.governor.policy.guess(incoming.body)
        return self.governor.begin(task or guess, now_s), guess is not None

    def apply(self, ticket: Ticket, incoming: Incoming, given: Given) -> Given:
        """Changes the request's body in place."""
        try:
            budget = ROUTES[incoming.route](incoming.body, _offer(incoming, ticket, given.is_guessed))
        except NoBudgetError as exempt:
            return given._replace(exemption=exempt.reason)
        if not ticket.policy.classifier:  # with one, it is usual to name no task
            self._fallbacks.count(ticket.task)
        return given._replace(budget=budget)

    def end(self, ticket: Ticket, exchange: Exchange, thoughts: Thoughts, server_limits: TimeLimits) -> None:
        budget, when_cut = exchange.given.budget, thoughts.tokens_when_cut
        if budget is None or exchange.was_read_slowly:
            self.governor.forget(ticket)
            return
        # A cut under a client's own, shorter limit does not show that the budgets are too large.
        had_our_deadline = thoughts.has_deadline and thoughts.limits == server_limits
        was_cut = (when_cut is not None) if had_our_deadline else None
        got = budget if when_cut is None else min(budget, when_cut)
        self.governor.end(ticket, ticket.began_s + exchange.latency_s, exchange.is_ok, budget=got, was_cut=was_cut)


def _offer(incoming: Incoming, ticket: Ticket, is_guessed: bool) -> Offer:
    """A guess may be wrong, so it changes the budget, and beside that only an effort that all tasks share."""
    policy, named = ticket.policy, None if is_guessed else ticket.task
    return Offer(
        with_budget(policy.tasks[named], ticket.budget) if named else {BUDGET: ticket.budget},
        names_a_task=bool(incoming.stated_names),
        model_names=incoming.model_names,
        # vLLM refuses a limit that passes the end of the context, and without one it stops there.
        room_for_a_limit=incoming.room_in_context if policy.caps_answers else 0,
        phrase_tokens=incoming.phrase_tokens,
        effort=harmony_effort(policy.fields(named), incoming.model_names)
        if GPT_OSS.search(incoming.model_names)
        else None,
    )
