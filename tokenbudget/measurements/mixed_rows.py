"""Refuses to pool rows that measure different things: two models, two prompts, two variants in an experiment.

A group is the rows that share a value in some column, such as `prompt`.
"""

import re
import shlex
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import is_numeral
from tokenbudget.measurements.layouts import NEVER_POOLED, RUN_LABEL
from tokenbudget.measurements.sheet import Row

FALSE_ALARMS = 0.005  # the chance, for each column, that equal groups are refused
MOST_COLUMNS_TESTED = 50
_OUTCOME = re.compile(
    r"(\w+_)?(answer|response|output|completion|prediction|pred|extracted|reason|truncated|finished|forced|correct|"
    r"score|tokens|stderr|std|se|ci|low|high)"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{2,4}( .*)?")


def refuse_mixed_settings(rows: list[Row], pooled: Collection[str], path: Path) -> None:
    for name in NEVER_POOLED:
        kinds = sorted({row.others[name] for row in rows if row.others.get(name)})
        if len(kinds) > 1 and name not in pooled:
            raise TokenBudgetError(
                f"{path} has more than one {name}: {kinds[0]} and {kinds[1]}. {_remedy(name, kinds[0])}"
            )


def refuse_differing_groups(scores: pd.DataFrame, rows: list[Row], pooled: Collection[str], path: Path) -> None:
    """`rows` are those that `scores` came from. Seeds, dates and run ids tell repeats apart, and are not tested."""
    cells = scores[["task", "budget", "question", "trials", "correct"]].fillna({"question": np.inf})
    if not (shared := cells.duplicated(["task", "budget", "question"], keep=False)).any():
        return
    others = pd.DataFrame([row.others for row in rows], dtype=object).fillna("")
    names = [
        name for name in others.columns[others.nunique() > 1] if name not in pooled and not RUN_LABEL.fullmatch(name)
    ]
    for name in names[:MOST_COLUMNS_TESTED]:
        labelled = cells.assign(group=others[name])
        if _could_name_groups(name, labelled[shared]) and (clash := _clearest_difference(labelled)) is not None:
            low, high = (clash.iloc[index] for index in (0, -1))
            raise TokenBudgetError(
                f"{path}: rows that differ in {name} differ in accuracy by more than noise. {high['task']} at budget "
                f"{high['budget']:.0f} has {high['accuracy']:.1%} for {high['group']!r:.40} and {low['accuracy']:.1%} "
                f"for {low['group']!r:.40}. {_remedy(name, high['group'])}"
            )


def _remedy(column: str, value: str) -> str:
    return (
        f"Pick one, as with --where {shlex.quote(f'{column}={value[:80]}')}, "
        f"or pool them on purpose with --pool {shlex.quote(column)}."
    )


def _could_name_groups(name: str, rows: pd.DataFrame) -> bool:
    """An outcome, such as a standard error or the answer given, goes with accuracy too, but was not set beforehand."""
    labels = [label for label in rows["group"].unique() if label]
    if all(map(_DATE.fullmatch, labels)):
        return False
    are_numbers, by_question = all(map(is_numeral, labels)), np.isfinite(rows["question"]).any()
    if _OUTCOME.fullmatch(name) and (are_numbers or by_question):
        return False
    present = rows.groupby(["task", "budget", "question", "group"])[["trials"]].sum().reset_index()
    if by_question:  # groups are put to the same questions, each about equally often
        usual = present.groupby(["task", "budget", "group"])["trials"].transform("mean")
        shared = present.duplicated(["task", "budget", "question"], keep=False)
        if shared.mean() < 0.5 or (present["trials"] / usual).std() > 0.2:
            return False
    return not (are_numbers or by_question) or 2 * len(labels) <= len(present)  # and come back at other budgets


def _clearest_difference(rows: pd.DataFrame) -> pd.DataFrame | None:
    """The groups by rising accuracy, at the task and budget where they differ most; None if noise explains it all.

    Each group is set against the rest on the same task, budget and question, by Cochran, Mantel and Haenszel's test:
    over all budgets together, for a steady shift, and budget by budget, for curves that cross.
    """
    from scipy.special import chdtrc

    cell = ["task", "budget", "question"]
    groups = rows.groupby([*cell, "group"])[["correct", "trials"]].sum()
    total = groups.groupby(cell).transform("sum")
    share, trials = (total["correct"] / total["trials"]).clip(0, 1), groups["trials"]
    groups["excess"] = groups["correct"] - trials * share
    groups["variance"] = trials * (total["trials"] - trials) / (total["trials"] - 1).clip(lower=1) * share * (1 - share)
    by_budget = groups.groupby(["task", "group", "budget"]).sum()
    crossing = _chi_squared(by_budget).groupby(["task", "group"]).agg(["sum", "count"])
    shift = _chi_squared(by_budget.groupby(["task", "group"]).sum())
    chances = np.concatenate(
        [chdtrc(1, shift.to_numpy()), chdtrc(crossing["count"].to_numpy(), crossing["sum"].to_numpy())]
    )
    if not len(chances) or chances.min() * len(chances) > FALSE_ALARMS:
        return None
    table = by_budget.assign(accuracy=by_budget["correct"] / by_budget["trials"]).reset_index()
    clearest = table.iloc[int(np.argmax(table["excess"] ** 2 / (table["variance"] + 1)))]
    return table[(table["task"] == clearest["task"]) & (table["budget"] == clearest["budget"])].sort_values("accuracy")


def _chi_squared(sums: pd.DataFrame) -> "pd.Series[float]":
    """The statistic, corrected for continuity, wherever there are answers enough for the approximation."""
    sums = sums[sums["variance"] >= 1]
    return (sums["excess"].abs() - 0.5).clip(lower=0) ** 2 / sums["variance"]
