"""How long thoughts are when they may end by themselves, as equally likely lengths.

Under a cap ℓ a thought takes min(length, ℓ) tokens. One that outlasts the largest budget may never end.
"""

import numpy as np
import pandas as pd

from tokenbudget.measurements.frames import single_answers
from tokenbudget.queueing.demand import ENDLESS, Array, middle_quantiles


def thought_lengths(scores: pd.DataFrame) -> Array | None:
    """The lengths come from single thoughts where the source has them, and else from each budget's mean."""
    rows = scores[scores["thinking_tokens"].notna() & (scores["budget"] > 0)]
    single = single_answers(rows)
    if len(single) and single["budget"].max() == rows["budget"].max():
        return from_thoughts(single["thinking_tokens"].to_numpy(), single["budget"].to_numpy())
    if not len(rows):
        return None
    totals = rows.assign(tokens=rows["thinking_tokens"] * rows["trials"]).groupby("budget")[["tokens", "trials"]].sum()
    return from_means(totals.index.to_numpy(), (totals["tokens"] / totals["trials"]).to_numpy())


def from_thoughts(tokens: Array, budgets: Array) -> Array:
    """Kaplan–Meier: a thought that reached its cap shows only that it would have gone on."""
    lengths, ended = np.unique(tokens[tokens < budgets], return_counts=True)
    watched_to = np.sort(np.minimum(tokens, budgets - 0.5))
    still_going = len(tokens) - np.searchsorted(watched_to, np.minimum(lengths, watched_to[-1]))
    share_ended = 1 - np.cumprod(1 - ended / np.maximum(still_going, ended))
    return np.append(lengths, ENDLESS)[np.searchsorted(share_ended, middle_quantiles())]


def from_means(budgets: Array, means: Array) -> Array:
    """The mean under a cap rises with it by the share of thoughts that are still going."""
    from scipy.interpolate import PchipInterpolator

    means = np.maximum.accumulate(np.minimum(means, budgets))
    edges = np.append(0, budgets)
    fine = np.interp(np.arange(32 * len(budgets) + 1) / 32, np.arange(len(edges)), edges)
    widths = np.diff(fine)
    going = (np.diff(PchipInterpolator(edges, np.append(0, means))(fine)) / widths).reshape(len(budgets), -1)
    # No share exceeds 1, so flatten any stretch where the spline would, and keep its mean.
    average = going.mean(axis=1, keepdims=True)
    going = average + (going - average) * np.clip((1 - average) / (going.max(1, keepdims=True) - average + 1e-12), 0, 1)
    lengths = (going.ravel() > 1 - middle_quantiles()[:, None]) @ widths
    return np.where(lengths < 0.999 * budgets[-1], lengths, ENDLESS)
