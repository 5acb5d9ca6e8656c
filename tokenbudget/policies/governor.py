"""Gives each request its budget, and corrects the plan from the latencies that come back.

A policy with a latency limit has a ladder of budgets, and a place on it for each number of requests in flight. The
governor adds one correction to all those places. Each answered request moves it a little: up if the request was in
time, and down if it was late, in such proportions that it rests only where the limit is just met.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tokenbudget.basics.names import find_task
from tokenbudget.policies.feedback import LATE_SHARE, RULES, Evidence
from tokenbudget.policies.policy import Policy, Steering

RECENT, FEWEST = 400, 20  # requests that describe the present, and that suffice to


@dataclass(frozen=True, eq=False)
class Ticket:
    task: str | None  # as the policy spells it
    budget: int
    planned_budget: int  # at the same load, with no correction
    began_s: float
    policy: Policy
    rung: int = 0
    correction: float = 0.0


class Status(NamedTuple):
    """What the recent requests got."""

    mean_s: float = math.nan
    p95_s: float = math.nan
    budget_ratio: float = math.nan  # the budgets given, over the plan's at the same loads
    expected_accuracy: float = math.nan  # by the plan's curves, of the requests that named a task
    is_out_of_reach: bool = False  # the limit is broken although nothing is thinking


class Governor:
    """It reads no clock and does no I/O, and is for one thread. Without a latency limit it only follows the load."""

    def __init__(self, policy: Policy) -> None:
        self._open: set[Ticket] = set()
        self.policy = policy
        self._start()

    def _start(self) -> None:
        limits = self.policy.steering.limits_s if self.policy.steering else {}
        self._rules = {str(kind): RULES[kind]() for kind in limits}
        self._recent: deque[tuple[Ticket, float]] = deque(maxlen=RECENT)
        self._usually_in_flight = 0.0

    def adopt(self, policy: Policy) -> None:
        """A changed policy starts from its own plan. Requests in flight still count as load."""
        if policy != self.policy:
            self.policy = policy
            self._start()

    @property
    def in_flight(self) -> int:
        return len(self._open)

    @property
    def correction(self) -> float:
        """The logarithm of what a request may cost, over what it may in the plan."""
        return min((rule.correction for rule in self._rules.values()), default=0.0)

    def begin(self, task: str | None, now_s: float) -> Ticket:
        """`task` is one of the policy's, or None for the fallback budget. Every ticket must be ended."""
        policy, steering = self.policy, self.policy.steering
        task = None if task is None else find_task(task, policy.tasks, "the policy")
        budget = planned = policy.budget(task, self.in_flight)
        rung = 0
        if steering:
            rung = steering.rung(self.in_flight, self.correction)
            budget = steering.budgets[task][rung] if task else policy.fallback_within(steering.largest_budget(rung))
        self._open.add(ticket := Ticket(task, budget, planned, now_s, policy, rung, self.correction))
        return ticket

    def end(self, ticket: Ticket, now_s: float, ok: bool = True) -> None:
        """With `ok` false the request failed, or its client left. That counts only if it was late by then."""
        if ticket not in self._open:
            return
        self.forget(ticket)
        steering, latency_s = self.policy.steering, now_s - ticket.began_s
        if not steering or ticket.policy is not self.policy or not 0 <= latency_s < math.inf:
            return
        limits = {kind: limit_s for kind, limit_s in steering.limits_s.items() if ok or latency_s > limit_s}
        if limits:
            self._recent.append((ticket, latency_s))
            self._steer(ticket, {kind: latency_s / limit_s for kind, limit_s in limits.items()}, steering)

    def forget(self, ticket: Ticket) -> None:
        """Ends a request whose latency says nothing about budgets, such as one that a slow reader held up."""
        self._open.discard(ticket)

    def _steer(self, ticket: Ticket, of_the_limits: dict[str, float], steering: Steering) -> None:
        self._usually_in_flight += (self.in_flight - self._usually_in_flight) / len(self._recent)
        # Beyond these it would change no budget at the present load, and would only have further to come back.
        lowest = min(self.correction, steering.log_costs[0] - steering.planned_log_cost(self.in_flight))
        highest = max(0.0, steering.log_costs[-1] - steering.planned_log_cost(int(self._usually_in_flight)))
        for kind, of_the_limit in of_the_limits.items():
            rule = self._rules[kind]
            rule.learn(Evidence(of_the_limit, ticket.correction, self._usually_in_flight, lowest))
            rule.correction = min(max(rule.correction, lowest), highest)

    def status(self) -> Status | None:
        """None without a latency limit, and until a request has been answered."""
        if not (steering := self.policy.steering) or not self._recent:
            return None
        tickets, latencies = zip(*self._recent, strict=True)
        achieved = _achieved(latencies)
        named = [steering.accuracy[each.task][each.rung] for each in tickets if each.task]
        given, planned = sum(each.budget for each in tickets), sum(each.planned_budget for each in tickets)
        at_the_bottom = [latency_s for each, latency_s in list(self._recent)[-5 * FEWEST :] if not each.rung]
        is_out_of_reach = (
            len(at_the_bottom) >= FEWEST
            and not tickets[-1].rung
            and any(_achieved(at_the_bottom)[kind] > limit_s for kind, limit_s in steering.limits_s.items())
        )
        accuracy = sum(named) / len(named) if named else math.nan
        return Status(achieved["mean"], achieved["p95"], (given + 1) / (planned + 1), accuracy, is_out_of_reach)


def _achieved(latencies: Sequence[float]) -> dict[str, float]:
    ranked = sorted(latencies)
    return {"mean": sum(ranked) / len(ranked), "p95": ranked[math.ceil((1 - LATE_SHARE) * len(ranked)) - 1]}
