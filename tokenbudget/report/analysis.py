"""Everything that the report shows beside the plan itself."""

from dataclasses import dataclass

import pandas as pd

from tokenbudget.basics.names import find_task
from tokenbudget.curves import Curves
from tokenbudget.curves.task_curve import column
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning import Plan, Simulation, frontier, plans_by_rate
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import simulated, stream_for
from tokenbudget.planning.tradeoffs import (
    Alternative,
    comparable_uniform,
    on_the_papers_shapes,
    uniform_budgets,
    unlimited,
    vary_task,
)
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.replicas import serve
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.report.logged import logged_requests
from tokenbudget.report.tables import leads_with_a_limit
from tokenbudget.report.timeline import Timeline, timeline

SIMULATED_POINTS = 11


@dataclass(frozen=True)
class Analysis:
    curves: Curves
    plan: Plan
    scenario: Scenario
    uniform: list[Alternative]
    equal_latency: Alternative | None
    unlimited: Alternative | None
    varied_task: str
    varied: list[Alternative]
    simulated: dict[int, Interval]  # J at some of the varied budgets
    frontier: list[Plan]
    by_rate: dict[float, Plan | None]
    simulation: Simulation | None  # None where a batch limit makes the queue unstable
    timeline: Timeline | None  # for a trace or a profile
    logged: pd.DataFrame | None  # the requests of --log
    on_the_papers_shapes: Plan | None  # where the plan rests on other curves

    def is_over_the_limit(self, alternative: Alternative) -> bool:
        options, mean_s = self.plan.options, alternative.outcome.mean_s
        pairs = (mean_s, options.max_latency), (alternative.outcome.p95_s or mean_s, options.max_p95)
        return any(limit_s is not None and seconds > limit_s for seconds, limit_s in pairs)

    def is_unmeasured(self, task_and_budget: tuple[str, int]) -> bool:
        """Whether the budget lies beyond the largest at which the task's accuracy was measured."""
        task, budget = task_and_budget
        measured = column(self.curves.tasks[task].points, "accuracy")[0]
        return bool(len(measured) and budget > measured[-1])

    @property
    def by_limit(self) -> bool:
        """Whether the page speaks of a latency limit, and leaves the paper's symbols to its end."""
        return leads_with_a_limit(self.plan.options, self.plan.provenance)


def analyse(
    curves: Curves, plan: Plan, varied_task: str | None, queries: int, seed: int, reader: LogReader
) -> Analysis:
    scenario = Scenario(curves, setup := Setup.of(plan.options, reader))
    curves = scenario.curves  # in which a group of the mix is one task
    try:
        simulation = simulated(plan, setup, queries, seed)
    except OverloadError:
        simulation = None
    if varied_task is None:  # the paper's choice where it shows anything, and else the largest budget
        varied_task = "gsm8k" if plan.budgets.get("gsm8k") else max(plan.budgets, key=plan.budgets.__getitem__)
    varied_task = find_task(varied_task, plan.tasks, "--vary")
    measured = [point.budget for point in curves.tasks[varied_task].points if point.budget]
    reach = max(3 * plan.budgets[varied_task], *(measured[:3] or [100]))
    varied = vary_task(curves, plan, varied_task, min(reach, plan.options.max_budget), reader)
    varied = [each for each in varied if each.outcome.utilisation < max(0.9, plan.utilisation + 1e-9)]
    best = plan.best_uniform.budget if plan.best_uniform else 0
    as_in_the_paper = plan.provenance.kind == "paper" or not best
    uniform = {0, best, 100, 500} if as_in_the_paper else {0, best // 2, best, 2 * best, 4 * best}
    return Analysis(
        curves,
        plan,
        scenario,
        uniform_budgets(
            curves, plan, sorted(budget for budget in uniform if budget <= plan.options.max_budget), reader
        ),
        comparable_uniform(curves, plan, reader),
        unlimited(curves, plan, reader),
        varied_task,
        varied,
        _simulated(plan, setup, varied, queries, seed) if simulation and plan.simulated is None else {},
        frontier(curves, plan, reader=reader),
        plans_by_rate(curves, plan, reader=reader),
        simulation,
        timeline(plan, setup, seed) if simulation and (plan.options.arrivals or plan.server.counts_tokens) else None,
        logged_requests(setup.workload),
        on_the_papers_shapes(curves, plan, reader),
    )


def _simulated(plan: Plan, setup: Setup, varied: list[Alternative], queries: int, seed: int) -> dict[int, Interval]:
    intervals = {}
    for each in varied[:: max(1, len(varied) // (SIMULATED_POINTS - 1))]:
        stream = stream_for(plan, setup, queries, seed + 1 + each.budget)
        served = serve(plan.replica, each.demands, stream)
        correct = stream.answer_luck[stream.warm_up :] < served.accuracy
        if interval := mean_interval(plan.options.alpha * correct - served.system_time_s):
            intervals[each.budget] = interval
    return intervals
