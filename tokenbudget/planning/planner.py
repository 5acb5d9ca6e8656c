"""`solve`: the budgets, with their uncertainty and what to beware of."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves, Fittable, as_curves
from tokenbudget.logs.cache import logs_held_still
from tokenbudget.planning.cautions import cautions_for, source_warnings
from tokenbudget.planning.choosing import SEED, Chooser, Solution
from tokenbudget.planning.plan import ByLoad, Diagnostics, Figures, Plan, Simulated, TaskPlan, Uniform
from tokenbudget.planning.plan_options import MOST_REPLICAS, Options
from tokenbudget.planning.scenario import Scenario, scenario_for
from tokenbudget.planning.uncertainty import Uncertainty, uncertainty
from tokenbudget.planning.unplanned import unplanned_budgets
from tokenbudget.policies.policy import Ladder
from tokenbudget.queueing.demand import Demand, Sizes
from tokenbudget.queueing.following import LEVELS, Tuner
from tokenbudget.queueing.outcomes import Goal
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.refinement import BudgetTable, first_true
from tokenbudget.queueing.servers import Batching


@logs_held_still()
def solve(source: Curves | Fittable, **options: Any) -> Plan:
    """The best budget for each task. `options` are the fields of `Options`; other sources are fitted first."""
    checked = validate(Options, options, "options")
    curves = as_curves(source)
    try:
        plan = plan_for(Chooser(scenario_for(curves, checked), thorough=True), checked.goal, complete=True)
    except OverloadError as error:
        if checked.min_accuracy is None or (fewest := fewest_replicas(curves, checked)) is None:
            raise
        raise OverloadError(f"{error} The fewest replicas that meet both targets: --replicas {fewest}.") from None
    if checked.min_accuracy is None:
        return plan
    fewest, warnings = fewest_replicas(curves, checked), plan.warnings
    if plan.simulated and plan.accuracy >= checked.min_accuracy:  # simulated searches are not strictly monotone
        fewest = min(fewest or checked.replicas, checked.replicas)
    if plan.accuracy < checked.min_accuracy:
        remedy = f"that takes --replicas {fewest}" if fewest else "no number of replicas reaches it within the latency"
        score = plan.provenance.score_name
        warnings += (f"The plan's {score} is below the target of {checked.min_accuracy:.1%}; {remedy}.",)
    return plan.model_copy(update={"fewest_replicas": fewest, "warnings": warnings})


def plan_for(chooser: Chooser, goal: Goal, complete: bool = False) -> Plan:
    """A plan that is not `complete` is a sketch: it has no intervals, and no budgets by load."""
    scenario, options = chooser.scenario, chooser.scenario.options
    solution = chooser.choose(goal)
    goal = replace(goal, alpha=solution.alpha)
    uniform = chooser.best_uniform(goal) if complete or scenario.is_uniform or chooser.formula_is_exact else None
    if scenario.is_uniform:
        if uniform is None:
            raise OverloadError("No budget that was measured for every task serves this load.")
        solution = replace(uniform, alpha=goal.alpha, diagnostics=Diagnostics(how="best uniform budget"))
    performance, demands = solution.outcome.performance(goal.alpha), scenario.demands(solution.budgets)
    spread = uncertainty(scenario, solution, goal) if complete and not scenario.is_uniform else Uncertainty()
    used = {"alpha": goal.alpha, "max_latency": goal.mean_s, "max_p95": goal.p95_s, "follow_load": False}
    baseline = Uniform(budget=uniform.budgets[0], **vars(uniform.outcome.performance(goal.alpha))) if uniform else None
    plan = Plan(
        tasks={name: _task_plan(scenario, n, solution, demands[n], spread) for n, name in enumerate(scenario.tasks)},
        **vars(performance),
        continuous_objective=solution.continuous_objective or performance.objective,
        intervals=spread.totals,
        best_uniform=baseline,
        options=options.model_copy(update=used),
        solver=solution.diagnostics,
        provenance=scenario.provenance,
        warnings=(*source_warnings(scenario), *spread.warnings, *cautions_for(scenario, solution, demands, goal)),
        notes=tuple(spread.notes),
        figures_from=solution.outcome.figures_from,
        simulated=Simulated.of(solution.outcome),
        unplanned=unplanned_budgets(scenario, int((uniform or solution).budgets.max())) if complete else {},
        fallback_share=scenario.fallback_share,
    )
    return _following_the_load(plan, chooser, solution, goal) if complete and options.follow_load else plan


def _following_the_load(plan: Plan, chooser: Chooser, fixed: Solution, goal: Goal) -> Plan:
    search, anchor = chooser.refinement_through(fixed.budgets, goal)
    tuner = Tuner(search, anchor, goal, SEED)
    table, pressure = tuner.tuned()
    demands, ladder = {"by_load": search.demands(table)}, None
    if goal.has_limit:
        rungs, log_costs, planned = tuner.ladder()
        demands["by_rung"] = search.demands(BudgetTable(tuple(map(tuple, rungs))))
        by_load = tuple(log_costs[planned] - pressure)
        ladder = Ladder(log_costs=tuple(log_costs), in_flight=tuple(LEVELS), log_cost_by_load=by_load)
    tasks = {
        name: task.model_copy(update={key: ByLoad.of(each[index]) for key, each in demands.items()})
        for index, (name, task) in enumerate(plan.tasks.items())
    }
    options = plan.options.model_copy(update={"follow_load": True})
    changes = {"tasks": tasks, "options": options, "in_flight": table.levels, "ladder": ladder}
    return plan.model_copy(update=changes | {"following": Figures.of(search.long(table), goal.alpha)})


def _task_plan(scenario: Scenario, task: int, solution: Solution, demand: Demand, spread: Uncertainty) -> TaskPlan:
    response, lengths, budget = scenario.responses[task], demand.thought_lengths, int(demand.budgets[0])
    counted = {point.budget: point.thinking_tokens for point in response.curve.points}
    thinking: float | None = demand.thinking_tokens.mean()
    if not response.is_continuous and counted.get(budget) is not None:
        thinking = counted[budget]
    elif scenario.provenance.mode == "cap" and lengths is None and not any(counted.values()):
        thinking = None
    return TaskPlan(
        budget=budget,
        continuous=budget if solution.continuous is None else solution.continuous[task],
        interval=spread.budgets.get(response.name),
        share=scenario.share[task],
        accuracy=demand.accuracy[0],
        service_time_s=demand.service_s[0],
        service_variance_s2=demand.variance_s2[0],
        thinking_tokens=thinking,
        basis=response.basis,
        prompt_tokens=demand.prompt_tokens,
        answer_tokens=demand.answer_tokens[0],
        thought_lengths=None if lengths is None else tuple(np.minimum(lengths, scenario.options.max_budget).round(2)),
        token_s=demand.token_s if lengths is not None and not scenario.options.profile else 0.0,
        sizes=None if demand.sizes == Sizes() else demand.sizes,
    )


def fewest_replicas(curves: Curves, options: Options) -> int | None:
    """The fewest that reach `min_accuracy` within the limits; None if no number does."""

    def is_enough(thorough: bool, extra: int) -> bool:
        scenario = scenario_for(curves, options.model_copy(update={"replicas": 1 + extra, "method": "auto"}))
        try:
            outcome = Chooser(scenario, thorough).choose(options.goal, scenario.is_uniform).outcome
        except OverloadError:
            return False
        server, service_s = scenario.replica.queue, outcome.mean_service_time_s
        if outcome.p95_s is None and isinstance(server, Batching) and server.batch_binds(service_s):
            return False  # the formula leaves out the wait for a place in the batch
        return outcome.accuracy >= (options.min_accuracy or 0)

    extra = 0  # replicas beyond the first
    for thorough in (False, True):  # sketches come close quickly, and the answer must hold for the plan of `solve`
        extra = first_true(partial(is_enough, thorough), MOST_REPLICAS, guess=extra)
    return 1 + extra if extra < MOST_REPLICAS else None
