"""A replay's outcomes beside the plan's predictions. A failed request is in no average."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from tokenbudget.planning import Plan, simulate
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.policy import serving_differences
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.queueing.servers import Array
from tokenbudget.replay.client import Outcome
from tokenbudget.replay.result import Comparison

BATCHES = 10  # replays are short, and each batch should still outlast a busy period
FEWEST_FOR_P95 = 40
FEWEST_IDLE = 20


def compare(plan: Plan, outcomes: Sequence[Outcome], scores: Sequence[float | None]) -> dict[str, Any]:
    """`scores` is None for each request that was not graded."""
    latencies = np.array([each.latency_s for each in outcomes if each.latency_s is not None])
    tokens = np.array([each.thinking_tokens for each in outcomes if each.thinking_tokens is not None], dtype=float)
    graded = np.array(
        [(score, each.latency_s) for each, score in zip(outcomes, scores, strict=True) if score is not None]
    ).reshape(-1, 2)
    planned_tokens = [
        task.share * task.thinking_tokens for task in plan.tasks.values() if task.thinking_tokens is not None
    ]
    return {
        "sent": len(outcomes),
        "answered": len(latencies),
        "errors": sum(each.error is not None for each in outcomes),
        "timeouts": sum(each.timed_out for each in outcomes),
        "over_budget": sum(each.over_budget for each in outcomes),
        "accuracy": _mean(plan.accuracy, graded[:, 0]).model_copy(update={"interval": _share_interval(graded[:, 0])}),
        "mean_system_time_s": _mean(plan.mean_system_time_s, latencies),
        "p95_system_time_s": _p95(plan, latencies),
        "thinking_tokens": _mean(sum(planned_tokens) if len(planned_tokens) == len(plan.tasks) else None, tokens),
        "objective": _mean(plan.objective, plan.options.alpha * graded[:, 0] - graded[:, 1]),
        "warnings": tuple(_warnings(plan, outcomes)),
    }


def overhead_s(plan: Plan, outcomes: Sequence[Outcome], arrivals: Array, services: Array) -> float | None:
    """It needs no model of the queue, since these requests did not wait."""
    latencies = np.array([np.inf if each.timed_out else each.latency_s or np.nan for each in outcomes])
    busy_until = np.fmax.accumulate(np.append(0, arrivals + latencies))[:-1]
    extra = (latencies - services)[(arrivals >= busy_until) & np.isfinite(latencies)]
    return plan.options.overhead + float(extra.mean()) if len(extra) >= FEWEST_IDLE else None


def _mean(predicted: float | None, values: Array) -> Comparison:
    return Comparison(
        predicted=predicted, measured=values.mean() if len(values) else None, interval=mean_interval(values, BATCHES)
    )


def _share_interval(scores: Array) -> Interval | None:
    """Clopper–Pearson, which stays honest when every answer is right."""
    right, wrong = scores.sum(), len(scores) - scores.sum()
    if not len(scores):
        return None
    return float(betaincinv(right, wrong + 1, 0.025)) if right else 0.0, float(
        betaincinv(right + 1, wrong, 0.975)
    ) if wrong else 1.0


def _p95(plan: Plan, latencies: Array) -> Comparison:
    try:
        predicted = simulate(plan, 50_000).overall.p95_s
    except OverloadError:
        predicted = None
    interval = None
    if len(latencies) >= FEWEST_FOR_P95:  # a bootstrap of whole stretches, since slow requests come in runs
        stretches = latencies[: len(latencies) // BATCHES * BATCHES].reshape(BATCHES, -1)
        picks = np.random.default_rng(0).integers(BATCHES, size=(400, BATCHES))
        interval = tuple(np.percentile([np.percentile(stretches[pick], 95) for pick in picks], [2.5, 97.5]))
    return Comparison(
        predicted=predicted, measured=float(np.percentile(latencies, 95)) if len(latencies) else None, interval=interval
    )


def _warnings(plan: Plan, outcomes: Sequence[Outcome]) -> Iterator[str]:
    if over := sum(each.over_budget for each in outcomes):
        yield (
            f"The server ignores the budget: {over} of {len(outcomes)} thoughts ran past it, and are not graded. "
            "Start it with the flags from `tokenbudget policy`."
        )
    if errors := Counter(each.error for each in outcomes if each.error):
        yield (
            f"{errors.total()} requests failed, and are in no average. The commonest error: "
            f"{errors.most_common(1)[0][0]}"
        )
    if late := sum(each.timed_out for each in outcomes):
        yield f"{late} requests timed out and are in no average, so the true latency is higher than shown."
    if cut := sum(each.cut_off and not each.over_budget for each in outcomes):
        yield f"{cut} answers were cut off. Raise --answer-tokens."
    counts = [each.thinking_tokens for each in outcomes if each.latency_s is not None]
    if counts and all(count is None for count in counts):
        yield "The server does not count thinking tokens, so the budget was checked only by the length of the text."
    elif counts and not any(counts) and min(plan.budgets.values()) > 0:
        yield "No reply held a thought. Check that the model thinks, and that the reasoning parser fits it."
    yield from serving_differences(plan.provenance)
