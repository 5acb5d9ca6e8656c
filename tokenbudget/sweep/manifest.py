"""sweep.json: what an output folder is meant to hold, and the conditions that may not change once it holds anything."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from tokenbudget.basics.conditions import OF_THE_MODEL, Conditions
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked, write_text
from tokenbudget.basics.model_args import model_name
from tokenbudget.basics.stored import MANIFEST_FORMAT, Stored, check_format, is_torn
from tokenbudget.basics.text import read_text
from tokenbudget.basics.validation import validate
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.harness.identity import local_adapter, local_revision
from tokenbudget.harness.records import settings_record
from tokenbudget.harness.thinker import run_seed, say_once
from tokenbudget.measurements.completeness import Wanted
from tokenbudget.measurements.conditions import conditions_from
from tokenbudget.measurements.harness_files import MANIFEST_FILE
from tokenbudget.sweep import earlier_formats
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.inventory import Inventory

if TYPE_CHECKING:
    from tokenbudget.sweep.shards import Shard

_OF_THE_SWEEP = (*OF_THE_MODEL, "template_hash", "template_args", "closing_text")  # the same for all its tasks


class TaskEntry(Wanted):
    conditions: Conditions


class Manifest(Stored):
    format: int = MANIFEST_FORMAT
    first_format: int = MANIFEST_FORMAT  # in which the sweep began
    stamp: str  # when it began; its results files are named for that
    started: bool = False  # whether a model was loaded for it; until then anything may change
    questions_per_shard: int
    tasks: dict[str, TaskEntry]

    @property
    def date(self) -> datetime:
        """What a chat template is told is today, however long the sweep takes."""
        return datetime.fromisoformat(self.stamp[:10])

    @property
    def began_earlier(self) -> bool:
        """Whether version 0.4 or an earlier one began it."""
        return self.started and self.first_format <= 3

    def implied_gen_kwargs(self, as_served: bool) -> dict[str, Any]:
        """A sweep that an earlier version began keeps that version's rules."""
        return {"stop_at_answer": False, "bare_close": as_served} if self.began_earlier else {}

    def to_json(self) -> str:
        tasks = {name: each.model_dump() | {"conditions": each.conditions.known()} for name, each in self.tasks.items()}
        return json.dumps(self.model_dump() | {"tasks": tasks}, indent=1) + "\n"


def read(output: Path) -> Manifest | None:
    path = output / MANIFEST_FILE
    try:
        if is_torn(path):
            raise ValueError
        stored = json.loads(read_text(path))
    except ValueError:
        if not path.exists() and not any(output.glob("*/shard-*/journal")):
            return None
        raise TokenBudgetError(
            f"{path} is missing or torn, so it is not known what the folder holds. Restore it, "
            "or choose another output."
        ) from None
    check_format(stored, path, MANIFEST_FORMAT)
    if "shared" in stored:
        raise TokenBudgetError(f"{output} is a shared copy, which has no answers to go on from. Choose another output.")
    return validate(Manifest, earlier_formats.manifest(stored, output) if stored["format"] <= 3 else stored, str(path))


def check(config: Config, shards: Sequence["Shard"], model: Mapping[str, Any] | None = None) -> Manifest:
    """The manifest for this configuration. Refuses one that would mix with the folder's earlier work.

    `model` is the record of the loaded model, which tells more than the configuration does. Its `tasks` have each
    task's close.
    """
    new = Manifest(
        stamp=datetime.now().isoformat(timespec="microseconds").replace(":", "-"),
        started=model is not None,
        questions_per_shard=config.questions_per_shard,
        tasks={name: _entry(config, own, model) for name, own in _by_task(shards).items()},
    )
    if (old := read(config.output)) and old.started:
        new = _continued(old, new, config, _by_task(shards))
    for name, own in _by_task(shards).items():
        for path, theirs in _conditions_in(own[0].inventory, is_ours_if_unlabelled=new.first_format <= 3):
            if changes := _changes(theirs, new.tasks[name].conditions, "{0} is {1!r} there and {2!r} here"):
                raise TokenBudgetError(
                    f"{path} is from a sweep with other settings: {changes}. Move it out of {config.output}, with "
                    "all else that came from there, such as its shard's budget folders."
                )
    return new


def register(config: Config, shards: Sequence["Shard"], model: Mapping[str, Any] | None = None) -> Manifest:
    """Write the manifest. A loaded `model` fixes its conditions."""
    path = config.output / MANIFEST_FILE
    with locked(config.output / ".lock"):
        manifest = check(config, shards, model)
        if not path.exists() or read_text(path) != manifest.to_json():
            write_text(path, manifest.to_json())
    return manifest


def _by_task(shards: Sequence["Shard"]) -> dict[str, list["Shard"]]:
    by_task: dict[str, list[Shard]] = {}
    for shard in shards:
        by_task.setdefault(shard.task.name, []).append(shard)
    return by_task


