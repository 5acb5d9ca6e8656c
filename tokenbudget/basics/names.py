"""Task names as plans use them."""

import re
import unicodedata
from collections.abc import Iterable

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import suggest

_OURS = ("aime", "aime24", "aime25", "gsm8k", "gpqa", "gpqa_diamond", "cruxeval", "bbh", "arc_challenge", "math500")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def name_key(name: str) -> str:
    """A key that is the same for names that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", name)).casefold()


def task_name(name: str) -> str:
    """The name without "budget_". Our own tasks get their one spelling."""
    name = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", name)).split())
    name = name[len("budget_") :] if name.lower().startswith("budget_") and len(name) > len("budget_") else name
    folded = name_key(name).replace("-", "_").replace(" ", "_").replace("math_500", "math500")
    return folded if folded in _OURS else name


def first_spellings(names: Iterable[str]) -> dict[str, str]:
    """Maps each name to the first that differs from it only in letter case or Unicode form."""
    firsts: dict[str, str] = {}
    return {name: firsts.setdefault(name_key(name), name) for name in dict.fromkeys(names)}


def task_names(cells: Iterable[str]) -> dict[str, str]:
    """Maps each cell of a table's task column to its task."""
    names = {cell: task_name(cell) for cell in dict.fromkeys(cells)}
    spellings = first_spellings(names.values())
    return {cell: spellings[name] for cell, name in names.items()}


def find_task(name: str, known: Iterable[str], where: str) -> str:
    known = list(known)
    if name in known:
        return name
    key = name_key(task_name(name))
    if found := next((other for other in known if key in (name_key(other), name_key(task_name(other)))), None):
        return found
    raise TokenBudgetError(f"{where}: no task {name!r}; {suggest(name, known)}")
