"""Teaches an lm-eval model class to enforce budgets. Requests without one take the class's own path."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.engines.failures import explained_start
from tokenbudget.harness.thinker import Thinker
from tokenbudget.thinking.engine import Engine
from tokenbudget.thinking.settings import asks_for_budget

HF_BATCH = 32
# Without it, hybrid and sliding-window models keep no state to branch from. It does nothing to other models.
_VLLM_DEFAULTS = {"prefix_cache_retention_interval": None}
# Under a budget our engines generate, so a subclass's own version of one of these would not run.
_GENERATING = ("generate_until", "_model_generate", "modify_gen_kwargs", "_create_payload", "model_call", "amodel_call")
# lm-eval builds the model before it has seen a task, so whoever knows that budgets will come says so here.
budgets_expected = ContextVar("budgets_expected", default=False)


def vllm_engine(lm: Any) -> Engine:
    from tokenbudget.engines.vllm_engine import VllmEngine

    check_model_args({"data_parallel_size": lm.data_parallel_size})
    return VllmEngine(lm.model, lm.lora_request)


def hf_engine(lm: Any) -> Engine:
    from tokenbudget.engines.hf_engine import HfEngine

    if lm.backend != "causal":
        raise TokenBudgetError("Thinking budgets need a decoder-only model.")
    chosen = isinstance(lm.batch_size, int) and lm.batch_size > 1
    return HfEngine(lm.model, lm.max_length, lm.batch_size if chosen else min(HF_BATCH, lm.max_batch_size or HF_BATCH))


def check_model_args(model_args: dict[str, Any], engine: str = "vllm") -> None:
    if engine == SERVER_ENGINE:
        from tokenbudget.harness.server_thinker import server_args

        server_args(model_args)
        return
    if model_args.get("enable_thinking") and model_args.get("think_end_token") is None:
        raise TokenBudgetError(
            "With enable_thinking, lm-eval also needs think_end_token in model_args, such as </think>."
        )
    if int(model_args.get("data_parallel_size", 1)) > 1:
        raise TokenBudgetError(
            "Thinking budgets need one engine that stays up, and with data_parallel_size above 1 lm-eval starts new "
            "ones for every call. Use tensor_parallel_size, or run `tokenbudget sweep` once on each GPU."
        )


def enforces_budgets(model: Any) -> bool:
    return hasattr(model.generate_until, "make_engine")


def check_model_class(model_class: Any) -> None:
    """Refuses a class whose way of generating a budget would bypass, such as lm-eval's steered model."""
    supported = [each for each in model_class.__mro__ if hasattr(vars(each).get("generate_until"), "make_engine")]
    refusal = f"{model_class.__name__} cannot enforce a thinking budget"
    remedy = f"Use --model vllm, hf or {SERVER_ENGINE}."
    if not supported:
        raise TokenBudgetError(f"{refusal}. {remedy}")
    for name in _GENERATING:
        if getattr(model_class, name, None) is not getattr(supported[0], name, None):
            raise TokenBudgetError(
                f"{refusal}: it has its own {name}, which would not run, so the numbers would be those of plain "
                f"{supported[0].__name__}. {remedy}"
            )


def thinker_of(lm: Any) -> Thinker:
    if "_thinker" not in vars(lm):
        check_model_class(type(lm))
        lm._thinker = lm.generate_until.make_thinker(lm, lm.generate_until.make_engine(lm), lm._given_arguments)
    thinker: Thinker = lm._thinker
    return thinker


def enforce_budgets(
    model_class: Any, make_engine: Callable[[Any], Engine], make_thinker: type[Thinker] = Thinker
) -> None:
    if enforces_budgets(model_class):
        return
    stock_init, stock_generate = model_class.__init__, model_class.generate_until

    @functools.wraps(stock_init)
    def __init__(self: Any, *arguments: Any, **options: Any) -> None:
        self._given_arguments = dict(zip(["pretrained"], arguments, strict=False)) | options
        options.pop("think_start_token", None)
        if isinstance(options.get("chat_template_args"), dict):  # lm-eval takes keys out of it
            options["chat_template_args"] = dict(options["chat_template_args"])
        if not (budgets_expected.get() or hasattr(self, "FOR_BUDGETS")):
            stock_init(self, *arguments, **options)
            return
        with explained_start():
            stock_init(self, *arguments, **(_VLLM_DEFAULTS if make_engine is vllm_engine else {}) | options)

    @functools.wraps(stock_generate)
    def generate_until(self: Any, requests: list[Any], disable_tqdm: bool = False) -> list[str]:
        has_budget = [asks_for_budget(request.args[1]) for request in requests]
        if not any(has_budget):
            return stock_generate(self, requests, disable_tqdm)
        ours = [request for request, asks in zip(requests, has_budget, strict=True) if asks]
        others = [request for request, asks in zip(requests, has_budget, strict=True) if not asks]
        replies = iter(thinker_of(self).generate(ours, disable_tqdm))
        stock_replies = iter(stock_generate(self, others, disable_tqdm) if others else ())
        return [next(replies if asks else stock_replies) for asks in has_budget]

    generate_until.make_engine = make_engine  # type: ignore[attr-defined]
    generate_until.make_thinker = make_thinker  # type: ignore[attr-defined]
    model_class.__init__, model_class.generate_until = __init__, generate_until
