"""Fits on simulated measurements of Table I: what the plan loses, how its intervals cover, and speed at scale."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import timed, verdict
from tests.support.synthetic import GRID, table, write_experiment
from tokenbudget import fit, solve
from tokenbudget.planning import Options
from tokenbudget.planning.scenario import scenario_for

EXPERIMENTS, RESAMPLES = 200, 400
ROW_PADDING = "word " * 400  # real rows are about 2 kB


def coverage(name, write):
    truth, problem = solve("paper"), scenario_for(fit("paper"), Options()).problem
    losses, covered = [], {task: [] for task, budget in truth.budgets.items() if budget}
    kept = []
    for seed in range(EXPERIMENTS):
        with tempfile.TemporaryDirectory() as folder:
            plan = solve(fit(write(Path(folder), np.random.default_rng(seed)), RESAMPLES, seed))
        losses.append(truth.objective - problem.objective(np.array([plan.budgets[task] for task in truth.tasks])))
        kept += [task.basis == "fitted" for task in plan.tasks.values()]
        for task, hits in covered.items():
            hits.append(plan.tasks[task].interval[0] <= truth.tasks[task].continuous <= plan.tasks[task].interval[1])
    figures = f"mean {np.mean(losses):.4f}, 95th percentile {np.percentile(losses, 95):.4f}, worst {max(losses):.4f}"
    verdict(f"{name}: loss in J", figures, "a mean under 0.01", np.mean(losses) < 0.01)
    print(f"     | {name}: the paper's shape was kept for {np.mean(kept):.1%} of the tasks")
    for task, hits in covered.items():
        verdict(f"{name}: coverage of ℓ* for {task}", f"{np.mean(hits):.1%}", "90 to 99%", 0.9 <= np.mean(hits) <= 0.99)


def as_table(folder, rng):
    (folder / "t.csv").write_text(table(rng))
    return folder / "t.csv"


def as_outputs(folder, rng):
    write_experiment(folder, rng)
    return folder


def process(*arguments):
    """Seconds, and peak memory in MB."""
    child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    seconds, (_, status, usage) = timed(lambda: os.wait4(child.pid, 0))
    assert status == 0
    return seconds, usage.ru_maxrss / 1024


def scale():
    reading = {}
    for questions in (250, 2500):
        with tempfile.TemporaryDirectory() as folder:
            write_experiment(Path(folder), np.random.default_rng(0), questions, padding=ROW_PADDING)
            reading[questions] = process("-c", "import sys, tokenbudget; tokenbudget.load(sys.argv[1])", folder)
            if questions == 250:
                seconds, _ = process("-m", "tokenbudget", "report", folder, "--output", f"{folder}/report")
                verdict("the report at the paper's scale, 1,000 resamples", f"{seconds:.1f} s", "30 s", seconds <= 30)
    (small, _), (large, memory) = reading.values()
    figures = f"{large:.1f} s, {large / small:.1f}× the time of a tenth; {memory:.0f} MB"
    verdict(f"{6 * len(GRID) * 2500 * 3:,} rows", figures, "linear, under 1 GB", large < 11 * small and memory < 1024)


if __name__ == "__main__":
    scale()
    coverage("independent trials", as_table)
    coverage("shared questions", as_outputs)
