"""Folders of harness outputs as measurements: nothing counted twice, and nothing pooled that differs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.basics.agreement import weak_reference
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.validation import suggest, validate
from tokenbudget.measurements.completeness import audit, without_a_manifest
from tokenbudget.measurements.frames import TIMINGS, Measurements, frame
from tokenbudget.measurements.groups import joined
from tokenbudget.measurements.harness_files import find_files, orphans, results_among, sweeps_of
from tokenbudget.measurements.merged_provenance import merge
from tokenbudget.measurements.pooling import poolable
from tokenbudget.measurements.runs import Run, read_results
from tokenbudget.measurements.scores import repeats_in_totals, scores_of
from tokenbudget.queueing.profile import Profile


def read_harness(sources: Sequence[Path], metric: str | None, device: str | None) -> Measurements:
    files = find_files(sources)
    found = {path.resolve(): list(read_results(path, metric)) for path in results_among(files)}
    warnings = [item for items in found.values() for item in items if isinstance(item, str)] + orphans(files)
    by_file = {path: [item for item in items if isinstance(item, Run)] for path, items in found.items()}
    audits = [audit(folder, tasks, by_file) for folder, tasks in sweeps_of(sources, files).items()]
    incomplete = (*(each.incomplete for each in audits if each.incomplete), *without_a_manifest(files))
    of_the_sweeps = [*incomplete, *(warning for each in audits for warning in each.warnings)]
    usable = (runs for path, runs in by_file.items() if not any(path in each.biased for each in audits))
    if not (runs := sorted((run for runs in usable for run in runs), key=lambda run: run.date)):
        return Measurements(warnings=(*warnings, *of_the_sweeps), provenance=Provenance(incomplete=incomplete))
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
    scores, golds = scores_of(runs, warnings)
    warnings += of_the_sweeps
    by_agreement = tuple(dict.fromkeys(run.task for run in runs if run.still_thinking is not None))
    warnings += [line for task in by_agreement for line in _weak_reference([run for run in runs if run.task == task])]
    earlier = [each for run in runs if device for each in run.record.get("earlier_batchings", ())]
    batchings = [
        each for each in (*earlier, *(run.batching for run in runs)) if each and _is_on(each["device"], device)
    ]
    profile = batchings[-1].get("profile") if batchings else None
    if batchings and "engine_args" in batchings[-1]:
        of_the_model = dict(provenance.on_another_server().engine_args)  # an earlier version recorded fewer
        provenance = replace(provenance, engine_args=tuple((of_the_model | batchings[-1]["engine_args"]).items()))
    return Measurements(
        scores,
        _timings(runs, device),
        batch_slowdown=batchings[-1]["slowdown"] if batchings else None,
        provenance=replace(provenance, by_agreement=by_agreement, incomplete=incomplete, **_template_args(runs)),
        warnings=tuple(warnings),
        profile=profile and validate(Profile, profile, "the sweep's profile"),
        focus=next((each.focus for each in audits if each.focus is not None), None),
        repeats=repeats_in_totals(runs),
        groups=joined(group for run in runs for group in run.groups),
        golds=golds,
    )


def _template_args(runs: list[Run]) -> dict[str, Any]:
    """For the provenance: the template arguments that all tasks share, and each task's own if they differ."""
    by_task = {run.task: run.provenance.template_args for run in runs}
    shared = tuple(pair for pair in runs[0].provenance.template_args if all(pair in own for own in by_task.values()))
    differ = any(own != shared for own in by_task.values())
    return {"template_args": shared, "task_template_args": tuple(by_task.items()) if differ else ()}


def _timings(runs: list[Run], device: str | None) -> pd.DataFrame:
    """Naming a device also brings back the timings that a later pass set aside."""
    rows = (
        {"task": run.task, "budget": run.budget, "question": _question(each)}
        | each
        | {"latency_s": each["latency_s"] * run.conditions.replies}
        for run in runs
        for each in [*(run.earlier_timings if device else ()), *run.timings]
        if _is_on(each.get("device", ""), device)
    )
    return frame(rows, TIMINGS).drop_duplicates(["task", "budget", "question", "device"], keep="last")


def _question(timing: dict[str, Any]) -> int:
    return int(timing["question_key"], 16) if "question_key" in timing else int(timing["doc_id"])


def _weak_reference(runs: list[Run]) -> Iterator[str]:
    """Each shard's answers were scored against those at its own largest budget."""
    by_shard = {run.path.parent.parent: run.budget for run in sorted(runs, key=lambda run: run.budget)}
    if len(references := sorted(set(by_shard.values()))) > 1:
        yield (
            f"{runs[0].task}: some answers are scored against those at a budget of {references[0]}, and others against "
            f"those at {references[-1]}, so their agreement is not comparable. Measure all budgets in one sweep."
        )
    last = [run for run in runs if run.budget == references[-1]]
    shares, trials = [(run.accuracy, run.still_thinking or 0) for run in last], [run.trials for run in last]
    yield from weak_reference(last[0].task, last[0].budget, *np.average(shares, axis=0, weights=trials))


def _is_on(name: str, wanted: str | None) -> bool:
    return wanted in (None, "all") or str(wanted).casefold() in name.casefold()
