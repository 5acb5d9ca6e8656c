from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tokenbudget.cli.output import say, warn


def share(
    source: Annotated[Path, Argument(metavar="FOLDER", help="A sweep's folder, or one of lm_eval runs.")],
    output: Annotated[Path, Option(metavar="DIR", help="Where the copy goes. An earlier copy there is replaced.")],
) -> None:
    """Copy results without any question, answer or thought, so that they can be published."""
    from tokenbudget.measurements import sharing

    count, warnings = sharing.share(source.expanduser(), output.expanduser())
    warn(warnings)
    say(f"{count:,} results files are in {output}. They can be fitted and planned from, but not graded again.")
