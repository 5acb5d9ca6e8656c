"""Tables of answers with no verdict, scored by agreement."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from tokenbudget.basics.agreement import FEWEST_REPEATS, agreement, weak_reference
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.measurements.answer_cells import TableAnswers
from tokenbudget.measurements.sheet import Row

_JUDGED = re.compile(
    r"(.*_)?(gold|target|reference|label|expected|truth|solution|verdict|score|correct|right|true|pass(ed)?)(_.*)?"
)


def holds_bare_answers(rows: list[Row]) -> bool:
    if any(row.values.keys() & {"accuracy", "correct"} for row in rows):
        return False
    columns = {name for row in rows for name in row.others}
    return {"question", "repeat", "answer"} <= columns and not any(map(_JUDGED.fullmatch, columns))


def scored_by_agreement(rows: list[Row], path: Path, grader: str | None, warnings: list[str]) -> list[Row]:
    answers = TableAnswers(grader)
    by_task: dict[str, list[Row]] = defaultdict(list)
    seen: dict[object, Row] = {}
    for row in rows:
        if not all(_thought(row)):
            raise TokenBudgetError(f"{row.where} needs a question and a repeat, to be scored by agreement.")
        if (first := seen.setdefault((row.task, *_thought(row), *row.need("budget")), row)) is row:
            by_task[row.task].append(row)
        elif _cell(first) != _cell(row):
            raise TokenBudgetError(f"{row.where} has another answer than {first.where}, for one repeat and budget.")
    return [row for task, own in by_task.items() for row in _scored(task, own, path, answers, warnings)]


def _scored(task: str, rows: list[Row], path: Path, answers: TableAnswers, warnings: list[str]) -> list[Row]:
    if not any(map(_cell, rows)):
        raise TokenBudgetError(f"{path}: every answer of {task} is empty, so there is nothing to score.")
    largest = max(row.values["budget"] for row in rows)
    finals: dict[str, dict[str, str | None]] = defaultdict(dict)
    for row in rows:
        if row.values["budget"] == largest:
            finals[_thought(row)[0]][_thought(row)[1]] = answers.read(_cell(row))
    scored, lacking = [], set()
    for row in rows:
        question, repeat = _thought(row)
        if len(finals[question]) < FEWEST_REPEATS:
            lacking.add(question)
            continue
        others = [final for other, final in finals[question].items() if other != repeat]
        score = agreement(answers.read(_cell(row)), others, answers.is_same)
        scored.append(replace(row, values=row.values | {"correct": score}))
    need = f"{FEWEST_REPEATS} repeats of a question at the largest budget, {largest:.0f}"
    if not scored:
        raise TokenBudgetError(f"{path} has no verdicts, and agreement needs at least {need}. {task} has fewer.")
    if lacking:
        warnings.append(f"{task}: agreement needs {need}, so {len(lacking):,} questions are left out.")
    last = [row.values for row in scored if row.values["budget"] == largest]
    cut = [each["thinking_tokens"] >= largest - 2 for each in last if "thinking_tokens" in each]
    warnings += weak_reference(task, int(largest), fmean(each["correct"] for each in last), fmean(cut) if cut else None)
    return scored


def _thought(row: Row) -> tuple[str, str]:
    return name_key(row.others.get("question", "")), row.others.get("repeat", "")


def _cell(row: Row) -> str:
    return row.others.get("answer", "").strip()
