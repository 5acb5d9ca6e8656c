from typing import TYPE_CHECKING

from tokenbudget.cli.options import Json, Queries, Seed, planned, takes
from tokenbudget.cli.output import say, warn

if TYPE_CHECKING:
    from tokenbudget.curves import Curves
    from tokenbudget.planning import Plan


@takes("solved", planned)
def simulate(solved: "tuple[Curves, Plan]", queries: Queries = 10_000, seed: Seed = 0, as_json: Json = False) -> None:
    """Run the plan on a simulated queue."""
    from tokenbudget import planning
    from tokenbudget.report import tables, wording

    plan = solved[1]
    simulation = planning.simulate(plan, queries, seed)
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
