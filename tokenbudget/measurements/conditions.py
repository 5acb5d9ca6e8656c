"""What shaped a run's prompts and scores, from what lm-eval records of any run."""

import json
import re
from typing import Any

from tokenbudget.basics.provenance import template_args
from tokenbudget.measurements.foreign import as_mapping, gen_kwargs_of

_OF_THE_TASK = (
    *("dataset_path", "dataset_name", "test_split", "process_docs", "description", "doc_to_text", "doc_to_choice"),
    *("doc_to_target", "gen_prefix", "filter_list", "process_results"),
)
_OF_THE_EXAMPLES = ("fewshot_config", "training_split", "validation_split")


def conditions(results: dict[str, Any], name: str, metric: str) -> dict[str, Any]:
    """Runs of one task must agree on these. What a file cannot tell is left out, and agrees with anything."""
    ours, config = results.get("tokenbudget", {}), results.get("config") or {}
    gen_kwargs = gen_kwargs_of(results, name)
    asked = template_args(as_mapping(config.get("model_args"))) | as_mapping(gen_kwargs.get("chat_template_kwargs"))
    found = {
        "system instruction": ours.get("system_instruction", results.get("system_instruction")) or None,
        "template arguments": dict(ours.get("template_args", asked)),
    }
    if "template_hash" in ours:
        found["chat template"] = ours["template_hash"]
    if not (task := (results.get("configs") or {}).get(name)):
        return found
    until, metadata = gen_kwargs.get("until") or (), task.get("metadata") or {}
    found["until"] = sorted([until] if isinstance(until, str) else map(str, until))
    found["num_fewshot"] = shots = task.get("num_fewshot") or 0
    found |= {key: _comparable(task.get(key)) for key in (*_OF_THE_TASK, *(_OF_THE_EXAMPLES if shots else ()))}
    found |= {f"metadata.{key}": _comparable(metadata.get(key)) for key in ("grader", "questions", "score")}
    if shots:
        stated = {
            "fewshot_as_multiturn": results.get("fewshot_as_multiturn"),
            "fewshot_seed": config.get("fewshot_seed"),
        }
        found |= {key: value for key, value in stated.items() if value is not None}
    if task.get("process_results") == "tokenbudget.grade":
        found["grader version"] = ours.get("tasks", {}).get(name, {}).get("grader_version", 1)
    else:  # such as ignore_case
        entries = [entry for entry in task.get("metric_list") or () if entry.get("metric") == metric.partition(",")[0]]
        found["metric options"] = _comparable(entries)
    return found


def _comparable(value: Any) -> str:
    """A function is recorded with its address, which differs from run to run."""
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True) if value else ""
    return re.sub(r" at 0x\w+", "", text)
