"""The questions that a replay asks, for each of a plan's tasks."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.harness.harness_task import HarnessTask
from tokenbudget.harness.loading import load_tasks
from tokenbudget.harness.request_tasks import request_tasks
from tokenbudget.planning import Plan


@dataclass(frozen=True)
class Question:
    task: HarnessTask
    doc_id: int
    metric: str | None  # the one that the plan was fitted to

    def body(self) -> dict[str, Any]:
        return self.task.body(self.doc_id)

    def score(self, response: str) -> float:
        return self.task.is_correct(self.doc_id, response, self.metric)


class Questions:
    """A plan's task may be a group, whose subtasks are asked by their shares."""

    def __init__(self, plan: Plan, request_file: Path | None, include_path: Path | None) -> None:
        self._source = source = plan.provenance
        if voted := [name for name in plan.tasks if source.replies_of(name) > 1]:
            raise TokenBudgetError(
                f"One score of {voted[0]} needs {source.replies_of(voted[0])} replies, and a replay asks for one. "
                "Replay a plan whose --metric scores one reply."
            )
        names = [part for name in plan.tasks for part in source.parts_of(name)]
        self.tasks = _from_request_files(plan, request_file)
        self.tasks |= _from_the_harness([name for name in names if name not in self.tasks], include_path)
        for name, task in self.tasks.items():
            if (metric := source.metric_of(name)) and not task.may_have_metric(metric):
                raise TokenBudgetError(f"The plan was fitted to {metric}, and {name} has {' and '.join(task.metrics)}.")

    def warnings(self) -> Iterator[str]:
        for name, task in self.tasks.items():
            if task.scoring_warning:
                yield task.scoring_warning
            if self._source.metric_of(name) is None and len(task.metrics) > 1:
                yield f"The plan does not say which metric of {name} it was fitted to, so {task.metrics[0]} is used."

    def drawn(self, name: str, count: int, rng: np.random.Generator) -> Iterator[Question]:
        """Each question comes once before any comes twice, which keeps the server's prefix cache from flattering it."""
        shares = self._source.parts_of(name)
        orders = {part: iter(np.resize(rng.permutation(self.tasks[part].doc_ids), count).tolist()) for part in shares}
        parts = (
            rng.choice(list(shares), count, p=list(shares.values())).tolist() if len(shares) > 1 else [*shares] * count
        )
        return (Question(self.tasks[part], next(orders[part]), self._source.metric_of(part)) for part in parts)


def _from_request_files(plan: Plan, moved_to: Path | None) -> dict[str, HarnessTask]:
    graders: dict[Path, dict[str, str]] = defaultdict(dict)
    for task, path, grader in plan.provenance.request_files:
        if task in plan.tasks:
            graders[moved_to or Path(path)][task] = grader
    found: dict[str, HarnessTask] = {}
    for file, own in graders.items():
        if not file.exists():
            raise TokenBudgetError(f"The requests that were measured are not at {file}. Give --request-file.")
        found |= {task.name: task for task in request_tasks(file, own, only=own)}
    return found


def _from_the_harness(names: list[str], include_path: Path | None) -> dict[str, HarnessTask]:
    loaded = {task.name: task for task in load_tasks(names, include_path)} if names else {}
    found = {name: loaded.get(f"budget_{name}") or loaded.get(name) for name in names}
    if group := next((name for name, task in found.items() if task is None), None):
        raise TokenBudgetError(f"{group} is a group in lm-eval, and the plan does not say how to mix its subtasks.")
    return {name: task for name, task in found.items() if task}
