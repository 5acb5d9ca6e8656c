"""Which runs may stand in one set of curves, and what their reader must be told."""

from collections.abc import Iterator, Mapping
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.measurements.runs import Run

_REMEDIES = {"grader version": "Run a sweep again to regrade its stored answers, and repeat the older lm_eval runs."}


def poolable(runs: list[Run], warnings: list[str]) -> list[Run]:
    """Refuses runs that differ, and leaves out those that an earlier version measured on other tokens."""
    _refuse_differences([(run, run.task, {"metric": run.metric, **run.settings}) for run in runs])
    of_the_model = [{key: run.record[key] for key in ("adapter", "markers") if key in run.record} for run in runs]
    _refuse_differences([(run, "The model", each) for run, each in zip(runs, of_the_model, strict=True)])
    changes = {run.record.get("changed_since_format_1") for run in runs}
    kept = []
    for run in runs:
        if run.record.get("format") == 1 and ("markers" in changes or ("empty_thought" in changes and not run.budget)):
            what = "other thinking markers" if "markers" in changes else "other tokens for the empty thought"
            warnings.append(f"{run.path} is left out: an earlier version measured it with {what}. Run it again.")
        else:
            kept.append(run)
    warnings += dict.fromkeys(_cautions(kept))
    return kept


def _refuse_differences(runs: list[tuple[Run, str, Mapping[str, Any]]]) -> None:
    first: dict[tuple[str, str], tuple[Run, Any]] = {}
    for run, subject, settings in runs:
        for key, value in settings.items():
            other, theirs = first.setdefault((subject, key), (run, value))
            if value != theirs:
                remedy = _REMEDIES.get(key, "Name a folder that holds one kind.")
                raise TokenBudgetError(
                    f"{subject} was run with different {key}: {theirs!r:.200} in {other.path} and {value!r:.200} in "
                    f"{run.path}. They are not pooled. {remedy}"
                )


def _cautions(runs: list[Run]) -> Iterator[str]:
    for run in runs:
        yield from map(str, run.record.get("warnings", ()))
    if len({str(run.provenance.template_args) for run in runs}) > 1:
        yield "The tasks were run with different template arguments, and a policy has only those that they share."
    if len({run.provenance.sampling for run in runs} - {()}) > 1:
        yield "The tasks were run with different sampling settings, so a policy sets none. Have clients set them."
    timings = [timing for run in runs for timing in run.timings]
    if busy := sum(timing.get("busy") is True for timing in timings):
        yield (
            f"{busy} of {len(timings)} latencies were timed while the server worked for others, so they are longer "
            "than service times. Time it when it is idle."
        )
    if any(timing.get("busy", False) is None for timing in timings):
        yield "The server's metrics could not be read. If it was busy, its latencies are longer than service times."
    if len({timing.get("server") for timing in timings} - {None}) > 1:
        yield "Latencies were timed at several URLs. If their hardware differs, the latencies describe neither."
