"""Sample requests that keep a task's prompts, thoughts and answers together, where the source counts single ones."""

import numpy as np
import pandas as pd

from tokenbudget.measurements.frames import single_answers
from tokenbudget.queueing.demand import SAMPLES, Array, Sizes, middle_quantiles


def request_sizes(scores: pd.DataFrame) -> Sizes:
    """The samples are in order of their thoughts' length, so each is about the same request at every budget."""
    rows = single_answers(scores)
    rows = rows.assign(usual_thought=rows.groupby("question")["thinking_tokens"].transform("mean"))
    rows = rows.sort_values(["budget", "thinking_tokens", "usual_thought", "question"])
    by_budget = {int(own["budget"].iloc[0]): own for _, own in rows.groupby("budget")}
    answers = {budget: _samples_of(own["answer_tokens"]) for budget, own in by_budget.items()}
    fullest = max(reversed(by_budget.values()), key=len, default=rows)
    varies = any(len(set(each)) > 1 for each in answers.values() if each)
    return Sizes(
        prompts=_samples_of(fullest["prompt_tokens"]) if fullest["prompt_tokens"].nunique() > 1 else None,
        answers={budget: each for budget, each in answers.items() if each and varies},
    )


def _samples_of(column: "pd.Series[float]") -> tuple[float, ...] | None:
    tokens = np.array(column.dropna(), dtype=np.float64)
    return ranked_like(tokens) if len(tokens) else None


def ranked_like(tokens: Array, count: int = SAMPLES) -> tuple[float, ...]:
    """A few rows would give a poor tail. So they give only the order, and all the rows give the values."""
    return multiples(tokens, order=tokens[(middle_quantiles(count) * len(tokens)).astype(int)])


def multiples(tokens: Array, order: Array | None = None) -> tuple[float, ...]:
    """The means of equal shares of `tokens`, over the mean of all. They rank like `order`, or else at random."""
    count = SAMPLES if order is None else len(order)
    sums = np.append(0, np.cumsum(np.sort(tokens) + 1e-9))
    shares = np.diff(np.interp(np.linspace(0, len(tokens), count + 1), np.arange(len(sums)), sums / sums[-1]))
    luck = np.random.default_rng(0).random(count)
    ranks = np.lexsort((luck, luck if order is None else order)).argsort()
    return tuple((count * shares[ranks]).round(4).tolist())
