"""Qwen3's recorded thoughts, from the reference data, as tasks whose true curves are known."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from tests.support.engines import REFERENCE_DATA

FORCED = REFERENCE_DATA / "thoughts/qwen3_4b_forced.csv"
PROBE = 500
T0, C = 0.15, 0.014
GRID = (0, 500, 1000, 2000, 3000, 4000, 6000, 8000, 12000, 16000, 24000, 32000)
PROBED = np.arange(0, 33001, PROBE)


@dataclass(frozen=True, eq=False)
class Recorded:
    question: np.ndarray
    lengths: np.ndarray
    right: np.ndarray  # by thought and by `probed`
    probed: np.ndarray

    @cached_property
    def curve(self):
        return self.right.mean(axis=0)

    def accuracy(self, budgets):
        return np.interp(budgets, self.probed, self.curve)

    def tokens(self, budgets, capped):
        """A row of equally likely values for each budget."""
        return np.minimum.outer(budgets, self.lengths if capped else [np.inf])


@cache
def recorded(model):
    """Budget 0 has the first probe's answer."""
    rows = pd.read_csv(REFERENCE_DATA / "thoughts/qwen3_probes.csv", dtype={"probes": str}).fillna({"probes": ""})
    tasks = {}
    for name, own in rows[rows["model"] == model].groupby("task"):
        right = np.tile(own["final_correct"].to_numpy(dtype=float)[:, None], len(PROBED))
        for row, probes, length in zip(right, own["probes"], own["natural_tokens"], strict=True):
            forced = [mark == "1" for mark in probes[:1] + probes][: min(len(PROBED), -(-length // PROBE))]
            row[: len(forced)] = forced
        tasks[name] = Recorded(own["question"].to_numpy(), own["natural_tokens"].to_numpy(dtype=float), right, PROBED)
    return tasks


@cache
def forced():
    """Qwen3-4B's thoughts, which were recorded up to 4,096 tokens and are taken to end there."""
    tasks = {}
    for name, own in pd.read_csv(FORCED).groupby("task"):
        by_thought = own.pivot(index=["question", "repeat"], columns="budget")
        right, lengths = by_thought["correct"], by_thought["thinking_tokens"].max(axis=1).to_numpy(dtype=float)
        questions = right.index.get_level_values("question").to_numpy()
        tasks[name] = Recorded(questions, lengths, right.to_numpy(dtype=float), right.columns.to_numpy())
    return tasks


def table(tasks, rng, trials, capped, grid=GRID):
    """Each budget has its own draw of thoughts."""
    lines = ["task,budget,accuracy,n,latency_s" + ",thinking_tokens" * capped]
    for name, task in tasks.items():
        for budget in grid:
            drawn = rng.integers(len(task.lengths), size=trials)
            tokens = np.minimum(task.lengths[drawn], budget).mean() if capped else budget
            place = int(budget // PROBE) + (rng.random(trials) < budget % PROBE / PROBE)
            accuracy = task.right[drawn, place].mean()
            lines.append(f"{name},{budget},{accuracy},{trials},{T0 + C * tokens}" + f",{tokens}" * capped)
    return "\n".join(lines)


def totals(tasks, budgets, capped):
    """Each task's share of the accuracy, E[S] and E[S²], at each of its budgets."""
    parts = []
    for task, own in zip(tasks.values(), budgets, strict=True):
        service = T0 + C * task.tokens(np.atleast_1d(own), capped)
        parts.append(np.stack([task.accuracy(np.atleast_1d(own)), service.mean(1), (service**2).mean(1)], -1))
    return [part / len(tasks) for part in parts]


def judge(tasks, budgets, goal, capped):
    """True accuracy, mean system time, and the goal's worth in accuracy."""
    accuracy, mean, square = np.sum(totals(tasks, budgets, capped), axis=0)[0]
    seconds = float(goal.server.system_time(mean, square))
    return accuracy, seconds, accuracy - (goal.limit_s is None) * seconds / goal.alpha


@cache
def best_worth(model, goal, capped):
    """By trying every combination of budgets, in steps of 250."""
    first, second, third = totals(recorded(model), [np.arange(0, 32001, 250.0)] * 3, capped)
    best = goal.score(first[:, None, None] + second[:, None] + third).max()
    return best / goal.alpha if goal.limit_s is None else best


def answers(model, thoughts, questions=None, grid=GRID[1:]):
    """A table with a row for each answer. `thoughts` picks among each question's, and `questions` among a task's."""
    parts = []
    for name, task in recorded(model).items():
        chosen = np.unique(task.question) if questions is None else questions[name]
        for label, question in enumerate(chosen):
            rows = np.flatnonzero(task.question == question)[thoughts(name, label) if callable(thoughts) else thoughts]
            columns = {"task": name, "question": label, "repeat": np.repeat(np.arange(len(rows)), len(grid))}
            columns["budget"] = np.tile(grid, len(rows))
            columns["correct"] = task.right[rows][:, np.array(grid) // PROBE].ravel().astype(int)
            columns["thinking_tokens"] = np.minimum.outer(task.lengths[rows], grid).ravel().astype(int)
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


# Estimated for an 80 GB A100, from the size of each model's weights and cache.
PROFILES = {
    name: dict(zip(("step_s", "request_s", "context_token_s", "prefill_token_s", "cache_tokens"), terms, strict=True))
    | {"format": 2, "max_batch": 256}
    for name, terms in {
        "Qwen3-1.7B": (0.0041, 3.4e-5, 9.8e-8, 1.7e-5, 600_000),
        "Qwen3-8B": (0.012, 1.6e-4, 1.26e-7, 8e-5, 380_000),
    }.items()
}
