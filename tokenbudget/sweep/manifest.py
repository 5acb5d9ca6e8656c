"""sweep.json: what an output folder is meant to hold, and what may not change once it holds anything."""

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked, write_text
from tokenbudget.basics.stored import check_format
from tokenbudget.basics.text import read_text
from tokenbudget.harness.records import settings_record
from tokenbudget.harness.thinker import doc_hash
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.shards import Shard

MANIFEST_FORMAT = 3
_OF_THE_MODEL = ("revision", "adapter", "markers", "template_hash")
# These change how much fits and how fast it runs, not what the model says.
_CAPACITY_ARGS = {
    *("max_model_len", "max_length", "gpu_memory_utilization", "kv_cache_memory_bytes", "max_num_seqs"),
    *("max_num_batched_tokens", "batch_size", "max_batch_size", "device", "trust_remote_code", "download_dir"),
    *("tensor_parallel_size", "token", "hf_token", "enable_prefix_caching", "prefix_cache_retention_interval"),
    *("base_url", "num_concurrent", "max_retries", "timeout", "verify_certificate", "ca_cert_path"),
}


def check(config: Config, shards: Sequence[Shard]) -> dict[str, Any]:
    """The manifest for this configuration. Refuses one that would mix with the folder's earlier work."""
    new: dict[str, Any] = {
        "format": MANIFEST_FORMAT,
        "stamp": datetime.now().isoformat().replace(":", "-"),
        "started": False,
        "fixed": {"model": config.model, "seed": config.seed, "questions_per_shard": config.questions_per_shard}
        | {f"model_args.{key}": value for key, value in config.model_args.items() if key not in _CAPACITY_ARGS},
        "tasks": {shard.task.name: _task_entry(shard, config) for shard in shards if shard.folder.name == "shard-000"},
    }
    new = json.loads(json.dumps(new, default=str))
    old = _read(config)
    if old is None or not old["started"]:
        return new
    fixed = {key: value for key, value in old["fixed"].items() if key.removeprefix("model_args.") not in _CAPACITY_ARGS}
    _refuse_changes(fixed, new["fixed"], config, "")
    for name in old["tasks"].keys() & new["tasks"].keys():
        _refuse_changes(old["tasks"][name]["fixed"], new["tasks"][name]["fixed"], config, f"{name}'s ")
    earlier = {name: entry for name, entry in old["tasks"].items() if (config.output / name).is_dir()}
    return old | {"format": MANIFEST_FORMAT, "fixed": fixed, "tasks": earlier | new["tasks"]}


def register(config: Config, shards: Sequence[Shard], model: dict[str, Any] | None = None) -> str:
    """Write the manifest, and return the stamp in its files' names. A loaded `model` fixes the settings."""
    with locked(config.output / ".lock"):
        manifest = check(config, shards)
        if model is not None:
            known = [key for key in _OF_THE_MODEL if key in manifest]  # format 1 has the revision alone
            old, new = ({key: record[key] for key in known} for record in (manifest, model))
            _refuse_changes(old, new, config, "the model's ")
            manifest |= {"started": True} | {key: model[key] for key in _OF_THE_MODEL}
        if manifest != _read(config):
            write_text(config.output / "sweep.json", json.dumps(manifest, indent=1) + "\n")
    return str(manifest["stamp"])


def _task_entry(shard: Shard, config: Config) -> dict[str, Any]:
    settings = settings_record(shard.settings)
    first_question = doc_hash(shard.task.body(shard.doc_ids[0]))[:16]
    more = {
        "until": shard.settings.until,
        "seed": shard.settings.seed,
        "first prompt": first_question,
        "scoring": shard.task.scoring(),
    }
    return {
        "budgets": shard.budgets,
        "questions": min(config.questions, len(shard.task.doc_ids)),
        "repeats": shard.repeats,
        "latency_questions": min(config.latency_questions, config.questions, len(shard.task.doc_ids)),
        "fixed": settings.pop("sampling") | settings | more,
    }


def _read(config: Config) -> dict[str, Any] | None:
    path = config.output / "sweep.json"
    try:
        manifest: dict[str, Any] = json.loads(read_text(path))
    except ValueError:
        if not path.exists() and not any(config.output.glob("*/shard-*/journal")):
            return None
        raise TokenBudgetError(
            f"{path} is missing or torn, so it is not known what the folder holds. Restore it, "
            "or choose another output."
        ) from None
    check_format(manifest, path, MANIFEST_FORMAT)
    return manifest


def _refuse_changes(old: dict[str, Any], new: dict[str, Any], config: Config, whose: str) -> None:
    changes = [
        f"{whose}{key} was {old.get(key)!r} and is now {new.get(key)!r}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]
    if changes:
        raise TokenBudgetError(
            f"{config.output} holds a sweep with other settings: {'; '.join(changes)}. Change that back, "
            "or choose another output."
        )
