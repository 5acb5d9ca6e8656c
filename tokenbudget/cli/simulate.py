from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.help import GOAL
from tokenbudget.cli.options import Asked, Json, Queries, Seed, asked, takes
from tokenbudget.cli.output import say, warn

if TYPE_CHECKING:
    from tokenbudget.logs.reader import LogReader
    from tokenbudget.planning import Plan


@takes("question", asked)
def simulate(
    question: Asked,
    context: Context,
    budgets: Annotated[
        list[str] | None,
        Option(metavar="TASK=N", help="Budgets to use in place of the best; may be repeated.", rich_help_panel=GOAL),
    ] = None,
    queries: Queries = 10_000,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a plan on a simulated queue: the best one for the sources, given budgets, or a stored plan.json."""
    from tokenbudget.planning.setup import Setup
    from tokenbudget.planning.simulator import simulated
    from tokenbudget.report import tables, wording

    stored = _stored_plan(question.source.paths, context)
    plan, reader = (stored, None) if stored else _new_plan(question, budgets)
    warn(plan.warnings)
    simulation = simulated(plan, Setup.of(plan.options, reader), queries, seed)
    warn(simulation.warnings)
    if as_json:
        print(simulation.to_json(), end="")
        return
    say(
        f"{plan.provenance.label}\n{wording.settings(plan.options)}",
        f"{simulation.queries:,} queries with seed {seed}, under the budgets {wording.budgets(plan.budgets)}.",
        tables.simulation_table(simulation).to_text(),
        tables.percentile_table(simulation).to_text(),
        tables.traffic_table(simulation).to_text() if simulation.by_traffic else None,
        tables.speed_table(simulation).to_text() if simulation.by_speed else None,
    )


def _stored_plan(sources: list[str], context: Context) -> "Plan | None":
    from tokenbudget.basics.text import read_text
    from tokenbudget.planning import Plan

    paths = (Path(source).expanduser() for source in sources)
    plans = [
        path for path in paths if path.suffix == ".json" and path.is_file() and '"best_uniform"' in read_text(path)
    ]
    if not plans:
        return None
    given = {
        name for name in context.params if (origin := context.get_parameter_source(name)) and origin.name != "DEFAULT"
    }
    if len(sources) > 1 or given - {"sources", "queries", "seed", "as_json"}:
        raise TokenBudgetError(
            f"{plans[0]} has its own budgets, server and traffic, so it takes only --queries, --seed and --json. "
            "To try its budgets elsewhere, name its source and give --budgets."
        )
    return Plan.read(plans[0])


def _new_plan(question: Asked, budgets: list[str] | None) -> "tuple[Plan, LogReader]":
    from tokenbudget.planning.planner import best_plan, given_plan

    pairs = [part.rpartition("=") for text in budgets or () for part in text.split(",")]
    named = {name.strip(): int(tokens) for name, _, tokens in pairs if name.strip() and tokens.strip().isdecimal()}
    if len(named) < len(pairs):
        raise TokenBudgetError("Give --budgets as TASK=N, such as gsm8k=340,bbh=0, and name each task once.")
    curves, setup = question.resolved()
    return given_plan(curves, setup, named) if named else best_plan(curves, setup), setup.workload.reader
