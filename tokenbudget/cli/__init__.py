"""The `tokenbudget` command: arguments in, one library call, text out.

Command modules import the library inside their functions, so that each command pays only for what it uses.
"""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from tokenbudget.errors import TokenBudgetError

COMMANDS = ("demo", "download", "sweep", "submit", "status", "fit", "solve", "simulate", "report", "policy", "replay")

app = typer.Typer(
    help="How many thinking tokens each kind of request should get.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name in COMMANDS:
    if find_spec(f"{__name__}.{name}"):
        app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="tokenbudget")
    except (TokenBudgetError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
