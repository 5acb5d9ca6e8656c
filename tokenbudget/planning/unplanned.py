"""Budgets for the source's tasks that are outside the mix, since their requests may come all the same."""

from contextlib import suppress

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.curves.responses import response
from tokenbudget.planning.scenario import Scenario

NEARLY_AS_ACCURATE = 0.005


def unplanned_budgets(scenario: Scenario, fallback: int) -> dict[str, int]:
    """The plan has no room for their load, so none gets more than a request of no task. It gets less if that does."""
    curves = scenario.curves
    budgets = {name: fallback for name in (*curves.tasks, *curves.unfitted) if name not in scenario.tasks}
    for name in budgets.keys() & curves.tasks.keys() - set(curves.unscored):
        with suppress(TokenBudgetError):  # nothing was measured at so small a budget
            curve = response(name, curves.tasks[name], "auto", fallback, needs_latency=False)
            candidates = curve.candidates()
            accuracy = curve.accuracy(candidates)
            budgets[name] = int(candidates[np.argmax(accuracy >= accuracy.max() - NEARLY_AS_ACCURATE)])
    return budgets
