from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tokenbudget.cli.options import Queries, Seed, planned, takes
from tokenbudget.cli.output import say, say_plan

if TYPE_CHECKING:
    from tokenbudget.curves import Curves
    from tokenbudget.planning import Plan


@takes("solved", planned)
def report(
    solved: "tuple[Curves, Plan]",
    output: Annotated[Path, Option(metavar="DIR", help="Where report.html, plan.json, the tables and the figures go.")],
    replay: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A saved replay to include; may be repeated.")
    ] = None,
    vary: Annotated[str | None, Option(metavar="TASK", help="The task whose budget one figure varies.")] = None,
    queries: Queries = 10_000,
    seed: Seed = 0,
) -> None:
    """Write the report: one HTML page, with the plan, tables and figures beside it."""
    from tokenbudget.planning import policy
    from tokenbudget.replay.result import Replay
    from tokenbudget.report.page import write_report

    replays = [Replay.read(path) for path in replay or ()]
    page = write_report(*solved, output, replays=replays, vary=vary, queries=queries, seed=seed)
    say_plan(solved[1])
    deployed = policy(solved[1])
    command = deployed.serve_command(str(output / "policy.json"))
    say(f"\nReport: {page}", " ".join(deployed.notes), f"Serve the plan with:\n{command}")
