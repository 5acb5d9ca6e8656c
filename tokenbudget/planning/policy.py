"""`policy`: a plan as the request fields that vLLM's OpenAI-compatible server takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from tokenbudget.classifying.classifier import Classifier
from tokenbudget.planning.plan import ByLoad, Plan
from tokenbudget.policies.policy import ANSWER_TOKENS, BUDGET, TEMPLATE, Policy, Steering, room_for
from tokenbudget.policies.serve_flags import measured_close, server_flags, serving_differences, with_restart_flags


def policy(plan: Plan, answer_tokens: int | None = None, classify: str | Path | None = None) -> Policy:
    """Turn `plan` into the policy that a server reads.

    The middleware limits chat answers to `answer_tokens` tokens, if that is given. `classify` is a file of requests
    with tasks, from which the policy learns to find the task of a request that names none.
    """
    measured, caps_answers = plan.provenance, answer_tokens is not None
    if answer_tokens is None:  # an allowance that was measured behind a prefix is too tight without one
        answer_tokens = (measured.answer_prefix is False and measured.max_gen_toks) or ANSWER_TOKENS
    line_break = measured.line_break_tokens or 0
    flags, notes = server_flags(measured, plan.server.batch_limit, is_profiled=plan.server.counts_tokens)
    close = measured_close(measured)
    budgets = plan.budgets | plan.unplanned
    classifier, doubts = _trained(Path(classify).expanduser(), list(budgets)) if classify else (None, [])
    return Policy(
        tasks={
            name: {BUDGET: budget + line_break, "max_tokens": budget + line_break + room_for(close) + answer_tokens}
            | dict(measured.sampling)
            | ({TEMPLATE: arguments} if (arguments := measured.template_args_of(name)) else {})
            for name, budget in budgets.items()
        },
        server_flags=with_restart_flags(flags),
        notes=(*measured.incomplete, *notes, *serving_differences(measured), *_votes(plan), *doubts),
        model=measured.model and measured.model.partition(" + ")[0],
        fallback_budget=_fallback(plan, line_break),
        in_flight=plan.in_flight,
        budgets_by_load=_budget_tables(plan, {name: task.by_load for name, task in plan.tasks.items()}, line_break),
        steering=_steering(plan, line_break),
        deadline_s=plan.deadline_s,
        caps_answers=caps_answers,
        classifier=classifier,
        close=close,
    )


def _votes(plan: Plan) -> list[str]:
    return [
        f"The accuracy of {name} needs {replies} replies to each question. Clients must ask for them, and combine them."
        for name in plan.tasks
        if (replies := plan.provenance.replies_of(name)) > 1
    ]


def _fallback(plan: Plan, line_break: int) -> int | None:
    if plan.no_request_names_a_task and plan.in_flight:
        return None  # the plan is for these very requests, so they get its budget at every load
    if plan.best_uniform is None or plan.no_request_names_a_task:
        return line_break + max(plan.budgets.values())
    return line_break + plan.best_uniform.budget


def _budget_tables(plan: Plan, tables: Mapping[str, ByLoad | None], line_break: int) -> dict[str, tuple[int, ...]]:
    """A task outside the mix never thinks longer than all the planned ones do."""
    budgets = {name: table.budgets for name, table in tables.items() if table}
    if largest := [max(column) for column in zip(*budgets.values(), strict=True)]:
        budgets |= {name: tuple(min(own, most) for most in largest) for name, own in plan.unplanned.items()}
    return {name: tuple(budget + line_break for budget in own) for name, own in budgets.items()}


def _trained(path: Path, tasks: list[str]) -> tuple[Classifier, list[str]]:
    from tokenbudget.classifying.training import train  # scikit-learn is slow to import

    return train(path, tasks)


def _steering(plan: Plan, line_break: int) -> Steering | None:
    if plan.ladder is None:
        return None
    limits: dict[Literal["mean", "p95"], float | None] = {"mean": plan.options.max_latency, "p95": plan.options.max_p95}
    rungs = {name: task.by_rung for name, task in plan.tasks.items() if task.by_rung}
    return Steering(
        **plan.ladder.model_dump(),
        limits_s={kind: limit_s for kind, limit_s in limits.items() if limit_s},
        budgets=_budget_tables(plan, rungs, line_break),
        accuracy={name: own.accuracy for name, own in rungs.items()},
    )
