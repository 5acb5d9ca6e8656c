"""`Conditions` from what was recorded: in a results file of any format or tool, or in a sweep's folder."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from tokenbudget.basics.conditions import Conditions, telling_args
from tokenbudget.basics.hashing import settings_hash
from tokenbudget.basics.model_args import template_args, without_neutral_penalties
from tokenbudget.measurements.foreign import FORCING_KEYS, as_mapping, foreign_model, foreign_sampling, gen_kwargs_of
from tokenbudget.rows.named_rows import SUFFIXES
from tokenbudget.thinking.markers import named_markers

Recorded = Mapping[str, Any]
_OF_THE_MODEL = ("engine", "model", "adapter", "markers", "template_hash", "template_args", "seed")
_OF_THE_THOUGHT = ("mode", "wait_text", "answer_prefix", "max_gen_toks")
# Earlier formats lack these, or left them out while they were off.
_OFF_UNLESS_RECORDED = {
    "gen_prefix": "",
    "as_served": False,
    "stop_at_answer": False,
    "closing_text": "",
    "thinking_off": False,
}
_NAMES = ("dataset_path", "dataset_name", "test_split")
_TEXTS = (
    *("process_docs", "description", "doc_to_text", "doc_to_choice", "doc_to_target", "gen_prefix"),
    *("filter_list", "process_results"),
)
_OF_THE_DATA = ("data_files", "data_dir", "field", "revision")
_OF_THE_EXAMPLES = ("fewshot_config", "training_split", "validation_split")


def conditions_from(model: Recorded, model_args: Recorded, settings: Recorded, task: Recorded | None) -> Conditions:
    """From our records of the model and of the budget's settings, and lm-eval's configuration of the task."""
    known = _of_model_args(model_args) | {key: model[key] for key in _OF_THE_MODEL if key in model}
    known |= {"revision": model["revision"]} if model.get("revision") else {}
    known |= {key: settings[key] for key in _OF_THE_THOUGHT}
    known |= {key: settings.get(key, off) for key, off in _OFF_UNLESS_RECORDED.items()}
    known |= _of_the_close(settings, model.get("markers"))
    known["sampling"] = without_neutral_penalties(settings["sampling"])
    known |= {"until": _stops(settings["until"])} if "until" in settings else {}
    return _validated(known | ({"task": _of_task(task)} if task else {}))


def conditions_of_run(results: Recorded, name: str) -> Conditions:
    if name in (shared := results.get("shared", {}).get("conditions", {})):
        return Conditions.model_validate(shared[name])
    config, ours = results.get("config") or {}, results.get("tokenbudget", {})
    task, settings = (results.get("configs") or {}).get(name), ours.get("tasks", {}).get(name)
    model_args, gen_kwargs = (
        as_mapping(config.get("model_args") or ours.get("model_args")),
        gen_kwargs_of(results, name),
    )
    instruction = ours.get("system_instruction", results.get("system_instruction"))
    known = conditions_from(ours, model_args, settings, None).known() if settings else _foreign(results, name)
    known["system_instruction"] = settings_hash(instruction) if instruction else None
    known.setdefault("template_args", {})
    if task:
        known |= {"until": _stops(gen_kwargs.get("until")), "task": _of_task(task)}
        if data := {key: value for key, value in (task.get("dataset_kwargs") or {}).items() if key in _OF_THE_DATA}:
            known["dataset_kwargs"] = settings_hash(data)
        if task.get("num_fewshot"):
            stated = {
                "fewshot_as_multiturn": results.get("fewshot_as_multiturn"),
                "fewshot_seed": config.get("fewshot_seed"),
            }
            known["task"] |= {key: value for key, value in stated.items() if value is not None}
        if task.get("process_results") == "tokenbudget.grade":
            known["grader_version"] = (settings or {}).get("grader_version", 1)
    return _validated(known)


def file_of_questions(task: Recorded | None) -> str | None:
    """Its path is no condition, since a project may move. Its questions are known by their keys."""
    named = ((task or {}).get("metadata") or {}).get("questions")
    return named if isinstance(named, str) and named.lower().endswith(SUFFIXES) else None


def _of_the_close(settings: Recorded, markers: Sequence[str] | None) -> dict[str, Any]:
    """Up to version 0.4, a served thought had the bare close, and no close was recorded."""
    known = {"bare_close": settings.get("bare_close", settings.get("as_served", False))}
    if "close" in settings:
        return known | {"close": settings["close"]["text"]}
    return known | ({"close": named_markers(*markers).served_end} if known["bare_close"] and markers else {})


def _foreign(results: Recorded, name: str) -> dict[str, Any]:
    model_args, gen_kwargs = as_mapping((results.get("config") or {}).get("model_args")), gen_kwargs_of(results, name)
    forcing = {key: gen_kwargs[key] for key in FORCING_KEYS if gen_kwargs.get(key) is not None}
    known = _of_model_args(model_args)
    if model_args.get("think_end_token") is not None:  # lm-eval scores what follows it, and records no markers
        known["model_args"]["think_end_token"] = model_args["think_end_token"]
    return (
        known
        | {key: value for key, value in foreign_model(results).items() if value}
        | {"mode": "cap", "sampling": foreign_sampling(gen_kwargs) | forcing}
        | {"template_args": template_args(model_args) | as_mapping(gen_kwargs.get("chat_template_kwargs"))}
    )


def _of_model_args(model_args: Recorded) -> dict[str, Any]:
    return {"model_args": telling_args(model_args), "template_args": template_args(model_args)} if model_args else {}


def _of_task(task: Recorded) -> dict[str, Any]:
    metadata, shots = task.get("metadata") or {}, task.get("num_fewshot") or 0
    found = {"num_fewshot": shots} | {key: task.get(key) or None for key in _NAMES}
    for key in (*_TEXTS, *(_OF_THE_EXAMPLES if shots else ())):
        found[key] = settings_hash(task[key]) if task.get(key) else None
    found["metadata.grader"] = metadata.get("grader")
    found["metadata.questions"] = "a file" if file_of_questions(task) else metadata.get("questions")
    found["metadata.score"] = metadata.get("score") or "gold"
    found |= {"metadata.version": metadata["version"]} if "version" in metadata else {}
    if task.get("process_results") != "tokenbudget.grade":  # such as ignore_case
        for entry in task.get("metric_list") or ():
            if isinstance(metric := entry.get("metric"), str) and metric.isidentifier():
                found[f"options of {metric}"] = settings_hash(entry)
    return found


def _stops(until: Any) -> list[str]:
    return sorted([until] if isinstance(until, str) else map(str, until or ()))


def _validated(known: dict[str, Any]) -> Conditions:
    """Through JSON, so that it equals what is read back from a file."""
    return Conditions.model_validate(json.loads(json.dumps(known, default=str)))
