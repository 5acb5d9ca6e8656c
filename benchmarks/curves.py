"""Plans from samples of Qwen3's real accuracy curves, judged on the whole curves."""

import argparse
import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import verdict
from tests.support.recorded import GRID, best_worth, judge, recorded, table
from tokenbudget import fit, solve
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.servers import Fifo

MODELS = ("Qwen3-1.7B", "Qwen3-8B")
RATE = 0.001
GOALS = [{"alpha": alpha} for alpha in (200, 300, 1000)] + [{"max_latency": limit} for limit in (10, 20, 40, 80)]
PAPER_GRID = (0, 64, 256, 512, 1024, 2048, 4096, 8192, 12288, 16384, 24576, 32000)


def run(trials, capped, samples, grid=GRID, bases=("auto", "fitted", "measured")):
    rows = defaultdict(list)
    for (number, model), seed in product(enumerate(MODELS), range(samples)):
        tasks = recorded(model)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "t.csv").write_text(
                table(tasks, np.random.default_rng([number, seed]), trials, capped, grid)
            )
            curves = fit(path, 400)
        for options, basis in product(GOALS, bases):
            goal = FormulaGoal(Fifo(RATE), options.get("alpha", 1), options.get("max_latency"))
            plan = solve(curves, arrival_rate=RATE, basis=basis, max_budget=32000, **options)
            accuracy, seconds, worth = judge(tasks, [plan.budgets[name] for name in tasks], goal, capped)
            low, high = plan.intervals["accuracy"]
            errors = best_worth(model, goal, capped) - worth, abs(plan.accuracy - accuracy)
            rows[basis].append((*errors, low <= accuracy <= high, high - low, seconds / (goal.limit_s or np.inf)))
    for basis, found in rows.items():
        loss, off, covered, width, _ = 100 * np.mean(found, axis=0)
        figures = (
            f"loss {loss:.2f}, off by {off:.2f}, covered {covered:.0f}%, width {width:.2f}; "
            f"latency at most {np.max(found, axis=0)[-1]:.3f} of its limit; {len(found)} plans"
        )
        what = f"{trials} trials, {'cap' if capped else 'exact'}, {basis}{', the paper’s grid' * (grid != GRID)}"
        if basis == "auto" and trials == 750:
            met = loss <= 0.35 and off <= 0.55 and 88 <= covered <= 99 and width <= 3
            verdict(what, figures, "0.35, 0.55, 88 to 99%, 3", met)
        else:
            print(f"     | {what}: {figures}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=25, help="of each model's curves")
    samples = parser.parse_args().samples
    for trials, capped in product((750, 90), (False, True)):
        run(trials, capped, samples)
    run(750, False, samples, PAPER_GRID, ["auto"])
