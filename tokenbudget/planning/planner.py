"""`solve`: the budgets, with their uncertainty and what to beware of."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Unpack

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.basics.validation import is_whole_number, validate
from tokenbudget.curves import Curves, Fittable, as_curves
from tokenbudget.measurements.frames import Measurements
from tokenbudget.measurements.sources import is_table, load
from tokenbudget.planning.by_load import following_the_load
from tokenbudget.planning.by_simulation import THOROUGH
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.findings import Findings
from tokenbudget.planning.plan import Diagnostics, Plan
from tokenbudget.planning.plan_options import Options, SolveOptions
from tokenbudget.planning.replica_count import fewest_replicas
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import with_a_slower_server
from tokenbudget.planning.solution import Solution
from tokenbudget.planning.task_requests import ASSUMED_PROMPT_TOKENS
from tokenbudget.planning.uncertainty import uncertainty
from tokenbudget.planning.unplanned import unplanned_budgets
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.problem import OverloadError


def solve(source: Curves | Fittable, **options: Unpack[SolveOptions]) -> Plan:
    """Find the best thinking budget for each task, in tokens.

    `source` is the result of `fit`, or anything that `fit` takes. `options` describe the traffic, the server and the
    goal; see `Options`. Raises `TokenBudgetError` if no budgets meet the goal.
    """
    checked = validate(Options, options, "options")
    return best_plan(curves := curves_for(source, checked), Setup.resolved(checked, curves))


def curves_for(source: Curves | Fittable, options: Options) -> Curves:
    """`where` is meant for the log or the trace. Without either, it selects the rows of a table."""
    if not options.where or options.arrivals:
        return as_curves(source)
    if not isinstance(source, Curves | Measurements) and is_table(source):
        return as_curves(load(source, where=options.where))
    unused = "`where` is not used, since there is no log and no table to read. `load` takes it too."
    return replace(curves := as_curves(source), warnings=(*curves.warnings, unused))


def best_plan(curves: Curves, setup: Setup) -> Plan:
    return with_a_slower_server(findings_for(curves, setup).plan(), setup)


def findings_for(curves: Curves, setup: Setup) -> Findings:
    scenario = Scenario(curves, setup)
    try:
        findings = _full_findings(Chooser(scenario, THOROUGH), setup.goal)
    except OverloadError as error:
        remedies = [*_long_prompts(curves, scenario)]
        if setup.min_accuracy is not None and (fewest := fewest_replicas(curves, setup)) is not None:
            remedies.append(f"The fewest replicas that meet both targets: --replicas {fewest}.")
        raise OverloadError(" ".join([str(error), *remedies])) from None
    if setup.min_accuracy is not None:
        findings = _with_replicas_for(setup.min_accuracy, findings, fewest_replicas(curves, setup))
    return findings


def _long_prompts(curves: Curves, scenario: Scenario) -> Iterator[str]:
    """Says so if the goal could be met with the source's own prompts in place of the trace's."""
    setup, workload = scenario.setup, scenario.workload
    prompts = workload.trace.prompt_tokens if workload.trace else None
    if prompts is None or workload.prompt_tokens is not None or not setup.server.counts_tokens:
        return
    own = [
        ASSUMED_PROMPT_TOKENS if task.prompt_tokens is None else task.prompt_tokens for task in scenario.tasks.values()
    ]
    usual = round(float(scenario.share @ own))
    with suppress(OverloadError):
        Chooser(Scenario(curves, replace(setup, workload=replace(workload, prompt_tokens=usual)))).best(setup.goal)
        yield (
            f"The cause is the trace's own prompts, which have {np.nanmean(prompts):,.0f} tokens on average. If your "
            f"prompts are like the source's, give --prompt-tokens {usual}: the goal can then be met."
        )


def plan_for(source: Curves | Fittable, budgets: Mapping[str, int], **options: Unpack[SolveOptions]) -> Plan:
    """Work out the accuracy and latency of budgets that you already have.

    `budgets` gives each task's thinking tokens. `source` and `options` are as for `solve`, without a latency limit.
    """
    checked = validate(Options, options, "options")
    return given_plan(curves := curves_for(source, checked), Setup.resolved(checked, curves), budgets)


def given_plan(curves: Curves, setup: Setup, budgets: Mapping[str, int]) -> Plan:
    if setup.solver.follow_load or setup.solver.uniform or setup.goal.has_limit:
        raise TokenBudgetError(
            "--budgets fixes the budgets, so leave out any latency limit, --follow-load and --uniform."
        )
    scenario = Scenario(curves, setup)
    known = [*scenario.curves.tasks, *scenario.curves.unfitted]
    named = {find_task(name, known, "--budgets"): budget for name, budget in budgets.items()}
    if missing := [name for name in scenario.tasks if name not in named]:
        raise TokenBudgetError(
            f"--budgets gives none for {', '.join(missing[:10])}. Add them, or leave them out with --mix."
        )
    if not all(is_whole_number(budget) and 0 <= budget <= 10**9 for budget in named.values()):
        raise TokenBudgetError("--budgets needs a whole number of tokens for each task, as in gsm8k=340,bbh=0.")
    if scenario.provenance.thinking_off and any(named.values()):
        raise TokenBudgetError("This source was measured with thinking switched off, so its only budget is 0.")
    given = np.array([named[name] for name in scenario.tasks], dtype=float)
    if np.isinf((outcome := Chooser(scenario).outcome(given)).mean_s):
        raise OverloadError(
            f"Under these budgets the server's load is {outcome.utilisation:.0%}, so the queue grows without end."
        )
    solution = Solution(given, setup.goal.alpha, Diagnostics(how="given budgets"), outcome)
    return Findings(scenario, setup.goal, solution).plan()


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
    return following_the_load(findings, chooser) if scenario.solver.follow_load else findings


def _with_replicas_for(target: float, findings: Findings, fewest: int | None) -> Findings:
    scenario, outcome = findings.scenario, findings.solution.outcome
    if outcome.accuracy < target:
        remedy = f"that takes --replicas {fewest}" if fewest else "no number of replicas reaches it within the latency"
        warning = f"The plan's {scenario.provenance.score_name} is below the target of {target:.1%}; {remedy}."
        return replace(findings, fewest_replicas=fewest, warnings=(warning,))
    if outcome.p95_s is not None:  # simulated searches are not strictly monotone, and this one reached the target
        fewest = min(fewest or scenario.server.replicas, scenario.server.replicas)
    return replace(findings, fewest_replicas=fewest)
