"""Budgets that a search has found, and how they do."""

from dataclasses import dataclass

from tokenbudget.planning.plan import Diagnostics
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.goal import Outcome


@dataclass(frozen=True)
class Solution:
    budgets: Array
    alpha: float
    diagnostics: Diagnostics
    outcome: Outcome
    continuous: Array | None = None  # the paper's optimum before rounding
    continuous_objective: float | None = None
