"""A copy of harness outputs that may be published: verdicts, counts and timings, and no question, answer or thought.

Only the fields that are listed here are copied, so a field that lm-eval adds one day cannot leak.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import write_together
from tokenbudget.basics.model_args import ADAPTER_ARGS, MODEL_ARGS, SPEED_ARGS
from tokenbudget.basics.stored import SHARED_FORMAT
from tokenbudget.basics.text import read_text
from tokenbudget.measurements.candidate_folders import CANDIDATES_FILE, CandidateList, candidates_in
from tokenbudget.measurements.completeness import without_a_manifest
from tokenbudget.measurements.foreign import READ_GEN_KWARGS, as_mapping, gen_kwargs_of
from tokenbudget.measurements.frames import MEANS, UnusableError
from tokenbudget.measurements.harness_files import FOCUS_FILE, MANIFEST_FILE, find_files, results_among, sweeps_of
from tokenbudget.measurements.metrics import score_keys
from tokenbudget.measurements.question_register import QuestionRegister
from tokenbudget.measurements.run_folders import read_harness
from tokenbudget.measurements.runs import Run, read_results, replies_for
from tokenbudget.measurements.samples import sample_rows

Fields = Mapping[str, Any]
_OF_RESULTS = ("n-samples", "date", "model_name", "lm_eval_version", "transformers_version")
_MODEL_ARGS = ("pretrained", "model", "seed", *ADAPTER_ARGS, *MODEL_ARGS, *SPEED_ARGS)
_OF_THE_MODEL = (
    *("format", "model", "revision", "adapter", "demo", "engine", "device", "versions", "seed", "warnings"),
    *("markers", "line_break_tokens", "template_args", "template_hash", "template_date", "changed_since_format_1"),
    *("batching", "earlier_batchings", "reasoning_parser"),
)
_OF_A_TASK = (
    *("budget", "mode", "wait_text", "answer_prefix", "gen_prefix", "as_served", "stop_at_answer", "max_gen_toks"),
    *("closing_text", "bare_close", "close", "thinking_off", "off_switch", "warnings"),
    *("sampling", "grader_version", "score", "still_thinking", "doc_ids", "questions", "trials", "means"),
)
_OF_A_TIMING = ("doc_id", "question_key", "budget", "latency_s", "thinking_tokens", "device", "busy")
_NUMBERS_OF_A_ROW = (
    "doc_id",
    "repeat",
    "trials",
    "budget",
    *MEANS,
    "forced_close",
    "early_closes",
    "latency_s",
    "broken_close",
    "did_not_think",
)
_OF_A_MANIFEST = ("format", "first_format", "stamp", "started", "questions_per_shard")
_WANTED = ("budgets", "questions", "repeats", "latency_questions", "gold_by_key", "thoughts", "is_dropped")


def share(source: Path, output: Path) -> tuple[int, tuple[str, ...]]:
    """Return the number of results files in the copy, and the warnings that its readers will get."""
    if not source.is_dir():
        raise TokenBudgetError(f"{source} is not a folder. Name that of a sweep, or one of lm_eval runs.")
    if output.resolve().is_relative_to(source.resolve()):
        raise TokenBudgetError(f"{output} is within {source}, whose reader would find each run twice. Choose another.")
    if candidates := candidates_in(source):
        if not (
            measured := {
                name: each for name, each in candidates.items() if each.is_dir() and results_among(find_files([each]))
            }
        ):
            raise TokenBudgetError(f"No candidate in {source} has results yet.")
        copies = [share(folder, output / name) for name, folder in measured.items()]
        write_together({output / CANDIDATES_FILE: CandidateList(names=tuple(candidates)).to_json().encode()})
        warnings = (f"{name}: {each}" for name, (_, own) in zip(measured, copies, strict=True) for each in own)
        return sum(count for count, _ in copies), (
            *warnings,
            *(f"{name} has no results yet." for name in candidates if name not in measured),
        )
    return _share_one(source, output)


def _share_one(source: Path, output: Path) -> tuple[int, tuple[str, ...]]:
    found, files = read_harness([source], None, "all"), find_files([source])
    if not len(found.scores):
        raise TokenBudgetError(
            "\n".join([f"Found no lm-eval run with a thinking budget in {source}.", *found.warnings])
        )
    if unknown := without_a_manifest(files):
        raise TokenBudgetError(f"{unknown[0]} A copy would not show that. Restore the file.")
    earlier = _earlier_copy(output)
    texts, by_file = (
        {},
        {path: [run for run in read_results(path, None) if isinstance(run, Run)] for path in results_among(files)},
    )
    registers = {run.task: QuestionRegister() for runs in by_file.values() for run in runs}
    for path, runs in sorted(by_file.items(), key=lambda item: not any(run.questions for run in item[1])):
        if runs:
            texts[path] = (
                json.dumps(_results(json.loads(read_text(path)), runs, path.relative_to(source)), indent=1) + "\n"
            )
        for run in runs:
            if run.samples_path and (rows := _rows(run.samples_path, registers[run.task])):
                texts[run.samples_path] = rows
    copies = {output / path.relative_to(source): text for path, text in texts.items()}
    for folder, tasks in sweeps_of([source], files).items():
        if tasks is not None:
            raise TokenBudgetError(f"{source} is a part of the sweep in {folder}. Name the whole of it.")
        place = folder.relative_to(source)
        copies |= {output / place / name: text for name, text in _of_the_sweep(folder, place).items()}
    write_together({path: text.encode() for path, text in copies.items()}, instead_of=earlier)
    return sum(map(bool, by_file.values())), found.warnings


def _earlier_copy(output: Path) -> list[Path]:
    """A new copy replaces an earlier one that was made into the same folder, and never any other results."""
    files = find_files([output]) if output.is_dir() else []
    results = [path for path in files if path.suffix == ".json"]
    if other := next(
        (path for path in results if _place_in_its_copy(path) != path.relative_to(output).as_posix()), None
    ):
        raise TokenBudgetError(f"{output} holds other results, such as {other}. They would be lost, so choose another.")
    beside_results = [path for path in files if path.parent in {each.parent for each in results}]
    return [*beside_results, *(path.with_name(FOCUS_FILE) for path in files if path.name == MANIFEST_FILE)]


def _place_in_its_copy(path: Path) -> str | None:
    try:
        return str(json.loads(read_text(path))["shared"]["place"])
    except (ValueError, LookupError, TypeError):
        return None


def _mark(place: Path) -> dict[str, Any]:
    return {"format": SHARED_FORMAT, "place": place.as_posix()}


def _only(fields: Fields, names: Collection[str]) -> dict[str, Any]:
    return {name: fields[name] for name in names if name in fields}


def _numbers(fields: Fields, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in _only(fields, names).items() if isinstance(value, int | float)}


def _results(results: dict[str, Any], runs: Sequence[Run], place: Path) -> dict[str, Any]:
    names, config = [run.harness_task for run in runs], results.get("config") or {}
    conditions = {run.harness_task: run.conditions.known() for run in runs}
    copy = _only(results, _OF_RESULTS) | {
        "results": {name: _numbers(results["results"][name], results["results"][name]) for name in names},
        "configs": {
            name: {"generation_kwargs": _only(gen_kwargs_of(results, name), READ_GEN_KWARGS)} for name in names
        },
        "config": _only(config, ("model", "random_seed", "limit")),
        "shared": _mark(place) | {"conditions": conditions, "groups": list(map(asdict, runs[0].groups))},
    }
    copy["config"]["model_args"] = _only(as_mapping(config.get("model_args")), _MODEL_ARGS)
    for known in conditions.values():
        del known["metric"], known["replies"]  # the reader may choose another
    copy["shared"]["replies"] = {
        name: {key: replies_for(results, name, key) for key in score_keys(results["results"][name])} for name in names
    }
    if ours := results.get("tokenbudget"):
        tasks = {name: _task(task) for name, task in _only(ours["tasks"], names).items()}
        copy["tokenbudget"] = _only(ours, _OF_THE_MODEL) | {"tasks": tasks}
    return copy


def _task(task: Fields) -> dict[str, Any]:
    timings = _only(task, ("timings", "earlier_timings"))
    return _only(task, _OF_A_TASK) | {key: [_only(each, _OF_A_TIMING) for each in own] for key, own in timings.items()}


def _rows(path: Path, questions: QuestionRegister) -> str | None:
    """None for a torn file, which a reader of the source leaves out as well."""

    def copy(row: Fields) -> dict[str, Any]:
        key = {"question_key": key} if (key := questions.key(row)) else {}
        return key | _only(row, ["filter"]) | _numbers(row, (*_NUMBERS_OF_A_ROW, "acc", *row.get("metrics", ())))

    try:
        return "".join(json.dumps(copy(row)) + "\n" for _, row in sample_rows(path))
    except UnusableError:
        return None


def _of_the_sweep(folder: Path, place: Path) -> dict[str, str]:
    """What tells a reader whether the copy is complete."""
    try:
        stored = json.loads(read_text(folder / MANIFEST_FILE))
        manifest = _only(stored, _OF_A_MANIFEST) | {"shared": _mark(place / MANIFEST_FILE)}
        manifest |= {"fixed": _only(stored["fixed"], ["questions_per_shard"])} if "fixed" in stored else {}
        manifest["tasks"] = {name: _only(task, _WANTED) for name, task in stored["tasks"].items()}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise TokenBudgetError(f"{folder / MANIFEST_FILE} is torn. Restore it before you share the sweep.") from None
    files = {MANIFEST_FILE: manifest}
    if (folder / FOCUS_FILE).exists():
        files[FOCUS_FILE] = _only(json.loads(read_text(folder / FOCUS_FILE)), ("format", "options", "stopped", "round"))
    return {name: json.dumps(record, indent=1) + "\n" for name, record in files.items()}
