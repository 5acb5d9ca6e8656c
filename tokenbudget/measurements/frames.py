"""What every reader returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.queueing.demand import middle_quantiles
from tokenbudget.queueing.profile import Profile

# `question` is NaN in a row that sums over many. MEANS are over a row's trials.
MEANS = ["thinking_tokens", "no_answer", "cut_off", "prompt_tokens", "answer_tokens"]
SCORES = ["task", "budget", "question", "trials", "correct", *MEANS]
TIMINGS = ["task", "budget", "question", "latency_s", "thinking_tokens", "device"]
# Results files and samples files hash gold answers differently. So by the kind of file and a hash of the question: the
# hashes of its gold answers, of which there are several if its copies differ.
Golds = dict[tuple[str, str], set[str]]


class UnusableError(Exception):
    """Why a file, or a task in it, is left out."""


def frame(rows: Iterable[Mapping[str, Any]], columns: list[str]) -> pd.DataFrame:
    """What a row does not say is NaN."""
    types = {column: object if column in ("task", "device") else float for column in columns}
    return pd.DataFrame(list(rows), columns=columns).astype(types)


def picked_by_weight(rows: pd.DataFrame, weight: str) -> pd.DataFrame:
    """As many rows of each budget as before, each about as often as its weight says."""
    parts = []
    for _, own in rows.groupby("budget"):
        ends = own[weight].cumsum().to_numpy()
        parts.append(own.iloc[np.searchsorted(ends, middle_quantiles(len(own)) * ends[-1])])
    return pd.concat(parts or [rows], ignore_index=True)


def single_answers(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of one answer each. In a group's scores, `trials` is a weight, and `asked` has the count."""
    if "asked" not in scores:
        return scores[scores["trials"] == 1]
    return picked_by_weight(scores[scores["asked"] == 1], "trials").assign(trials=1.0)


@dataclass(frozen=True)
class Parameters:
    A: float
    b: float
    D: float
    t0: float
    c: float
    weight: float = 1.0
    service_variance_s2: float = 0.0
    prompt_tokens: float | None = None
    answer_tokens: float | None = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """The result of `load`.

    `scores` is a DataFrame with the `correct` answers among the `trials` of a `task` at a `budget` in tokens. `timings`
    is one with each `latency_s`, in seconds. `warnings` says what was left out or guessed.
    """

    scores: pd.DataFrame = field(default_factory=lambda: frame((), SCORES))
    timings: pd.DataFrame = field(default_factory=lambda: frame((), TIMINGS))
    parameters: Mapping[str, Parameters] = field(default_factory=dict)  # of tasks that come already fitted
    weights: Mapping[str, float] = field(default_factory=dict)
    batch_slowdown: float | None = None
    provenance: Provenance = field(default_factory=Provenance)
    warnings: tuple[str, ...] = ()
    profile: Profile | None = None
    focus: Mapping[str, Any] | None = None  # the options of `solve` that a focused sweep measured for
    repeats: int | None = None  # how often the rows that sum over many questions asked each, if known
    groups: tuple[TaskGroup, ...] = ()  # of lm-eval's, those that a mix may name
    golds: Mapping[str, Golds] = field(default_factory=dict, repr=False)  # by task, of lm-eval's outputs
