"""What a plan expects of a replay."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tokenbudget.planning import Plan, simulate
from tokenbudget.planning.simulator import run_plan
from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.streams import trace_stream

SIMULATED_REQUESTS = 50_000


@dataclass(frozen=True)
class Prediction:
    accuracy: float
    mean_system_time_s: float
    p95_system_time_s: float | None
    thinking_tokens: float | None


def _thinking_tokens(plan: Plan, shares: Array) -> float | None:
    tokens = [task.thinking_tokens for task in plan.tasks.values()]
    return None if None in tokens else float(shares @ np.array(tokens))


def for_plan(plan: Plan) -> Prediction:
    p95_s = None
    with suppress(OverloadError):
        p95_s = simulate(plan, SIMULATED_REQUESTS).overall.p95_s
    return Prediction(plan.accuracy, plan.mean_system_time_s, p95_s, _thinking_tokens(plan, plan.traffic().share))


def for_arrivals(plan: Plan, arrivals_s: Array, kinds: Indices) -> Prediction:
    """The prediction for these very requests, with budgets that follow the load if the plan has them."""
    stream = trace_stream(arrivals_s, kinds, plan.traffic().share, plan.options.replicas, SIMULATED_REQUESTS // 5, 0)
    served = run_plan(plan, stream, following=bool(plan.in_flight))
    tokens = _thinking_tokens(plan, np.bincount(kinds, minlength=len(plan.tasks)) / len(kinds))
    if plan.in_flight and tokens is not None:
        by_level = np.array([task.demand(following=True).thinking_tokens.mean(axis=1) for task in plan.tasks.values()])
        tokens = float(by_level[served.task, served.run.rows].mean())
    times = served.system_time_s
    return Prediction(float(served.accuracy.mean()), float(times.mean()), float(np.percentile(times, 95)), tokens)
