"""Which kind of answer a grader reads, and the verdict on a response."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.grading.choices import Choice
from tokenbudget.grading.commitments import STRETCH, committed
from tokenbudget.grading.formulas import Formula
from tokenbudget.grading.literals import Literal
from tokenbudget.grading.markup import plain
from tokenbudget.grading.numbers import Number
from tokenbudget.grading.phrases import Phrase
from tokenbudget.grading.reader import Reader
from tokenbudget.grading.thoughts import after_thought
from tokenbudget.grading.words import Brackets, Polar, Words

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Grade:
    """The result of `grade`.

    `correct` is the verdict. `answer` is what the grader read, or None if the response commits to nothing or hedges.
    `undecided` says that the comparison ran out of time or memory, which counts as no answer.
    """

    correct: bool
    answer: str | None
    undecided: bool = False


def _by_shape(target: str, options: Sequence[str]) -> Reader:
    """BBH's 27 subtasks have five kinds of answer, which the gold answer tells apart."""
    if re.fullmatch(r"\([A-Z]\)|[A-Z]", target):
        return Choice(options)
    if re.fullmatch(r"-?\d+(?:\.\d+)?", target):
        return Number()
    if re.fullmatch(r"[\s()\[\]{}<>]+", target):
        return Brackets()
    return Polar(target) if Polar.fits(target) else Words(target)


def _text(target: str, options: Sequence[str]) -> Reader:
    if re.fullmatch(r"-?[1-9]\d{0,2}(?:,?\d{3}){0,8}|0", target):  # a year or a count among names
        return Number()
    return Polar(plain(target)) if Polar.fits(plain(target)) else Phrase(target)


def _math(target: str, options: Sequence[str]) -> Reader:
    """Some answers to maths questions are letters or words. As products of variables, "east" would equal "seat"."""
    if re.fullmatch(r"\([A-Z]\)", plain(target)):
        return Choice(options)
    is_words = re.fullmatch(r"\\(?:text\w*|mbox)\{[A-Za-z ]{2,}\}|[A-Za-z]{4,}(?: [A-Za-z]+)*|(?i:yes|no|odd)", target)
    return _text(target, options) if is_words else Formula()


_READERS: dict[str, Callable[[str, Sequence[str]], Reader]] = {
    "number": lambda target, options: Number(),
    "choice": lambda target, options: Choice(options),
    "literal": lambda target, options: Literal(),
    "math": _math,
    "text": _text,
    "bbh": _by_shape,
}
# Each name that `grade` takes, and its kind of answer.
KINDS = {kind: kind for kind in _READERS} | {
    **dict.fromkeys(("gsm8k", "aime", "aime24", "aime25"), "number"),
    **dict.fromkeys(("gpqa", "gpqa_diamond", "arc_challenge"), "choice"),
    "cruxeval": "literal",
    "math500": "math",
}
DATASETS = tuple(KINDS)


def grade(dataset: str, response: str, target: str, *, options: Sequence[str] = ()) -> Grade:
    """Grade what follows the thought in `response` against the gold answer `target`.

    `dataset` is a kind of answer (number, choice, literal, math or text), or the name of a dataset of ours. `options`
    are the texts of a multiple-choice question, and an option's text counts as its letter.
    """
    reader, accepted = _read_gold(dataset, target, options)
    if not isinstance(response, str):
        raise TokenBudgetError(f"The response is {response!r:.40}, not text. A failed request cannot be graded.")
    reading = committed(after_thought(response), reader)
    if reading is None or reading.text is None:
        return Grade(False, None)
    correct = reader.matches(reading.value, accepted)
    if correct is None:
        logger.warning(
            "Comparing the answer %.80r with the gold %.80r ran out of time or memory. It counts as no answer.",
            reading.text,
            target,
        )
        return Grade(False, None, undecided=True)
    return Grade(correct, reading.text)


def read_answer(dataset: str, response: str, *, options: Sequence[str] = ()) -> str | None:
    """The answer that `response` commits to, or None. `dataset` and `options` are as for `grade`."""
    kind = _kind_of(dataset)
    if kind == "bbh":
        kind = "choice" if options else "text"
    reading = committed(after_thought(response), _READERS[kind]("", options))
    return reading.text if reading else None


def is_same_answer(dataset: str, first: str, second: str, *, options: Sequence[str] = ()) -> bool:
    """Whether `first` and `second`, from `read_answer`, are equal. `dataset` and `options` are as for `grade`."""

    is_math = _kind_of(dataset) == "math"

    def is_right(answer: str, gold: str) -> bool:
        stated = f"\\boxed{{{answer}}}" if is_math else f"Answer: {answer}"
        try:
            return grade(dataset, stated, gold, options=options).correct
        except TokenBudgetError:
            if is_math:
                check_gold(dataset, "x+1")  # raises if it is the grader that has failed, and not this answer
            return False

    return first == second or is_right(first, second) or is_right(second, first)


def check_gold(dataset: str, target: str, *, options: Sequence[str] = ()) -> None:
    """Raise if the gold answer `target` does not suit the grader. `dataset` and `options` are as for `grade`."""
    _read_gold(dataset, target, options)


def _kind_of(dataset: str) -> str:
    if dataset not in DATASETS:
        raise TokenBudgetError(f"No grader for {dataset!r}; choose from {', '.join(DATASETS)}.")
    return KINDS[dataset]


def _read_gold(dataset: str, target: str, options: Sequence[str]) -> tuple[Reader, list[Any]]:
    kind = _kind_of(dataset)
    if target is None:
        raise TokenBudgetError("The gold answer is missing.")
    target = str(target).strip()
    if len(target) > STRETCH:
        raise TokenBudgetError(f"The gold answer has {len(target):,} characters; the limit is {STRETCH:,}.")
    reader = _READERS[kind](target, options)
    if accepted := reader.gold(target):
        return reader, accepted
    raise TokenBudgetError(
        f"The gold answer {target!r:.80} is no {dataset} answer. Mend it, or choose the grader that suits it: number "
        "(such as 1.5), choice (an option's letter), literal (Python), math (LaTeX) or text (a short phrase)."
    )
