"""Which model it is. A path does not tell, since weights can be saved anew under it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.model_args import ADAPTER_ARGS, model_name
from tokenbudget.harness.fingerprints import fingerprint

_ADAPTER_FILE = "adapter_config.json"


@dataclass(frozen=True)
class Identity:
    model: str
    revision: str | None
    adapter: str | None = None  # the adapter's own revision
    demo: bool = False


def identify(model_args: Mapping[str, Any], config: Any) -> Identity:
    pretrained, revision = model_args.get("pretrained"), model_args.get("revision")
    name = str(pretrained) if isinstance(pretrained, str | Path) else config.name_or_path
    if adapter := _adapter(model_args):
        adapter = local_adapter(model_args) or _hub_commit(adapter, _ADAPTER_FILE, revision)
    return Identity(
        model=model_name(name, model_args),
        revision=local_revision(name, model_args) or _hub_commit(name, "config.json", revision),
        adapter=adapter,
        demo=bool(getattr(config, "tokenbudget_demo", False)),
    )


def local_revision(name: str, model_args: Mapping[str, Any]) -> str | None:
    """The fingerprint of the weights that these arguments load. None for a model from the hub."""
    whole = fingerprint(Path(name))
    if not model_args.get("subfolder") or not (own := fingerprint(Path(name, model_args["subfolder"]))):
        return whole
    return f"{whole}-{own.split('-', 2)[2]}" if whole else own


def local_adapter(model_args: Mapping[str, Any]) -> str | None:
    """The fingerprint of the adapter that these arguments load. None without one, or for one from the hub."""
    return fingerprint(Path(adapter), _ADAPTER_FILE) if (adapter := _adapter(model_args)) else None


def _adapter(model_args: Mapping[str, Any]) -> str | None:
    return next((str(model_args[key]) for key in ADAPTER_ARGS if model_args.get(key)), None)


def _hub_commit(name: str, file: str, revision: str | None) -> str | None:
    """The hub's cache keeps each commit in a folder named after it."""
    from huggingface_hub import try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, file, revision=revision)
    except ValueError:  # no hub id
        return revision
    return Path(cached).parent.name if isinstance(cached, str) else revision
