"""Folders of harness outputs as measurements: nothing counted twice, and nothing pooled that differs."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.basics.agreement import weak_reference
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_name
from tokenbudget.basics.provenance import merge
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.text import read_text
from tokenbudget.basics.validation import suggest, validate
from tokenbudget.measurements.frames import SCORES, TIMINGS, Measurements, UnusableError, frame
from tokenbudget.measurements.pooling import poolable
from tokenbudget.measurements.runs import STAMP, Run, read_results
from tokenbudget.measurements.samples import read_samples
from tokenbudget.queueing.profile import Profile

MOST_FILES = 200_000
FOCUS_FILE = "focus.json"


class _Focused(Stored):
    """What a reader needs of that file."""

    format: int = 1
    options: dict[str, Any]
    stopped: str | None


def read_harness(sources: Sequence[Path], metric: str | None, device: str | None) -> Measurements:
    files = _find_files(sources)
    results_files = [path for path in files if path.suffix == ".json" and path.name != "sweep.json"]
    found = [item for path in results_files for item in read_results(path, metric)]
    warnings = [item for item in found if isinstance(item, str)] + _orphans(files, results_files)
    runs = sorted((item for item in found if isinstance(item, Run)), key=lambda run: run.date)
    manifests = [path for path in files if path.name == "sweep.json"]
    if not runs:
        return Measurements(warnings=(*warnings, *(line for path in manifests for line in _shortfall(path, runs))))
    if metric and not any(metric in (run.metric, *run.metric.split(",")) for run in runs):
        raise TokenBudgetError(
            f"No run has the metric {metric!r}; {suggest(metric, [runs[0].metric, *runs[0].other_metrics])}"
        )
    provenance = merge([run.provenance for run in runs], [str(run.path) for run in runs])
    runs = poolable(runs, warnings)
    warnings += dict.fromkeys(
        f"{run.task}: fitted to {run.metric}. To use {' or '.join(run.other_metrics[:3])} instead, give --metric."
        for run in runs
        if run.other_metrics
    )
    by_draw: dict[tuple[str, int, int | None], list[Run]] = defaultdict(list)
    for run in runs:
        by_draw[run.task, run.budget, run.seed].append(run)
    scores = pd.concat([_scores(same, warnings) for same in by_draw.values()], ignore_index=True)
    warnings += [line for path in manifests for line in _shortfall(path, runs)]
    by_agreement = tuple(dict.fromkeys(run.task for run in runs if run.still_thinking is not None))
    warnings += [line for task in by_agreement for line in _weak_reference([run for run in runs if run.task == task])]
    earlier = [each for run in runs if device for each in run.record.get("earlier_batchings", ())]
    batchings = [
        each for each in (*earlier, *(run.batching for run in runs)) if each and _is_on(each["device"], device)
    ]
    profile = batchings[-1].get("profile") if batchings else None
    if batchings and "engine_args" in batchings[-1]:
        provenance = replace(provenance, engine_args=tuple(batchings[-1]["engine_args"].items()))
    return Measurements(
        scores,
        _timings(runs, device),
        batch_slowdown=batchings[-1]["slowdown"] if batchings else None,
        provenance=replace(provenance, by_agreement=by_agreement),
        warnings=tuple(warnings),
        profile=profile and validate(Profile, profile, "the sweep's profile"),
        focus=next((state["options"] for state in map(_focus_of, manifests) if state), None),
    )


def _timings(runs: list[Run], device: str | None) -> pd.DataFrame:
    """Naming a device also brings back the timings that a later pass set aside."""
    rows = (
        {"task": run.task, "budget": run.budget, "question": each["doc_id"]} | each
        for run in runs
        for each in [*(run.earlier_timings if device else ()), *run.timings]
        if _is_on(each.get("device", ""), device)
    )
    return frame(rows, TIMINGS).drop_duplicates(["task", "budget", "question", "device"], keep="last")


def _weak_reference(runs: list[Run]) -> Iterator[str]:
    last = [run for run in runs if run.budget == max(each.budget for each in runs)]
    shares, trials = [(run.accuracy, run.still_thinking or 0) for run in last], [run.trials for run in last]
    return weak_reference(last[0].task, last[0].budget, *np.average(shares, axis=0, weights=trials))


def _focus_of(manifest: Path) -> dict[str, Any] | None:
    if not (path := manifest.with_name(FOCUS_FILE)).exists():
        return None
    return read_stored(_Focused, path, "the state of a focused sweep").model_dump()


def _is_on(name: str, wanted: str | None) -> bool:
    return wanted in (None, "all") or str(wanted).casefold() in name.casefold()


def _find_files(sources: Sequence[Path]) -> list[Path]:
    files: dict[Path, Path] = {}
    for source in sources:
        for path in source.rglob("*.json*") if source.is_dir() else [source]:
            is_results = path.suffix == ".json" and (path.name.startswith("results") or STAMP.search(path.stem))
            is_samples = path.suffix == ".jsonl" and path.name.startswith("samples_")
            if path == source or ((is_results or is_samples or path.name == "sweep.json") and path.name[0] != "."):
                files.setdefault(path.resolve(), path)
            if len(files) > MOST_FILES:
                raise TokenBudgetError(f"{source} holds over {MOST_FILES:,} harness files. Name a folder further down.")
    return sorted(files.values())


def _orphans(files: list[Path], results_files: list[Path]) -> list[str]:
    def run_of(path: Path) -> tuple[Path, list[str]]:
        return path.parent, STAMP.findall(path.stem)

    known = {str(run_of(path)) for path in results_files}
    lone = [path for path in files if path.suffix == ".jsonl" and str(run_of(path)) not in known]
    return [f"{path} has no results file beside it, and is left out." for path in lone]


def _scores(runs: list[Run], warnings: list[str]) -> pd.DataFrame:
    """Runs of one task, budget and seed drew the same numbers, so each question and repeat counts once."""
    logged = []
    totals: dict[int, Run] = {}  # by first question
    for run in runs:
        try:
            if run.samples_path:
                logged.append(read_samples(run.samples_path, run))
                continue
        except UnusableError as reason:
            warnings.append(f"{reason}. The totals in its results file are used instead.")
        if (first := min(run.doc_ids, default=0)) not in totals or run.trials >= totals[first].trials:
            totals[first] = run
    rows = pd.concat(logged).drop_duplicates(["question", "repeat"], keep="last") if logged else frame((), SCORES[2:])
    for first, run in list(totals.items()):  # of a logged and an unlogged run of the same questions, keep the larger
        overlap = rows["question"].isin(run.doc_ids)
        if rows.loc[overlap, "trials"].sum() >= run.trials:
            del totals[first]
        else:
            rows = rows[~overlap]
    sums = frame(
        ({"trials": run.trials, "correct": run.trials * run.accuracy, **run.means} for run in totals.values()),
        SCORES[2:],
    )
    parts = [part[SCORES[2:]] for part in (rows, sums) if len(part)]
    return pd.concat(parts).assign(task=runs[0].task, budget=float(runs[0].budget))[SCORES]


def _shortfall(manifest: Path, runs: list[Run]) -> list[str]:
    if focused := _focus_of(manifest):
        if (stop := focused["stopped"]) is None:
            return [f"The sweep in {manifest.parent} is incomplete: it has rounds left. Run or submit it again."]
        if stop in ("tolerance", "questions"):
            return []
        return [f"The sweep in {manifest.parent} stopped at {stop}, so its plan is less sure than it aimed for."]
    answers: Counter[tuple[str, int]] = Counter()
    timings: Counter[tuple[str, int]] = Counter()
    for run in (run for run in runs if manifest.parent in run.path.parents):
        answers[run.harness_task, run.budget] += run.trials
        timings[run.harness_task, run.budget] += len(run.timings)
    gaps = []
    try:
        for name, task in json.loads(read_text(manifest))["tasks"].items():
            wanted = {
                "answers": (answers, task["questions"] * task["repeats"]),
                "timings": (timings, task["latency_questions"]),
            }
            for what, (held, each) in wanted.items():
                done = sum(min(each, held[name, budget]) for budget in task["budgets"])
                if done < (total := each * len(task["budgets"])):
                    gaps.append(f"{task_name(name)} has {done:,} of {total:,} {what}")
    except (ValueError, LookupError, TypeError, AttributeError):
        return [f"{manifest} is torn or of a later format, so it is not known whether the sweep is complete."]
    return [f"The sweep in {manifest.parent} is incomplete: {'; '.join(gaps)}. Run or submit it again."] if gaps else []
