"""The YAML file that a task came from, and the settings there that lm-eval lets an override drop."""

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
    given = config.get("generation_kwargs") or {}
    inherited = _inherited(config["metadata"], given)
    return config if inherited in ({}, given) else config | {"generation_kwargs": overridden(inherited, given)}


def restore_inherited_settings(task: Any) -> None:
    """The same for a plain task that is built already, where lm-eval has put its default in place of a lost `until`."""
    given = dict(task.get_config("generation_kwargs") or {})
    inherited = _inherited(task.get_config("metadata") or {}, given)
    if "until" in inherited and given.get("until") == [task.get_config("fewshot_delimiter")]:
        del given["until"]
    task.set_config("generation_kwargs", overridden(inherited, given))


def _inherited(metadata: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    if (path := task_file(metadata)) is None:
        return {}
    if "thinking_budget" in given:
        return _through_includes(path)
    return load_yaml(path, resolve_func=False).get("generation_kwargs") or {}


def _through_includes(path: Path) -> dict[str, Any]:
    own, settings = load_yaml(path, resolve_func=False, recursive=False), dict[str, Any]()
    includes = own.get("include", [])
    for name in [includes] if isinstance(includes, str) else includes:
        settings = overridden(settings, _through_includes(path.parent / name))
    return overridden(settings, own.get("generation_kwargs") or {})
