"""What the start-up hook adds to each lm-eval module, right after that module loads."""

import functools
import logging
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

from tokenbudget.basics.bundled import TASK_FILES

logger = logging.getLogger(__name__)
OLDEST, FIRST_UNKNOWN = (0, 4, 13), (0, 5)
MODELS = {
    "budget_vllm": "tokenbudget.harness.vllm_model:BudgetVLLM",
    "budget_hf": "tokenbudget.harness.hf_model:BudgetHF",
}


def extend(module: ModuleType) -> None:
    """Never raises: whatever goes wrong here, lm-eval's other tasks must still run."""
    if misfit() is None:
        try:
            _EXTENSIONS.get(module.__name__, lambda module: None)(module)
        except Exception as error:
            _warn(f"its {module.__name__} is not as expected ({error!r})")
    elif module.__name__ == "lm_eval":
        _warn(str(misfit()))


@functools.cache
def misfit() -> str | None:
    try:
        installed = version("lm_eval")
    except ImportError:
        return "it is not installed as a package"
    release = tuple(map(int, re.findall(r"\d+", installed)[:3]))
    return None if OLDEST <= release < FIRST_UNKNOWN else f"version {installed} is installed"


def _warn(cause: str) -> None:
    logger.warning(
        "tokenbudget does not fit this lm-eval: %s. Thinking budgets are unavailable, and other tasks run as usual. "
        "Install lm-eval==0.4.13 to use them, or set TOKENBUDGET_NO_HOOK=1 to silence this.",
        cause,
    )


def _add_tasks(manager: ModuleType) -> None:
    original, build_index = manager.TaskManager.__init__, manager.TaskIndex.build

    @functools.wraps(original)
    def __init__(self: Any, *arguments: Any, **options: Any) -> None:
        original(self, *arguments, **options)
        if not options.get("include_defaults", arguments[2] if len(arguments) > 2 else True):
            return
        try:
            for name, entry in build_index([TASK_FILES]).items():
                if name not in self._index:  # a user's task of the same name wins
                    self._index[name] = entry
                    of_its_kind = self._all_groups if entry.kind is manager.Kind.GROUP else self._all_subtasks
                    for names in (self._all_tasks, of_its_kind):
                        names[:] = sorted([*names, name])
        except AttributeError as error:
            _warn(f"its TaskManager is not as expected ({error!r})")

    manager.TaskManager.__init__ = __init__
    _remember_task_files(import_module("lm_eval.tasks._yaml_loader"))


def _remember_task_files(loader: ModuleType) -> None:
    """`--tasks PATH` reads the file and forgets its place, which a task needs to find its questions."""
    original = loader.load_yaml

    @functools.wraps(original)
    def load_yaml(path: str | Path, **options: Any) -> Any:
        config = original(path, **options)
        is_ours = "BudgetTask" in str(config.get("class")) and isinstance(config.get("metadata"), dict)
        if is_ours and "_seen" not in options:  # which marks an included file
            config["metadata"]["task_file"] = str(Path(path).absolute())
        return config

    loader.load_yaml = load_yaml  # type: ignore[attr-defined]


def _add_models(models: ModuleType) -> None:
    from lm_eval.api.registry import model_registry

    for name, target in MODELS.items():
        if name not in model_registry:
            model_registry.register(name, target=target)


def _guard_evaluator(evaluator: ModuleType) -> None:
    from tokenbudget.harness.evaluation import guard

    guard(evaluator)


def _teach_vllm(module: ModuleType) -> None:
    from tokenbudget.harness.enforcement import enforce_budgets, vllm_engine

    enforce_budgets(module.VLLM, vllm_engine)


def _teach_hf(module: ModuleType) -> None:
    from tokenbudget.harness.enforcement import enforce_budgets, hf_engine

    enforce_budgets(module.HFLM, hf_engine)


def _teach_server(module: ModuleType) -> None:
    from tokenbudget.harness.enforcement import enforce_budgets
    from tokenbudget.harness.server_thinker import ServerThinker, server_engine

    enforce_budgets(module.LocalCompletionsAPI, server_engine, ServerThinker)


_EXTENSIONS = {
    "lm_eval.tasks.manager": _add_tasks,
    "lm_eval.evaluator": _guard_evaluator,
    "lm_eval.models": _add_models,
    "lm_eval.models.vllm_causallms": _teach_vllm,
    "lm_eval.models.huggingface": _teach_hf,
    "lm_eval.models.openai_completions": _teach_server,
}
