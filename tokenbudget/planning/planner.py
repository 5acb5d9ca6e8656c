"""`solve`: the budgets, with their uncertainty and what to beware of."""

import bisect
from typing import Any

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves, Fittable, TaskCurve, as_curves
from tokenbudget.planning.bases import Basis, Choice, Fitted, basis_for
from tokenbudget.planning.cautions import batch_binds, cautions_for
from tokenbudget.planning.plan import MOST_REPLICAS, Diagnostics, Options, Plan, TaskPlan, Uniform
from tokenbudget.planning.uncertainty import Uncertainty, uncertainty
from tokenbudget.queueing.problem import OverloadError


def solve(source: Curves | Fittable, **options: Any) -> Plan:
    """The best budget for each task. `options` are the fields of `Options`; other sources are fitted first."""
    checked = validate(Options, options, "options")
    curves = as_curves(source)
    try:
        plan = make_plan(curves, checked, with_intervals=True)
    except OverloadError as error:
        if checked.min_accuracy is None or (fewest := fewest_replicas(curves, checked)) is None:
            raise
        raise OverloadError(f"{error} The fewest replicas that meet both targets: --replicas {fewest}.") from None
    if checked.min_accuracy is None:
        return plan
    fewest, warnings = fewest_replicas(curves, checked), plan.warnings
    if plan.accuracy < checked.min_accuracy:
        remedy = f"that takes --replicas {fewest}" if fewest else "no number of replicas reaches it within the latency"
        warnings += (f"The plan's accuracy is below the target of {checked.min_accuracy:.1%}; {remedy}.",)
    return plan.model_copy(update={"fewest_replicas": fewest, "warnings": warnings})


def make_plan(curves: Curves, options: Options, with_intervals: bool = False) -> Plan:
    basis = basis_for(curves, options)
    choice = basis.choose()
    best_uniform = _best_uniform(basis, choice.alpha)
    if options.uniform:
        if best_uniform is None:
            raise OverloadError("No budget that was measured for every task serves this load.")
        budgets = np.full(len(basis.share), float(best_uniform.budget))
        choice = Choice(budgets, budgets, choice.alpha, best_uniform.objective, Diagnostics(how="best uniform budget"))
    traffic = basis.traffic(choice.budgets)
    performance = traffic.performance(basis.server, choice.alpha)
    spread = Uncertainty()
    if with_intervals and isinstance(basis, Fitted) and not options.uniform:
        spread = uncertainty(basis, choice)
    tasks = {
        name: TaskPlan(
            budget=(budget := int(choice.budgets[index])),
            continuous=choice.continuous[index],
            interval=spread.budgets.get(name),
            share=traffic.share[index],
            accuracy=traffic.accuracy[index],
            service_time_s=traffic.service_s[index],
            service_variance_s2=traffic.variance_s2[index],
            thinking_tokens=_measured_thinking(curve, budget) if curves.provenance.mode == "cap" else budget,
        )
        for index, (name, curve) in enumerate(basis.tasks.items())
    }
    return Plan(
        tasks=tasks,
        **vars(performance),
        continuous_objective=choice.continuous_objective,
        intervals=spread.totals,
        best_uniform=best_uniform,
        options=basis.options.model_copy(update={"alpha": choice.alpha}),
        solver=choice.diagnostics,
        provenance=curves.provenance,
        warnings=(*curves.warnings, *spread.warnings, *cautions_for(basis, choice, performance, curves)),
    )


def _measured_thinking(task: TaskCurve, budget: int) -> float | None:
    return next((point.thinking_tokens for point in task.points if point.budget == budget), None)


def _best_uniform(basis: Basis, alpha: float) -> Uniform | None:
    if (budget := basis.best_uniform(alpha)) is None:
        return None
    performance = basis.traffic(np.full(len(basis.share), float(budget))).performance(basis.server, alpha)
    return Uniform(budget=budget, **vars(performance))


def fewest_replicas(curves: Curves, options: Options) -> int | None:
    """The fewest that reach `min_accuracy` within `max_latency`; None if no number does."""

    def enough(replicas: int) -> bool:
        try:
            plan = make_plan(curves, options.model_copy(update={"replicas": replicas, "method": "auto"}))
        except OverloadError:
            return False
        binds = batch_binds(plan.options.replica(), plan.mean_service_time_s)
        return plan.accuracy >= (options.min_accuracy or 0) and not binds

    return bisect.bisect_left(range(MOST_REPLICAS), True, lo=1, key=enough) if enough(MOST_REPLICAS) else None
