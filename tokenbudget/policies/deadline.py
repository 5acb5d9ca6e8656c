"""When a thought must be closed, so that its reply is complete within a latency limit.

    closing time = (limit − reserve) × (1 − caution)
    reserve = (the time of a step now) × (a long answer, in steps) + (how early clients give up) + 1% of the limit

Answers are remembered in steps and not in seconds, so the reserve follows the server's speed at once. Caution
grows while too many replies are late. This is plain arithmetic: it reads no clock, and a simulator runs it as the
middleware does.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Iterable

from tokenbudget.policies.feedback import LATE_SHARE, PATIENCE
from tokenbudget.policies.recent import FEWEST_RECENT, RECENT

MAY_OVERRUN = 0.03  # of the replies; the rest of the 5% that may be late is for bursts
LEAST_OVERRUN = 0.015
LEAST_AT_RISK = 0.3  # of the replies are taken to come near the limit, however quiet it has been
MARGIN = 0.01  # of the limit, for the reply's way out of the server
FIRST_RESERVE = 0.25  # of the limit, until some answers have been seen
STEP_MEMORY = 30  # the time of a step is an average over so many
LONGEST_STEP = 10  # times that average; one stall must not cut every thought
CAUTION_PACE = 0.03  # of the closing time, that one late reply takes away
SOME_CAUTION, MOST_CAUTION = 0.25, 0.8
RESTART_STEPS = 4  # from a cut until the engine begins the closing marker


class Window:
    """The most recent values, in order of size."""

    def __init__(self, values: Iterable[float] = ()) -> None:
        self._in_turn = deque(values)
        self._ranked = sorted(self._in_turn)

    def __len__(self) -> int:
        return len(self._in_turn)

    @property
    def largest(self) -> float:
        return self._ranked[-1] if self._ranked else 0.0

    def add(self, value: float) -> None:
        self._in_turn.append(value)
        insort(self._ranked, value)
        if len(self._in_turn) > RECENT:
            del self._ranked[bisect_left(self._ranked, self._in_turn.popleft())]

    def exceeded_by(self, share: float, at_most: float = math.inf) -> float | None:
        """What only this share exceeds, of the values up to `at_most`. None if there are no such values."""
        count = bisect_right(self._ranked, at_most)
        return self._ranked[int((1 - share) * count)] if count else None

    def share_above(self, value: float) -> float:
        return (len(self) - bisect_right(self._ranked, value)) / max(1, len(self))


class Deadline:
    """What one server has shown of its speed, its answers and its clients."""

    def __init__(self) -> None:
        self.step_s = 0.0
        self.steps = 0
        self._caution = 0.0  # a share of the closing time, which late replies take from it
        self._answer_steps, self._completed_steps, self._latencies_s = Window(), Window(), Window()
        self._left_early = Window([0.0] * RECENT)  # as shares of the limit
        self._was_hopeless: deque[bool] = deque(maxlen=5 * FEWEST_RECENT)

    def note_steps(self, seconds: float, steps: int = 1) -> None:
        """A request that was running got its next `steps` tokens in this time."""
        self.steps += steps
        weight = max(steps / self.steps, 1 - (1 - 1 / STEP_MEMORY) ** steps)
        step_s = min(seconds / steps, LONGEST_STEP * self.step_s or math.inf)
        self.step_s += weight * (step_s - self.step_s)

    def note_answer(self, seconds: float, step_s: float, has_left: bool = False) -> float:
        """The time from a thought's end, or its cut, to the reply's end. `step_s` is as it was when that time began.

        Returns how long the whole answer took. If its client left, it is taken to have been half done. And if it had
        outlasted every answer that was completed, it is taken to be as long as any.
        """
        if not (step_s := step_s or self.step_s):
            return seconds
        steps = seconds / step_s
        if not has_left:
            self._completed_steps.add(steps)
        elif steps > self._completed_steps.largest:
            steps = max(2 * steps, self._answer_steps.largest)
        else:
            steps *= 2
        self._answer_steps.add(steps)
        return steps * step_s

    def note_reply(self, limit_s: float, latency_s: float, answer_s: float, has_left: bool = False) -> bool:
        """A request under the server's own limit has ended. Returns whether it was late even without its thought."""
        self._latencies_s.add(latency_s)
        gave_up = has_left and PATIENCE * limit_s < latency_s < limit_s and answer_s <= limit_s
        self._left_early.add(1 - latency_s / limit_s if gave_up else 0.0)
        self._was_hopeless.append(answer_s > limit_s)
        if not self._was_hopeless[-1]:
            self._adjust_caution(limit_s, latency_s, answer_s)
        return self._was_hopeless[-1]

    def _adjust_caution(self, limit_s: float, latency_s: float, answer_s: float) -> None:
        """Late replies raise it and the others lower it, so it is steady when as many are late as may be.

        A whole burst may be late at once. So beyond a point, a reply counts only if it would be late again today.
        """
        is_news = self._caution < SOME_CAUTION or self.closing_s(limit_s) + answer_s > limit_s
        excess = (latency_s > limit_s and is_news) - self._may_overrun(limit_s)
        self._caution = min(max(self._caution + CAUTION_PACE * excess, 0.0), MOST_CAUTION)

    def forget_late_replies(self) -> None:
        """They say nothing of a new limit."""
        self._caution = 0.0
        self._was_hopeless.clear()

    @property
    def is_out_of_reach(self) -> bool:
        """More than 5% of the last replies were late by their answers alone."""
        return sum(self._was_hopeless) > LATE_SHARE * max(len(self._was_hopeless), FEWEST_RECENT)

    def reserve_s(self, limit_s: float) -> float:
        left_early = self._left_early.exceeded_by(MAY_OVERRUN) or 0.0
        reserve_s = min(limit_s, self._long_answer_s(limit_s) + (left_early + MARGIN) * limit_s)
        return reserve_s + self._caution * (limit_s - reserve_s)

    @property
    def usual_answer_s(self) -> float:
        return (self._answer_steps.exceeded_by(0.5) or 0.0) * self.step_s

    def _steps_within(self, limit_s: float) -> float:
        return limit_s / self.step_s if self.step_s else 0.0

    def _may_overrun(self, limit_s: float) -> float:
        """The share of the replies that may be late, beside those whose answers would not fit the whole limit.

        While those are few enough for the limit to hold, they leave fewer others that may be late.
        """
        hopeless = self._answer_steps.share_above(self._steps_within(limit_s))
        return max(MAY_OVERRUN - hopeless, LEAST_OVERRUN) if hopeless < LATE_SHARE else MAY_OVERRUN

    def _long_answer_s(self, limit_s: float) -> float:
        """A reply that ends within half the limit is in no danger. The more there are, the more others may overrun.

        Answers that would not fit the whole limit are left out, since no shorter thought could save them.
        """
        at_risk = max(self._latencies_s.share_above(limit_s / 2), LEAST_AT_RISK)
        steps = self._answer_steps.exceeded_by(self._may_overrun(limit_s) / at_risk, self._steps_within(limit_s))
        if steps is None or len(self._answer_steps) < FEWEST_RECENT:
            return max((steps or 0.0) * self.step_s, FIRST_RESERVE * limit_s)
        return steps * self.step_s

    def closing_s(self, latency_s: float = math.inf, thinking_s: float = math.inf, marker_tokens: int = 1) -> float:
        """How long after its arrival a request's thought is to be cut, under limits on its reply and on its thought."""
        for_the_reply_s = latency_s - self.reserve_s(latency_s) if latency_s < math.inf else math.inf
        return min(for_the_reply_s, thinking_s - (RESTART_STEPS + marker_tokens) * self.step_s)
