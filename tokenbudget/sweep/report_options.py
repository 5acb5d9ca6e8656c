"""A sweep's `report` section: the flags that it stands for, and a check of them before hours are spent."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, task_name
from tokenbudget.basics.validation import Count, Positive, suggest, validate
from tokenbudget.curves.fitting import check_resamples
from tokenbudget.planning.mix import refuse_overlap
from tokenbudget.planning.plan_options import Options, parse_mix
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config, OneLine
from tokenbudget.sweep.shards import Shard

Lines = Annotated[tuple[OneLine, ...], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]


class _ReportOptions(Options):
    """The options of `tokenbudget report`: those of a plan, and these."""

    device: OneLine | None = None
    metric: OneLine | None = None
    grader: OneLine | None = None
    vary: OneLine | None = None
    classify: OneLine | None = None
    trials: Positive | None = None
    repeats: Positive | None = None
    queries: Positive | None = None
    resamples: Count = 0
    seed: Count = 0
    pool: Lines = ()
    replay: Lines = ()


def as_flags(options: Mapping[str, object]) -> list[str]:
    return [
        f"--{key.replace('_', '-')}" + ("" if each is True else f"={each}")
        for key, value in options.items()
        if value is not None and value is not False
        for each in _values(key, value)
    ]


def _values(key: str, value: object) -> list[object]:
    """One for each time that the flag is given. --mix is the one flag that takes a whole list."""
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    if not isinstance(value, list | tuple):
        return [value]
    return [",".join(map(str, value))] if key == "mix" else list(value)


def check_report_options(config: Config, shards: Sequence[Shard], for_a_comparison: bool = False) -> list[str]:
    """Refuses what the report's job would refuse, and returns warnings of what may still be mended."""
    given: dict[str, Any] = {key: value for key, value in config.report_options.items() if value is not None}
    if for_a_comparison and (others := given.keys() & {"vary", "classify", "queries", "seed", "replay"}):
        raise TokenBudgetError(
            f"report: {min(others)} is no option of `tokenbudget compare`, which a sweep with candidates runs."
        )
    if isinstance(given.get("profile"), dict):
        raise TokenBudgetError("report: its profile is the name of a file.")
    if "mix" in given:
        given["mix"] = parse_mix(str(_values("mix", given["mix"])[0]))
    if "where" in given:
        conditions = [str(each).partition("=") for each in _values("where", given["where"])]
        if not all(column and equals for column, equals, _ in conditions):
            raise TokenBudgetError("report: give `where` as a mapping of columns to values, such as {arm: control}.")
        given["where"] = {column: value for column, _, value in conditions}
    options = validate(_ReportOptions, given, "report")
    check_resamples(options.resamples, options.seed)
    _check_against_the_tasks(options, config, shards)
    return list(_doubts(options, config))


def _check_against_the_tasks(options: _ReportOptions, config: Config, shards: Sequence[Shard]) -> None:
    tasks = {shard.task.name: shard.task for shard in shards}
    begun = manifest.read(config.output)  # a task that was dropped from the sweep is still in its report
    names = list(dict.fromkeys(map(task_name, [*tasks, *(begun.tasks if begun else ())])))
    parts = {
        task_name(group.name): set(map(task_name, group.subtasks)) for task in tasks.values() for group in task.groups
    }
    parts |= {name: {name} for name in names}
    if options.mix is not None:
        weights = {find_task(name, parts, "report: mix"): weight for name, weight in options.mix.items()}
        if not (names := [name for name, weight in weights.items() if weight]):
            raise TokenBudgetError("report: the mix gives no task a positive weight.")
        refuse_overlap({name: parts[name] for name in names}, "report: mix")
    if options.vary:
        find_task(options.vary, names, "report: vary")
    if options.metric and not any(task.may_have_metric(options.metric) for task in tasks.values()):
        metrics = dict.fromkeys(metric for task in tasks.values() for metric in task.metrics)
        raise TokenBudgetError(f"report: no task has the metric {options.metric!r}; {suggest(options.metric, metrics)}")


def _doubts(options: _ReportOptions, config: Config) -> Iterator[str]:
    needs_a_profile = (
        options.server == "batching" and options.batch_slowdown is None and not (options.profile or options.log)
    )
    if needs_a_profile and not (config.model == "vllm" and config.latency_questions):
        yield (
            "report: a batching server needs a profile, which only `model: vllm` with latency_questions above 0 "
            "measures. Give the report a `profile`, or it will fail."
        )
    logs = [each for paths in (options.log, options.arrivals) if paths for each in _values("log", paths)]
    for path in dict.fromkeys(map(str, filter(None, [*logs, options.classify, *options.replay]))):
        if not Path(path).expanduser().exists():
            yield f"report: {path} does not exist. The report will fail unless it is there by then."
    if options.where and not logs:
        yield "report: `where` picks the rows of a log, and there is none. The report will fail."
