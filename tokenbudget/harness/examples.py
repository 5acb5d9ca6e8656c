"""Keeps a question out of its own few-shot examples, where they would give away its gold answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError


@contextmanager
def kept_out_of_its_examples(task: Any, doc: dict[str, Any]) -> Iterator[None]:
    """lm-eval does this only for an equal row, and only if the task names its test split as its few-shot split."""
    if (sampler := getattr(task, "sampler", None)) is None:
        yield
        return
    task.sampler = _OtherQuestions(task, sampler, doc)
    try:
        yield
    finally:
        task.sampler = sampler


class _OtherQuestions:
    def __init__(self, task: Any, sampler: Any, doc: dict[str, Any]) -> None:
        self._task, self._sampler, self._doc = task, sampler, doc

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def sample(self, n: int, *arguments: Any, **options: Any) -> list[dict[str, Any]]:
        """What the task's sampler draws. The first other rows of its pool replace any copy of the question."""
        drawn = self._sampler.sample(n, *arguments, **options)
        kept = list(filter(self._is_another, drawn))
        others = (row for row in self._sampler.df if row not in drawn and self._is_another(row))
        kept += islice(others, len(drawn) - len(kept))
        if len(kept) < len(drawn):
            raise TokenBudgetError(f"{self._task.config.task} has too few other questions for {n} examples.")
        return kept

    def _is_another(self, row: dict[str, Any]) -> bool:
        task = self._task
        return bool(
            row != self._doc and task.doc_to_text(row, task.fewshot_cfg.doc_to_text) != task.doc_to_text(self._doc)
        )
