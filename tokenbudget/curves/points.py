"""A task's measurements, budget by budget."""

import math
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.curves.accuracy import Array
from tokenbudget.curves.latency import fit_line
from tokenbudget.curves.task_curve import Point


def measured_points(scores: pd.DataFrame, timings: pd.DataFrame, capped: bool) -> tuple[Point, ...]:
    fields: dict[Any, dict[str, Any]] = {}
    for budget, rows in scores.groupby("budget"):
        means = {name: _mean(rows, name) for name in ("thinking_tokens", "no_answer", "cut_off")}
        trials = rows["trials"].sum()
        fields[budget] = means | {"accuracy": float(rows["correct"].sum() / trials), "trials": round(trials)}
    for budget, rows in timings.groupby("budget"):
        seconds = rows["latency_s"].to_numpy()
        variance = float(seconds.var(ddof=1)) if len(seconds) > 1 else None
        timed = {"latency_s": float(seconds.mean()), "latency_variance_s2": variance, "timings": len(seconds)}
        fields.setdefault(budget, {}).update(timed)
    if capped and timings["thinking_tokens"].notna().all() and timings["thinking_tokens"].nunique() > 1:
        _use_all_thought_lengths(fields, scores, timings)
    return tuple(Point(int(budget), **fields[budget]) for budget in sorted(fields))


def _mean(rows: pd.DataFrame, column: str) -> float | None:
    known = rows[rows[column].notna()]
    return float(np.average(known[column], weights=known["trials"])) if len(known) else None


def _use_all_thought_lengths(fields: dict[Any, dict[str, Any]], scores: pd.DataFrame, timings: pd.DataFrame) -> None:
    """Under a cap, a few timed thoughts show the cost of a token well and the length of a thought badly."""
    tokens, seconds = timings["thinking_tokens"].to_numpy(), timings["latency_s"].to_numpy()
    t0, c = fit_line(tokens, seconds, seconds**-2.0)[0].tolist()
    residual = float(np.average((seconds - t0 - c * tokens) ** 2, weights=seconds**-2.0))
    for budget, rows in scores.groupby("budget"):
        if (mean := fields[budget]["thinking_tokens"]) is not None:
            fields[budget]["latency_s"] = t0 + c * mean
            if not math.isnan(spread := float(rows.loc[rows["question"].notna(), "thinking_tokens"].var())):
                fields[budget]["latency_variance_s2"] = residual + c**2 * spread


def resampled_counts(scores: pd.DataFrame, resamples: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Budgets, and correct answers and trials at each: the full data in row 0, then each resample.

    Budgets and repeats share their questions, so whole questions are drawn. Bare totals are drawn as binomials.
    """
    budgets, column = np.unique(scores["budget"].to_numpy(), return_inverse=True)
    counts = scores[["correct", "trials"]].to_numpy()
    known = scores["question"].notna().to_numpy()
    question, ids = pd.factorize(scores["question"][known], sort=True)
    by_question = np.zeros((len(ids), len(budgets), 2))
    np.add.at(by_question, (question, column[known]), counts[known])
    totals = np.zeros((len(budgets), 2))
    np.add.at(totals, column[~known], counts[~known])
    drawn = np.zeros((resamples, len(budgets), 2))
    if len(ids):
        for row in drawn:
            row += np.tensordot(np.bincount(rng.integers(len(ids), size=len(ids)), minlength=len(ids)), by_question, 1)
    share = (totals[:, 0] + 0.5) / (totals[:, 1] + 1)  # five right out of five is not certainty
    drawn[..., 0] += rng.binomial(totals[:, 1].round().astype(int), share, (resamples, len(budgets)))
    drawn[..., 1] += totals[:, 1]
    both = np.concatenate([(by_question.sum(axis=0) + totals)[None], drawn])
    return budgets, both[..., 0], both[..., 1]
