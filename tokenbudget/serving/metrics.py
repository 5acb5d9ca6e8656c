"""What the middleware adds to vLLM's /metrics. Every label is the policy's or ours, never a client's own text."""

import logging
import math
import time

from prometheus_client import Counter, Gauge, Histogram

from tokenbudget.policies.governor import Governor, Status

logger = logging.getLogger(__name__)

REQUESTS = Counter("tokenbudget_requests", "Requests that were served under a thinking budget.", ["task"])
UNBUDGETED = Counter("tokenbudget_unbudgeted_requests", "Requests that were served with no budget.", ["reason"])
BUDGET_TOKENS = Histogram(
    "tokenbudget_budget_tokens", "Thinking budgets given.", ["task"], buckets=(0, *(4**power for power in range(1, 9)))
)
IN_FLIGHT = Gauge("tokenbudget_in_flight", "Generating requests, running or waiting.", multiprocess_mode="livesum")
LOST_LINES = Counter("tokenbudget_log_lines_lost", "Lines that TOKENBUDGET_LOG's disk refused, or was too slow for.")


def _of_each_process(name: str, text: str, *labels: str) -> Gauge:
    return Gauge(f"tokenbudget_{name}", text, labels, multiprocess_mode="liveall")


LIMIT = _of_each_process("latency_limit_seconds", "The policy's limit on the mean or the p95.", "statistic")
LATENCY = _of_each_process("latency_seconds", "What the recent requests got.", "statistic")
BUDGET_RATIO = _of_each_process("budget_ratio", "The recent budgets over the plan's: 1 is as planned.")
EXPECTED_ACCURACY = _of_each_process("expected_accuracy", "What the plan's curves expect of the recent budgets.")
OUT_OF_REACH = _of_each_process("limit_out_of_reach", "1 while the limit is broken even with no thinking.")


class GovernorGauges:
    """What is not known, such as the latency before any request, is NaN."""

    EVERY_S, EVERY_REQUESTS = 1.0, 20

    def __init__(self, governor: Governor) -> None:
        self._governor, self._was_out_of_reach = governor, False
        self.refresh()

    def note_a_request(self) -> None:
        self._unshown += 1
        if self._unshown >= self.EVERY_REQUESTS or time.monotonic() > self._shown_s + self.EVERY_S:
            self.refresh()

    def refresh(self) -> None:
        self._unshown, self._shown_s = 0, time.monotonic()
        steering, status = self._governor.policy.steering, self._governor.status() or Status()
        limits_s = steering.limits_s if steering else {}
        LIMIT.labels("mean").set(limits_s.get("mean", math.nan))
        LIMIT.labels("p95").set(limits_s.get("p95", math.nan))
        LATENCY.labels("mean").set(status.mean_s)
        LATENCY.labels("p95").set(status.p95_s)
        BUDGET_RATIO.set(status.budget_ratio)
        EXPECTED_ACCURACY.set(status.expected_accuracy)
        OUT_OF_REACH.set(status.is_out_of_reach)
        if status.is_out_of_reach and not self._was_out_of_reach:
            logger.warning(
                "tokenbudget cannot meet the latency limit, even with no thinking: the mean is %.3g s and the p95 "
                "%.3g s. The server is overloaded, or prompts and answers are long. Add replicas, or raise the limit.",
                status.mean_s,
                status.p95_s,
            )
        elif self._was_out_of_reach and not status.is_out_of_reach:
            logger.warning("tokenbudget's latency limit is within reach again.")
        self._was_out_of_reach = status.is_out_of_reach
