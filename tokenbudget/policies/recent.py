"""What the recent requests got."""

import math
from collections.abc import Iterable

from tokenbudget.policies.feedback import LATE_SHARE

RECENT, FEWEST_RECENT = 400, 20  # requests that describe the present, and that suffice to


def mean(values: Iterable[float]) -> float:
    """NaN if there are none."""
    listed = list(values)
    return sum(listed) / len(listed) if listed else math.nan


def p95(values: Iterable[float]) -> float:
    """NaN if there are none."""
    ranked = sorted(values)
    return ranked[math.ceil((1 - LATE_SHARE) * len(ranked)) - 1] if ranked else math.nan


STATISTICS = {"mean": mean, "p95": p95}
