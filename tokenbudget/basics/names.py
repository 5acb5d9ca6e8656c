"""Task names as plans use them."""

from collections.abc import Iterable

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import suggest

_OURS = ("aime", "aime24", "aime25", "gsm8k", "gpqa", "gpqa_diamond", "cruxeval", "bbh", "arc_challenge")


def task_name(name: str) -> str:
    """Without "budget_", and our own tasks in their one spelling."""
    name = " ".join(name.split())
    name = name[len("budget_") :] if name.lower().startswith("budget_") and len(name) > len("budget_") else name
    folded = name.lower().replace("-", "_").replace(" ", "_")
    return folded if folded in _OURS else name


def find_task(name: str, known: Iterable[str], where: str) -> str:
    known = list(known)
    if name in known:
        return name
    if found := next((other for other in known if other.casefold() == task_name(name).casefold()), None):
        return found
    raise TokenBudgetError(f"{where}: no task {name!r}; {suggest(name, known)}")
