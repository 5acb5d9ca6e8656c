from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.options import Classify, Queries, Seed, Solved, planned, takes
from tokenbudget.cli.output import say, say_plan, warn


@takes("solved", planned)
def report(
    solved: Solved,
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
    from tokenbudget.policies.serve_flags import batch_warning
    from tokenbudget.replay.result import Replay
    from tokenbudget.report.page import write_report

    replays = [Replay.read(path) for path in replay or ()]
    had_classifier = _has_classifier(output / "policy.json")
    curves, plan, reader = solved
    page = write_report(
        curves, plan, output, replays=replays, vary=vary, queries=queries, seed=seed, classify=classify, reader=reader
    )
    say_plan(plan, reader)
    deployed = Policy.read(output / "policy.json")
    command = deployed.serve_command(str(output / "policy.json"))
    guessing = deployed.classifier.summary if deployed.classifier else None
    notes = " ".join(deployed.notes), batch_warning(deployed.server_flags)
    say(f"\nReport: {page}", guessing, *notes, f"Serve the plan with:\n{command}")
    if had_classifier and not deployed.classifier:
        lost = (
            f"{output / 'policy.json'} had a classifier, and the new policy has none, so requests that name no task "
            "will get the fallback budget. To keep finding their tasks, run this again with --classify FILE."
        )
        warn([lost])


def _has_classifier(path: Path) -> bool:
    from tokenbudget.planning import Policy

    with suppress(TokenBudgetError, OSError):  # a missing or broken policy has nothing to lose
        return Policy.read(path).classifier is not None
    return False
