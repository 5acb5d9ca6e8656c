from dataclasses import replace

import numpy as np
import pytest

from tests.planning.test_traffic import PROFILE
from tests.support.focusing import World, drawn_task
from tokenbudget import fit, solve
from tokenbudget.focus.focus_options import FocusOptions

GRID = (0, 16, 64, 128, 256, 512, 1024, 2048, 4096, 16384)


def rising(budget):
    return 0.9 - 0.7 * np.exp(-budget / 200)


def world(capped=False, **curves):
    rng = np.random.default_rng(0)
    tasks = {name: drawn_task(rng, curve, GRID, questions=120, repeats=2) for name, curve in curves.items()}
    if capped:
        tasks = {name: replace(task, lengths=rng.lognormal(7, 1, 240).round()) for name, task in tasks.items()}
    return World(tasks, rng)


@pytest.mark.parametrize(
    ("capped", "options"),
    [
        (False, {}),
        (True, {}),
        (False, {"max_latency": 3}),
        (False, {"server": "batching", "profile": PROFILE, "arrival_rate": 3}),
        (True, {"max_p95": 6}),
    ],
    ids=["fifo", "cap", "limit", "batching", "tail"],
)
def test_a_focus_reaches_the_whole_grids_plan_with_a_fraction_of_the_tokens(capped, options):
    focused, whole = (world(capped, helped=rising, flat=lambda budget: 0.5) for _ in range(2))
    focused.focused(FocusOptions(**options))
    plans = [solve(fit(each.measurements(), 0), **options) for each in (focused, whole.whole_grid())]
    assert focused.tokens < whole.tokens / (2 if capped else 15)
    assert rising(plans[0].budgets["helped"]) == pytest.approx(rising(plans[1].budgets["helped"]), abs=0.04)
    assert plans[0].budgets["flat"] < 64


def test_a_curve_that_starts_flat_is_not_dropped():
    found = world(late=lambda budget: 0.05 if budget < 800 else 0.9)
    rounds = found.focused(FocusOptions(arrival_rate=0.01, alpha=30))
    assert 800 <= rounds[-1].budgets["late"] <= 1300
    assert max(found.held["late"]) < 4096


def test_a_looser_tolerance_stops_sooner():
    loose, tight = (world(helped=rising).focused(FocusOptions(tolerance=tolerance)) for tolerance in (1, 0))
    assert len(loose) < len(tight)
    assert (loose[-1].settled, tight[-1].settled) == (("helped",), ())
