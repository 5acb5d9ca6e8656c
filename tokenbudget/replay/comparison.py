"""A replay's attempts beside the plan's predictions. A failed request is in no average."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from tokenbudget.planning import Plan
from tokenbudget.planning.plan import Interval
from tokenbudget.policies.serve_flags import serving_differences
from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.replay.client import Attempt
from tokenbudget.replay.prediction import Prediction
from tokenbudget.replay.result import Comparison

STRETCHES = 10  # replays are short, and each batch should still outlast a busy period
FEWEST_FOR_P95 = 40
FEWEST_IDLE = 20
THOUGHT_SHARE = 0.5


def compare(
    plan: Plan, expected: Prediction, attempts: Sequence[Attempt], scores: Sequence[float | None]
) -> dict[str, Any]:
    """`scores` is None for each request that was not graded."""
    latencies = np.array([each.latency_s for each in attempts if each.latency_s is not None])
    tokens = np.array([each.thinking_tokens for each in attempts if each.thinking_tokens is not None], dtype=float)
    graded = [(score, each.latency_s) for each, score in zip(attempts, scores, strict=True) if score is not None]
    (right, graded_s), alpha = np.array(graded).reshape(-1, 2).T, plan.options.alpha
    return {
        "sent": len(attempts),
        "answered": len(latencies),
        "errors": sum(each.error is not None for each in attempts),
        "timeouts": sum(each.timed_out for each in attempts),
        "over_budget": sum(each.over_budget for each in attempts),
        "accuracy": _mean(expected.accuracy, right).model_copy(update={"interval": _share_interval(right)}),
        "mean_system_time_s": _mean(expected.mean_system_time_s, latencies),
        "p95_system_time_s": _p95(expected.p95_system_time_s, latencies),
        "thinking_tokens": _mean(expected.thinking_tokens, tokens),
        "objective": _mean(alpha * expected.accuracy - expected.mean_system_time_s, alpha * right - graded_s),
        "warnings": tuple(_warnings(plan, attempts)),
    }


def overhead_s(plan: Plan, attempts: Sequence[Attempt], arrivals: Array, services: Array) -> float | None:
    """It needs no model of the queue, since these requests did not wait."""
    latencies = np.array([np.inf if each.timed_out else each.latency_s or np.nan for each in attempts])
    busy_until = np.fmax.accumulate(np.append(0, arrivals + latencies))[:-1]
    extra = (latencies - services)[(arrivals >= busy_until) & np.isfinite(latencies)]
    return plan.options.overhead + float(extra.mean()) if len(extra) >= FEWEST_IDLE else None


def _mean(predicted: float | None, values: Array) -> Comparison:
    return Comparison(
        predicted=predicted, measured=values.mean() if len(values) else None, interval=mean_interval(values, STRETCHES)
    )


def _share_interval(scores: Array) -> Interval | None:
    """Clopper–Pearson, which stays honest when every answer is right."""
    right, wrong = scores.sum(), len(scores) - scores.sum()
    if not len(scores):
        return None
    low = float(betaincinv(right, wrong + 1, 0.025)) if right else 0.0
    high = float(betaincinv(right + 1, wrong, 0.975)) if wrong else 1.0
    return low, high


def _p95(predicted: float | None, latencies: Array) -> Comparison:
    interval = None
    if len(latencies) >= FEWEST_FOR_P95:  # a bootstrap of whole stretches, since slow requests come in runs
        stretches = latencies[: len(latencies) // STRETCHES * STRETCHES].reshape(STRETCHES, -1)
        picks = np.random.default_rng(0).integers(STRETCHES, size=(400, STRETCHES))
        interval = tuple(np.percentile([np.percentile(stretches[pick], 95) for pick in picks], [2.5, 97.5]))
    return Comparison(
        predicted=predicted, measured=float(np.percentile(latencies, 95)) if len(latencies) else None, interval=interval
    )


def _warnings(plan: Plan, attempts: Sequence[Attempt]) -> Iterator[str]:
    if over := sum(each.over_budget for each in attempts):
        yield (
            f"The server ignores the budget: {over} of {len(attempts)} thoughts ran past it, and are not graded. "
            "Start it with the flags from `tokenbudget policy`."
        )
    if errors := Counter(each.error for each in attempts if each.error):
        yield (
            f"{errors.total()} requests failed, and are in no average. The commonest error: "
            f"{errors.most_common(1)[0][0]}"
        )
    if late := sum(each.timed_out for each in attempts):
        yield f"{late} requests timed out and are in no average, so the true latency is higher than shown."
    if empty := sum(each.is_empty and not each.over_budget for each in attempts):
        yield (
            f"{empty} of {len(attempts)} replies had an empty answer, and are not graded. Check that the reasoning "
            "parser fits the model, and that max_tokens leaves room after the thought."
        )
    if cut := sum(each.cut_off and not each.over_budget for each in attempts):
        yield f"{cut} answers were cut off. Raise --answer-tokens."
    if cut := sum(each.cut_by_the_deadline for each in attempts):
        yield f"The server's deadline cut {cut} of {len(attempts)} thoughts. The predictions leave the deadline out."
    counts = [each.thinking_tokens for each in attempts if each.latency_s is not None]
    if counts and all(count is None for count in counts):
        yield "The server does not count thinking tokens, so the budget was checked only by the length of the text."
    yield from serving_differences(plan.provenance)


def task_warnings(
    plan: Plan, budgets: Mapping[str, Container[object]], kinds: Indices, attempts: Sequence[Attempt]
) -> Iterator[str]:
    """`budgets` are those that the plan's policy may give each task."""
    markers = 1 + (plan.provenance.line_break_tokens or 0)
    for index, (name, task) in enumerate(plan.tasks.items()):
        own = [each for each, kind in zip(attempts, kinds, strict=True) if kind == index and each.budget is not None]
        if other := next((each for each in own if each.budget not in budgets[name]), None):
            yield f"{name}: the server gave a budget of {other.budget}, which is not this plan's. Check its policy."
        due = [each.thought for each in own if (each.budget or 0) > markers]
        may_skip = task.thought_lengths is not None and np.median(task.thought_lengths) <= markers
        if due and np.mean(due) < THOUGHT_SHARE and not may_skip:
            yield (
                f"{name}: only {sum(due)} of {len(due)} replies held a thought, although they had a budget. Check that "
                "the server's chat template thinks with the policy's arguments, and that the reasoning parser fits."
            )
