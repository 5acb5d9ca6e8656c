from pathlib import Path
from typing import Annotated

from typer import Argument

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.output import complain, say


def download(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to fill, for TOKENBUDGET_DATA_DIR.")],
    tasks: Annotated[list[str] | None, Argument(metavar="[TASK]...", help="Default: all.")] = None,
) -> None:
    """Copy the datasets from the hub, for nodes without a network."""
    from tokenbudget.basics.names import find_task
    from tokenbudget.harness import dataset_rows

    failed = []
    for name in [find_task(task, dataset_rows.SOURCES, "download") for task in tasks or dataset_rows.SOURCES]:
        try:
            say(f"{name}: {dataset_rows.download(name, folder):,} rows")
        except TokenBudgetError as error:  # one gated dataset must not hold up the rest
            complain("warning", error)
            failed.append(name)
    if failed:
        raise TokenBudgetError(f"Not downloaded: {', '.join(failed)}.")
    say(f"Now set {dataset_rows.DATA_DIR}={folder.absolute()}")
