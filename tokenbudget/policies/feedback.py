"""What each kind of limit asks of the governor's correction, given the latencies that come back.

A correction is the logarithm of what a request may cost, over what it may in the plan. Replies tell of the correction
that their request began under, which is older the more requests are in flight. So the rules learn more slowly then.
"""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

LATE_SHARE = 0.05
PATIENCE = 0.5  # of the limit; a client that leaves after this has given up on a slow reply


class Evidence(NamedTuple):
    of_the_limit: float  # a request's latency, as a multiple of the limit
    began_under: float  # the correction at its arrival
    usually_in_flight: float
    lowest: float  # the correction below which no budget is any smaller
    was_lost: bool = False  # its client gave up on it
    was_cut: bool | None = None  # whether the deadline closed its thought; None if it had no deadline


class MeanRule:
    """Each reply moves the correction by its share of slack, so it rests only where the mean is at the limit."""

    MEMORY, MEMORY_IN_FLIGHT = 30, 2  # it averages over so many requests, and so many more for each in flight
    SLOWEST = 7.0  # as a multiple of the limit; no reply counts as slower
    GIVEN_UP = 5.0  # as a multiple of the limit: what a reply counts as, if its client gave up on it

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
    GIVEN_UP, LOST_WEIGHT = 2.0, 2  # a reply that is lost is worse than one that is late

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
        weight = self.LOST_WEIGHT if seen.was_lost else 1
        wider = self._margin + self.MARGIN_STEP * (weight * was_avoidable - LATE_SHARE)
        self._margin = min(max(wider, 0.0), self.WIDEST_MARGIN)
        wanted = self._ranked[int(LATE_SHARE * len(self._ranked))] - self._margin
        self.correction += self.PACE * (wanted - self.correction)


class CutRule:
    """Under a deadline replies are in time whatever their budgets, so latency says nothing. The cuts do.

    With none, time goes unused. With many, the clock ends thoughts blindly, and the budgets no longer say which tasks
    deserve the GPU. So the correction rests where the deadline closes a set share of the thoughts.
    """

    CUT_SHARE, PACE = 0.4, 0.01
    GIVEN_UP = TailRule.GIVEN_UP

    def __init__(self) -> None:
        self.correction = 0.0

    def learn(self, seen: Evidence) -> None:
        if seen.was_cut is None:  # only its budget kept it in time, and few such replies may be late
            self.correction += self.PACE * self.CUT_SHARE * (1 - (seen.of_the_limit > 1) / LATE_SHARE)
        else:
            self.correction += self.PACE * (self.CUT_SHARE - (seen.was_cut or seen.was_lost))


Rule = MeanRule | TailRule | CutRule


def rule_for(statistic: str, has_deadline: bool) -> Rule:
    if statistic == "mean":
        return MeanRule()
    return CutRule() if has_deadline else TailRule()
