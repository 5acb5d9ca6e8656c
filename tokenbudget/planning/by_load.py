"""Budgets that follow the load, and the ladder of budgets that a governor moves on."""

from dataclasses import replace

from tokenbudget.planning.by_simulation import SEED
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.findings import Findings
from tokenbudget.policies.policy import Ladder
from tokenbudget.queueing.following import LEVELS, Tuner
from tokenbudget.queueing.refinement import BudgetTable


def following_the_load(findings: Findings, chooser: Chooser) -> Findings:
    goal = findings.goal
    search, anchor = chooser.simulated.through(findings.solution.budgets, findings.uniform)
    tuner = Tuner(search, anchor, goal, SEED)
    table, pressure = tuner.tuned()
    findings = replace(findings, in_flight=table.levels, by_load=search.demands(table), following=search.long(table))
    if not goal.has_limit:
        return findings
    rungs, log_costs, planned = tuner.ladder()
    log_cost_by_load = tuple(log_costs[planned] - pressure)
    ladder = Ladder(log_costs=tuple(log_costs), in_flight=tuple(LEVELS), log_cost_by_load=log_cost_by_load)
    return replace(findings, ladder=ladder, by_rung=search.demands(BudgetTable(tuple(map(tuple, rungs)))))
