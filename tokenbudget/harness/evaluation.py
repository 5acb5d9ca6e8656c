"""Wraps lm-eval's evaluator: refuses runs whose budget would not hold, and records the ones where it does."""

import functools
import inspect
import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from typing import Any

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.basics.credentials import without_secrets
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.engines.extras import SERVER_ENGINE, require_engine
from tokenbudget.harness.enforcement import budgets_expected, check_model_args, check_model_class, thinker_of
from tokenbudget.harness.prompts import gen_prefix_of, prompted_to_think
from tokenbudget.harness.records import annotate, model_record, plain_args
from tokenbudget.harness.thinker import harness_seed, say_once
from tokenbudget.thinking.settings import RunSettings, asks_for_budget, overridden, parse_settings, sets_an_allowance

logger = logging.getLogger(__name__)
ENGINES = {
    **dict.fromkeys(("vllm", "budget_vllm"), "vllm"),
    **dict.fromkeys(("hf", "hf-auto", "huggingface", "budget_hf"), "hf"),
    SERVER_ENGINE: SERVER_ENGINE,
}
# --gen_kwargs, which lm-eval has merged into each generative task's own by the time that it evaluates.
_overrides: ContextVar[Mapping[str, Any] | None] = ContextVar("overrides", default=None)


def guard(evaluator: Any) -> None:
    if not hasattr(evaluator.evaluate, "guarded"):
        evaluator.evaluate = _wrap(evaluator.evaluate, _evaluate)
        evaluator.simple_evaluate = _wrap(evaluator.simple_evaluate, _simple_evaluate)


