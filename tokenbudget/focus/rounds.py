"""The next round of a focused sweep. It follows from the measurements alone, so a sweep that resumes decides alike.

First a few thoughts are carried as far as any budget could pay. Then the thoughts double each round, on the tasks and
over the range of budgets where draws of the curves still put a better plan.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import Stored
from tokenbudget.curves import fit
from tokenbudget.focus.ceilings import ceiling
from tokenbudget.focus.expected_gains import ExpectedGain, expected_gains
from tokenbudget.focus.focus_options import FocusOptions
from tokenbudget.measurements import Measurements
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.scenario import scenario_for

FIRST_THOUGHTS = 30
FIRST_REACH, CAP_GROWTH = 64, 4
NEAR = 1.15  # budgets within this ratio say much the same


@dataclass(frozen=True)
class Scope:
    """What a task's sweep would measure without a focus."""

    grid: Sequence[int]
    thoughts: int


class Round(Stored):
    """A round with no thoughts is the last."""

    thoughts: dict[str, dict[int, int]] = {}  # by task and budget: how many there are to be in all
    timed: dict[str, tuple[int, ...]] = {}
    budgets: dict[str, int] = {}  # the best so far
    settled: tuple[str, ...] = ()
    at_stake: float | None = None  # what more measuring could gain, in the tolerance's units


def next_round(found: Measurements | None, focus: FocusOptions, scopes: Mapping[str, Scope], is_capped: bool) -> Round:
    scopes = {name: _within(scope, focus.max_budget, name) for name, scope in scopes.items()}
    held: dict[str, dict[int, int]] = {name: {} for name in scopes}
    if found is not None:
        totals = found.scores.groupby(["task", "budget"], as_index=False).agg({"trials": "sum"})
        for name, budget, trials in totals.itertuples(index=False):
            held.get(name, {})[int(budget)] = round(trials)
    opening = {name: _first_budgets(scope.grid) for name, scope in scopes.items()}
    if lacking := _opened(opening, held, scopes):
        return Round(thoughts=lacking, timed=opening)
    assert found is not None
    sketch = {"basis": "smooth", "method": "auto", "uniform": False, "follow_load": False}
    curves = fit(found, resamples=0)
    curves = replace(curves, tasks={name: replace(task, draws=task.pilot) for name, task in curves.tasks.items()})
    mix = focus.mix or (None if focus.arrivals else dict.fromkeys(scopes, 1.0))
    scenario = scenario_for(curves, Options.model_validate(focus.planning | sketch | {"mix": mix}))
    reach = {}
    for task, name in enumerate(scenario.tasks):
        grid, measured = scopes[name].grid, max(held[name])
        # Under a cap, what longer thoughts cost is known only once some have been seen.
        largest = min(grid[-1], CAP_GROWTH * measured) if is_capped else grid[-1]
        reach[name] = _up_to(ceiling(scenario, task, largest), grid, held[name], on_grid=is_capped)
    if lacking := _opened(reach, held, scopes):
        timed = {name: tuple(sorted({*opening[name], *budgets})) for name, budgets in reach.items()}
        return Round(thoughts=lacking, timed={} if scenario.server.counts_tokens else timed)
    return _narrowed(expected_gains(scenario, focus.accuracy_tolerance), held, scopes, focus)


def _within(scope: Scope, max_budget: int, name: str) -> Scope:
    grid = sorted({min(budget, max_budget) for budget in scope.grid})
    if len(grid) < 3:
        raise TokenBudgetError(f"focus: {name} needs three budgets up to {max_budget}, and has {len(grid)}.")
    return Scope(grid, scope.thoughts)


def _first_budgets(grid: Sequence[int]) -> tuple[int, ...]:
    """The start of the grid, far enough to time a token."""
    return tuple(grid[: max(3, int(np.searchsorted(grid, FIRST_REACH)) + 1)])


def _up_to(top: int, grid: Sequence[int], held: Mapping[int, int], on_grid: bool) -> tuple[int, ...]:
    """The grid below `top`, and one budget that closes the range unless a measured one does."""
    below = [budget for budget in grid if budget < top]
    if any(budget * 1.05 >= top for budget in held):
        return tuple(below)
    following = next(budget for budget in grid if budget >= top)
    return (*below, following if on_grid or following <= NEAR * top else _round_up(top))


def _round_up(budget: float) -> int:
    """Rounds up to two significant digits."""
    digit = 10 ** max(0, len(str(int(budget))) - 2)
    return int(np.ceil(budget / digit)) * digit


def _opened(
    budgets: Mapping[str, Sequence[int]], held: Mapping[str, Mapping[int, int]], scopes: Mapping[str, Scope]
) -> dict[str, dict[int, int]]:
    """The budgets that still lack their first thoughts, with how many each is to have."""
    first = {name: min(FIRST_THOUGHTS, scope.thoughts) for name, scope in scopes.items()}
    wanted = {
        name: {budget: first[name] for budget in own if held[name].get(budget, 0) < first[name]}
        for name, own in budgets.items()
    }
    return {name: own for name, own in wanted.items() if own}


def _narrowed(
    found: Mapping[str, ExpectedGain],
    held: Mapping[str, Mapping[int, int]],
    scopes: Mapping[str, Scope],
    focus: FocusOptions,
) -> Round:
    at_stake, tolerance = sum(gain.accuracy for gain in found.values()), focus.accuracy_tolerance
    thoughts, settled = {}, []
    for name, gain in found.items():
        have, most = held[name], scopes[name].thoughts
        # Thirty thoughts can look more certain than they are, so no task is settled on them.
        is_thin = max(have.values()) < min(2 * FIRST_THOUGHTS, most)
        if not is_thin and (at_stake < tolerance or gain.accuracy < tolerance / len(found)):
            settled.append(name)
            continue
        budgets = _covering(gain, sorted(have))
        count = min(most, 2 * max(FIRST_THOUGHTS, *(have.get(budget, 0) for budget in budgets)))
        if wanted := {budget: count for budget in budgets if have.get(budget, 0) < count}:
            thoughts[name] = wanted
    return Round(
        thoughts=thoughts,
        budgets={name: gain.best for name, gain in found.items()},
        settled=tuple(settled),
        at_stake=at_stake * focus.unit,
    )


def _covering(gain: ExpectedGain, measured: Sequence[int]) -> list[int]:
    """The budgets that span the range in doubt, with new ones at its top and at the best where the grid is coarse."""
    first = max(0, int(np.searchsorted(measured, gain.low, side="right")) - 2)
    ends = [_nearest(gain.high, measured), _nearest(gain.best, measured)]
    return sorted({*(budget for budget in measured[first:] if budget < gain.high), *ends})


def _nearest(budget: int, measured: Sequence[int]) -> int:
    """A measured budget that will do in its place, or else a new one."""
    closest = min(measured, key=lambda other: abs(other - budget))
    return closest if abs(closest - budget) <= (NEAR - 1) * budget + 4 else _round_up(budget)
