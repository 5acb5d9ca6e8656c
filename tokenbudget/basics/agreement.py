"""A score that needs no gold answer: agreement with what the model's other thoughts conclude at the largest budget."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import eq
from statistics import fmean

FEWEST_REPEATS = 3
NEAR_ZERO = 0.05  # an agreement below this at every budget says nothing of the budgets
ReadAnswer = str | None  # None is unreadable


def scores_by_agreement(task_metadata: Mapping[str, object] | None) -> bool:
    return (task_metadata or {}).get("score") == "agreement"


def agreement(
    answer: ReadAnswer, other_finals: Sequence[ReadAnswer], is_same: Callable[[str, str], bool] = eq
) -> float:
    """1 if the answer is the most common of the others' final ones, and 1/k if it is one of k that tie.

    A thought's own final answer must not be among them. It would always agree with itself in the end.
    """
    finals = [each for each in other_finals if each is not None]
    if answer is None or not finals:
        return 0.0
    votes = [sum(is_same(one, other) for other in finals) for one in finals]
    return fmean(is_same(answer, final) for final, own in zip(finals, votes, strict=True) if own == max(votes))


def weak_reference(task: str, budget: int, agreeing: float, still_thinking: float | None) -> Iterator[str]:
    """Warnings, from two shares of the thoughts at the largest budget."""
    if (still_thinking or 0) > 0.5:
        yield (
            f"{task}: the reference for agreement is weak, since {still_thinking:.0%} of the thoughts were still cut "
            f"at the largest budget, {budget}. Measure a larger one."
        )
    if agreeing < 0.5:
        yield (
            f"{task}: the reference for agreement is weak, since the model seldom agrees with itself: {agreeing:.0%} "
            "at the largest budget. Add repeats, or gold answers."
        )


def says_nothing(task: str) -> str:
    """For a task whose agreement is near zero at every budget."""
    return (
        f"{task}: its answers almost never agree at any budget, so the score does not show what thinking buys, and it "
        "cannot be planned. They may be prose, or the grader may not suit them. The deadline needs no score: start "
        "the server with TOKENBUDGET_MAX_P95. Or score the answers yourself or with a judge, and plan from a table of "
        "task,question,repeat,budget,correct."
    )
