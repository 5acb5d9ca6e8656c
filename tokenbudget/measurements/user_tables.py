"""Measurement tables and parameter tables."""

import hashlib
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.basics.provenance import Provenance
from tokenbudget.measurements.answer_tables import holds_bare_answers, scored_by_agreement
from tokenbudget.measurements.frames import SCORES, TIMINGS, Measurements, Parameters, frame
from tokenbudget.measurements.layouts import NEVER_POOLED, TOKENS
from tokenbudget.measurements.mixed_rows import refuse_differing_groups, refuse_mixed_settings
from tokenbudget.measurements.selection import Selection
from tokenbudget.measurements.sheet import FORMS, Row, read_rows
from tokenbudget.rows.records import JsonRow

_IN_OUR_REPORTS = {
    *("continuous", "continuous_from_parameters", "printed", "misfit", "no_answer", "cut_off"),
    *("accuracy_low", "accuracy_high", "fitted_metric", "latency_source"),
}
FEWEST_TRIALS_FOR_A_COPY = 10  # below this, equal rows are more likely single answers than one row pasted twice
FEWEST_QUESTIONS = 5  # below this, a `question` column beside totals more likely names wordings than a sample


def read_table(path: Path, selection: Selection | None = None, given: list[JsonRow] | None = None) -> Measurements:
    """`given` has the rows of a table that is no file, and `path` is then only its name."""
    selection = selection or Selection()
    rows, warnings = read_rows(path, selection, given)
    refuse_mixed_settings(rows, selection.pool, path)
    used = {*_IN_OUR_REPORTS, *NEVER_POOLED, *selection.where, *selection.pool}
    columns = {name for row in rows for name in row.others}
    has_budgets = any("budget" in row.values for row in rows)
    if by_agreement := has_budgets and holds_bare_answers(rows):
        rows = scored_by_agreement(rows, path, selection.grader, warnings)
        used.add("answer")
    found = _measurements(rows, path, selection, warnings, by_agreement) if has_budgets else _parameters(rows, path)
    if found.scores["question"].notna().any() or found.timings["question"].notna().any():
        used |= {"question", "repeat"}
    if unused := sorted(columns - used):
        warnings.append(f"{path}: these columns are not used: {', '.join(unused)}.")
    models = dict.fromkeys(filter(None, (row.others.get("model") for row in rows)))
    said: dict[str, Any] = {"model": " and ".join(models) or None, "mode": _mode(rows, path, warnings)}
    said["by_agreement"] = tuple(dict.fromkeys(row.task for row in rows if by_agreement))
    return replace(found, provenance=replace(found.provenance, **said), warnings=tuple(warnings))


def _mode(rows: list[Row], path: Path, warnings: list[str]) -> str | None:
    """What the table says, or else "cap" if thoughts end early by more than recounting their tokens would explain."""
    stated = {row.others.get("mode", "").lower() for row in rows} & {"exact", "cap"}
    short = [
        row for row in rows if row.values.get("thinking_tokens", math.inf) < 0.95 * row.values.get("budget", 0) - 2
    ]
    if short and stated == {"exact"}:
        warnings.append(f"{short[0].where}: the mode is exact, yet thinking_tokens is well below the budget.")
    return stated.pop() if len(stated) == 1 else "cap" if short else None


def _parameters(rows: list[Row], path: Path) -> Measurements:
    parameters: dict[str, Parameters] = {}
    weighted = any("weight" in row.values for row in rows)
    for row in rows:
        A, b, D, t0, c = row.need("a", "b", "d", "t0", "c")
        if A + D > 1.001:  # published parameters are rounded
            raise TokenBudgetError(f"{row.where}: A + D is {A + D:g}, an accuracy above 1.")
        (weight,) = row.need("weight") if weighted else (1.0,)
        optional = row.values.keys() & {"service_variance_s2", "prompt_tokens", "answer_tokens"}
        A = A if A + D <= 1 + 1e-9 else 1 - D
        found = Parameters(A, b, D, t0, c, weight, **{name: row.values[name] for name in optional})
        if parameters.setdefault(row.task, found) != found:
            raise TokenBudgetError(f"{row.where}: {row.task} has other parameters in an earlier row.")
    return Measurements(parameters=parameters, provenance=Provenance((str(path),), "parameters"))


