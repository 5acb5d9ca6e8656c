"""Which runs may stand in one set of curves, and what their reader must be told."""

from collections.abc import Iterator
from itertools import combinations

from tokenbudget.basics.conditions import OF_THE_CLOSE, OF_THE_MODEL
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import short_hash
from tokenbudget.basics.reply_checks import reply_warnings
from tokenbudget.measurements.runs import Run

_REMEDIES = {
    "grader version": "Run a sweep again to regrade its stored answers, and repeat the older lm_eval runs.",
    "close": "Name a folder that holds one kind. Served runs of version 0.4 and earlier had bare_close=true.",
    "stop_at_answer": "Version 0.4 and earlier let an answer run on. To add to their runs, set stop_at_answer=false.",
}


def poolable(runs: list[Run], warnings: list[str]) -> list[Run]:
    """Refuses runs that differ, and leaves out those that an earlier version measured on other tokens."""
    warnings += _doubtful_differences(runs)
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


def _doubtful_differences(runs: list[Run]) -> list[str]:
    """A warning for each difference that may be harmless. Any other is refused. Another seed only adds trials."""
    kinds: dict[str, Run] = {}
    for run in runs:
        kinds.setdefault(short_hash([run.task, run.conditions.known() | {"seed": None}]), run)
    doubts: dict[str, str] = {}
    for one, other in combinations(kinds.values(), 2):
        is_one_task = one.task == other.task
        are_served = one.conditions.as_served and other.conditions.as_served
        only = None if is_one_task else (*OF_THE_MODEL, *(OF_THE_CLOSE if are_served else ["closing_text"]))
        for found in one.conditions.differences(other.conditions, only, ignoring=["seed", "bare_close"]):
            what = (
                f"{one.task if is_one_task else 'The model'} was run with different {found.name}: "
                f"{found.first!r:.200} in {one.path} and {found.second!r:.200} in {other.path}."
            )
            if found.is_certain:
                remedy = _REMEDIES.get(found.name, "Name a folder that holds one kind.")
                raise TokenBudgetError(f"{what} They are not pooled. {remedy}")
            doubts.setdefault(
                found.name,
                f"{what} They are pooled, and at one budget and seed the later run replaces the earlier. If that "
                "setting changes the answers, name a folder that holds one kind.",
            )
    return list(doubts.values())


def warnings_about_replies(runs: list[Run]) -> Iterator[str]:
    for task in dict.fromkeys(run.task for run in runs if run.record):
        yield from reply_warnings(task, [run.task_record for run in runs if run.task == task and run.record])


def _cautions(runs: list[Run]) -> Iterator[str]:
    for run in runs:
        yield from map(str, (*run.record.get("warnings", ()), *run.task_record.get("warnings", ()), *run.warnings))
        if (replies := run.conditions.replies) > 1:
            yield (
                f"{run.task}: one score of {run.metric} needs {replies} replies, so a request is charged {replies} "
                "times what one reply was timed at. Budgets are for each reply. A latency from a table must be that "
                "of all of them together."
            )
    yield from warnings_about_replies(runs)
    if len({str(run.provenance.template_args) for run in runs}) > 1:
        yield (
            "The tasks were run with different template arguments. A policy gives each task its own, and a request "
            "of no known task gets those that they share."
        )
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
