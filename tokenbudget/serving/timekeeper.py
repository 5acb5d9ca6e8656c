"""The deadline in a server: it gives each request its limits, and learns from each reply."""

import logging
import math
from typing import Any

from tokenbudget.policies.deadline import Deadline
from tokenbudget.serving import metrics
from tokenbudget.serving.closer import Closer
from tokenbudget.serving.exchange import Exchange
from tokenbudget.serving.exemptions import Reason
from tokenbudget.serving.thoughts import Thoughts
from tokenbudget.serving.time_limits import UNLIMITED, TimeLimits
from tokenbudget.serving.vllm_adapter import VllmAdapter
from tokenbudget.serving.vllm_setup import UnexpectedEngineError

logger = logging.getLogger(__name__)
NO_LIMIT_S = 3600.0  # in the queue, a request with no limit counts as due after this time


class Timekeeper:
    def __init__(self, limits: TimeLimits) -> None:
        self.limits, self.deadline = limits, Deadline()  # the server's own
        self._adapter: VllmAdapter | None = None
        self._obstacle: str | None = None  # why no deadline can be kept
        self._has_complained = self._has_asked_for_priorities = False

    @property
    def is_working(self) -> bool:
        return self._adapter is not None and self._obstacle is None

    @property
    def holds_the_p95(self) -> bool:
        return self.is_working and self.limits.latency_s < math.inf

    def set_the_p95(self, limit_s: float) -> None:
        if limit_s != self.limits.latency_s:
            self.limits = self.limits._replace(latency_s=limit_s)
            self.deadline.forget_late_replies()

    def attach(self, engine: Any, arguments: Any, closer: Closer) -> None:
        """Call it once. `engine` is None outside vLLM's server, and `arguments` are those of `vllm serve`."""
        try:
            if engine is None:
                raise UnexpectedEngineError("the middleware found no vLLM engine in this application")
            self._adapter = VllmAdapter(engine, arguments, self.deadline, closer, self._give_up)
        except UnexpectedEngineError as error:
            self._obstacle = str(error)
        if self._adapter and (cause := self._adapter.why_restarts_are_slow):
            logger.warning("tokenbudget: vLLM will read each thought again when it is closed, since %s.", cause)
        self._warn_of_what_is_missing(self.limits)

    def _give_up(self, obstacle: str) -> None:
        self._obstacle = obstacle
        self._warn_of_what_is_missing(self.limits)

    def _warn_of_what_is_missing(self, limits: TimeLimits) -> None:
        """Once, and only when somebody wants a deadline."""
        if limits == UNLIMITED:
            return
        if self._obstacle and not self._has_complained:
            self._has_complained = True
            logger.error(
                "tokenbudget KEEPS NO DEADLINE, because %s. Only a policy's budgets and governor limit thoughts now.",
                self._obstacle,
            )
        if self._adapter and not self._adapter.has_priorities and not self._has_asked_for_priorities:
            self._has_asked_for_priorities = True
            logger.warning(
                "tokenbudget: start vLLM with --scheduling-policy priority. Without it, the answer to a thought that "
                "the deadline closed waits behind every queued request, and is late under load."
            )

    def begin(self, now_s: float, asked: TimeLimits, exemption: Reason | None) -> Thoughts:
        limits = self.limits.within(asked)
        self._warn_of_what_is_missing(limits)
        tighter_by_s = min(*self.limits, NO_LIMIT_S) - min(*limits, NO_LIMIT_S)
        return Thoughts(now_s, limits, exemption, tighter_by_s)

    def end(self, thoughts: Thoughts, exchange: Exchange) -> None:
        thoughts.has_ended = True
        for generation in thoughts.generations:
            if generation.closed_by:
                metrics.CLOSED_THOUGHTS.labels(generation.closed_by).inc()
        if not exchange.is_ok and not exchange.has_left:
            return
        if thoughts.exemption and thoughts.limits != UNLIMITED:
            metrics.WITHOUT_DEADLINE.labels(thoughts.exemption).inc()
        if not thoughts.exemption and not exchange.was_read_slowly:
            self._learn(thoughts, exchange)

    def _learn(self, thoughts: Thoughts, exchange: Exchange) -> None:
        latency_s, limit_s = exchange.latency_s, self.limits.latency_s
        if began := thoughts.answer_began:
            so_far_s = thoughts.arrival_s + latency_s - began.at_s
            answer_s = self.deadline.note_answer(so_far_s, began.step_s, exchange.has_left)
        else:  # it was all thought, or all answer
            answer_s = 0.0 if any(each.thinking_tokens for each in thoughts.generations) else latency_s
        if thoughts.limits.latency_s == limit_s < math.inf:
            was_hopeless = self.deadline.note_reply(limit_s, latency_s, answer_s, exchange.has_left)
            metrics.ANSWERS_OVER_THE_LIMIT.inc(was_hopeless)
