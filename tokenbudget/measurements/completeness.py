"""Whether a sweep's results hold each answer and timing that it asked for."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_name
from tokenbudget.basics.stored import MANIFEST_FORMAT, Stored, is_torn, read_stored
from tokenbudget.measurements.harness_files import FOCUS_FILE, MANIFEST_FILE, find_files, results_among
from tokenbudget.measurements.runs import Run, read_results


class Wanted(Stored):
    """What a sweep asks of one task."""

    budgets: tuple[int, ...]
    questions: int
    repeats: int
    latency_questions: int
    gold_by_key: dict[str, str] = {}  # its questions in order, each with a hash of its gold answer; since format 4
    thoughts: dict[int, int] = {}  # by budget, how many thoughts the finished rounds of a focus have asked for
    is_dropped: bool = False  # the configuration no longer has this task


class _Asked(Stored):
    """What a reader needs of sweep.json."""

    format: int = MANIFEST_FORMAT
    tasks: dict[str, Wanted]
    questions_per_shard: int | None = None
    fixed: dict[str, Any] = {}  # up to format 3, it holds that number

    @property
    def shard_size(self) -> int | None:
        return self.questions_per_shard or self.fixed.get("questions_per_shard")


class _Timed(Stored):
    timed: dict[str, tuple[int, ...]] = {}


class _Focused(Stored):
    """What a reader needs of focus.json."""

    format: int = 1
    options: dict[str, Any]
    stopped: str | None
    round: _Timed = _Timed()


@dataclass(frozen=True)
class Audit:
    incomplete: str | None = None  # the warning, if anything is missing
    warnings: tuple[str, ...] = ()  # any others
    biased: frozenset[Path] = frozenset()  # results files that must be left out
    focus: Mapping[str, Any] | None = None


def audit(folder: Path, only: Collection[str] | None, read: Mapping[Path, Sequence[Run]]) -> Audit:
    """`only` names some of its tasks. `read` has the runs that were read already, by the real path of their file."""
    focus_file = folder / FOCUS_FILE
    if is_torn(focus_file):
        return Audit(f"{focus_file} is torn, so it is not known whether the sweep is complete. Run or submit it again.")
    focus = read_stored(_Focused, focus_file, "the state of a focused sweep") if focus_file.exists() else None
    options = focus.options if focus else None
    try:
        asked = read_stored(_Asked, folder / MANIFEST_FILE, "a sweep's manifest")
    except TokenBudgetError:
        unknown = "is torn or of a later format, so it is not known whether the sweep is complete."
        return Audit(f"{folder / MANIFEST_FILE} {unknown}", focus=options)
    gaps, biased = ["it has rounds left"] if focus and not focus.stopped else [], set()
    warnings = []
    for name, wanted in asked.tasks.items():
        if only is not None and name not in only:
            continue
        runs = _runs_under(folder / name, read)
        partial = [run for run in runs if not focus and _is_cut_short(run, wanted, asked.shard_size)]
        biased |= {run.path.resolve() for run in partial}
        own = list(_gaps(task_name(name), wanted, [run for run in runs if run.path.resolve() not in biased], focus))
        if not wanted.is_dropped:
            gaps += own
        elif runs:
            warnings.append(
                f"The sweep in {folder} also holds {task_name(name)}, which its configuration no longer has"
                f"{''.join(f'; {gap}' for gap in own)}. It is not graded again. To leave it out, remove "
                f"{folder / name}."
            )
    incomplete = f"The sweep in {folder} is incomplete: {'; '.join(gaps)}. Run or submit it again." if gaps else None
    if biased:
        warnings.append(
            f"An earlier version wrote results for unfinished shards in {folder}. They hold the thoughts that ended "
            "first, and are left out."
        )
    if focus and focus.stopped not in (None, "tolerance", "questions"):
        warnings.append(
            f"The sweep in {folder} stopped at {focus.stopped}, so its plan is less sure than it aimed for."
        )
    return Audit(incomplete, tuple(warnings), frozenset(biased), options)


def without_a_manifest(files: Sequence[Path]) -> list[str]:
    """A warning for each folder that has a sweep's shards, and nothing to say what they should hold."""
    shards = {path.absolute().parent.parent for path in files}
    folders = {shard.parent.parent for shard in shards if (shard / "journal").is_dir()}
    lost = sorted(folder for folder in folders if not (folder / MANIFEST_FILE).exists())
    return [
        f"{folder / MANIFEST_FILE} is missing, so it is not known whether the sweep is complete." for folder in lost
    ]


