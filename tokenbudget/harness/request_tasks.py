"""A file of chat requests as lm-eval tasks, with no task file."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import datasets

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, task_name
from tokenbudget.basics.validation import suggest
from tokenbudget.chats.request_file import ChatRequest, read_chat_requests
from tokenbudget.grading import DATASETS
from tokenbudget.harness.harness_task import GradedTask, HarnessTask
from tokenbudget.harness.own_questions import chat_questions
from tokenbudget.harness.task import BudgetTask
from tokenbudget.rows.named_rows import QuestionRow

_NAMES_A_FOLDER = re.compile(r"[^./\\\x00-\x1f][^/\\\x00-\x1f]{0,59}")


class RequestsTask(BudgetTask):
    def __init__(self, config: dict[str, Any], questions: list[QuestionRow]) -> None:
        self._questions = questions
        super().__init__(config)

    def download(self, dataset_kwargs: dict[str, Any] | None = None, **options: Any) -> None:
        self.dataset = {"test": datasets.Dataset.from_list(self._questions)}


def request_tasks(path: Path, graders: Mapping[str, str], only: Collection[str] = ()) -> list[HarnessTask]:
    """`graders` has one for each task, or a `default`. The tasks are in order of their names, whatever the file's."""
    by_task = _by_task(read_chat_requests(path), path)
    named = {
        name if name == "default" else find_task(name, by_task, f"{path}, for its grader"): grader
        for name, grader in graders.items()
    }
    tasks: list[HarnessTask] = []
    for name in sorted(only or by_task):
        if (grader := named.get(name, named.get("default"))) is None:
            raise TokenBudgetError(f"grader names none for the task {name}. Add it, or a default.")
        if grader not in DATASETS:
            raise TokenBudgetError(f"grader is {grader!r}; {suggest(grader, DATASETS)}")
        tasks.append(GradedTask(name, _task(name, by_task[name], path, grader)))
    return tasks


def _by_task(requests: list[ChatRequest], path: Path) -> dict[str, list[ChatRequest]]:
    """In a file that names no task, all are of one that is called after the file."""
    has_tasks, by_task = any(each.task for each in requests), defaultdict(list)
    for request in requests:
        if has_tasks and not request.task:
            raise TokenBudgetError(f"{path}, {request.place} names no task, and other rows do.")
        if request.task and not _NAMES_A_FOLDER.fullmatch(request.task):
            raise TokenBudgetError(
                f"{path}, {request.place}: the task {request.task!r:.80} cannot name a folder. Use at most 60 "
                "characters, with no slash and no leading dot."
            )
        by_task[request.task or task_name(path.stem)].append(request)
    return by_task


def _task(name: str, requests: list[ChatRequest], path: Path, grader: str) -> RequestsTask:
    has_gold = any(each.has_answer for each in requests)
    metadata = {"questions": str(path.absolute()), "of_requests": True, "grader": grader}
    metadata["score"] = "gold" if has_gold else "agreement"
    config = {"task": name, "doc_to_text": "question", "doc_to_target": "answer", "metadata": metadata}
    return RequestsTask(config, chat_questions(requests, path, grader, has_gold))
