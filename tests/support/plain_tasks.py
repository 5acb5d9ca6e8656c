"""Plain lm-eval tasks for the toy model, which know nothing of tokenbudget."""

import json

import yaml
from lm_eval.loggers import EvaluationTracker
from lm_eval.tasks import TaskManager

from tests.support.own_questions import PUZZLES
from tests.support.runs import evaluate

DIGIT = {"function": "regex", "regex_pattern": r"(\d)"}
FIRST, VOTE = {"function": "take_first"}, {"function": "majority_vote"}
SELF_CONSISTENCY = {
    "repeats": 8,
    "filter_list": [
        {"name": "first", "filter": [DIGIT, FIRST]},
        {"name": "maj@8", "filter": [DIGIT, VOTE, FIRST]},
        {"name": "maj@4", "filter": [{"function": "take_first_k", "k": 4}, DIGIT, VOTE, FIRST]},
    ],
}


def write_task(folder, name="plain", puzzles=PUZZLES[:4], extra_lines="", **changes):
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.jsonl").write_text("\n".join(json.dumps({"q": q, "a": a}) for q, a in puzzles))
    task = {
        "task": name,
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(folder / f"{name}.jsonl")}, "cache_dir": str(folder / ".cache")},
        "test_split": "test",
        "doc_to_text": "q",
        "doc_to_target": "{{a}}",
        "metric_list": [{"metric": "exact_match", "aggregation": "mean", "higher_is_better": True}],
        "filter_list": [{"name": "digit", "filter": [DIGIT, FIRST]}],
        "generation_kwargs": {"until": ["\n\n"], "temperature": 0.7, "max_gen_toks": 12},
    }
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(task | changes) + extra_lines)


def write_group(folder, name, tasks, by_size=True, metric="exact_match"):
    aggregate = [{"metric": metric, "aggregation": "mean", "weight_by_size": by_size}]
    (folder / f"{name}.yaml").write_text(
        yaml.safe_dump({"group": name, "task": tasks, "aggregate_metric_list": aggregate})
    )


def run_and_save(thinker, folder, task, options=None, **gen_kwargs):
    """The results, which are also saved under folder/runs as the command would save them."""
    manager = TaskManager(include_path=folder, include_defaults=False)
    results = evaluate(thinker, manager, task, None, options, **{"latency_questions": 0} | gen_kwargs)
    tracker = EvaluationTracker(output_path=str(folder / "runs"))
    tracker.general_config_tracker.log_experiment_args("hf", "pretrained=toy", None, None, False)
    tracker.save_results_aggregated({key: value for key, value in results.items() if key != "samples"})
    for name, rows in results["samples"].items():
        tracker.save_results_samples(name, rows)
    return results
