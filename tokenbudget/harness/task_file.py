"""The YAML file that a BudgetTask came from, and the settings there that lm-eval lets an override drop."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lm_eval.tasks._yaml_loader import load_yaml

from tokenbudget.thinking.settings import overridden


def task_file(metadata: Mapping[str, Any]) -> Path | None:
    """lm-eval records it as config_source, and our hook as task_file. A task that was built in Python has none."""
    source = metadata.get("task_file") or metadata.get("config_source", "inline")
    return None if source == "inline" else Path(source)


def with_inherited_settings(config: dict[str, Any]) -> dict[str, Any]:
    """A group's entry replaces a task's generation_kwargs whole, so setting a budget would lose the answer prefix.

    So would a task that includes another to set a budget. Here each replaces only the keys that it names.
    """
    given, path = config.get("generation_kwargs") or {}, task_file(config["metadata"])
    if path is None:
        return config
    if "thinking_budget" in given:
        inherited = _through_includes(path)
    else:
        inherited = load_yaml(path, resolve_func=False).get("generation_kwargs") or {}
    return config if inherited == given else config | {"generation_kwargs": overridden(inherited, given)}


def _through_includes(path: Path) -> dict[str, Any]:
    own, settings = load_yaml(path, resolve_func=False, recursive=False), dict[str, Any]()
    includes = own.get("include", [])
    for name in [includes] if isinstance(includes, str) else includes:
        settings = overridden(settings, _through_includes(path.parent / name))
    return overridden(settings, own.get("generation_kwargs") or {})
