"""The files of a shard's resume state. Each is written whole and then renamed, so a kill leaves no half of anything.

A unit is one repeat of one question. It has one file of two lines: its scored answers, and its thought.
"""

import json
import logging
from pathlib import Path
from typing import Any

from tokenbudget.basics.files import write_text
from tokenbudget.basics.stored import check_format

logger = logging.getLogger(__name__)
JOURNAL_FORMAT = 5
Record = dict[str, Any]


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save_unit(self, answers: Record, thought: Record, path: Path | None = None) -> None:
        """`path` is where the unit is already stored, which may be in another shard."""
        question = answers["question"]
        name = f"question-{question['doc_id']:06d}-{question['question_key']}-repeat-{answers['repeat']}.jsonl"
        _write(path or self.folder / name, answers, thought)

    def header(self) -> Record | None:
        """What the results files say of the model and the task."""
        return self.read("header")

    def batching(self) -> Record | None:
        return self.read("batching")

    def earlier(self) -> Record:
        """What was timed before the sweep was timed again: `timings`, each with its budget, and `batchings`."""
        return self.read("earlier") or {"timings": [], "batchings": []}

    def devices(self) -> set[str]:
        return {each["device"] for kind in self._timed().values() for each in kind}

    def set_timings_aside(self) -> None:
        """They replace any that were set aside from the same device."""
        if not (devices := self.devices()):
            return
        earlier = self.earlier()
        kept = {kind: [each for each in earlier[kind] if each["device"] not in devices] for kind in self._timed()}
        self.save("earlier", {kind: kept[kind] + current for kind, current in self._timed().items()})
        for name in ("timings", "batching"):
            self.path(name).unlink(missing_ok=True)

    def _timed(self) -> dict[str, list[Record]]:
        by_question = (self.read("timings") or {"questions": {}})["questions"].values()
        timings = [each | {"budget": int(budget)} for timed in by_question for budget, each in timed.items()]
        return {"timings": timings, "batchings": list(filter(None, [self.batching()]))}

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.jsonl"

    def save(self, name: str, record: Record) -> None:
        _write(self.path(name), record)

    def read(self, name: str) -> Record | None:
        return (read_lines(self.path(name), lines=1) or [None])[0]


def _write(path: Path, first: Record, *rest: Record) -> None:
    write_text(path, "".join(json.dumps(record) + "\n" for record in (first | {"format": JOURNAL_FORMAT}, *rest)))


def read_lines(path: Path, lines: int) -> list[Any] | None:
    """None for a file that is absent, or that a copy or a failing disk has cut short or filled with NULs."""
    try:
        *whole, rest = path.read_bytes().split(b"\n")
        if rest or len(whole) != lines:
            raise ValueError
        records = [json.loads(line.decode()) for line in whole]
    except FileNotFoundError:
        return None
    except ValueError:
        if path not in _reported_as_torn:
            _reported_as_torn.add(path)
            logger.warning("%s is torn, so its part counts as not done.", path)
        return None
    check_format(records[0], path, JOURNAL_FORMAT)
    return records


_reported_as_torn: set[Path] = set()
