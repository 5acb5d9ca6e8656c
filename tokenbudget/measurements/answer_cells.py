"""What the cells of a table's answer column say, and which of them are equal."""

import re
from decimal import Decimal
from functools import cache, partial
from operator import eq

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.basics.validation import suggest
from tokenbudget.grading import DATASETS, KINDS, is_same_answer, read_answer

_NO_ANSWER = {"", "[invalid]", "nan", "<na>", "n/a", "#n/a"}  # as lm-eval, pandas and spreadsheets write it
_NONE = {"none", "null"}  # which can be an answer in code or in words
_PLAIN_NUMBER = re.compile(r"[-+]?(\d{1,3}(,\d{3}){1,9}|\d{1,28})(\.\d{0,28})?|[-+]?\.\d{1,28}")
MOST_WORDS = 12  # of a cell that is an answer alone, and no whole response


class TableAnswers:
    """Without a grader, numbers are equal by value, and words without regard to case or a final stop."""

    def __init__(self, grader: str | None) -> None:
        if grader is not None and grader not in DATASETS:
            raise TokenBudgetError(f"--grader is {grader!r}; {suggest(grader, DATASETS)}")
        self.read = cache(partial(_read_by, grader) if grader else _plain)
        self.is_same = cache(partial(is_same_answer, grader)) if grader else eq


def _plain(cell: str) -> str | None:
    text = " ".join(name_key(cell).split()).rstrip(".。 ").replace("−", "-")
    if _PLAIN_NUMBER.fullmatch(text):
        return str(Decimal(text.replace(",", "")).as_integer_ratio())
    return None if text in _NO_ANSWER | _NONE else text


def _read_by(grader: str, cell: str) -> str | None:
    kind = KINDS[grader]
    if name_key(cell) in (_NO_ANSWER if kind in ("literal", "text") else _NO_ANSWER | _NONE):
        return None
    if (answer := read_answer(grader, cell)) is not None or len(cell.split()) > MOST_WORDS:
        return answer
    return read_answer(grader, f"\\boxed{{{cell}}}" if kind == "math" else f"Answer: {cell}")
