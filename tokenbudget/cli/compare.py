from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tokenbudget.cli.help import DATA, SERVER
from tokenbudget.cli.options import Asked, Json, asked, takes
from tokenbudget.cli.output import say, warn

if TYPE_CHECKING:
    from tokenbudget.curves import Curves


@takes("question", asked)
def compare(
    question: Asked,
    sources: Annotated[
        list[str],
        Argument(metavar="[NAME=]SOURCE...", help="One for each candidate, or the folder of a sweep with candidates."),
    ],
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Tells apart the candidates of one table.", rich_help_panel=DATA)
    ] = None,
    profile: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FILE",
            help="One candidate's profile; may be repeated. Default: its sweep's.",
            rich_help_panel=SERVER,
        ),
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="DIR", help="Also write a page, and the best plan and policy.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say which model, or which way to run it, is best for one goal."""
    from tokenbudget.comparing.comparer import Candidates
    from tokenbudget.comparing.naming import named_candidates, named_profiles
    from tokenbudget.planning import policy
    from tokenbudget.report import comparison_wording as said

    def fit(source: str, where: dict[str, str]) -> "Curves":
        one = question.source._replace(paths=[source], where=question.source.where | where)
        return question._replace(source=one).fitted()

    profiles, for_the_others = named_profiles(profile or ())
    curves, unusable = named_candidates(sources, by, question.source.where, fit)
    profiles = {name: file for name, file in profiles.items() if name not in unusable}
    candidates = Candidates.of(curves, profiles, question.options | {"profile": for_the_others})
    comparison, page = candidates.compared(unusable), None
    warn(comparison.warnings)
    if output:
        from tokenbudget.report.comparison_page import write_comparison

        page = write_comparison(candidates, comparison, output)
    if as_json:
        print(comparison.to_json(), end="")
        return
    best = said.plans_of(comparison).get(comparison.best or "")
    say(
        said.decision(comparison),
        said.candidate_table(comparison).to_text() if best else None,
        said.caveat_of_profiles(comparison),
        *said.unplanned(comparison),
        "\n".join(said.origins(comparison)),
        f"Report: {page}" if page else None,
        f"Serve the best with:\n{policy(best).serve_command(str(output / 'policy.json'))}" if output and best else None,
    )
