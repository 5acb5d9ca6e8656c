"""Loads lm-eval's tasks and models for sweeps and replays."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.basics.validation import suggest
from tokenbudget.engines.extras import SERVER_ENGINE, require_engine
from tokenbudget.engines.failures import check_driver, explained_start
from tokenbudget.harness.enforcement import check_model_args, thinker_of
from tokenbudget.harness.harness_task import HarnessTask, harness_task
from tokenbudget.harness.thinker import Thinker


def load_tasks(names: Sequence[str], include_path: Path | None = None) -> list[HarnessTask]:
    """Groups are expanded, and "budget_" may be left off."""
    from lm_eval.tasks import TaskManager

    if include_path and not include_path.is_dir():
        raise TokenBudgetError(f"The include path {include_path} is not a folder.")
    paths = [TASK_FILES, *filter(None, [include_path])]
    for with_stock_tasks in (False, True):  # indexing lm-eval's own takes seconds
        manager = TaskManager(include_path=paths, include_defaults=with_stock_tasks)
        known = manager.task_index
        found = [next((each for each in (f"budget_{name}", name) if each in known), None) for name in names]
        if all(found):
            loaded = manager.load(list(dict.fromkeys(found)))
            groups = [_as_task_group(group) for group in loaded["groups"].values() if group.aggregate_metric_list]
            return [
                harness_task(name, task, [group for group in groups if name in group.subtasks])
                for name, task in loaded["tasks"].items()
            ]
    unknown = names[found.index(None)]
    ours = [name for name in known if name.startswith("budget") and "demo" not in name]
    raise TokenBudgetError(
        f"No task {unknown!r}; {suggest(unknown, ours)}\nA task of your own needs its folder as the include path."
    )


def _as_task_group(group: Any) -> TaskGroup:
    subtasks = tuple(task.task_name for task in group.get_all_tasks())
    return TaskGroup(group.name, subtasks, bool(group.aggregate_metric_list[0].weight_by_size))


def load_thinker(engine: str, model_args: Mapping[str, Any]) -> Thinker:
    require_engine(engine)
    check_model_args(dict(model_args), engine)
    if engine == SERVER_ENGINE:
        from tokenbudget.harness.server_model import BudgetServer

        return thinker_of(BudgetServer(**{**model_args, "tokenizer_backend": None}))  # the thinker loads its own
    try:
        if engine == "vllm":
            with explained_start():
                from tokenbudget.harness.vllm_model import BudgetVLLM

            pinned = None if "tokenizer" in model_args else model_args.get("revision")
            return thinker_of(BudgetVLLM(**{"tokenizer_revision": pinned, **model_args}))
        from tokenbudget.harness.hf_model import BudgetHF

        if str(model_args.get("device", "cuda")).startswith("cuda"):
            check_driver()  # or lm-eval would quietly take the CPU
        return thinker_of(BudgetHF(**{"device": "cuda:0", **model_args}))  # without a GPU, lm-eval takes the CPU
    except (OSError, TypeError, ValueError) as error:
        name = model_args["pretrained"]
        what = name if Path(str(name)).exists() else f"{name}, which is no local folder, from the hub"
        raise TokenBudgetError(f"Cannot load {what} with these model_args: {error}") from error