def _wrap(stock: Callable[..., Any], around: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(stock)

    @functools.wraps(stock)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        given = signature.bind(*arguments, **options).arguments
        return around(lambda **changes: stock(**given | changes) if changes else stock(*arguments, **options), given)

    wrapper.guarded = True  # type: ignore[attr-defined]
    return wrapper


def _simple_evaluate(stock: Callable[..., Any], given: dict[str, Any]) -> Any:
    gen_kwargs = _as_mapping(given.get("gen_kwargs"))
    _refuse_before_loading(given, gen_kwargs)

    def run() -> Any:
        harness_seed.set(given.get("random_seed") or 0)
        _overrides.set(gen_kwargs)
        budgets_expected.set(asks_for_budget(gen_kwargs))
        if (
            asks_for_budget(gen_kwargs) and given["model"] == SERVER_ENGINE
        ):  # lm-eval's own model loads the tokenizer too
            from tokenbudget.harness.server_thinker import with_tokenizer

            return stock(model_args=with_tokenizer(_as_mapping(given.get("model_args"))))
        return stock()

    results = copy_context().run(run)
    if results and "tokenbudget" in results:
        _forget_secrets(results)
    return results


def _forget_secrets(results: dict[str, Any]) -> None:
    """lm-eval would store model_args whole, and again in each task's metadata."""
    if (model_args := _as_mapping(results["config"].get("model_args"))) != without_secrets(model_args):
        results["config"]["model_args"] = without_secrets(model_args)
    for config in results["configs"].values():
        config["metadata"] = without_secrets(config.get("metadata") or {})


def _as_mapping(arguments: Any) -> dict[str, Any]:
    from lm_eval.utils import simple_parse_args_string

    return dict(simple_parse_args_string(arguments) if isinstance(arguments, str) else arguments or {})


def _refuse_before_loading(given: dict[str, Any], gen_kwargs: dict[str, Any]) -> None:
    """The mistakes that show in the arguments alone, caught before minutes go into loading a model."""
    index = getattr(given.get("task_manager"), "task_index", {})
    known = {name: index[name] for name in given.get("tasks") or () if isinstance(name, str) and name in index}
    for name, entry in known.items():
        config = getattr(entry, "cfg", None) or {}
        if "BudgetTask" in str(config.get("class")):
            refuse_agreement(name, config.get("metadata"))
    if not asks_for_budget(gen_kwargs):
        for name, entry in known.items():
            if _is_shipped(entry.yaml_path):
                parse_settings(gen_kwargs, name)
        return
    parse_settings(overridden({"thinking_budget": 0, "temperature": 0}, gen_kwargs))  # either may be in a task's file
    need_chat_template(given)
    if isinstance(given["model"], str) and given["model"] in ENGINES:
        require_engine(ENGINES[given["model"]])
        check_model_args(_as_mapping(given.get("model_args")), ENGINES[given["model"]])
    elif isinstance(given["model"], str):
        from lm_eval.api.registry import get_model

        check_model_class(get_model(given["model"]))


def _is_shipped(yaml_path: Any) -> bool:
    return yaml_path is not None and TASK_FILES in yaml_path.parents


def refuse_agreement(name: str, metadata: Mapping[str, Any] | None) -> None:
    if scores_by_agreement(metadata):
        raise TokenBudgetError(
            f"{name} is scored by agreement, which compares several thoughts at several budgets. One run of lm_eval "
            "cannot do that. Measure it with `tokenbudget sweep`."
        )


def need_chat_template(given: dict[str, Any]) -> None:
    if not given.get("apply_chat_template"):
        raise TokenBudgetError("A thinking budget needs the model's chat template. Add --apply_chat_template.")


def _evaluate(stock: Callable[..., Any], given: dict[str, Any]) -> Any:
    from lm_eval.api.model import CachingLM

    from tokenbudget.harness.task_file import restore_inherited_settings

    leaves = _leaves(given["task_dict"])
    budgeted, overrides = {name: task for name, task in leaves if _is_budgeted(task)}, dict(_overrides.get() or {})
    for task in budgeted.values():
        if "thinking_budget" not in overrides and not hasattr(task, "NEEDS_BUDGET"):  # its own file or group set one
            restore_inherited_settings(task)
    settings = {name: task_settings(name, task, **overrides) for name, task in budgeted.items()}
    # lm-eval would score the tasks that are not generative as if nothing had been asked.
    if asks_for_budget(overrides) and (others := ", ".join(name for name, _ in leaves if name not in settings)):
        message = f"{others}: not a generative task, so it cannot think under a budget."
        if not settings:
            raise TokenBudgetError(f"{message} Use a generative one, such as budget_arc_challenge.")
        logger.warning("%s It is scored as usual.", message)
    if not settings:
        return stock()
    need_chat_template(given)
    lm = given["lm"].lm if isinstance(given["lm"], CachingLM) else given["lm"]
    thinker = thinker_of(lm)
    if lm is not given["lm"] or given.get("cache_requests"):
        logger.warning("lm-eval's caches tell neither budgets nor models apart, so this run does not use them.")
    # lm-eval asks the questions in the dataset's order, and names them in the order given.
    samples = given.get("samples") and {name: sorted(set(ids)) for name, ids in given["samples"].items()}
    with ExitStack() as stack:
        for name, task in budgeted.items():
            own = overrides | allowance_of_the_model(name, task, thinker.model_args, overrides)
            settings[name] = task_settings(name, task, **own)
            task.set_config("generation_kwargs", overridden(task.get_config("generation_kwargs") or {}, own))
            stack.enter_context(
                prompted_to_think(task, thinker.template_for(settings[name]), (samples or {}).get(name))
            )
        results = stock(lm=lm, cache_requests=False, log_samples=True, samples=samples)
    if results is None:  # not the first of several processes
        return None
    tasks = {name: annotate(results, name, budgeted[name], each, thinker) for name, each in settings.items()}
    results["tokenbudget"] = model_record(thinker, next(iter(settings.values()))) | {
        "warnings": list(dict.fromkeys(line for each in settings.values() for line in thinker.warnings(each))),
        "system_instruction": given.get("system_instruction"),
        "model_args": plain_args(thinker.model_args),  # lm-eval has none of a model that was built in Python
        "tasks": tasks,
    }
    if not given.get("log_samples", True):
        del results["samples"]
    return results


def task_settings(name: str, task: Any, /, **overrides: Any) -> RunSettings:
    if task.get_config("output_type") != "generate_until":
        raise TokenBudgetError(f"{name} is not a generative task, so it cannot think under a budget.")
    return parse_settings(
        overridden(gen_prefix_of(task) | (task.get_config("generation_kwargs") or {}), overrides), name
    )


def allowance_of_the_model(
    name: str, task: Any, model_args: Mapping[str, Any], overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """max_gen_toks in model_args, as gen_kwargs. As in lm-eval, it holds where nothing else sets an allowance."""
    if (allowance := model_args.get("max_gen_toks")) is None:
        return {}
    if not sets_an_allowance((task.get_config("generation_kwargs") or {}) | dict(overrides)):
        return {"max_gen_toks": allowance}
    if not sets_an_allowance(overrides):
        say_once(f"{name} has its own max_gen_toks, which wins over the one in model_args. Set it in gen_kwargs.")
    return {}


def _is_budgeted(task: Any) -> bool:
    return hasattr(task, "NEEDS_BUDGET") or asks_for_budget(task.get_config("generation_kwargs"))


def _leaves(task_dict: Mapping[Any, Any]) -> list[tuple[str, Any]]:
    """The tasks in either of the shapes that lm-eval takes: flat under "tasks", or nested in groups."""
    return [
        leaf
        for name, entry in task_dict.get("tasks", task_dict).items()
        for leaf in (_leaves(entry) if isinstance(entry, dict) else [(name, entry)])
    ]
