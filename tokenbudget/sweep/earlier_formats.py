"""What sweep.json of formats 1 to 3, and a journal's header, mean in today's terms."""

import json
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.model_args import NO_PENALTIES, model_name
from tokenbudget.basics.text import read_text
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.harness.thinker import doc_hash, run_seed
from tokenbudget.measurements.conditions import conditions_from
from tokenbudget.measurements.harness_files import FOCUS_FILE, MANIFEST_FILE
from tokenbudget.sweep.journal import Journal, Record

if TYPE_CHECKING:
    from tokenbudget.sweep.shards import Shard

_SAMPLING = ("temperature", "top_p", "top_k", "min_p", *NO_PENALTIES)


def manifest(stored: Record, output: Path) -> Record:
    """Those formats list the settings under `fixed`, and leave the task's configuration to the shards' headers."""
    fixed = stored["fixed"]
    arguments = {
        key.removeprefix("model_args."): value for key, value in fixed.items() if key.startswith("model_args.")
    }
    name = arguments.get("model") or arguments["pretrained"]
    model: Record = {key: stored[key] for key in ("revision", "adapter", "markers", "template_hash") if key in stored}
    model |= {
        "engine": fixed["model"],
        "model": name if fixed["model"] == SERVER_ENGINE else model_name(name, arguments),
    }
    tasks = {}
    for task, entry in stored["tasks"].items():
        own = entry["fixed"]
        headers = (Journal(shard / "journal").header() for shard in sorted((output / task).glob("shard-*")))
        conditions = conditions_from(
            model | {"seed": run_seed(fixed["seed"], arguments.get("seed"), own["seed"])},
            arguments,
            own | {"sampling": {key: own[key] for key in _SAMPLING if key in own}},
            next((header["task_config"] for header in headers if header), None),
        )
        tasks[task] = entry | {"conditions": conditions}
    return stored | {
        "first_format": stored["format"],
        "questions_per_shard": fixed["questions_per_shard"],
        "tasks": tasks,
    }


def task_has_changed(first: "Shard") -> bool:
    """Where no header is left, two hashes in the manifest are all that is known of the task."""
    stored = json.loads(read_text(first.folder.parents[1] / MANIFEST_FILE))["tasks"][first.task.name]["fixed"]
    today = doc_hash(first.task.body(first.doc_ids[0]))[:16], first.task.scoring()
    return bool((stored["first prompt"], stored["scoring"]) != today)


def thoughts(shards: Sequence["Shard"]) -> dict[int, int]:
    """How far a focus had come at each budget, which those formats do not store. It takes the thoughts in order."""
    if not (shards[0].folder.parents[1] / FOCUS_FILE).exists():
        return {}
    held = {shard.place(*unit): stored.budgets for shard in shards for unit, stored in shard.stored().items()}
    return {
        budget: next(place for place in count() if budget not in held.get(place, ()))
        for budget in sorted(held.get(0, ()))
    }


def conditions_of_header(header: Record) -> Conditions:
    """All formats of the header have these parts."""
    settings = header["settings"] | {"until": header["gen_kwargs"]["until"]}
    return conditions_from(header["model"], header["model_args"], settings, header["task_config"])