def _measurements(
    rows: list[Row], path: Path, selection: Selection, warnings: list[str], by_agreement: bool
) -> Measurements:
    single = by_agreement or _are_single_answers(rows)
    distinct = list({_identity(row, single): row for row in rows}.values())
    if len(distinct) < len(rows):
        warnings.append(f"{path}: {len(rows) - len(distinct)} rows repeat an earlier one exactly, and count once.")
    questions = _questions(distinct, single)
    if not single and not selection.trials:
        _refuse_odd_verdicts(rows)
    corrects = [row.values.get("correct", 0) for row in rows]
    are_counts = all(each % 1 == 0 for each in corrects) or max(corrects) > 1
    scores, timings, scored, empty, only_timed = [], [], [], [], []
    for row, question in zip(distinct, questions, strict=True):
        common = {"task": row.task, "budget": row.need("budget")[0], "question": question}
        common |= {name: row.values[name] for name in TOKENS if name in row.values}
        if row.values.keys() & {"accuracy", "correct"}:
            scores.append(common | _score(row, 1 if single else selection.trials, are_counts))
            scored.append(row)
        elif "latency_s" not in row.values:
            empty.append(row.where)
        else:
            only_timed.append(row.where)
        if "latency_s" in row.values:
            timings.append(common | {"latency_s": row.values["latency_s"]})
    if not scores and not timings:
        raise TokenBudgetError(f"{path} has no accuracy and no latency. The columns are {FORMS}.")
    warnings += [f"{where} has no accuracy and no latency_s, and is left out." for where in empty[:5]]
    if len(empty) > 5:
        warnings.append(f"{path}: so are {len(empty) - 5:,} more rows.")
    if single and (ungraded := len(distinct) - len(scored) - len(empty)):
        warnings.append(f"{path}: {ungraded:,} answers have no verdict, and count for latency only.")
    if not single and scored and only_timed:
        more = f", like {len(only_timed) - 1:,} more rows" * (len(only_timed) > 1)
        warnings.append(f"{only_timed[0]} has no accuracy{more}, and counts for latency only.")
    if selection.trials and scored and (single or all("n" in row.values for row in scored)):
        warnings.append(f"{path} shows its own number of trials, so --trials is not used for it.")
    found = Measurements(
        frame(scores, SCORES),
        frame(timings, TIMINGS),
        weights=_weights(rows, path),
        provenance=Provenance((str(path),)),
    )
    refuse_differing_groups(found.scores, scored, selection.pool | _IN_OUR_REPORTS, path)
    return found


def _are_single_answers(rows: list[Row]) -> bool:
    verdicts = [
        row.values[name]
        for row in rows
        for name in ("correct", "accuracy")
        if name in row.values and (name == "correct" or "question" in row.others)
    ]
    return bool(verdicts) and set(verdicts) <= {0, 1} and not any("n" in row.values for row in rows)


def _refuse_odd_verdicts(rows: list[Row]) -> None:
    if odd := [row for row in rows if row.values.get("correct", 0) not in (0, 1) and "n" not in row.values]:
        raise TokenBudgetError(
            f"{odd[0].where}: correct is {odd[0].values['correct']:g}, where one answer has 0 or 1. "
            "If a row sums several answers, give their number with --trials N, or in a column n."
        )


def _identity(row: Row, single: bool) -> object:
    """Equal answers are repeats, unless they say that they are the same repeat of the same question."""
    if single:
        may_recur = not (row.others.get("question") and row.others.get("repeat"))
    else:
        may_recur = row.values.get("n", math.inf) < FEWEST_TRIALS_FOR_A_COPY
    return row.where if may_recur else (row.task, *row.values.items(), *row.others.items())


def _questions(rows: list[Row], single: bool) -> list[float]:
    """A number for each label that is the same in every source: lm-eval's doc_id, or else a hash, below zero."""
    labels = [name_key(row.others.get("question", "")) for row in rows]
    counts = Counter(
        task for task, label in {(row.task, label) for row, label in zip(rows, labels, strict=True)} if label
    )
    if not single and max(counts.values(), default=0) < FEWEST_QUESTIONS:
        return [math.nan] * len(rows)
    numbers = {"": math.nan}
    for label in set(labels) - {""}:
        is_plain = label.isdecimal() and len(label) < 15 and label == str(int(label))
        digest = hashlib.blake2b(label.encode(), digest_size=6).digest()
        numbers[label] = int(label) if is_plain else -1 - int.from_bytes(digest)
    return [numbers[label] for label in labels]


def _score(row: Row, usual_trials: int | None, are_counts: bool) -> dict[str, float]:
    if (trials := row.values.get("n", usual_trials)) is None:
        raise TokenBudgetError(
            f"{row.where}: no value for n, the number of answers behind this accuracy (questions × repeats). "
            "Give it with --trials N, or in a column n."
        )
    if "accuracy" in row.values:
        return {"trials": trials, "correct": row.values["accuracy"] * trials}
    if (correct := row.values["correct"] * (1 if are_counts else trials)) > trials:
        raise TokenBudgetError(f"{row.where}: correct is {correct:g}, of only {trials:g} trials.")
    return {"trials": trials, "correct": correct}


def _weights(rows: list[Row], path: Path) -> dict[str, float]:
    weights: dict[str, float] = {}
    for row in rows:
        if "weight" in row.values and weights.setdefault(row.task, row.values["weight"]) != row.values["weight"]:
            raise TokenBudgetError(f"{row.where}: {row.task} has another weight in an earlier row.")
    if weights and (unweighted := {row.task for row in rows} - weights.keys()):
        raise TokenBudgetError(f"{path} gives weights, but none for {', '.join(sorted(unweighted))}.")
    return weights
