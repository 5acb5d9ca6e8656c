"""The table and the sentences of a comparison, which the command and its page share."""

from tokenbudget.comparing import Ranking
from tokenbudget.planning import Plan
from tokenbudget.planning.cautions import IS_EXTRAPOLATED
from tokenbudget.report import wording
from tokenbudget.report.rendering import Column, Table
from tokenbudget.report.tables import P95, SYSTEM_TIME, score_column


def plans_of(comparison: Ranking) -> dict[str, Plan]:
    return {name: each.plan for name, each in comparison.candidates.items() if each.plan}


def candidate_table(comparison: Ranking) -> Table:
    plans = plans_of(comparison)
    if comparison.best is None:
        return Table("candidates", [Column("Candidate", "candidate")], [])
    columns = [Column("Candidate", "candidate"), score_column(plans[comparison.best].provenance)]
    columns += [
        Column("Gap to the best", "gap", "z.1%"),
        Column("95% interval", "gap", "z.1%"),
        Column("Paired", "paired"),
    ]
    columns += [Column("Gap in J", "objective_gap", "z.3g"), Column("95% interval", "objective_gap", "z.3g")]
    columns += [SYSTEM_TIME, P95, Column("Budgets", "budgets")]
    rows = []
    for name, plan in plans.items():
        own, tail = comparison.candidates[name], plan.following or plan.simulated
        paired = None if own.gap_interval is None else "yes" if own.paired else "no"
        gaps = [own.gap, own.gap_interval, paired, own.objective_gap, own.objective_gap_interval]
        budgets = "thinking off" if plan.provenance.thinking_off else wording.budgets(plan.budgets)
        times = plan.deployed.mean_system_time_s, tail.p95_system_time_s if tail else None
        rows.append(
            (name, plan.deployed.accuracy, *([None] * len(gaps) if name == comparison.best else gaps), *times, budgets)
        )
    return Table("candidates", columns, rows).without_empty_columns()


def decision(comparison: Ranking) -> str:
    if comparison.best is None:
        return "No candidate meets this goal."
    plans = plans_of(comparison)
    best = plans[comparison.best]
    score = f"{best.deployed.accuracy:.1%} {best.provenance.score_name}"
    goal = f"a {wording.limits(best.options)}" if best.options.goal.has_limit else f"α = {best.options.alpha:g}"
    sentence = f"For {goal}, the best candidate is {comparison.best}, with {score}."
    if any(IS_EXTRAPOLATED in warning for warning in best.warnings):
        sentence += " That is an extrapolation: measure its budgets, or keep to the measured ones with --basis smooth."
    if left_out := [name for name in comparison.candidates if name not in plans]:
        sentence += f" The comparison leaves out {', '.join(left_out)}, for which there is no plan."
    others = {name: comparison.candidates[name] for name in plans if name != comparison.best}
    if tied := [name for name, each in others.items() if each.may_be_as_good]:
        return f"{sentence} The data cannot tell the best apart from {' or '.join(tied)}. That takes more questions."
    if any(each.gap_interval is None for each in others.values()):
        return f"{sentence} A source with no trials has no interval, so it is not known how sure that is."
    return f"{sentence} The lead over every other plan is larger than the noise." if others else sentence


def unplanned(comparison: Ranking) -> list[str]:
    return [f"{name} has no plan. {each.why_not}" for name, each in comparison.candidates.items() if each.why_not]


def caveat_of_profiles(comparison: Ranking) -> str | None:
    best = plans_of(comparison).get(comparison.best or "")
    if best is None or not best.server.counts_tokens:
        return None
    return f"No interval holds a profile's own error. For {comparison.best}: {wording.server_state(best)}"


def origins(comparison: Ranking) -> list[str]:
    return [
        f"{name}: {plan.provenance.label} {wording.latency_source(plan)}" for name, plan in plans_of(comparison).items()
    ]
