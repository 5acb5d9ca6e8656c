"""t(ℓ) = t0 + cℓ by non-negative least squares on relative errors, since noise grows with latency."""

import numpy as np
import pandas as pd

from tokenbudget.queueing.demand import Array

MOST_DRAWS_AT_ONCE = 500_000  # timings times resamples, which bounds the memory


def fit_line(tokens: Array, seconds: Array, weights: Array) -> Array:
    """(t0, c) for each row of `seconds` or `weights`: the free solution, or else the better of the two edges."""
    seconds, weights = np.broadcast_arrays(np.atleast_2d(seconds), np.atleast_2d(weights))
    weights = weights / weights.sum(axis=1, keepdims=True)
    x, y = weights @ tokens, np.sum(weights * seconds, axis=1)
    xx, xy = weights @ tokens**2, (weights * seconds) @ tokens
    slope = (xy - x * y) / np.maximum(xx - x**2, 1e-300)
    slope = np.where(y - slope * x < 0, xy / np.maximum(xx, 1e-300), np.maximum(slope, 0))
    intercept = np.where(slope * x < y, y - slope * x, 0.0)
    return np.stack([np.where(slope == xy / np.maximum(xx, 1e-300), 0.0, intercept), slope], axis=1)


def relative_weights(timings: pd.DataFrame) -> Array:
    return timings.groupby("budget")["latency_s"].transform("mean").to_numpy() ** -2.0


def fit_latency(timings: pd.DataFrame, resamples: int, rng: np.random.Generator) -> Array:
    """(t0, c) for the full data in row 0, and for each resample below it."""
    budgets, seconds = timings["budget"].to_numpy(), timings["latency_s"].to_numpy()
    weights = relative_weights(timings)
    full = fit_line(budgets, seconds, weights)
    parts = np.array_split(np.arange(resamples), min(resamples, resamples * len(timings) // MOST_DRAWS_AT_ONCE) + 1)
    budgets_by_question = timings.groupby("question")["budget"].nunique()
    if timings["question"].notna().all() and len(budgets_by_question) > 2 and budgets_by_question.min() > 1:
        question = pd.factorize(timings["question"])[0]
        count = len(budgets_by_question)
        # Drawing one fewer makes up for the bootstrap's narrowness with a handful of questions.
        drawn = (rng.multinomial(count - 1, np.full(count, 1 / count), len(part)) for part in parts)
        return np.vstack([full, *(fit_line(budgets, seconds, weights * each[:, question]) for each in drawn)])
    # With few points the noise itself is uncertain, so each resample draws its own level, as Student's t does.
    line, freedom = np.maximum(full[0, 0] + full[0, 1] * budgets, 1e-12), max(1, len(budgets) - 2)
    noise = np.sqrt(np.sum((seconds / line - 1) ** 2) / rng.chisquare(freedom, (resamples, 1)))
    redrawn = (line * np.maximum(1 + noise[part] * rng.normal(size=(len(part), len(line))), 0) for part in parts)
    return np.vstack([full, *(fit_line(budgets, each, weights) for each in redrawn)])


def shows_a_tokens_cost(timings: pd.DataFrame) -> bool:
    return bool(timings["thinking_tokens"].notna().all() and timings["thinking_tokens"].nunique() > 1)


def timing_error(timings: pd.DataFrame) -> float:
    """The standard error of the timings' overall level, as a share, given the lengths of the thoughts."""
    seconds = timings["latency_s"].to_numpy()
    usual = timings.groupby("budget")["latency_s"].transform("mean").to_numpy()
    if shows_a_tokens_cost(timings):
        t0, c = fit_line(tokens := timings["thinking_tokens"].to_numpy(), seconds, seconds**-2.0)[0]
        usual = np.maximum(t0 + c * tokens, 1e-300)
    ratios = pd.Series(seconds / usual)
    by_question = ratios.groupby(timings["question"].to_numpy()).mean()
    return standard_error(by_question if len(by_question) > 1 else ratios)


def standard_error(values: pd.Series) -> float:
    return float(np.sqrt(values.to_numpy().var(ddof=1) / len(values))) if len(values) > 1 else 0.0


def service_variance(timings: pd.DataFrame) -> float:
    """The variance at a fixed budget, as one constant.

    Short service times weigh most: their spread is the prompts' and answers', where a long one's is clock drift.
    """
    spread = timings.groupby("budget")["latency_s"].agg(["mean", "var", "count"]).dropna()
    return float(np.average(spread["var"], weights=(spread["count"] - 1) / spread["mean"] ** 2)) if len(spread) else 0.0
