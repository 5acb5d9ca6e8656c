"""What each kind of limit asks of the governor's correction, given the latencies that come back.

A correction is the logarithm of what a request may cost, over what it may in the plan. Replies tell of the correction
that their request began under, which is older the more requests are in flight. So both rules learn more slowly then.
"""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

LATE_SHARE = 0.05


class Evidence(NamedTuple):
    of_the_limit: float  # a request's latency, as a multiple of the limit
    began_under: float  # the correction at its arrival
    usually_in_flight: float
    lowest: float  # the correction below which no budget is any smaller


class MeanRule:
    """Each reply moves the correction by its share of slack, so it rests only where the mean is at the limit."""

    MEMORY, MEMORY_IN_FLIGHT = 30, 2  # it averages over so many requests, and so many more for each in flight
    SLOWEST = 7.0  # as a multiple of the limit; no reply counts as slower

    def __init__(self) -> None:
        self.correction = 0.0

    def learn(self, seen: Evidence) -> None:
        asked = seen.began_under + 1 - min(seen.of_the_limit, self.SLOWEST)
        self.correction += (asked - self.correction) / (self.MEMORY + self.MEMORY_IN_FLIGHT * seen.usually_in_flight)


class TailRule:
    """Each reply shows the correction under which it would have been just in time. All but 5% of them are to be.

    Bursts are rarer than the replies that it remembers, so a margin grows for as long as more than 5% are late.
    """

    MEMORY, MEMORY_IN_FLIGHT = 60, 8
    RESPONSE = 2.0  # latency grows as up to this power of the cost, since a longer thought also slows the others
    FURTHEST = 0.5  # that one reply can ask the correction to fall
    MARGIN_STEP, WIDEST_MARGIN = 0.002, 0.28
    PACE = 0.05  # of the way to where the replies point, with each of them

    def __init__(self) -> None:
        self.correction = self._margin = 0.0
        self._recent, self._ranked = deque([0.0] * self.MEMORY), [0.0] * self.MEMORY  # at first, the plan's word

    def learn(self, seen: Evidence) -> None:
        room = -math.log(max(seen.of_the_limit, 1e-9)) / self.RESPONSE
        self._recent.append(asked := max(seen.began_under + max(room, -self.FURTHEST), seen.lowest))
        insort(self._ranked, asked)
        while len(self._recent) > self.MEMORY + self.MEMORY_IN_FLIGHT * seen.usually_in_flight:
            del self._ranked[bisect_left(self._ranked, self._recent.popleft())]
        was_avoidable = seen.of_the_limit > 1 and self.correction > seen.lowest
        wider = self._margin + self.MARGIN_STEP * (was_avoidable - LATE_SHARE)
        self._margin = min(max(wider, 0.0), self.WIDEST_MARGIN)
        wanted = self._ranked[int(LATE_SHARE * len(self._ranked))] - self._margin
        self.correction += self.PACE * (wanted - self.correction)


RULES: dict[str, type[MeanRule | TailRule]] = {"mean": MeanRule, "p95": TailRule}
