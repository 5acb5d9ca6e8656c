"""Measurement tables and parameter tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.measurements.frames import SCORES, TIMINGS, Measurements, Parameters, frame
from tokenbudget.measurements.sheet import FORMS, Row, read_rows

_IN_OUR_REPORTS = {"continuous", "printed", "thinking_tokens", "no_answer", "cut_off"}
_NEVER_POOLED = ("model", "revision", "mode", "device", "temperature")
FEWEST_TRIALS_FOR_A_COPY = 10  # below this, equal rows are more likely single answers than one row pasted twice


def read_table(path: Path) -> Measurements:
    rows, warnings = read_rows(path)
    for name in _NEVER_POOLED:
        if len(kinds := sorted({row.others[name] for row in rows if row.others.get(name)})) > 1:
            raise TokenBudgetError(f"{path} has more than one {name}: {kinds[0]} and {kinds[1]}. They are not pooled.")
    if unused := sorted(rows[0].others.keys() - {*_IN_OUR_REPORTS, *_NEVER_POOLED}):
        warnings.append(f"{path}: these columns are not used: {', '.join(unused)}.")
    has_budgets = any("budget" in row.values for row in rows)
    found = _measurements(rows, path, warnings) if has_budgets else _parameters(rows, path)
    mode = rows[0].others.get("mode", "").lower()
    said: dict[str, Any] = {
        "model": rows[0].others.get("model") or None,
        "mode": mode if mode in ("exact", "cap") else None,
    }
    return replace(found, provenance=replace(found.provenance, **said), warnings=tuple(warnings))


def _parameters(rows: list[Row], path: Path) -> Measurements:
    parameters: dict[str, Parameters] = {}
    weighted = any("weight" in row.values for row in rows)
    for row in rows:
        A, b, D, t0, c = row.need("a", "b", "d", "t0", "c")
        if A + D > 1.001:  # published parameters are rounded
            raise TokenBudgetError(f"{row.where}: A + D is {A + D:g}, an accuracy above 1.")
        (weight,) = row.need("weight") if weighted else (1.0,)
        found = Parameters(
            A if A + D <= 1 + 1e-9 else 1 - D, b, D, t0, c, weight, row.values.get("service_variance_s2", 0.0)
        )
        if parameters.setdefault(row.task, found) != found:
            raise TokenBudgetError(f"{row.where}: {row.task} has other parameters in an earlier row.")
    return Measurements(parameters=parameters, provenance=Provenance((str(path),), "parameters"))


def _identity(row: Row) -> object:
    if row.values.get("n", FEWEST_TRIALS_FOR_A_COPY) < FEWEST_TRIALS_FOR_A_COPY:
        return row.where
    return row.task, *row.values.items(), *row.others.items()


def _measurements(rows: list[Row], path: Path, warnings: list[str]) -> Measurements:
    scores, timings = [], []
    weights: dict[str, float] = {}
    distinct = {_identity(row): row for row in rows}
    if len(distinct) < len(rows):
        warnings.append(f"{path}: {len(rows) - len(distinct)} rows repeat an earlier one exactly, and count once.")
    for row in distinct.values():
        place = {"task": row.task, "budget": row.need("budget")[0]}
        if "accuracy" in row.values:
            accuracy, trials = row.need("accuracy", "n")
            scores.append(place | {"trials": trials, "correct": accuracy * trials})
        if "latency_s" in row.values:
            timings.append(place | {"latency_s": row.values["latency_s"]})
        if not row.values.keys() & {"accuracy", "latency_s"}:
            warnings.append(f"{row.where} has no accuracy and no latency_s, and is left out.")
        if "weight" in row.values and weights.setdefault(row.task, row.values["weight"]) != row.values["weight"]:
            raise TokenBudgetError(f"{row.where}: {row.task} has another weight in an earlier row.")
    if not scores and not timings:
        raise TokenBudgetError(f"{path} has no accuracy and no latency. The columns are {FORMS}.")
    if weights and (unweighted := {row.task for row in rows} - weights.keys()):
        raise TokenBudgetError(f"{path} gives weights, but none for {', '.join(sorted(unweighted))}.")
    return Measurements(
        frame(scores, SCORES),
        frame(timings, TIMINGS),
        weights=weights,
        provenance=Provenance((str(path),)),
    )
