"""A shard's resume state. Every file is written whole and then renamed, so a kill leaves no half of anything.

A unit is one repeat of one question. It has one file of two lines: its scored answers, and its thought.
"""

import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tokenbudget.basics.files import write_text
from tokenbudget.basics.stored import check_format

logger = logging.getLogger(__name__)
JOURNAL_FORMAT = 4
Record = dict[str, Any]


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def unit_path(self, doc_id: int, repeat: int) -> Path:
        return self.folder / f"question-{doc_id:06d}-repeat-{repeat}.jsonl"

    def save_unit(self, answers: Record, thought: Record) -> None:
        _write(self.unit_path(answers["question"]["doc_id"], answers["repeat"]), answers, thought)

    def read_unit(self, doc_id: int, repeat: int) -> list[Record] | None:
        return _read(self.unit_path(doc_id, repeat), lines=2)

    def units(self) -> Iterator[Record]:
        """Each unit's answers, by question and repeat."""
        for path in sorted(self.folder.glob("question-*.jsonl")):
            if unit := _read(path, lines=2, parsed=1):
                yield unit[0]

    def answered_budgets(self) -> dict[tuple[int, int], set[int]]:
        return {(unit["question"]["doc_id"], unit["repeat"]): set(map(int, unit["answers"])) for unit in self.units()}

    def timings(self) -> dict[int, dict[int, Record]]:
        """The timings by question and budget."""
        stored = self._read_one("timings") or {"questions": {}}
        return {
            int(doc_id): {int(budget): each for budget, each in by_budget.items()}
            for doc_id, by_budget in stored["questions"].items()
        }

    def add_timings(self, doc_id: int, by_budget: Mapping[int, Record]) -> None:
        timings = self.timings()
        timings.setdefault(doc_id, {}).update(by_budget)
        self.forget_export()
        self.save("timings", {"questions": timings})

    def forget_timings(self, budget: int) -> None:
        if timings := self.timings():
            for by_budget in timings.values():
                by_budget.pop(budget, None)
            self.save("timings", {"questions": timings})

    def devices(self) -> set[str]:
        records = [*(each for timed in self.timings().values() for each in timed.values()), self.batching()]
        return {each["device"] for each in records if each}

    def earlier(self) -> Record:
        """What was timed before the sweep was timed again: `timings`, each with its budget, and `batchings`."""
        return self._read_one("earlier") or {"timings": [], "batchings": []}

    def set_timings_aside(self) -> None:
        """They replace any that were set aside from the same device."""
        if not (devices := self.devices()):
            return
        current = {
            "timings": [each | {"budget": b} for timed in self.timings().values() for b, each in timed.items()],
            "batchings": list(filter(None, [self.batching()])),
        }
        kept = {key: [each for each in self.earlier()[key] if each["device"] not in devices] for key in current}
        self.save("earlier", {key: kept[key] + current[key] for key in current})
        self.forget_export()
        for name in ("timings", "batching"):
            (self.folder / f"{name}.jsonl").unlink(missing_ok=True)

    def tokens_generated(self) -> int:
        """The tokens that went into the answers, and into the timings that are stored."""
        total = 0
        for timed in self.timings().values():
            total += max((each["thinking_tokens"] for each in timed.values()), default=0)
        for unit in self.units():
            rows = [filtered[0] for filtered in unit["answers"].values()]
            total += max((row["thinking_tokens"] for row in rows), default=0)
            total += sum(row["answer_tokens"] for row in rows)
        return int(total)

    def batching(self) -> Record | None:
        return self._read_one("batching")

    def header(self) -> Record | None:
        """What the results files say of the model and the task."""
        return self._read_one("header")

    def tally(self, answered: Mapping[tuple[int, int], set[int]]) -> list[int]:
        """Its counts tell whether an export is up to date. Whatever changes a record calls `forget_export`."""
        return [
            sum(map(len, answered.values())),
            sum(map(len, self.timings().values())),
            int(self.batching() is not None),
        ]

    def exported(self) -> list[int]:
        stored = self._read_one("exported")
        is_whole = stored and all(
            (self.folder.parent / name).is_file() and (self.folder.parent / name).stat().st_size == size
            for name, size in stored["files"].items()
        )
        return list(stored["tally"]) if stored and is_whole else [0, 0, 0]

    def forget_export(self) -> None:
        (self.folder / "exported.jsonl").unlink(missing_ok=True)

    def save(self, name: str, record: Record) -> None:
        _write(self.folder / f"{name}.jsonl", record)

    def _read_one(self, name: str) -> Record | None:
        return (_read(self.folder / f"{name}.jsonl", lines=1) or [None])[0]


def _write(path: Path, first: Record, *rest: Record) -> None:
    write_text(path, "".join(json.dumps(record) + "\n" for record in (first | {"format": JOURNAL_FORMAT}, *rest)))


def _read(path: Path, lines: int, parsed: int | None = None) -> list[Any] | None:
    """None for a file that is absent, or that a copy or a failing disk has cut short."""
    try:
        *whole, rest = path.read_bytes().split(b"\n")
        if rest or len(whole) != lines:
            raise ValueError
        records = [json.loads(line) for line in whole[:parsed]]
    except FileNotFoundError:
        return None
    except ValueError:
        logger.warning("%s is torn, so its part counts as not done.", path)
        return None
    check_format(records[0], path, JOURNAL_FORMAT)
    return records
