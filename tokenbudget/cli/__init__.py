"""The `tokenbudget` command: arguments in, one library call, text out.

Command modules import the library inside their functions, so that each command pays only for what it uses.
"""

import atexit
import gc
import io
import sys
from importlib import import_module
from typing import Annotated

import typer

from tokenbudget import __version__
from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.cli.help import Grouped
from tokenbudget.cli.output import complain

COMMANDS = (
    "demo",
    "download",
    "sweep",
    "submit",
    "status",
    "answers",
    "share",
    "fit",
    "profile",
    "solve",
    "simulate",
    "report",
    "compare",
    "policy",
    "replay",
)
WITHOUT_AN_ENGINE = ("answers", "share", "fit", "solve", "simulate", "report", "compare", "policy")

app = typer.Typer(
    help="How many thinking tokens each kind of request should get.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name in COMMANDS:
    app.command(name, cls=Grouped)(getattr(import_module(f"{__name__}.{name}"), name))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows, or an ASCII locale, cannot hold α or ℓ
        sys.stdout.reconfigure(encoding="utf-8")
    if sys.argv[1:2] and sys.argv[1] in WITHOUT_AN_ENGINE:
        # Collecting garbage during the imports, and again at the exit, would take a quarter of a short command's time.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    try:
        app(prog_name="tokenbudget")
    except (TokenBudgetError, OSError) as error:
        complain("error", error)
        sys.exit(2)
    except MemoryError:
        complain("error", "The memory ran out. Give this command more, or a smaller input.")
        sys.exit(1)
    except EngineError as error:
        complain("error", error)
        sys.exit(1)
