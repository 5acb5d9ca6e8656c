"""What a focused sweep saves and loses, on simulated Table I and on Qwen3-8B's recorded thoughts."""

import argparse
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import yaml

from benchmarks import verdict
from tests.support import recorded
from tests.support.focusing import Task, World, drawn_task
from tests.support.synthetic import accuracy
from tokenbudget import fit, solve
from tokenbudget.basics.bundled import SLURM
from tokenbudget.focus.focus_options import FocusOptions
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import Options
from tokenbudget.planning.scenario import scenario_for
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.servers import Fifo
from tokenbudget.sweep.estimate import answering_s

GRIDS = yaml.safe_load((SLURM / "paper.yaml").read_text())["budgets"]
SERVED_ANSWER_TOKENS = 200  # a guess: nothing is forced after the thought


def table_one_tasks(rng):
    return {
        name: drawn_task(rng, partial(accuracy, task), GRIDS.get(name, GRIDS["default"]), task.t0, task.c)
        for name, task in TABLE_I.items()
    }


def gpu_hours(world):
    """On the example A100: for the thoughts and their answers in a full batch, and for the timed ones alone."""
    profile = Options(server="batching", profile="example").profile
    seconds = 0.0
    for name, held in world.held.items():
        lengths = world.tasks[name].lengths
        grids = [[min(b, length) for b, count in held.items() if n < count] for n, length in enumerate(lengths)]
        seconds += answering_s(profile, 100, list(filter(None, grids)), world.answer_tokens)
    return seconds / 3600, profile.step_s * world.timing_tokens / 3600


def shipped_focus(experiments):
    """slurm/focused.yaml as it ships, as served: Table I's accuracy, with thoughts that end as recorded ones do."""
    options = yaml.safe_load((SLURM / "focused.yaml").read_text())["focus"] | {"profile": "example"}
    short = {name: task.lengths for name, task in recorded.forced().items()}
    long = np.concatenate([task.lengths for task in recorded.recorded("Qwen3-8B").values()])
    lengths = {"aime": long, "gpqa": long, "gsm8k": short["gsm8k"], "arc_challenge": short["gsm8k"]}
    rows = []
    for rng in map(np.random.default_rng, range(experiments)):
        tasks = {
            name: replace(task, lengths=rng.choice(lengths.get(name, short["math500"]), len(task.questions)))
            for name, task in table_one_tasks(rng).items()
        }
        (world := World(tasks, rng, SERVED_ANSWER_TOKENS)).focused(FocusOptions(**options))
        for each in (world, World(tasks, rng, SERVED_ANSWER_TOKENS).whole_grid()):
            budgets = solve(fit(each.measurements(), 0), **options).budgets
            right = np.mean([accuracy(TABLE_I[name], budget) for name, budget in budgets.items()])
            rows.append((each.tokens, *gpu_hours(each), right))
    for name, own in (("the shipped focus", rows[::2]), ("its whole grid", rows[1::2])):
        tokens, batched, alone, right = np.mean(own, axis=0)
        hours = f"{batched + alone:.1f} GPU hours, {alone:.2f} of them for timing"
        print(f"     | {name}: {tokens:,.0f} tokens, {hours}; accuracy {right:.2%}")


def table_one(experiments):
    truth, problem = solve("paper"), scenario_for(fit("paper"), Options()).problem
    rows, thinking = [], [name for name, budget in truth.budgets.items() if budget]
    for rng in map(np.random.default_rng, range(experiments)):
        tasks = table_one_tasks(rng)
        (world := World(tasks, rng)).focused(FocusOptions())
        plan = solve(fit(world.measurements(), 400))
        real = problem.outcome(np.array([plan.budgets[name] for name in TABLE_I]))
        intervals = [(plan.intervals["accuracy"], real.accuracy)]
        intervals += [(plan.tasks[name].interval, truth.tasks[name].continuous) for name in thinking]
        covered = [low <= value <= high for (low, high), value in intervals]
        rows.append((world.tokens, truth.objective - real.objective(problem.alpha), *covered))
    (tokens, loss, *covered), full = np.mean(rows, axis=0), World(tasks, rng).whole_grid().tokens
    verdict("tokens", f"{tokens:,.0f} against {full:,.0f}: {full / tokens:.1f}×", "25×", full >= 25 * tokens)
    short = {name: replace(task, grid=[each for each in task.grid if each <= 512]) for name, task in tasks.items()}
    print(f"     | cutting every grid at 512 instead: {full / World(short, rng).whole_grid().tokens:.1f}×")
    verdict("loss in J", f"mean {loss:.4f}, worst {np.max(rows, axis=0)[1]:.3f}", "a mean of 0.01", loss <= 0.01)
    for name, share in zip(["accuracy", *(f"ℓ* of {name}" for name in thinking)], covered, strict=True):
        verdict(f"coverage of {name}", f"{share:.1%}", "88 to 99%", 0.88 <= share <= 0.99)


def recorded_task(task, rng, capped):
    """Each of the 30 questions 25 times, with thoughts drawn from its 128."""
    own = [rng.permutation(np.flatnonzero(task.question == each))[:25] for each in rng.permutation(30)]
    asked, between = np.transpose(own).ravel(), rng.random(750)

    def right(budget):
        return task.right[asked, budget // recorded.PROBE + (between < budget % recorded.PROBE / recorded.PROBE)]

    lengths = task.lengths[asked] if capped else np.inf
    return Task(recorded.GRID, task.question[asked], right, recorded.T0, recorded.C, lengths)


def real_thoughts(experiments):
    truth = recorded.recorded("Qwen3-8B")
    for capped, alpha in product((False, True), (200, 300, 1000)):
        goal, options, rows = FormulaGoal(Fifo(0.001), alpha), {"arrival_rate": 0.001, "alpha": alpha}, []
        for rng in map(np.random.default_rng, range(experiments)):
            tasks = {name: recorded_task(task, rng, capped) for name, task in truth.items()}
            (world := World(tasks, rng)).focused(FocusOptions(**options))
            for each in (world, World(tasks, rng).whole_grid()):
                budgets = solve(fit(each.measurements(), 0), **options).budgets
                worth = recorded.judge(truth, [budgets[name] for name in truth], goal, capped)[2]
                rows.append((each.tokens, 100 * (recorded.best_worth("Qwen3-8B", goal, capped) - worth)))
        (tokens, loss), (all_tokens, least) = np.mean(rows[::2], axis=0), np.mean(rows[1::2], axis=0)
        figures = f"{all_tokens / tokens:.1f}× fewer tokens; loss {loss:.2f} points against {least:.2f}"
        verdict(f"{'cap' if capped else 'exact'}, α = {alpha}", figures, "0.15 more", loss <= least + 0.15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=200, help="experiments on Table I")
    parser.add_argument("--recorded", type=int, default=16, help="experiments at each α")
    parser.add_argument("--shipped", type=int, default=4, help="experiments with the shipped focus")
    arguments = parser.parse_args()
    if arguments.shipped:
        shipped_focus(arguments.shipped)
    if arguments.simulated:
        table_one(arguments.simulated)
    if arguments.recorded:
        real_thoughts(arguments.recorded)
