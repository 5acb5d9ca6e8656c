"""Rewrites the journals of earlier versions, so that each file names its question and its conditions.

Answers of format 1 that would now be drawn from other tokens are dropped, and so measured again.
"""

import logging
from collections.abc import Sequence

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked
from tokenbudget.harness.format1 import change_since_format_1
from tokenbudget.harness.harness_task import HarnessTask
from tokenbudget.harness.preview import Preview
from tokenbudget.harness.records import framing_record
from tokenbudget.harness.thinker import Thinker
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.inventory import StoredUnit
from tokenbudget.sweep.journal import JOURNAL_FORMAT, Journal, Record, read_lines
from tokenbudget.sweep.shards import Shard
from tokenbudget.thinking.vocabulary import Vocabulary

logger = logging.getLogger(__name__)


def upgrade(config: Config, shards: Sequence[Shard], thinker: Thinker | None = None) -> None:
    """Afterwards `Shard.missing` tells all that is left. Format 1 needs the tokenizer, and none needs the model."""
    firsts = [shard for shard in shards if not shard.first]
    if not any(_earlier_journals(first) for first in firsts):
        return
    manifest.check(config, shards)
    # Every process passes through here before it takes a shard, so none of them is being measured.
    with locked(config.output / ".refresh.lock"):
        journals = [(first, journal) for first in firsts for journal in _earlier_journals(first)]
        vocabulary = None
        if any(_has_format_1(journal) for _, journal in journals):
            vocabulary = (thinker or Preview(config.model, config.model_args)).vocabulary
            if change_since_format_1(vocabulary, config.model_args) == "markers":
                raise TokenBudgetError(
                    f"{config.output} was measured by a version that did not write this model's thoughts as it expects "
                    f"them, between {vocabulary.markers.start} and {vocabulary.markers.end}. Choose another output."
                )
        tasks = manifest.register(config, shards).tasks
        dropped = sum(
            _upgrade(journal, first, tasks[first.task.name].conditions, config, vocabulary)
            for first, journal in journals
        )
    again = f" {dropped:,} whose tokens have changed will be measured again." if dropped else ""
    logger.warning(
        "An earlier version began %s. Its settings and its journals are kept. Its results will hold the budgets, "
        "questions and repeats that the configuration asks for now.%s",
        *(config.output, again),
    )


def _earlier_journals(first: Shard) -> list[Journal]:
    with_earlier_units = {unit.path.parent for unit in first.inventory.units() if unit.conditions is None}
    return [
        journal
        for journal in first.inventory.journals()
        if journal.folder in with_earlier_units or _format(journal, "header") < JOURNAL_FORMAT
    ]


def _format(journal: Journal, name: str) -> int:
    return int((journal.read(name) or {"format": JOURNAL_FORMAT})["format"])


def _has_format_1(journal: Journal) -> bool:
    units = filter(None, (read_lines(path, lines=2) for path in journal.folder.glob("question-*.jsonl")))
    return _format(journal, "header") == 1 or any(unit["format"] == 1 for unit, _ in units)


def _upgrade(
    journal: Journal, first: Shard, conditions: Conditions, config: Config, vocabulary: Vocabulary | None
) -> int:
    """Return the number of answers dropped. The header comes last, so after a kill the journal is taken up again."""
    label, dropped = {"conditions": conditions.known()}, 0
    new_empty_thought = bool(vocabulary and change_since_format_1(vocabulary, config.model_args) == "empty_thought")
    if (stored_in := _format(journal, "timings")) < JOURNAL_FORMAT:
        timings = first.inventory.timings_in(journal)
        for by_budget in timings.values() if stored_in == 1 and new_empty_thought else ():
            by_budget.pop(0, None)
        journal.save("timings", {"questions": timings} | label)
    for stored in list(first.inventory.units()):
        if stored.conditions or stored.path.parent != journal.folder or not (lines := read_lines(stored.path, lines=2)):
            continue
        unit, thought = lines
        answers = {
            budget: rows
            for budget, rows in unit["answers"].items()
            if not (vocabulary and unit["format"] == 1 and _would_differ(rows[0], first, vocabulary, new_empty_thought))
        }
        dropped += len(unit["answers"]) - len(answers)
        keyed = {"question": unit["question"] | {"question_key": stored.key}, "scoring": first.task.scoring()}
        examples = _examples_hash(first.task, stored, unit["question"]["prompt"])
        journal.save_unit(unit | keyed | label | {"answers": answers, "examples": examples}, thought, stored.path)
    if header := journal.header():
        framing = framing_record(vocabulary, config.model_args) if vocabulary and header["format"] == 1 else {}
        journal.save("header", header | {"model": header["model"] | framing})
    return dropped


def _examples_hash(task: HarnessTask, stored: StoredUnit, prompt: str) -> str | None:
    """Today's, if the stored prompt holds today's few-shot examples. Otherwise the question is asked again."""
    if not task.config().get("num_fewshot"):
        return None
    if stored.doc_id >= len(task.doc_ids) or task.key(stored.doc_id) != stored.key:
        return "unknown"
    for turn in task.messages(stored.doc_id):
        _, found, prompt = prompt.partition(turn["content"].strip() or prompt[:1])
        if not found:
            return "unknown"
    return task.examples_hash(stored.doc_id)


def _would_differ(row: Record, shard: Shard, vocabulary: Vocabulary, new_empty_thought: bool) -> bool:
    """Format 1 also let a leading blank line end an answer, and kept special tokens in its text."""
    written = row["resps"][0][0].removeprefix(shard.settings.answer_prefix.lstrip())
    return (
        (new_empty_thought and not row["thinking_tokens"])
        or bool(shard.settings.until and row["answer_tokens"] and not written.strip())
        or any(text in written for text in vocabulary.special.values())
    )
