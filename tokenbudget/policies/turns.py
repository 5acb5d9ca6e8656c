"""How the requests in a server share its seats, so that those who wait get to think too.

With n seats taken, the k-th waiting request is seated after ⌈k/n⌉ turns, and a turn is a thought and its answer:

    turn of the k-th = (time until its own thought must close) / ⌈k/n⌉ − (a usual answer)

A thought is cut once it has lasted that long, if the k-th needs its seat. As time passes, thoughts grow and the turn
shrinks. They meet where the time is split evenly among the ⌈k/n⌉ + 1 who use a seat one after another.

Like `deadline`, this is plain arithmetic, which a simulator runs as the middleware does.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

ADMISSION_STEPS = 4  # from a request's arrival to its first token, if a seat is free and its prompt is short
PREFILL_SHARE = 0.75  # of a step's tokens, at least, are left for prompts


class Prefill:
    """Tells a request that waits for a seat from one that only waits while prompts are read, its own included."""

    def __init__(self, tokens_per_step: float) -> None:
        self._tokens_per_step, self._busy_until_step = PREFILL_SHARE * tokens_per_step, 0.0

    def step_of_first_token(self, step: float, prompt_tokens: int, others_wait: bool) -> float:
        """The last step at which a request that arrives now gets its first token, if there is a seat for it."""
        begins = max(step, self._busy_until_step) if others_wait else step
        self._busy_until_step = begins + self.steps_for(prompt_tokens)
        return self._busy_until_step + ADMISSION_STEPS

    def steps_for(self, prompt_tokens: int) -> float:
        return prompt_tokens / self._tokens_per_step


def thoughts_to_cut(
    thought_for_s: Sequence[float], closes_in_s: Sequence[float], seats: int, answering: int, answer_s: float
) -> int:
    """How many of the oldest thoughts have had their turn, and hold a seat that is wanted.

    `thought_for_s` has the age of each thought that may be cut, the oldest first. `closes_in_s` has the time until each
    waiting request's closing, in the queue's order. The `answering` ones free their seats soon without a cut.
    """
    turns_s = [left_s / math.ceil(place / seats) - answer_s for place, left_s in enumerate(closes_in_s, 1)]
    # A seat that is freed moves everyone from that place on, so it is due when the most urgent of them says.
    shortest_s = list(accumulate(reversed(turns_s[answering:]), min))[::-1]
    return sum(age_s >= turn_s for age_s, turn_s in zip(thought_for_s, shortest_s, strict=False))
