"""A task's prompts under a budget: they end where the thought starts, and a gen_prefix moves behind its close."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.harness.examples import kept_out_of_its_examples
from tokenbudget.harness.question_keys import numbered_copies
from tokenbudget.thinking.settings import asks_for_budget


def gen_prefix_of(task: Any, doc: dict[str, Any] | None = None) -> dict[str, str]:
    """The task's gen_prefix as gen_kwargs: filled in for `doc`, or else as the task's file has it."""
    if not (prefix := task.get_config("gen_prefix")):
        return {}
    return {"gen_prefix": prefix if doc is None else task.doc_to_prefix(doc)}


def with_gen_prefix(task: Any, request: Any) -> Any:
    context, gen_kwargs, *rest = request.args
    if not gen_kwargs.get("as_served"):
        request.arguments = (context, gen_prefix_of(task, request.doc) | gen_kwargs, *rest)
    return request


def refuse_own_request(name: str, request: Any) -> NoReturn:
    raise TokenBudgetError(
        f"{name} hard-codes its requests, as {request.args[1]!r:.200}, and ignores gen_kwargs. So it cannot think "
        "under a budget. Write it as a YAML task, with those settings in its generation_kwargs."
    )


@contextmanager
def prompted_to_think(task: Any, chat_template: Callable[..., str], samples: Sequence[int] | None) -> Iterator[None]:
    """While it lasts, lm-eval builds the task's requests our way. `samples` are the rows that --samples chose."""
    # Over all rows, and not only this process's, so that the copies of a question never share a seed.
    copies, copy_numbers = numbered_copies(task, (doc for _, doc in task.doc_iterator(samples=samples))), list[int]()
    stock_context, stock_requests = task.fewshot_context, task.construct_requests

    def fewshot_context(doc: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        with kept_out_of_its_examples(task, doc):
            return stock_context(doc, *arguments, **options | {"gen_prefix": None, "chat_template": chat_template})

    def construct_requests(*arguments: Any, **options: Any) -> list[Any]:
        built = stock_requests(*arguments, **options)
        requests = built if isinstance(built, list) else [built]
        for request in requests:
            if request.request_type == "generate_until" and not asks_for_budget(request.args[1]):
                refuse_own_request(task.config.task, request)
            while len(copy_numbers) <= request.doc_id:
                copy_numbers.append(next(copies)[1])
            request.first_repeat = copy_numbers[request.doc_id] * request.repeats
        return [with_gen_prefix(task, each) if each.request_type == "generate_until" else each for each in requests]

    task.fewshot_context, task.construct_requests = fewshot_context, construct_requests
    try:
        yield
    finally:
        del task.fewshot_context, task.construct_requests
