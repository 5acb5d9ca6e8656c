"""A stored unit with today's question and verdicts. What was stored is the model's reply; the rest follows from it."""

from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.harness.harness_task import HarnessTask
from tokenbudget.sweep.inventory import StoredUnit
from tokenbudget.sweep.journal import Record, read_lines


def read_unit(task: HarnessTask, doc_id: int, stored: StoredUnit) -> tuple[Record, Record, Any]:
    """Its answers, its thought, and the request with the very prompt that the thought followed."""
    if (lines := read_lines(stored.path, lines=2)) is None:
        raise TokenBudgetError(f"{stored.path} was damaged or removed while the sweep ran. Run it again.")
    unit, thought = lines
    request = task.request(doc_id, lambda chat, **options: unit["question"]["prompt"])
    request.arguments = (unit["question"]["prompt"], *request.args[1:])
    today = {"question": task.describe(request), "seeded_by": unit.get("seeded_by", unit["question"]["doc_hash"])}
    # Stored verdicts spare us the grading where nothing that they depend on has changed.
    graded = unit["question"]["doc_hash"], unit.get("grader_version"), unit.get("scoring", task.scoring())
    lacks_answers = any("answer" not in rows[0] for rows in unit["answers"].values())  # up to version 0.4
    if lacks_answers or graded != (task.doc_hash(doc_id), task.grader_version, task.scoring()):
        today["answers"] = {
            budget: task.regraded(request, rows, thought["thought"]) for budget, rows in unit["answers"].items()
        }
    return unit | today | graded_by(task), thought, request


def graded_by(task: HarnessTask) -> Record:
    return {"grader_version": task.grader_version, "scoring": task.scoring()}
