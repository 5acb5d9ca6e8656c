from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tokenbudget.cli.options import Classify, Queries, Seed, planned, takes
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
    classify: Classify = None,
    queries: Queries = 10_000,
    seed: Seed = 0,
) -> None:
    """Write the report: one HTML page, with the plan, tables and figures beside it."""
    from tokenbudget.planning import Policy
    from tokenbudget.replay.result import Replay
    from tokenbudget.report.page import write_report

    replays = [Replay.read(path) for path in replay or ()]
    page = write_report(*solved, output, replays=replays, vary=vary, queries=queries, seed=seed, classify=classify)
    say_plan(solved[1])
    deployed = Policy.read(output / "policy.json")
    command = deployed.serve_command(str(output / "policy.json"))
    guessing = deployed.classifier.summary if deployed.classifier else None
    say(f"\nReport: {page}", guessing, " ".join(deployed.notes), f"Serve the plan with:\n{command}")
