import json
from typing import Annotated

from typer import Option

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.options import Json, Solved, planned, takes
from tokenbudget.cli.output import say, say_plan


@takes("solved", planned)
def solve(
    solved: Solved,
    as_json: Json = False,
    show_frontier: Annotated[bool, Option("--frontier", help="Also give the accuracy–latency frontier.")] = False,
    rates: Annotated[
        str | None, Option(help="Also give the budgets at these arrival rates, such as 0.05,0.1,0.2.")
    ] = None,
    diagnostics: Annotated[
        bool, Option("--diagnostics", help="Also print the solver's checks and the paper's bounds.")
    ] = False,
) -> None:
    """Find the best budget for each task."""
    from tokenbudget.planning import frontier, plans_by_rate
    from tokenbudget.report import tables

    curves, plan, reader = solved
    extras = [tables.frontier_table(frontier(curves, plan, reader=reader))] if show_frontier else []
    if rates is not None:
        extras.append(
            tables.load_table(plans_by_rate(curves, plan, _parse_rates(rates), reader=reader), list(plan.tasks))
        )
    if as_json:
        print(json.dumps(plan.model_dump(mode="json") | {table.name: table.to_records() for table in extras}, indent=2))
        return
    say_plan(plan, reader)
    for table in [*extras, tables.diagnostic_table(plan)] if diagnostics else extras:
        say("\n" + table.to_text())


def _parse_rates(text: str) -> list[float]:
    try:
        return [float(rate) for rate in text.split(",")]
    except ValueError:
        raise TokenBudgetError(
            f"--rates is {text!r}. Give numbers with commas between, such as 0.05,0.1,0.2."
        ) from None
