"""Results to standard output, and warnings to standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from tokenbudget.report.rendering import Column, Table, printable

if TYPE_CHECKING:
    from tokenbudget.logs.reader import LogReader
    from tokenbudget.planning import Plan
    from tokenbudget.sweep.progress import Progress


def say(*paragraphs: str | None) -> None:
    print(printable("\n\n".join(filter(None, paragraphs))))


def say_heading(candidate: str) -> None:
    if candidate:
        print(printable(f"== {candidate}"), flush=True)


def remark(text: str) -> None:
    print(printable(text), file=sys.stderr)


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        complain("warning", warning)


def say_plan(plan: "Plan", reader: "LogReader | None" = None) -> None:
    from tokenbudget.planning.setup import Setup
    from tokenbudget.report import tables, wording
    from tokenbudget.report.deployed import decision_table

    headline = [
        f"{name}: {value}" + (f" (95%: {interval})" if interval else "")
        for name, value, interval in wording.outcome(plan)
    ]
    source, residual = plan.provenance, plan.solver.kkt_residual
    say(
        "\n".join(filter(None, [source.label, wording.settings(plan.options), wording.scores(source, plan.tasks)])),
        decision_table(plan, Setup.of(plan.options, reader)).to_text(),
        "\n".join(headline + ([] if residual is None else [f"KKT residual: {residual:.1e}"])),
        wording.unplanned(plan),
        wording.beside_fixed(plan),
        " ".join(plan.notes),
        wording.gain(plan),
        wording.no_clear_gain(plan),
        wording.replicas(plan),
        wording.server_state(plan),
        f"Budgets that follow the load:\n{tables.following_table(plan).to_text()}" if plan.in_flight else None,
    )


def say_progress(found: "Sequence[Progress]") -> None:
    columns = [Column("Shard", "", "d"), Column("Folder", ""), Column("State", ""), Column("Answers", "", "s")]
    columns += [Column("To time", "", "d"), Column("Tokens left", "", ",d")]
    rows = [
        (p.shard, p.name, p.state, f"{p.answers_done}/{p.answers}", p.questions_to_time, p.tokens_left) for p in found
    ]
    summary = f"{sum(each.state == 'done' for each in found)} of {len(found)} shards are done."
    if left := sum(each.tokens_left for each in found):
        separate = sum(each.tokens_in_separate_runs for each in found)
        summary += f" At most {left:,} tokens are left to generate, where one run per budget would take {separate:,}."
    if any(each.state == "outdated" for each in found):
        summary += " `tokenbudget sweep` brings outdated results up to date, and needs no GPU for that."
    say(Table("progress", columns, rows).to_text(), summary)