def _runs_under(folder: Path, read: Mapping[Path, Sequence[Run]]) -> list[Run]:
    files = results_among(find_files([folder])) if folder.is_dir() else []
    found = (read[path.resolve()] if path.resolve() in read else read_results(path, None) for path in files)
    return [run for runs in found for run in runs if isinstance(run, Run)]


def _is_cut_short(run: Run, wanted: Wanted, size: int | None) -> bool:
    """Up to version 0.4, a shard that was killed could be exported as it stood."""
    shard = re.fullmatch(r"shard-(\d+)", run.path.parent.parent.name)
    if run.questions or run.conditions.mode != "cap" or not (shard and size) or run.budget not in wanted.budgets:
        return False
    return run.trials < min(size, wanted.questions - size * int(shard[1])) * wanted.repeats


def _gaps(name: str, wanted: Wanted, runs: list[Run], focus: _Focused | None) -> Iterator[str]:
    thoughts = wanted.questions * wanted.repeats
    counts = wanted.thoughts if focus else dict.fromkeys(wanted.budgets, thoughts)
    timed = focus.round.timed.get(name, ()) if focus else wanted.budgets

    def at(budget: int) -> list[Run]:
        return [run for run in runs if run.budget == budget]

    answered = sum(_answered(wanted, at(budget), count) for budget, count in counts.items())
    if answered < (total := sum(min(count, thoughts) for count in counts.values())):
        yield f"{name} has {answered:,} of {total:,} answers"
    elif focus and focus.stopped and not counts and _lacks_a_shard(runs):
        yield f"{name} lacks a shard"
    if (done := sum(_timed(wanted, at(budget)) for budget in timed)) < (total := wanted.latency_questions * len(timed)):
        yield f"{name} has {done:,} of {total:,} timings"


def _answered(wanted: Wanted, runs: list[Run], count: int) -> int:
    """How many of the first `count` thoughts are there, where every question comes once before any is repeated."""
    if wanted.gold_by_key and all(run.questions for run in runs):
        held = {
            (key, each.gold, repeat) for run in runs for key, each in run.questions.items() for repeat in each.repeats
        }
        cells = [(key, gold, repeat) for repeat in range(wanted.repeats) for key, gold in wanted.gold_by_key.items()]
        return sum(cell in held for cell in cells[:count])
    # Earlier formats know a question by its place, and give no more of the repeats than their number.
    by_repeat = (
        {doc_id for run in runs if run.trials > repeat * len(run.doc_ids) for doc_id in run.doc_ids}
        for repeat in range(wanted.repeats)
    )
    return min(count, sum(min(wanted.questions, len(doc_ids)) for doc_ids in by_repeat))


def _timed(wanted: Wanted, runs: list[Run]) -> int:
    timed = {timing.get("question_key", timing["doc_id"]) for run in runs for timing in run.timings}
    return min(wanted.latency_questions, len(timed))


def _lacks_a_shard(runs: list[Run]) -> bool:
    """All that can be told where the rounds' counts were not stored: a focus fills the shards in order."""
    shards = {run.path.parent.parent.name for run in runs}
    numbers = [int(found[1]) for name in shards if (found := re.fullmatch(r"shard-(\d+)", name))]
    return not numbers or len(numbers) <= max(numbers)
