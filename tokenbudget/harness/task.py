"""The lm-eval task class behind the budget tasks, and behind users' tasks that want our grading."""

import json
from pathlib import Path
from statistics import fmean
from typing import Any

import datasets
from lm_eval.api.filter import FilterEnsemble
from lm_eval.api.task import ConfigurableTask

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.chats.rendering import CHAT, ServedChat
from tokenbudget.grading import DATASETS, check_gold, grade, read_answer
from tokenbudget.harness.dataset_rows import AS_WRITTEN, lost_cells
from tokenbudget.harness.evaluation import need_chat_template, refuse_agreement
from tokenbudget.harness.own_questions import questions_of, with_defaults
from tokenbudget.harness.records import reply_fields
from tokenbudget.harness.task_file import task_file, with_inherited_settings
from tokenbudget.harness.thinker import say_once
from tokenbudget.thinking.reply import ReplayedReply

METRICS = ("acc", "no_answer", "cut_off", "thinking_tokens", "answer_tokens")


class BudgetTask(ConfigurableTask):
    """An lm-eval task that our grader scores.

    `config` is the task's YAML. Its `metadata` has `grader`, `questions` for a dataset of ours or a file, and
    optionally `score`.
    """

    NEEDS_BUDGET = True

    def __init__(self, config: dict[str, Any]) -> None:
        if config.get("metadata", {}).get("grader") not in DATASETS:
            raise TokenBudgetError(f"{config['task']}: set metadata.grader to one of {', '.join(DATASETS)}.")
        if replaced := config.keys() & {"filter_list", "metric_list", "process_results"}:
            raise TokenBudgetError(
                f"{config['task']}: BudgetTask does its own grading. Remove {min(replaced)}, or the class."
            )
        if config["metadata"].get("score", "gold") not in ("gold", "agreement"):
            raise TokenBudgetError(f"{config['task']}: metadata.score must be gold or agreement.")
        if scores_by_agreement(config["metadata"]) and config.get("num_fewshot"):
            raise TokenBudgetError(f"{config['task']}: examples need gold answers, so remove num_fewshot.")
        self._has_own_prompt = "doc_to_text" in config
        config = with_defaults(with_inherited_settings(config))
        defaults = {
            "output_type": "generate_until",
            "test_split": "test",
            "metric_list": [
                {"metric": name, "aggregation": "mean", "higher_is_better": name == "acc"} for name in METRICS
            ],
            "process_results": "tokenbudget.grade",  # any value keeps lm-eval from looking the metrics up
        }
        if not config.keys() & {"training_split", "validation_split", "fewshot_config"}:
            # Only with the split named does lm-eval keep a question out of its own examples.
            defaults["fewshot_split"] = config.get("test_split", "test")
        if "{{" in (prefix := config.get("gen_prefix") or ""):
            raise TokenBudgetError(
                f"{config['task']}: BudgetTask needs a gen_prefix that is the same for every question."
            )
        # The graders read the prefix with the answer, as in "\boxed{".
        generation = {"until": [], "stop_at_answer": True} | ({"answer_prefix": prefix} if prefix else {})
        generation |= config.get("generation_kwargs", {})
        given = {key: value for key, value in config.items() if key not in ("class", "gen_prefix")}
        super().__init__(config=defaults | given | {"generation_kwargs": generation})
        if self.config.repeats > 1:  # the default filter would keep the first reply only
            self._filters = [FilterEnsemble("none", [])]
        golden = () if scores_by_agreement(self.config.metadata) else self.eval_docs
        for doc_id, doc in enumerate(golden):  # now, and not after hours of generation
            try:
                check_gold(config["metadata"]["grader"], self.doc_to_target(doc), options=doc.get("options") or ())
            except TokenBudgetError as error:
                raise TokenBudgetError(f"{config['task']}, question {doc_id}: {error}") from None

    def download(self, dataset_kwargs: dict[str, Any] | None = None, **options: Any) -> None:
        if self.config.metadata.get("questions"):
            self.dataset = {"test": datasets.Dataset.from_list(questions_of(self.config))}
        elif not (self.DATASET_PATH or self.config.custom_dataset):
            raise TokenBudgetError(f"{self.config.task}: set metadata.questions to a file, or give a dataset_path.")
        else:
            super().download(dataset_kwargs, **options)
            if not self.config.custom_dataset and any(map(lost_cells, self.dataset.values())):
                super().download(AS_WRITTEN | (dataset_kwargs or {}), **options)

    def build_all_requests(self, **options: Any) -> None:
        refuse_agreement(self.config.task, self.config.metadata)
        need_chat_template(options)  # also where the evaluator is not wrapped
        super().build_all_requests(**options)

    @property
    def adds_an_instruction(self) -> bool:
        """Whether the prompt holds words of ours, such as how to write the answer."""
        is_shipped = TASK_FILES in (task_file(self.config.metadata) or Path()).parents
        is_bare = self.config.doc_to_text == "question" or CHAT in self.eval_docs[0]
        return not is_bare and (is_shipped or not self._has_own_prompt)

    def fewshot_context(self, doc: dict[str, Any], num_fewshot: int, *arguments: Any, **options: Any) -> Any:
        if CHAT not in doc:
            return super().fewshot_context(doc, num_fewshot, *arguments, **options)
        if num_fewshot or options.get("system_instruction"):
            raise TokenBudgetError(
                f"{self.config.task} asks its messages as they are, so it takes no examples and no system instruction."
            )
        return options["chat_template"](ServedChat(json.loads(doc[CHAT])), add_generation_prompt=True)

    def construct_requests(self, doc: dict[str, Any], ctx: str, **options: Any) -> Any:
        request = super().construct_requests(doc, ctx, **options)
        # It never sees the gold answer, so a wrong answer ends where a right one would.
        request.holds_answer = lambda response: self.answer_in(doc, response) is not None
        return request

    def grade(self, doc: dict[str, Any], response: str) -> Any:
        options = doc.get("options") or ()
        return grade(self.config.metadata["grader"], response, str(self.doc_to_target(doc)), options=options)

    def answer_in(self, doc: dict[str, Any], response: str) -> str | None:
        return read_answer(self.config.metadata["grader"], response, options=doc.get("options") or ())

    def answer_read(self, doc: dict[str, Any], response: str) -> str | None:
        """The gold answer, where there is one, may decide what kind of answer the grader looks for."""
        has_gold = not scores_by_agreement(self.config.metadata)
        return self.grade(doc, response).answer if has_gold else self.answer_in(doc, response)

    def doc_to_target(self, doc: dict[str, Any], doc_to_target: Any = None) -> Any:
        column = self.config.doc_to_target
        target = doc[column] if isinstance(column, str) and column in doc else super().doc_to_target(doc, doc_to_target)
        return target if doc_to_target is None else str(target)  # it is given for an example, which must be text

    def process_results(self, doc: dict[str, Any], results: list[Any]) -> dict[str, Any]:
        if "bypass" in self._metric_fn_list:  # --predict_only
            return {"bypass": -1}
        replies = results[0][: self.config.repeats] if isinstance(results[0], list) else results
        if isinstance(replies[0], ReplayedReply):
            return self.verdicts(doc, replies)
        fields = reply_fields(replies)
        return self.verdicts(doc, replies) | {name: float(fields[name]) for name in METRICS[2:]}

    def verdicts(self, doc: dict[str, Any], replies: list[str]) -> dict[str, float]:
        if scores_by_agreement(self.config.metadata):  # its score comes when the other repeats are in
            return {"no_answer": fmean(self.answer_in(doc, reply) is None for reply in replies)}
        grades = [self.grade(doc, reply) for reply in replies]
        if any(verdict.undecided for verdict in grades):
            say_once(f"{self.config.task}: an answer took too long to compare with the gold one, and counts as none.")
        return {
            "acc": fmean(verdict.correct for verdict in grades),
            "no_answer": fmean(verdict.answer is None for verdict in grades),
        }
