"""A task's measurements, budget by budget."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.curves.latency import fit_line, shows_a_tokens_cost, standard_error
from tokenbudget.curves.task_curve import Point


def measured_points(
    scores: pd.DataFrame, accuracy: Mapping[Any, float], timings: pd.DataFrame, capped: bool
) -> tuple[Point, ...]:
    fields: dict[Any, dict[str, Any]] = {}
    for budget, rows in scores.groupby("budget"):
        means = {name: mean_of(rows, name) for name in ("thinking_tokens", "no_answer", "cut_off", "answer_tokens")}
        fields[budget] = means | {
            "accuracy": accuracy[budget],
            "trials": round(rows["trials"].sum()),
            "thinking_error": _thinking_error(rows) if capped else None,
        }
    for budget, rows in timings.groupby("budget"):
        seconds = rows["latency_s"].to_numpy()
        variance = float(seconds.var(ddof=1)) if len(seconds) > 1 else None
        timed = {"latency_s": float(seconds.mean()), "latency_variance_s2": variance, "timings": len(seconds)}
        fields.setdefault(budget, {}).update(timed)
    if capped and shows_a_tokens_cost(timings):
        _use_all_thought_lengths(fields, scores, timings)
    return tuple(Point(int(budget), **fields[budget]) for budget in sorted(fields))


def mean_of(rows: pd.DataFrame, column: str) -> float | None:
    values, trials = rows[column].to_numpy(), rows["trials"].to_numpy()
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=trials[known])) if known.any() else None


def _thinking_error(rows: pd.DataFrame) -> float | None:
    if (mean := mean_of(rows, "thinking_tokens")) is None:
        return None
    if len(by_question := rows.groupby("question")["thinking_tokens"].mean().dropna()) > 1:
        return standard_error(by_question)
    # The most that lengths between 0 and the budget can spread.
    return math.sqrt(max(0.0, mean * (rows["budget"].iloc[0] - mean)) / rows["trials"].sum())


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
