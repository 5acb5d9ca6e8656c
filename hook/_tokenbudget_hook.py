"""Plugs tokenbudget into lm-eval, which has no plugin discovery. tokenbudget.pth imports this at start-up.

Nothing else is imported until one of the watched modules is. TOKENBUDGET_NO_HOOK=1 switches it off.
"""

import os
import sys

TYPE_CHECKING = False  # not even `typing` is worth importing in every Python process
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

MODELS = (".models.huggingface", ".models.vllm_causallms", ".models.openai_completions")
WATCHED = frozenset("lm_eval" + module for module in ("", ".evaluator", ".tasks.manager", ".models", *MODELS))


class Watcher:
    """Lets the other finders load a watched module, and then hands it to tokenbudget."""

    def find_spec(self, name: str, path: "Any" = None, target: "ModuleType | None" = None) -> "ModuleSpec | None":
        if name not in WATCHED:
            return None
        others = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_extend(module: "ModuleType") -> None:
            execute(module)
            from tokenbudget.harness.activation import extend

            extend(module)

        spec.loader.exec_module = execute_and_extend  # type: ignore[method-assign]
        return spec


if os.environ.get("TOKENBUDGET_NO_HOOK", "") in ("", "0"):
    sys.meta_path.insert(0, Watcher())
