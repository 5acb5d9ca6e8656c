"""`solve`: the budgets, with their uncertainty and what to beware of."""

from dataclasses import replace
from typing import Any

from tokenbudget.basics.validation import validate
from tokenbudget.curves import Curves, Fittable, as_curves
from tokenbudget.logs.cache import logs_held_still
from tokenbudget.planning.by_load import load_tables
from tokenbudget.planning.by_simulation import THOROUGH
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.findings import Findings
from tokenbudget.planning.plan import Diagnostics, Plan
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.replica_count import fewest_replicas
from tokenbudget.planning.scenario import scenario_for
from tokenbudget.planning.uncertainty import uncertainty
from tokenbudget.planning.unplanned import unplanned_budgets
from tokenbudget.queueing.outcomes import Goal
from tokenbudget.queueing.problem import OverloadError


@logs_held_still()
def solve(source: Curves | Fittable, **options: Any) -> Plan:
    """The best budget for each task. `options` are the fields of `Options`; other sources are fitted first."""
    checked, curves = validate(Options, options, "options"), as_curves(source)
    try:
        findings = _full_findings(Chooser(scenario_for(curves, checked), THOROUGH), checked.goal)
    except OverloadError as error:
        if checked.min_accuracy is None or (fewest := fewest_replicas(curves, checked)) is None:
            raise
        raise OverloadError(f"{error} The fewest replicas that meet both targets: --replicas {fewest}.") from None
    if checked.min_accuracy is not None:
        findings = _with_replicas_for(checked.min_accuracy, findings, fewest_replicas(curves, checked))
    return findings.plan()


def sketch(chooser: Chooser, goal: Goal) -> Plan:
    """A plan to compare with: it has no intervals, and no budgets by load."""
    findings = _budgets_for(chooser, goal)
    if chooser.formula_is_exact:  # the uniform budget then costs next to nothing
        findings = replace(findings, uniform=chooser.best_uniform(findings.goal))
    return findings.plan()


def _budgets_for(chooser: Chooser, goal: Goal) -> Findings:
    solution = chooser.best(goal)
    goal = replace(goal, alpha=solution.alpha)
    if not chooser.scenario.is_uniform:
        return Findings(chooser.scenario, goal, solution)
    if (uniform := chooser.best_uniform(goal)) is None:
        raise OverloadError("No budget that was measured for every task serves this load.")
    solution = replace(uniform, alpha=goal.alpha, diagnostics=Diagnostics(how="best uniform budget"))
    return Findings(chooser.scenario, goal, solution, uniform)


def _full_findings(chooser: Chooser, goal: Goal) -> Findings:
    findings = _budgets_for(chooser, goal)
    scenario, solution, goal = findings.scenario, findings.solution, findings.goal
    uniform = chooser.best_uniform(goal)
    fallback = int((uniform or solution).budgets.max())
    findings = replace(findings, uniform=uniform, unplanned=unplanned_budgets(scenario, fallback))
    if not scenario.is_uniform:
        findings = replace(findings, spread=uncertainty(scenario, solution, goal))
    if scenario.options.follow_load:
        findings = replace(findings, tables=load_tables(chooser, solution, goal))
    return findings


def _with_replicas_for(target: float, findings: Findings, fewest: int | None) -> Findings:
    scenario, outcome = findings.scenario, findings.solution.outcome
    if outcome.accuracy < target:
        remedy = f"that takes --replicas {fewest}" if fewest else "no number of replicas reaches it within the latency"
        warning = f"The plan's {scenario.provenance.score_name} is below the target of {target:.1%}; {remedy}."
        return replace(findings, fewest_replicas=fewest, warnings=(warning,))
    if outcome.p95_s is not None:  # simulated searches are not strictly monotone, and this one reached the target
        fewest = min(fewest or scenario.options.replicas, scenario.options.replicas)
    return replace(findings, fewest_replicas=fewest)
