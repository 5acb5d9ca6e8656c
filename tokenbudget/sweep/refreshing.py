"""Brings what an earlier version stored up to date, so that no curve mixes old and new.

Stored answers are graded again. Those that would now be drawn from other tokens are dropped, and so measured again.
"""

import logging
from collections.abc import Sequence

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked
from tokenbudget.harness.format1 import change_since_format_1
from tokenbudget.harness.preview import Preview
from tokenbudget.harness.records import framing_record
from tokenbudget.harness.thinker import Thinker
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.export import export
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard
from tokenbudget.thinking.vocabulary import Vocabulary

logger = logging.getLogger(__name__)


def refresh(config: Config, shards: Sequence[Shard], thinker: Thinker | None = None) -> None:
    """Afterwards `Shard.missing` tells all that is left. It needs the tokenizer, but not the model."""
    if not any(map(is_outdated, shards)):
        return
    manifest.check(config, shards)
    vocabulary = (thinker or Preview(config.model, config.model_args)).vocabulary
    # Every process passes through here before it takes a shard, so none of them is being measured.
    with locked(config.output / ".refresh.lock"):
        outdated = [shard for shard in shards if is_outdated(shard)]
        has_format_1 = any(unit["format"] == 1 for shard in outdated for unit in shard.journal.units())
        change = change_since_format_1(vocabulary, config.model_args) if has_format_1 else None
        if change == "markers":
            raise TokenBudgetError(
                f"{config.output} was measured by a version that did not write this model's thoughts as it expects "
                f"them, between {vocabulary.markers.start} and {vocabulary.markers.end}. Choose another output."
            )
        stamp, dropped = manifest.register(config, shards), 0
        for shard in outdated:
            dropped += _refresh(shard, vocabulary, config, new_empty_thought=change == "empty_thought")
            export(shard, stamp)
    if outdated:
        again = f", and {dropped:,} whose tokens have changed will be measured again" if dropped else ""
        logger.warning("An earlier version wrote %s. Its answers are graded afresh%s.", config.output, again)


def is_outdated(shard: Shard) -> bool:
    header = shard.journal.header()
    # The header is brought up to date last, so only a shard that lost it needs a look at its units.
    records = [header | header["settings"]] if header else shard.journal.units()
    return any(each["format"] == 1 or each.get("grader_version") != shard.task.grader_version for each in records)


def _refresh(shard: Shard, vocabulary: Vocabulary, config: Config, new_empty_thought: bool) -> int:
    """Return the number of answers dropped. A kill at any point leaves the shard outdated, to be taken up again."""
    journal, task, dropped = shard.journal, shard.task, 0
    graded = {"grader_version": task.grader_version}
    journal.forget_export()
    if new_empty_thought:
        journal.forget_timings(budget=0)
    for unit, thought in filter(None, (journal.read_unit(*each) for each in journal.answered_budgets())):
        answers = {
            budget: [task.regraded(unit["question"]["doc"], row) for row in rows]
            for budget, rows in unit["answers"].items()
            if unit["format"] > 1 or not _would_differ(rows[0], shard, vocabulary, new_empty_thought)
        }
        dropped += len(unit["answers"]) - len(answers)
        journal.save_unit(unit | graded | {"answers": answers}, thought)
    if header := journal.header():
        framing = framing_record(vocabulary, config.model_args) if header["format"] == 1 else {}
        journal.save("header", header | {"model": header["model"] | framing, "settings": header["settings"] | graded})
    return dropped


def _would_differ(row: Record, shard: Shard, vocabulary: Vocabulary, new_empty_thought: bool) -> bool:
    """Format 1 also let a leading blank line end an answer, and kept special tokens in its text."""
    written = row["resps"][0][0].removeprefix(shard.settings.answer_prefix.lstrip())
    return (
        (new_empty_thought and not row["thinking_tokens"])
        or bool(shard.settings.until and row["answer_tokens"] and not written.strip())
        or any(text in written for text in vocabulary.special.values())
    )
