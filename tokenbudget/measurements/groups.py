"""A group of lm-eval tasks as one task, whose accuracy is the one that lm-eval gives the group."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import short_hash
from tokenbudget.basics.names import task_name
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.measurements.foreign import foreign_trials
from tokenbudget.measurements.frames import Measurements, picked_by_weight
from tokenbudget.measurements.metrics import accuracy_key


def groups_in(results: dict[str, Any]) -> list[TaskGroup]:
    """A sweep and a shared copy state their groups. An lm_eval run shows them by its scores."""
    records = [results.get("shared", {}), *results.get("tokenbudget", {}).get("tasks", {}).values()]
    stated = (each for record in records for each in record.get("groups", ()))
    return [*(TaskGroup(each["name"], tuple(each["subtasks"]), each["by_size"]) for each in stated), *_scored(results)]


def _scored(results: dict[str, Any]) -> Iterator[TaskGroup]:
    children, scores = results.get("group_subtasks") or {}, results["results"]
    for name in filter(children.get, children):
        if (key := accuracy_key(scores.get(name, ()))) is None:
            continue  # lm-eval does not aggregate it
        leaves = list(_leaves(name, children))
        values = {leaf: scores[leaf][key] for leaf in leaves if key in scores.get(leaf, ())}
        if values:
            by_size = fmean(values.values(), [foreign_trials(results, leaf, key) for leaf in values])
            gaps = [abs(scores[name][key] - mean) for mean in (by_size, fmean(values.values()))]
            yield TaskGroup(name, tuple(values), by_size=gaps[0] <= gaps[1] + 1e-12)


def _leaves(name: str, children: Mapping[str, list[str]]) -> Iterator[str]:
    for child in children[name]:
        yield from _leaves(child, children) if children.get(child) else [child]


def joined(groups: Iterable[TaskGroup]) -> tuple[TaskGroup, ...]:
    """Each group once, under the names that plans use. A run in which both means agree says nothing of by_size."""
    found: dict[str, TaskGroup] = {}
    for group in dict.fromkeys(groups):
        earlier = found.get(name := task_name(group.name), TaskGroup(name, (), by_size=True))
        subtasks = dict.fromkeys((*earlier.subtasks, *map(task_name, group.subtasks)))
        found[name] = TaskGroup(name, tuple(subtasks), earlier.by_size and group.by_size)
    return tuple(found.values())


def as_one_task(data: Measurements, group: TaskGroup) -> Measurements:
    """Only the budgets at which every subtask was measured, since any other would have an easier or harder mix."""
    scores, timings = (_at_shared_budgets(rows, group) for rows in (data.scores, data.timings))
    if not len(scores):
        raise TokenBudgetError(f"The subtasks of {group.name} were not all measured at any one budget.")
    shares = _questions_asked(scores) if group.by_size else pd.Series(1.0, index=group.subtasks)
    shares = shares / shares.sum()
    warnings = list(data.warnings)
    if lost := sorted(set(data.scores.loc[data.scores["task"].isin(group.subtasks), "budget"]) - set(scores["budget"])):
        budgets = ", ".join(f"{budget:.0f}" for budget in lost)
        warnings.append(f"{group.name}: some of its subtasks lack the budgets {budgets}, so those are left out.")
    source = data.provenance
    by_agreement = (group.name,) if set(group.subtasks) & set(source.by_agreement) else ()
    if len(own_args := {repr(source.template_args_of(task)) for task in group.subtasks}) > 1:
        raise TokenBudgetError(f"The subtasks of {group.name} have different template arguments: {min(own_args)}.")
    template_args = tuple(source.template_args_of(group.subtasks[0]).items())
    return Measurements(
        _renamed(_weighted(scores, shares), group.name),
        _renamed(_with_weighted_means(timings, shares), group.name),
        provenance=replace(
            source,
            groups=((group.name, tuple((task, float(shares[task])) for task in group.subtasks)),),
            by_agreement=by_agreement,
            task_template_args=((group.name, template_args),) if source.task_template_args else (),
        ),
        warnings=tuple(warnings),
        repeats=data.repeats,
    )


def _at_shared_budgets(rows: pd.DataFrame, group: TaskGroup) -> pd.DataFrame:
    rows = rows[rows["task"].isin(group.subtasks)]
    return rows[rows.groupby("budget")["task"].transform("nunique") == len(group.subtasks)]


def _questions_asked(scores: pd.DataFrame) -> "pd.Series[float]":
    """By subtask, at the budget where it had the most. Each trial of a total is taken for a question."""
    in_totals = scores["trials"].where(scores["question"].isna(), 0).groupby([scores["task"], scores["budget"]]).sum()
    return (scores.groupby(["task", "budget"])["question"].nunique() + in_totals).groupby("task").max()


def _weighted(scores: pd.DataFrame, shares: "pd.Series[float]") -> pd.DataFrame:
    """Each subtask gets its share of the trials. Their sum becomes Kish's effective size, so intervals stay honest."""
    per_trial = scores["task"].map(shares) / scores.groupby(["task", "budget"])["trials"].transform("sum")
    factor = per_trial / (per_trial**2 * scores["trials"]).groupby(scores["budget"]).transform("sum")
    return scores.assign(
        asked=scores["trials"], trials=scores["trials"] * factor.round(12), correct=scores["correct"] * factor.round(12)
    )


def _with_weighted_means(timings: pd.DataFrame, shares: "pd.Series[float]") -> pd.DataFrame:
    """Subtasks are timed equally often. So their timings are picked by their shares, and scaled to the exact mean."""
    counts = timings.groupby(["task", "budget"])["latency_s"].transform("size")
    timings = timings.assign(weight=timings["task"].map(shares).astype(float) / counts)
    picked = picked_by_weight(timings, "weight")
    for column in ("latency_s", "thinking_tokens"):
        wanted = picked["budget"].map((timings["weight"] * timings[column]).groupby(timings["budget"]).sum())
        picked[column] *= (wanted / picked.groupby("budget")[column].transform("mean")).fillna(1)
    return picked.drop(columns="weight")


def _renamed(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Two subtasks may number their questions alike. A question keeps one number in every source, for comparisons."""
    offsets = {task: int(short_hash(task), 16) for task in rows["task"].unique()}
    return rows.assign(task=name, question=rows["question"] + rows["task"].map(offsets).astype(float))
