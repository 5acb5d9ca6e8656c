"""Gives each request its budget, and corrects the plan from the latencies that come back.

A policy with a latency limit has a ladder of budgets, and a place on it for each number of requests in flight. The
governor adds one correction to all those places. Each answered request moves it a little: up if the request was in
time, and down if it was late, in such proportions that it rests only where the limit is just met.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from tokenbudget.basics.names import find_task
from tokenbudget.policies.feedback import PATIENCE, Evidence, rule_for
from tokenbudget.policies.policy import Policy, Steering
from tokenbudget.policies.recent import FEWEST_RECENT, RECENT, STATISTICS, mean, p95

# Slack holds up to the load at which it was learnt: so many in flight, and so many times the usual number.
NEAR_THE_USUAL, TIMES_THE_USUAL = 3, 1.3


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
    budget_ratio: float = math.nan  # the budgets that they got, over the plan's at the same loads
    expected_accuracy: float = math.nan  # of those budgets by the plan's curves, where the task is known
    is_out_of_reach: bool = False  # the limit is broken although nothing is thinking


class Ended(NamedTuple):
    ticket: Ticket
    latency_s: float
    budget: int  # that it really got
    of_the_limits: dict[str, float]  # what its latency counted as, for each limit that it told of
    was_lost: bool
    was_cut: bool | None


class Governor:
    """Chooses each request's budget from `policy`, by the load and by the latencies that come back.

    Call `begin` and `end` for each request, from one thread, with the time in seconds on any one clock. Set
    `has_deadline` if something else keeps the p95 limit by closing thoughts, and tells `end` when it did.
    """

    def __init__(self, policy: Policy, has_deadline: bool = False) -> None:
        self._open: set[Ticket] = set()
        self._had_left: deque[bool] = deque(maxlen=RECENT)
        self._start(policy, has_deadline)

    def _start(self, policy: Policy, has_deadline: bool) -> None:
        self.policy, self._has_deadline = policy, has_deadline
        limits = policy.steering.limits_s if policy.steering else {}
        self._rules = {str(kind): rule_for(kind, has_deadline) for kind in limits}
        self._recent: deque[Ended] = deque(maxlen=RECENT)
        self._usually_in_flight = 0.0

    def adopt(self, policy: Policy, has_deadline: bool = False) -> None:
        """A changed policy starts from its own plan. Requests in flight still count as load."""
        if (policy, has_deadline) != (self.policy, self._has_deadline):
            self._start(policy, has_deadline)

    @property
    def in_flight(self) -> int:
        return len(self._open)

    @property
    def correction(self) -> float:
        """The logarithm of what a request may cost, over what it may in the plan."""
        return min((rule.correction for rule in self._rules.values()), default=0.0)

    @property
    def left_share(self) -> float:
        """The share of the recent requests that ended with `ok` false. NaN before any has ended."""
        return mean(self._had_left)

    def begin(self, task: str | None, now_s: float) -> Ticket:
        """A ticket for a request of `task`, or of None for the fallback, that arrives at `now_s` seconds.

        Every ticket must be ended.
        """
        policy, steering = self.policy, self.policy.steering
        task = None if task is None else find_task(task, policy.tasks, "the policy")
        budget = planned = policy.budget(task, self.in_flight)
        rung, correction = 0, self._correction_at_this_load()
        if steering:
            rung = steering.rung(self.in_flight, correction)
            budget = steering.budgets[task][rung] if task else self._fallback(steering, rung)
        self._open.add(ticket := Ticket(task, budget, planned, now_s, policy, rung, correction))
        return ticket

    def _correction_at_this_load(self) -> float:
        """Slack from a quiet spell says nothing of a busy one, so it fades as the load passes the usual."""
        if self.correction <= 0:
            return self.correction
        surge = math.log((1 + self.in_flight) / (NEAR_THE_USUAL + TIMES_THE_USUAL * self._usually_in_flight))
        return max(0.0, self.correction - max(0.0, surge))

    def _fallback(self, steering: Steering, rung: int) -> int:
        """It gains what the tasks gain over the plan on average, and never exceeds the largest of their budgets."""
        largest, planned_rung = steering.largest_budget(rung), steering.rung(self.in_flight, 0.0)
        planned = (steering.budgets[task] for task in steering.accuracy)
        gain = max(0.0, mean(own[rung] - own[planned_rung] for own in planned))
        return min(self.policy.fallback_within(largest) + round(gain), largest)

    def end(
        self, ticket: Ticket, now_s: float, ok: bool = True, *, budget: int | None = None, was_cut: bool | None = None
    ) -> None:
        """The request with this `ticket` has ended at `now_s` seconds.

        With `ok` false it failed, or its client left. That counts as late, once half the limit has gone. `budget` is
        the tokens that it really got, if not the ticket's. `was_cut` is None without a deadline.
        """
        if ticket not in self._open:
            return
        self.forget(ticket)
        self._had_left.append(not ok)
        steering, latency_s = self.policy.steering, now_s - ticket.began_s
        if not steering or ticket.policy is not self.policy or not 0 <= latency_s < math.inf:
            return
        of_the_limits = {str(kind): latency_s / limit_s for kind, limit_s in steering.limits_s.items()}
        if not ok:
            given_up = {kind: share for kind, share in of_the_limits.items() if share > PATIENCE}
            of_the_limits = {kind: max(share, self._rules[kind].GIVEN_UP) for kind, share in given_up.items()}
        if of_the_limits:
            got = ticket.budget if budget is None else budget
            self._recent.append(ended := Ended(ticket, latency_s, got, of_the_limits, not ok, was_cut))
            self._steer(ended, steering)

    def forget(self, ticket: Ticket) -> None:
        """Ends a request whose latency says nothing about budgets, such as one that a slow reader held up."""
        self._open.discard(ticket)

    def _steer(self, ended: Ended, steering: Steering) -> None:
        self._usually_in_flight += (self.in_flight - self._usually_in_flight) / len(self._recent)
        # Beyond these it would change no budget at the present load, and would only have further to come back.
        lowest = min(self.correction, steering.log_costs[0] - steering.planned_log_cost(self.in_flight))
        highest = max(0.0, steering.log_costs[-1] - steering.planned_log_cost(int(self._usually_in_flight)))
        for kind, of_the_limit in ended.of_the_limits.items():
            rule = self._rules[kind]
            usual, began_under = self._usually_in_flight, ended.ticket.correction
            rule.learn(Evidence(of_the_limit, began_under, usual, lowest, ended.was_lost, ended.was_cut))
            rule.correction = min(max(rule.correction, lowest), highest)

    def status(self) -> Status | None:
        """The latency and the budgets of the recent requests. None if the policy has no limit, or none has ended."""
        if not (steering := self.policy.steering) or not self._recent:
            return None
        latencies = [each.latency_s for each in self._recent]
        got = sum(each.budget for each in self._recent)
        planned = sum(each.ticket.planned_budget for each in self._recent)
        tasks_and_budgets = ((each.ticket.task or "", each.budget) for each in self._recent)
        accuracy = mean(steering.accuracy_at(*pair) for pair in tasks_and_budgets if pair[0] in steering.accuracy)
        return Status(mean(latencies), p95(latencies), (got + 1) / (planned + 1), accuracy, self._is_out_of_reach())

    def _is_out_of_reach(self) -> bool:
        latest = list(self._recent)[-5 * FEWEST_RECENT :]
        at_the_bottom = [each.of_the_limits for each in latest if not each.ticket.rung]
        if len(at_the_bottom) < FEWEST_RECENT or latest[-1].ticket.rung:
            return False
        return any(STATISTICS[kind](each[kind] for each in at_the_bottom if kind in each) > 1 for kind in self._rules)
