"""A user's own file of questions for the toy model, which a test can edit between sweeps and runs."""

import json

from tests.support.runs import evaluate, sweep_config
from tokenbudget import load
from tokenbudget.harness.questions import load_questions
from tokenbudget.sweep.runner import run_sweep

PUZZLES = list({each["question"]: each["target"] for each in load_questions("demo_short")}.items())
TASK = """task: own
class: !function tokenbudget.harness.task.BudgetTask
doc_to_text: question
metadata: {questions: own.jsonl, grader: number}
generation_kwargs: {answer_prefix: "Answer:", max_gen_toks: 4}
"""


class Project:
    def __init__(self, folder, thinker):
        self.folder, self.thinker = folder, thinker

    def write(self, puzzles, task=TASK):
        self.folder.mkdir(exist_ok=True)
        (self.folder / "own.yaml").write_text(task)
        rows = (json.dumps({"question": question, "answer": answer}) for question, answer in puzzles)
        (self.folder / "own.jsonl").write_text("\n".join(rows))

    def config(self, output="out", **changes):
        usual = {"tasks": ["own"], "include_path": self.folder, "budgets": [0, 24], "questions": 250}
        return sweep_config(self.thinker, self.folder / output, **usual | {"questions_per_shard": 8} | changes)

    def sweep(self, output="out", only=None, **changes):
        run_sweep(self.config(output, **changes), only, self.thinker)
        return load(self.folder / output)

    def lm_eval(self, output, log_samples=True, limit=None, **gen_kwargs):
        """Returns the results, which it also saves as the command does."""
        from lm_eval.loggers import EvaluationTracker
        from lm_eval.tasks import TaskManager

        manager = TaskManager(include_path=self.folder, include_defaults=False)
        results = evaluate(self.thinker, manager, "own", limit, latency_questions=0, **gen_kwargs)
        tracker, samples = EvaluationTracker(output_path=str(self.folder / output)), results.pop("samples")
        tracker.general_config_tracker.log_experiment_args("hf", "pretrained=toy", None, None, False)
        tracker.save_results_aggregated(results)
        if log_samples:
            tracker.save_results_samples("own", samples["own"])
        return samples["own"]


def at(found, budget):
    """The number of trials, of different questions, and of right answers."""
    rows = found.scores[found.scores["budget"] == budget]
    return rows["trials"].sum(), rows["question"].nunique(), rows["correct"].sum()
