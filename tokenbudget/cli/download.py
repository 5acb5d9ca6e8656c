from pathlib import Path
from typing import Annotated

from typer import Argument

from tokenbudget.cli.output import complain, say
from tokenbudget.errors import TokenBudgetError


def download(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to fill, for TOKENBUDGET_DATA_DIR.")],
    tasks: Annotated[list[str] | None, Argument(metavar="[TASK]...", help="Default: all.")] = None,
) -> None:
    """Copy the datasets from the hub, for nodes without a network."""
    from tokenbudget.harness import sources
    from tokenbudget.names import find_task

    failed = []
    for name in [find_task(task, sources.SOURCES, "download") for task in tasks or sources.SOURCES]:
        try:
            say(f"{name}: {sources.download(name, folder):,} rows")
        except TokenBudgetError as error:  # one gated dataset must not hold up the rest
            complain("warning", error)
            failed.append(name)
    if failed:
        raise TokenBudgetError(f"Not downloaded: {', '.join(failed)}.")
    say(f"Now set {sources.DATA_DIR}={folder.absolute()}")
