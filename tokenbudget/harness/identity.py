"""Which model it is. A path does not tell, since weights can be saved anew under it."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.provenance import ADAPTER_ARGS, model_name

_ADAPTER_FILE = "adapter_config.json"
_WEIGHT_FILES = (".safetensors", ".bin", ".gguf", ".pt")


@dataclass(frozen=True)
class Identity:
    model: str
    revision: str | None
    adapter: str | None = None  # the adapter's own revision
    demo: bool = False


def identify(model_args: Mapping[str, Any], config: Any) -> Identity:
    pretrained, revision = model_args.get("pretrained"), model_args.get("revision")
    name = str(pretrained) if isinstance(pretrained, str | Path) else config.name_or_path
    if adapter := next((str(model_args[key]) for key in ADAPTER_ARGS if model_args.get(key)), None):
        adapter = fingerprint(Path(adapter), _ADAPTER_FILE) or _hub_commit(adapter, _ADAPTER_FILE, revision)
    return Identity(
        model=model_name(name, model_args),
        revision=fingerprint(Path(name)) or _hub_commit(name, "config.json", revision),
        adapter=adapter,
        demo=bool(getattr(config, "tokenbudget_demo", False)),
    )


def _hub_commit(name: str, file: str, revision: str | None) -> str | None:
    """The hub's cache keeps each commit in a folder named after it."""
    from huggingface_hub import try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, file, revision=revision)
    except ValueError:  # no hub id
        return revision
    return Path(cached).parent.name if isinstance(cached, str) else revision


def fingerprint(folder: Path, *also: str) -> str | None:
    """A local model has no revision, so hash a few stretches of each weights file."""
    files = sorted(path for path in folder.glob("*") if path.suffix in _WEIGHT_FILES or path.name in also)
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            for sixteenth in range(16):
                file.seek(path.stat().st_size * sixteenth // 16)
                digest.update(file.read(65536))
    return f"weights-{digest.hexdigest()[:16]}" if files else None
