"""Whether intervals cover: over new questions, and on the made-up curves that size the smooth model's ROUGHNESS."""

import argparse
import tempfile
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import verdict
from benchmarks.curves import MODELS, RATE
from tests.support.recorded import GRID, PROBE, T0, C, recorded
from tokenbudget import fit, load, solve
from tokenbudget.curves import smooth
from tokenbudget.curves.accuracy import fit_accuracy

QUESTIONS, REPEATS = 30, 25
GOALS = {"alpha": 300}, {"max_latency": 40}, {"max_latency": 160}


def answers(tasks, rng):
    """The recorded questions stand for all that could be asked, and each experiment draws thirty of them anew."""
    parts = []
    for name, task in tasks.items():
        for number, question in enumerate(rng.integers(QUESTIONS, size=QUESTIONS)):
            thoughts = rng.choice(np.flatnonzero(task.question == question), REPEATS)
            right = task.right[thoughts][:, np.array(GRID) // PROBE].mean(axis=0)
            parts.append(pd.DataFrame({"task": name, "question": number, "budget": GRID, "accuracy": right}))
    return pd.concat(parts).assign(n=REPEATS, latency_s=lambda rows: T0 + C * rows["budget"])


def new_questions(samples, folder):
    covered = {"a row for each question": [], "totals with --repeats": [], "totals alone": []}
    for (number, model), seed in product(enumerate(MODELS), range(samples)):
        tasks = recorded(model)
        (rows := answers(tasks, np.random.default_rng([number, seed]))).to_csv(folder / "rows.csv", index=False)
        totals = rows.groupby(["task", "budget"]).agg({"accuracy": "mean", "n": "sum", "latency_s": "mean"})
        totals.to_csv(folder / "totals.csv")
        sources = load(folder / "rows.csv"), load(folder / "totals.csv", repeats=REPEATS), load(folder / "totals.csv")
        for hits, curves in zip(covered.values(), (fit(source, 300) for source in sources), strict=True):
            for plan in (solve(curves, arrival_rate=RATE, **goal) for goal in GOALS):
                truth = np.mean([tasks[name].accuracy(budget) for name, budget in plan.budgets.items()])
                low, high = plan.intervals["accuracy"]
                hits.append((low <= truth <= high, 100 * (high - low)))
    for name, hits in covered.items():
        share, width = np.mean(hits, axis=0)
        figures = f"{share:.0%} of {len(hits)} plans, {width:.1f} points wide"
        verdict(name, figures, "88%", share >= 0.88) if "alone" not in name else print(f"     | {name}: {figures}")


def roughness(samples, folder):
    """Curves that are straight between three corners, with 750 trials at each budget."""
    budgets, between = np.array(GRID, dtype=float), np.linspace(0, GRID[-1], 129)
    hits = {factor: [] for factor in (1.0, 1.15, smooth.ROUGHNESS, 1.5)}
    for rng in map(np.random.default_rng, range(6 * samples)):
        corners = np.sort(np.exp(rng.uniform(np.log(300), np.log(GRID[-1]), 3))), np.sort(rng.uniform(0.05, 0.9, 3))
        trials = np.full((201, len(budgets)), 750.0)
        observed = rng.binomial(750, np.interp(budgets, *corners)) / 750
        shapes = fit_accuracy(budgets, np.vstack([750 * observed, rng.binomial(750, observed, (200, 12))]), trials)
        model = smooth.Smooth(budgets, observed, trials[0], np.diag(observed * (1 - observed) / 750), shapes[0])
        truth = np.interp(between, *corners)
        for factor, inside in hits.items():
            with patch.object(smooth, "ROUGHNESS", factor):
                low, high = np.percentile(model.draws(shapes[1:], rng)(between), [2.5, 97.5], axis=0)
            inside.append(np.mean((low <= truth) & (truth <= high)))
    for factor, inside in hits.items():
        print(f"     | draws widened by {factor}: the 95% band holds {np.mean(inside):.1%} of the true curve")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20, help="of each model's questions")
    for part in (new_questions, roughness):
        with tempfile.TemporaryDirectory() as scratch:
            part(parser.parse_args().samples, Path(scratch))
