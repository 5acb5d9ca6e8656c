"""One lm-eval results file as runs: a task at a budget. It reads ours and other people's."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.model_args import engine_args
from tokenbudget.basics.names import task_name
from tokenbudget.basics.provenance import MeasuredClose, Provenance
from tokenbudget.basics.stored import RESULTS_FORMAT, SHARED_FORMAT, check_format
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.basics.text import read_text
from tokenbudget.basics.votes import replies_needed
from tokenbudget.measurements.conditions import conditions_of_run, file_of_questions
from tokenbudget.measurements.foreign import as_mapping, foreign_run, foreign_trials, is_perhaps_greedy
from tokenbudget.measurements.frames import MEANS, UnusableError
from tokenbudget.measurements.groups import groups_in
from tokenbudget.measurements.metrics import accuracy_key, score_keys

STAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d.-]*\d")


class AskedQuestion(NamedTuple):
    gold: str  # a hash of the gold answer that it was graded against
    repeats: tuple[int, ...]


@dataclass(frozen=True)
class Run:
    path: Path
    harness_task: str
    budget: int
    metric: str
    other_metrics: tuple[str, ...]
    accuracy: float
    trials: int
    doc_ids: Sequence[int]
    means: Mapping[str, float]  # where recorded
    seed: int | None  # None for greedy decoding, where every seed gives the same run
    date: float
    conditions: Conditions
    provenance: Provenance
    questions: Mapping[str, AskedQuestion] = field(default_factory=dict)  # by key; since format 6
    question_file: str | None = None
    timings: list[dict[str, Any]] = field(default_factory=list)
    batching: Mapping[str, Any] | None = None
    earlier_timings: list[dict[str, Any]] = field(default_factory=list)  # from before a sweep was timed again
    record: Mapping[str, Any] = field(default_factory=dict)  # our own of the model; empty in other people's runs
    still_thinking: float | None = None  # the share of thoughts that the budget cut, where the score is agreement
    groups: Sequence[TaskGroup] = ()  # those of its results file
    warnings: Sequence[str] = ()

    @property
    def task(self) -> str:
        return task_name(self.harness_task)

    @property
    def task_record(self) -> Mapping[str, Any]:
        """Our own of the task; empty in other people's runs."""
        return dict(self.record.get("tasks", {}).get(self.harness_task, {}))

    @property
    def stamp(self) -> str | None:
        """The time in the file's name. All files of one sweep have the same."""
        return found[0] if (found := STAMP.search(self.path.stem)) else None

    @property
    def samples_path(self) -> Path | None:
        path = self.path.with_name(f"samples_{self.harness_task}_{self.stamp}.jsonl".replace("/", "_"))
        return path if self.stamp and path.is_file() else None


def read_results(path: Path, metric: str | None) -> Iterator[Run | str]:
    """Yield the file's runs, and a sentence for whatever is left out."""
    try:
        results = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        yield f"{path} is torn or unreadable, and is left out ({error})."
        return
    if not isinstance(results, dict) or not isinstance(results.get("results"), dict):
        yield f"{path} is not an lm-eval results file, and is left out."
        return
    if "tokenbudget" in results:
        check_format(results["tokenbudget"], path, RESULTS_FORMAT)
    if "shared" in results:
        check_format(results["shared"], path, SHARED_FORMAT)
    left_out: dict[str, list[str]] = {}
    try:
        groups = groups_in(results)
    except (UnusableError, KeyError, TypeError, AttributeError, ValueError, RecursionError):
        groups = []  # its tasks can still be read
    for name in results["results"]:
        try:
            if name not in (results.get("groups") or ()) and not (results.get("group_subtasks") or {}).get(name):
                yield replace(_run(path, results, name, metric), groups=groups)
        except UnusableError as reason:
            left_out.setdefault(str(reason), []).append(name)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            left_out.setdefault(f"its record is damaged ({error!r})", []).append(name)
    for cause, names in left_out.items():
        yield f"{path}: left out {', '.join(names[:5])}{' and others' * (len(names) > 5)}: {cause}."


