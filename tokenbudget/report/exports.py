"""Tables and figures as files. Each may travel without its report, so each says what its numbers rest on."""

from collections.abc import Collection
from dataclasses import replace

from tokenbudget.planning import Plan
from tokenbudget.report import wording
from tokenbudget.report.rendering import Column, Table, printable

INCOMPLETE = "From an incomplete sweep"


def as_csv(table: Table, plan: Plan) -> str:
    """A CSV has no notes, so what they would say is in further columns."""
    source = plan.provenance
    metrics = " and ".join(dict.fromkeys(filter(None, map(source.metric_of, plan.tasks))))
    if metrics:
        has_tasks = table.columns[0].key in ("task", "panel")
        cells = [(has_tasks and source.metric_of(row[0])) or metrics for row in table.rows]
        table = table.with_column(Column("", "fitted_metric"), cells)
    table = table.with_column(Column("", "latency_source"), [_latency_source(table.name, plan)] * len(table.rows))
    if source.incomplete:
        table = table.with_column(Column("", "warning"), [INCOMPLETE] * len(table.rows))
    return table.to_csv()


def as_latex(table: Table, plan: Plan) -> str:
    source = plan.provenance
    comment = " ".join(printable(" ".join([source.label, *source.incomplete])).split())
    notes = [*table.notes, wording.scores(source, plan.tasks), _latency_source(table.name, plan)]
    notes += [INCOMPLETE] if source.incomplete else []
    return f"% {comment}\n{replace(table, notes=list(filter(None, notes))).to_latex()}"


def caveats(plans: Collection[Plan]) -> list[str]:
    sources = [plan.provenance for plan in plans]
    holds = {
        "From the paper's published parameters.": any(source.kind == "paper" for source in sources),
        "Demo: a toy model on synthetic tasks.": any(source.demo for source in sources),
        f"{INCOMPLETE}.": any(source.incomplete for source in sources),
    }
    return [caveat for caveat, is_true in holds.items() if is_true]


def figure_note(name: str, plan: Plan) -> str:
    notes = caveats([plan])
    notes += [f"Planned for a {wording.limits(plan.options)}."] if plan.options.goal.has_limit else []
    return printable(" ".join([*notes, _latency_source(name, plan)]))


def _latency_source(name: str, plan: Plan) -> str:
    """A few tables hold latencies that are not the plan's."""
    if name == "logged":
        return "Latencies were measured by the server that wrote the log."
    if name in ("parameters", "parameter_intervals", "measurements") and plan.server.counts_tokens:
        return f"Any latencies here {wording.timed_by(plan.provenance)}. The plan's come from a server's profile."
    measured = " The measured ones come from a replay on a live server." if name.startswith("replay") else ""
    return wording.latency_source(plan) + measured
