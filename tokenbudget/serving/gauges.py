"""The metrics that describe the recent requests, and the warning when the limit is out of reach."""

import logging
import math
import time
from collections import deque

from tokenbudget.policies.governor import Governor, Status
from tokenbudget.policies.recent import RECENT, mean, p95
from tokenbudget.serving import metrics
from tokenbudget.serving.exchange import Exchange
from tokenbudget.serving.timekeeper import Timekeeper

logger = logging.getLogger(__name__)


class Gauges:
    """What is not known, such as the latency before any request, is NaN."""

    EVERY_S, EVERY_REQUESTS = 1.0, 20

    def __init__(self, governor: Governor | None, timekeeper: Timekeeper) -> None:
        self._governor, self._timekeeper, self._was_out_of_reach = governor, timekeeper, False
        self._latencies_s: deque[float] = deque(maxlen=RECENT)  # of the requests that had a deadline
        self._had_left: deque[bool] = deque(maxlen=RECENT)
        self.refresh()

    def note(self, exchange: Exchange, is_under_the_limit: bool) -> None:
        self._had_left.append(exchange.has_left)
        if is_under_the_limit and exchange.is_ok:
            self._latencies_s.append(exchange.latency_s)
        self._unshown += 1
        if self._unshown >= self.EVERY_REQUESTS or time.monotonic() > self._shown_s + self.EVERY_S:
            self.refresh()

    def refresh(self) -> None:
        self._unshown, self._shown_s = 0, time.monotonic()
        governor, deadline, p95_s = self._governor, self._timekeeper.deadline, self._timekeeper.limits.latency_s
        status = (governor and governor.status()) or Status(mean(self._latencies_s), p95(self._latencies_s))
        limits_s = governor.policy.steering.limits_s if governor and governor.policy.steering else {}
        metrics.LIMIT.labels("mean").set(limits_s.get("mean", math.nan))
        metrics.LIMIT.labels("p95").set(p95_s if p95_s < math.inf else limits_s.get("p95", math.nan))
        metrics.LATENCY.labels("mean").set(status.mean_s)
        metrics.LATENCY.labels("p95").set(status.p95_s)
        metrics.BUDGET_RATIO.set(status.budget_ratio)
        metrics.EXPECTED_ACCURACY.set(status.expected_accuracy)
        metrics.LEFT_SHARE.set(mean(self._had_left))
        metrics.RESERVE.set(deadline.reserve_s(p95_s) if self._timekeeper.holds_the_p95 else math.nan)
        self._show_reach(status, status.is_out_of_reach or deadline.is_out_of_reach)

    def _show_reach(self, status: Status, is_out_of_reach: bool) -> None:
        metrics.OUT_OF_REACH.set(is_out_of_reach)
        if is_out_of_reach and not self._was_out_of_reach:
            logger.warning(
                "tokenbudget cannot meet the latency limit, which is out of reach even with no thinking: the mean is "
                "%.3g s and the p95 %.3g s. The server is overloaded, or prompts and answers are long. Add replicas, "
                "or raise the limit.",
                status.mean_s,
                status.p95_s,
            )
        elif self._was_out_of_reach and not is_out_of_reach:
            logger.warning("tokenbudget's latency limit is within reach again.")
        self._was_out_of_reach = is_out_of_reach