def _run(path: Path, results: dict[str, Any], name: str, wanted: str | None) -> Run:
    scores = results["results"][name]
    ours = results.get("tokenbudget", {}).get("tasks", {}).get(name)
    described = _our_run(results["tokenbudget"], ours) if ours else foreign_run(results, name)
    keys = score_keys(scores)
    metric = next((key for key in keys if wanted in (key, *key.split(","))), None) or accuracy_key(keys)
    if metric is None or scores[metric] == -1:
        raise UnusableError("it only predicted, and was not scored")
    if not isinstance(accuracy := scores[metric], int | float) or not 0 <= accuracy <= 1:
        raise UnusableError(f"{metric} is {accuracy!r}, which is no accuracy")
    if not ours and is_perhaps_greedy(results, name):
        described["seed"] = described["seed"] and hash(accuracy)
    suffix = metric.partition(",")[2]
    means = {key: float(value) for key, value in (ours or {}).get("means", {}).items() if key in MEANS}
    means |= {key: scores[f"{key},{suffix}"] for key in MEANS if f"{key},{suffix}" in scores}
    replies, warnings = replies_for(results, name, metric), []
    if replies > 1 and "batching" in results.get("tokenbudget", {}):  # which only a sweep records
        if metric.startswith("pass"):  # its formula counts the missing replies as right
            raise UnusableError(f"{metric} needs {replies} replies, and a sweep gave it one")
        warnings.append(
            f"{task_name(name)}: {metric} needs {replies} replies, but a sweep gave it one. Its accuracy and its "
            "latency are those of a single reply."
        )
        replies = 1
    conditions = conditions_of_run(results, name).completed_by(Conditions(metric=metric, replies=replies))
    described["provenance"] = replace(
        described["provenance"],
        template_args=tuple(sorted((conditions.template_args | (ours or {}).get("off_switch", {})).items())),
        engine_args=tuple(_engine_args(results).items()),
        request_files=_request_files(results, name) if ours else (),
        metrics=((task_name(name), metric),),
        replies=((task_name(name), replies),) if replies > 1 else (),
    )
    is_settled = wanted in (metric, *metric.split(",")) or metric == "acc,none"
    date = results.get("date")
    trials = int(ours["trials"]) if ours else foreign_trials(results, name, metric)
    return Run(
        path=path,
        harness_task=name,
        metric=metric,
        other_metrics=() if is_settled else tuple(key for key in keys if key != metric),
        accuracy=accuracy,
        trials=trials,
        doc_ids=ours["doc_ids"] if ours else range(trials),
        means=means,
        conditions=conditions,
        warnings=warnings,
        question_file=file_of_questions((results.get("configs") or {}).get(name)),
        date=date if isinstance(date, int | float) else path.stat().st_mtime,
        **described,
    )


def replies_for(results: dict[str, Any], name: str, metric: str) -> int:
    """A shared copy has no filters, and states the number."""
    stated = results.get("shared", {}).get("replies", {}).get(name, {}).get(metric)
    return int(stated or replies_needed((results.get("configs") or {}).get(name) or {}, metric))


def _request_files(results: dict[str, Any], name: str) -> tuple[tuple[str, str, str], ...]:
    metadata = results.get("configs", {}).get(name, {}).get("metadata") or {}
    return ((task_name(name), metadata["questions"], metadata["grader"]),) if metadata.get("of_requests") else ()


def _engine_args(results: dict[str, Any]) -> dict[str, Any]:
    config = results.get("config") or {}
    return engine_args(as_mapping(config.get("model_args"))) if "vllm" in str(config.get("model")).lower() else {}


def _our_run(record: dict[str, Any], task: dict[str, Any]) -> dict[str, Any]:
    temperature = task["sampling"]["temperature"]
    return {
        "budget": int(task["budget"]),
        "seed": record["seed"] if temperature else None,
        "questions": {
            key: AskedQuestion(each["gold"], tuple(each["repeats"])) for key, each in task.get("questions", {}).items()
        },
        "record": record,
        "still_thinking": task.get("still_thinking"),
        "timings": task["timings"],
        "earlier_timings": task.get("earlier_timings", []),
        "batching": record.get("batching"),
        "provenance": Provenance(
            demo=record["demo"],
            model=record["model"],
            revision=record["revision"],
            mode=task["mode"],
            sampling=tuple(sorted(task["sampling"].items())),
            answer_prefix=bool(task["answer_prefix"] or task.get("gen_prefix")),
            markers=tuple(record["markers"]) if "markers" in record else None,
            reasoning_parser=record.get("reasoning_parser"),
            line_break_tokens=record["line_break_tokens"],
            max_gen_toks=task["max_gen_toks"],
            as_served=task.get("as_served", False),
            thinking_off=task.get("thinking_off", False),
            close=MeasuredClose(**task["close"]) if "close" in task else None,
            versions=tuple(record["versions"].items()),
        ),
    }
