"""Consent to tasks that lm-eval marks as unsafe_code, whose scoring executes the model's replies."""

import logging
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.harness.harness_task import HarnessTask

logger = logging.getLogger(__name__)
IN_A_SWEEP = "Set `confirm_run_unsafe_code: true` in the sweep's YAML"


def check_consent(tasks: Iterable[HarnessTask], given: bool | None, remedy: str, may_ask: bool = True) -> bool | None:
    """Returns the consent as it now stands. With no terminal it warns and goes on, so that scripts keep working."""
    names = ", ".join(dict.fromkeys(task.name for task in tasks if task.executes_replies))
    if given or not names:
        return given
    danger = f"Scoring {names} executes the model's replies as code, with your rights and no sandbox."
    if given is None and not (may_ask and sys.stdin and sys.stdin.isatty()):
        logger.warning("UNSAFE CODE. %s %s to consent.", danger, remedy)
        return None
    if given is None and _is_answered_yes(f"{danger} Go on? [y/N] "):
        return True
    raise TokenBudgetError(f"{danger} That was refused, so nothing has run. {remedy} to consent.")


def _is_answered_yes(question: str) -> bool:
    print(question, end="", file=sys.stderr, flush=True)
    if not sys.stderr.isatty():  # or the command would wait for an answer to a question in its log
        with suppress(OSError):
            Path(os.ttyname(sys.stdin.fileno())).write_text(question)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
