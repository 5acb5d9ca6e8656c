"""Where a plan should not be trusted, in plain words."""

from tokenbudget.curves import Curves, TaskCurve
from tokenbudget.planning.bases import Basis, Choice, Fitted
from tokenbudget.queueing.problem import Performance
from tokenbudget.queueing.servers import Batching, Server
from tokenbudget.queueing.solvers import LARGEST_ALPHA

BATCH_FULL_SHARE = 0.01


def cautions_for(basis: Basis, choice: Choice, performance: Performance, curves: Curves) -> list[str]:
    cautions = []
    for (name, task), budget in zip(basis.tasks.items(), choice.budgets.astype(int).tolist(), strict=True):
        cautions += _extrapolations(name, task, budget, basis.options.max_budget)
    if not isinstance(basis, Fitted):
        cautions.append(
            "The budgets are chosen among the measured points. The best of several noisy points looks a little better "
            "than it is, and the choice has no interval."
        )
    elif curves.provenance.mode == "cap":
        cautions.append("These runs capped the thought, so the fitted shapes may not hold. Prefer --basis measured.")
    if basis.options.max_latency is not None and choice.alpha >= LARGEST_ALPHA:
        cautions.append(
            "The latency limit does not bind: no budget that is allowed adds accuracy. α and J mean nothing here."
        )
    server, service_s = basis.server, performance.mean_service_time_s
    if isinstance(server, Batching) and batch_binds(server, service_s):
        effect = "the queue would grow without end" if server.overflows(service_s) else "they wait"
        full = server.share_finding_batch_full(service_s)
        cautions.append(
            f"The batch limit of {server.max_batch} would bind: at least {full:.0%} of requests find the batch full, "
            f"and {effect}. The plan's latency leaves that out. Raise the limit, or add replicas."
        )
    return cautions


def _extrapolations(name: str, task: TaskCurve, budget: int, max_budget: int) -> list[str]:
    scored = [point.budget for point in task.points if point.accuracy is not None]
    timed = [point.budget for point in task.points if point.latency_s is not None]
    nearby = " and ".join(map(str, sorted({budget, min(2 * budget, max_budget)})))
    for what, measured in (("measured", scored), ("timed", timed)):
        if measured and not measured[0] <= budget <= measured[-1]:
            return [
                f"{name}: its budget, {budget}, lies outside the {what} range of {measured[0]} to {measured[-1]}, "
                f"so it is an extrapolation. Measure {nearby} next."
            ]
    return []


def batch_binds(server: Server, mean_service_s: float) -> bool:
    if not isinstance(server, Batching):
        return False
    return server.overflows(mean_service_s) or server.share_finding_batch_full(mean_service_s) > BATCH_FULL_SHARE
