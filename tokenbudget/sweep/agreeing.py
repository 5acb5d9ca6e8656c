"""Scores a shard's answers by agreement. A shard holds every repeat of its questions, so it needs no other."""

from collections import defaultdict
from functools import cache, partial

from tokenbudget.basics.agreement import agreement
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard


def with_agreement(shard: Shard, units: list[Record]) -> list[Record]:
    """The units with `acc`. Each must have an answer at the largest budget."""
    by_question: dict[int, list[Record]] = defaultdict(list)
    for unit in units:
        by_question[unit["question"]["doc_id"]].append(unit)
    return [unit for own in by_question.values() for unit in _scored(shard, own)]


def _scored(shard: Shard, units: list[Record]) -> list[Record]:
    doc, largest = units[0]["question"]["doc"], max(shard.budgets)
    is_same = cache(partial(shard.task.is_same_answer, doc))

    def with_score(row: Record, others: list[str | None]) -> Record:
        return row | {"acc": agreement(row["answer"], others, is_same), "metrics": ["acc", *row["metrics"]]}

    finals, scored = [unit["answers"][str(largest)][0]["answer"] for unit in units], []
    for own, unit in enumerate(units):
        others = finals[:own] + finals[own + 1 :]
        kept = {budget: rows for budget, rows in unit["answers"].items() if int(budget) <= largest}
        scored.append(unit | {"answers": {budget: [with_score(rows[0], others)] for budget, rows in kept.items()}})
    return scored


def agreement_record(rows: list[Record]) -> Record:
    """What a results file gains. A thought that was made to go on after its close was not cut."""
    cut = [bool(row["forced_close"]) and not row["early_closes"] for row in rows]
    return {"score": "agreement", "still_thinking": sum(cut) / len(cut)}
