"""Which kind of answer a dataset has, and the verdict on a response."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.grading.choices import Choice
from tokenbudget.grading.commitments import after_thought, committed
from tokenbudget.grading.literals import Literal
from tokenbudget.grading.numbers import Number
from tokenbudget.grading.reader import Reader
from tokenbudget.grading.words import Brackets, Polar, Words


@dataclass(frozen=True)
class Grade:
    correct: bool
    answer: str | None  # None when the response commits to nothing, or hedges


def _by_shape(target: str, options: Sequence[str]) -> Reader:
    """BBH's 27 subtasks have five kinds of answer, which the gold answer tells apart."""
    if re.fullmatch(r"\([A-Z]\)|[A-Z]", target):
        return Choice(options)
    if re.fullmatch(r"-?\d+", target):
        return Number()
    if re.fullmatch(r"[\s()\[\]{}<>]+", target):
        return Brackets()
    return Polar(target) if Polar.fits(target) else Words(target)


_READERS: dict[str, Callable[[str, Sequence[str]], Reader]] = {
    **dict.fromkeys(("gsm8k", "aime", "aime24", "aime25"), lambda target, options: Number()),
    **dict.fromkeys(("gpqa", "gpqa_diamond", "arc_challenge"), lambda target, options: Choice(options)),
    "cruxeval": lambda target, options: Literal(),
    "bbh": _by_shape,
}
DATASETS = tuple(_READERS)


def grade(dataset: str, response: str, target: str, *, options: Sequence[str] = ()) -> Grade:
    """Grade what follows the thought in `response`. With `options`, an option's own text counts as its letter."""
    if dataset not in _READERS:
        raise TokenBudgetError(f"No grader for {dataset!r}; choose from {', '.join(DATASETS)}.")
    if not isinstance(response, str):
        raise TokenBudgetError(f"The response is {response!r:.40}, not text. A failed request cannot be graded.")
    target = str(target).strip()
    reader = _READERS[dataset](target, options)
    accepted = reader.gold(target)
    if not accepted:
        raise TokenBudgetError(f"The gold answer {target!r:.80} is no {dataset} answer.")
    reading = committed(after_thought(response), reader)
    if reading is None or reading.text is None:
        return Grade(False, None)
    return Grade(reading.value in accepted, reading.text)
