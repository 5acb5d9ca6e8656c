"""Which question a sample row answers, and whether all runs graded it against the same gold answer."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import short_hash
from tokenbudget.measurements.frames import Golds
from tokenbudget.measurements.runs import Run


class QuestionRegister:
    """The questions of one task. Give it the runs that have keys first, so that older rows get the same keys."""

    def __init__(self) -> None:
        self._keys: dict[str, str] = {}  # by lm-eval's doc_hash
        self._golds: dict[tuple[str, str], tuple[set[str], Run]] = {}
        self._asked_from: defaultdict[str, set[tuple[str, str]]] = defaultdict(set)  # by file of questions

    def key(self, row: Mapping[str, Any]) -> str | None:
        """None for a row that says no more of its question than its place."""
        if "question_key" in row:
            self._keys.setdefault(row.get("doc_hash", ""), row["question_key"])
            return str(row["question_key"])
        if "doc_hash" not in row:
            return None
        if row["doc_hash"] not in self._keys:
            self._keys[row["doc_hash"]] = key_without_the_task(row)
        return self._keys[row["doc_hash"]]

    def add(self, run: Run, golds: Golds) -> None:
        for question, gold in golds.items():
            earlier, other = self._golds.setdefault(question, (gold, run))
            if not earlier & gold:
                raise TokenBudgetError(
                    f"{run.task}: a question has one gold answer in {other.path} and another in {run.path}. They are "
                    "not pooled. Run a sweep again to grade its stored answers anew, and repeat the older lm_eval runs."
                )
        if run.question_file:
            self._asked_from[run.question_file].update(golds)

    @property
    def golds(self) -> Golds:
        return {question: gold for question, (gold, _) in self._golds.items()}

    def check_files(self, runs: Sequence[Run]) -> None:
        """Two paths are one file that has moved if they share a question, or if one sweep has used both."""
        last_of = {run.question_file: run for run in runs if run.question_file}
        for (path, one), (other_path, other) in combinations(last_of.items(), 2):
            asked, other_asked = self._asked_from[path], self._asked_from[other_path]
            is_moved = asked & other_asked if asked and other_asked else Path(path).name == Path(other_path).name
            if not is_moved and not (one.stamp and one.stamp == other.stamp):
                raise TokenBudgetError(
                    f"{one.task} was run with different metadata.questions: {path!r} in {one.path} and {other_path!r} "
                    f"in {other.path}. They are not pooled. Name a folder that holds one kind."
                )


def key_without_the_task(row: Mapping[str, Any]) -> str:
    """For rows of earlier versions and other tools: a hash of the document, less its gold answer."""
    if not isinstance(doc := row.get("doc"), dict):
        return short_hash(row["doc_hash"])
    target = str(row.get("target"))
    return short_hash({key: cell for key, cell in doc.items() if key not in ("answer", "target") and cell != target})