def _entry(config: Config, shards: Sequence["Shard"], model: Mapping[str, Any] | None) -> TaskEntry:
    first, arguments = shards[0], config.model_args
    name = arguments.get("model") or arguments["pretrained"]
    planned = {"engine": config.model, "model": name if config.model == SERVER_ENGINE else model_name(name, arguments)}
    seed = {"seed": run_seed(config.seed, arguments.get("seed"), first.settings.seed)}
    settings = settings_record(first.settings) | {"until": first.settings.until}
    settings |= model["tasks"][first.task.name] if model else {}
    return TaskEntry(
        budgets=first.budgets,
        questions=first.questions,
        repeats=first.repeats,
        latency_questions=min(config.latency_questions, first.questions),
        gold_by_key={first.task.key(each): first.task.gold_hash(each) for shard in shards for each in shard.doc_ids},
        thoughts=dict(first.settled_thoughts),
        conditions=conditions_from({**(model or {}), **planned, **seed}, arguments, settings, first.task.config()),
    )


def _continued(old: Manifest, new: Manifest, config: Config, shards: Mapping[str, Sequence["Shard"]]) -> Manifest:
    if old.questions_per_shard != new.questions_per_shard:
        _refuse(config, f"questions_per_shard was {old.questions_per_shard} and is now {new.questions_per_shard}")
    tasks = {
        name: entry.model_copy(update={"is_dropped": True})
        for name, entry in old.tasks.items()
        if (config.output / name).is_dir()
    }
    on_disk = _local_weights(config)
    for name, entry in new.tasks.items():
        now = entry.conditions.completed_by(on_disk)
        for other, before in old.tasks.items():
            only = None if other == name else _OF_THE_SWEEP
            if not (changes := _changes(before.conditions, now, "{0} was {1!r} and is now {2!r}", only)):
                continue
            # An earlier version's fingerprint changes with an optimizer's file too. That must not stop a regrading.
            if not old.began_earlier or before.conditions.differences(entry.conditions, only):
                _refuse(config, f"for {other}, {changes}")
            say_once(
                f"The model's files have changed since {config.output} was measured, so its results may be of other "
                "weights. To measure these, choose another output."
            )
        tasks[name] = _joined(old, entry, config, shards[name]) if name in old.tasks else entry
    return old.model_copy(update={"format": MANIFEST_FORMAT, "tasks": tasks})


def _joined(old: Manifest, entry: TaskEntry, config: Config, shards: Sequence["Shard"]) -> TaskEntry:
    """What a task is asked for today, with all that is known of its conditions and of how far a focus has come."""
    before = old.tasks[shards[0].task.name]
    thoughts = before.thoughts
    if old.format <= 3:
        if not before.conditions.task and earlier_formats.task_has_changed(shards[0]):
            _refuse(config, f"the prompt or the scoring of {shards[0].task.name} has changed")
        thoughts = earlier_formats.thoughts(shards)
    thoughts = thoughts | {budget: max(thoughts.get(budget, 0), count) for budget, count in entry.thoughts.items()}
    # A focus adds budgets between those of the grid, so only one past its end is known to be unwanted.
    thoughts = {budget: count for budget, count in thoughts.items() if budget <= max(entry.budgets)}
    return entry.model_copy(
        update={"conditions": before.conditions.completed_by(entry.conditions), "thoughts": thoughts}
    )


def _refuse(config: Config, changes: str) -> NoReturn:
    raise TokenBudgetError(
        f"{config.output} holds a sweep with other settings: {changes}. Change that back, or choose another output."
    )


def _local_weights(config: Config) -> Conditions:
    """What shows without loading the model, which a finished sweep never does. Weights may move, or be saved anew."""
    if config.model == SERVER_ENGINE:
        return Conditions()
    arguments = config.model_args
    found = {"revision": local_revision(arguments["pretrained"], arguments), "adapter": local_adapter(arguments)}
    return Conditions.model_validate({key: value for key, value in found.items() if value})


def _conditions_in(inventory: Inventory, is_ours_if_unlabelled: bool) -> Iterator[tuple[Path, Conditions]]:
    """What the files of a task's journals say of themselves. Up to format 4, a header speaks for its folder."""
    has_earlier_header = set()
    for journal in inventory.journals():
        if header := journal.header():
            has_earlier_header |= {journal.folder} if header["format"] <= 4 else set()
            yield journal.path("header"), earlier_formats.conditions_of_header(header)
        if "conditions" in (timings := journal.read("timings") or {}):
            yield journal.path("timings"), Conditions.model_validate(timings["conditions"])
    seen = set()
    for unit in inventory.units():
        if unit.conditions is None and not is_ours_if_unlabelled and unit.path.parent not in has_earlier_header:
            raise TokenBudgetError(
                f"{unit.path} is from a sweep of an earlier version, whose settings are not known. Move it out of "
                f"{inventory.folder.parent}."
            )
        if unit.conditions and id(unit.conditions) not in seen:
            seen.add(id(unit.conditions))
            yield unit.path, unit.conditions


def _changes(old: Conditions, new: Conditions, wording: str, only: Collection[str] | None = None) -> str:
    """A sweep is one experiment, so it refuses even the differences that a reader of runs only warns of."""
    return "; ".join(wording.format(*each) for each in old.differences(new, only))
