"""How long thoughts are on a server, from its log and, beyond what that shows, from a sweep."""

import numpy as np
from numpy.typing import NDArray

from tokenbudget.curves.thought_lengths import from_thoughts
from tokenbudget.queueing.demand import ENDLESS, SAMPLES, Array

FEWEST_LOGGED = 20  # of one kind of reply, to go by the log alone
# The longest in a log say little of the tail, and the less the more were cut, since each stands for those too.
UNSURE_THOUGHTS, UNSURE_FOR_EACH_CUT = 5, 0.1


def corrected_thoughts(swept: Array | None, logged: Array, was_cut: NDArray[np.bool_]) -> Array | None:
    """The log's lengths as far as it saw thoughts end. Beyond that the sweep's, stretched as little as joins them."""
    if len(logged) < FEWEST_LOGGED:
        return swept
    watched_to = np.sort(logged)[-UNSURE_THOUGHTS - int(UNSURE_FOR_EACH_CUT * was_cut.sum())]
    went_on = was_cut | (logged > watched_to)
    at_least = np.minimum(logged, watched_to) + went_on
    seen = from_thoughts(at_least, budgets=np.where(went_on, at_least, np.inf))
    ended = int((seen < ENDLESS).sum())
    if swept is None or ended == SAMPLES:
        return seen if ended else None
    least = watched_to / max(swept[ended], 1)
    most = watched_to / max(swept[ended - 1], 1) if ended else np.inf
    rest = np.where(swept < ENDLESS, np.maximum(swept * np.clip(1, least, most), watched_to), ENDLESS)
    return np.append(seen[:ended], rest[ended:])
