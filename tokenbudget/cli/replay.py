from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from tokenbudget.cli.options import AnswerTokens, Json, PlanFile, Seed
from tokenbudget.cli.output import say, warn


def replay(
    plan: PlanFile,
    url: Annotated[str, Option(help="A running OpenAI-compatible server of yours, such as http://localhost:8000.")],
    requests: Annotated[int | None, Option(help="The most to send. Default: 200, or the whole trace.")] = None,
    arrivals: Annotated[Path | None, Option(metavar="FILE", help="A trace to send. Default: the plan's.")] = None,
    arrival_rate: Annotated[float | None, Option(help="Default: the plan's, or the trace's own.")] = None,
    header_only: Annotated[
        bool, Option("--header-only", help="Name each task in X-Task, and let the server's middleware set the budget.")
    ] = False,
    max_seconds: Annotated[float, Option(help="Nothing is sent after this.")] = 3600,
    timeout: Annotated[float, Option(help="Seconds to wait for each reply.")] = 600,
    seed: Seed = 0,
    model: Annotated[str | None, Option(help="Default: the first that the server lists.")] = None,
    answer_tokens: AnswerTokens = None,
    key_env: Annotated[str, Option(help="The environment variable that holds the server's key.")] = "OPENAI_API_KEY",
    include_path: Annotated[Path | None, Option(help="A folder with tasks of your own.")] = None,
    request_file: Annotated[
        Path | None, Option(metavar="FILE", help="The sweep's file of requests, if it has moved.")
    ] = None,
    confirm_run_unsafe_code: Annotated[
        bool | None,
        Option(
            "--confirm-run-unsafe-code/--no-confirm-run-unsafe-code",
            "--confirm_run_unsafe_code",
            help="Whether a task may execute the model's replies. Default: ask.",
        ),
    ] = None,
    output: Annotated[Path | None, Option(metavar="FILE", help="Also save the result, for `report --replay`.")] = None,
    as_json: Json = False,
) -> None:
    """Send a plan's traffic to a live server, and compare. Exits 1 with no answer, or with one over budget."""
    options = {key: value for key, value in locals().items() if key not in ("plan", "output", "as_json")}
    from tokenbudget.basics.files import write_text
    from tokenbudget.planning import Plan
    from tokenbudget.replay import stream
    from tokenbudget.report import tables, wording

    result = stream.replay(Plan.read(plan), **options)
    warn(result.warnings)
    if as_json:
        print(result.to_json(), end="")
    else:
        budgets = wording.budgets(result.budgets)
        heading = f"{result.provenance.label}\n{wording.settings(result.options)}\nBudgets: {budgets}."
        say(heading, tables.replay_table(result).to_text(), wording.replay_counts(result))
    if output:
        write_text(output, result.to_json())
    if result.over_budget or not result.answered:
        raise Exit(1)
