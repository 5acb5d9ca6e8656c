"""What the journals of one task hold, by question and repeat. It does not matter which shard a file lies in."""

import re
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.hashing import KEY_DIGITS, short_hash
from tokenbudget.harness.harness_task import HarnessTask
from tokenbudget.sweep.journal import Journal, Record, read_lines

_KEY_IN_NAME = re.compile(rf"question-\d+-([0-9a-f]{{{KEY_DIGITS}}})-")
SETTLED_NS = 60 * 10**9  # it allows for a file server whose clock is behind
Listing = dict[str | None, list[str]]  # the names of unit files, by the key that they show, if any
Timings = dict[str, dict[int, Record]]  # by question and budget


@dataclass(frozen=True)
class StoredUnit:
    """What is kept in memory of a unit's file."""

    path: Path
    key: str
    repeat: int
    doc_id: int  # the question's place when it was answered
    budgets: frozenset[int]
    conditions: Conditions | None  # up to format 4, only the shard's header has them
    examples: str | None
    thought_tokens: int
    is_closed: bool
    tokens_generated: int
    content_hash: str


class Inventory:
    def __init__(self, task: HarnessTask, folder: Path) -> None:
        self.task, self.folder = task, folder
        self._read: dict[Path, tuple[tuple[int, ...], StoredUnit | None]] = {}
        self._listed: dict[Path, tuple[int, Listing]] = {}
        self._conditions: dict[str, Conditions] = {}

    def journals(self) -> list[Journal]:
        shards = sorted(self.folder.iterdir()) if self.folder.is_dir() else []
        return [Journal(shard / "journal") for shard in shards if (shard / "journal").is_dir()]

    def units(self, keys: Collection[str] | None = None) -> Iterator[StoredUnit]:
        """Every whole file, copies too. With `keys`, the files whose names show another question are not opened."""
        for journal in self.journals():
            names = self._names_by_key(journal.folder)
            wanted = names.keys() if keys is None else names.keys() & {None, *keys}
            paths = (journal.folder / name for name in sorted(name for key in wanted for name in names[key]))
            yield from filter(None, map(self._unit, paths))

    def _names_by_key(self, folder: Path) -> Listing:
        """Each shard asks this of every journal, so a folder that has not changed is listed only once."""
        changed_ns = folder.stat().st_mtime_ns
        if folder in self._listed and self._listed[folder][0] == changed_ns:
            return self._listed[folder][1]
        # A second change within one tick of the file system's clock would not show.
        is_settled = time.time_ns() - changed_ns > SETTLED_NS
        names: Listing = {}
        for path in folder.glob("question-*.jsonl"):
            named = _KEY_IN_NAME.match(path.name)
            names.setdefault(named[1] if named else None, []).append(path.name)
        if is_settled:
            self._listed[folder] = changed_ns, names
        return names

    def find(self, examples: Mapping[str, str | None]) -> dict[tuple[str, int], StoredUnit]:
        """By key and repeat, one unit of each of these questions that was asked with these examples."""
        fitting = (
            unit
            for unit in self.units(examples)
            if unit.key in examples and unit.examples in (None, examples[unit.key])
        )
        # Of several copies, the one with the most budgets comes last, and then the one that was not renamed.
        in_order = sorted(fitting, key=lambda unit: (len(unit.budgets), -len(str(unit.path))))
        return {(unit.key, unit.repeat): unit for unit in in_order}

    def set_torn_units_aside(self, journal: Journal) -> None:
        for path in journal.folder.glob("question-*.jsonl"):
            if self._unit(path) is None:
                path.replace(path.with_suffix(".torn"))

    def timings(self) -> Timings:
        found: Timings = {}
        for journal in self.journals():
            for key, by_budget in self.timings_in(journal).items():
                found[key] = by_budget | found.get(key, {})
        return found

    def timings_in(self, journal: Journal) -> Timings:
        if (stored := journal.read("timings")) is None:
            return {}
        questions = stored["questions"]
        if stored["format"] <= 4:  # those know a question by its place
            keys = {unit.doc_id: unit.key for unit in self.units() if unit.path.parent == journal.folder}
            known = (doc_id for doc_id in map(int, questions) if doc_id in keys or doc_id < len(self.task.doc_ids))
            questions = {keys.get(doc_id) or self.task.key(doc_id): questions[str(doc_id)] for doc_id in known}
        return {key: {int(budget): each for budget, each in timed.items()} for key, timed in questions.items()}

    def add_timings(self, key: str, by_budget: Mapping[int, Record], journal: Journal, conditions: Conditions) -> None:
        """They join the question's other timings, wherever those are."""
        journal = next((other for other in self.journals() if key in self.timings_in(other)), journal)
        timings = self.timings_in(journal)
        timings.setdefault(key, {}).update(by_budget)
        journal.save("timings", {"questions": timings, "conditions": conditions.known()})

    def _unit(self, path: Path) -> StoredUnit | None:
        try:
            stat = path.stat()
        except FileNotFoundError:
            return None
        state = stat.st_ino, stat.st_size, stat.st_mtime_ns
        if path not in self._read or self._read[path][0] != state:
            lines = read_lines(path, lines=2)
            self._read[path] = state, self._summary(path, *lines) if lines else None
        return self._read[path][1]

    def _summary(self, path: Path, unit: Record, thought: Record) -> StoredUnit:
        question, rows = unit["question"], [filtered[0] for filtered in unit["answers"].values()]
        conditions = None
        if "conditions" in unit:  # they are nearly always the same, so one object serves all units
            if (digest := short_hash(unit["conditions"])) not in self._conditions:
                self._conditions[digest] = Conditions.model_validate(unit["conditions"])
            conditions = self._conditions[digest]
        thinking_tokens = max((row["thinking_tokens"] for row in rows), default=0)
        return StoredUnit(
            path=path,
            key=question.get("question_key") or self.task.key_of(question["doc"]),
            repeat=unit["repeat"],
            doc_id=question["doc_id"],
            budgets=frozenset(map(int, unit["answers"])),
            conditions=conditions,
            examples=unit.get("examples"),
            thought_tokens=len(thought["ids"]),
            is_closed=thought["closed"],
            tokens_generated=thinking_tokens + sum(row["answer_tokens"] for row in rows),
            content_hash=short_hash(unit),
        )
