"""The demo's questions: fold a row of lettered digits into one value modulo 5.

Thinking takes three tokens a digit, so the longer a task's rows are, the more slowly it gains from a budget.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from string import ascii_lowercase

MODULUS = 5


@dataclass(frozen=True)
class PuzzleKind:
    sign: str
    step: Callable[[int, int], int]
    lengths: range


PUZZLE_KINDS = {
    "demo_short": PuzzleKind("*", lambda value, digit: 2 * value + digit, range(2, 5)),
    "demo_medium": PuzzleKind("-", lambda value, digit: value - digit, range(2, 10)),
    "demo_long": PuzzleKind("+", lambda value, digit: value + digit, range(2, 19)),
}


@dataclass(frozen=True)
class Puzzle:
    question: str
    working: str
    answer: str


def draw_puzzle(task: str, rng: random.Random, rarity: float = 0.04) -> Puzzle:
    """The longest rows come about `rarity` times as often as the shortest, which gives diminishing returns."""
    kind = PUZZLE_KINDS[task]
    weights = [rarity ** (index / len(kind.lengths)) for index in range(len(kind.lengths))]
    (length,) = rng.choices(kind.lengths, weights)
    question, working, value = kind.sign, "", 0
    for letter in ascii_lowercase[:length]:
        digit = rng.randrange(MODULUS)
        value = kind.step(value, digit) % MODULUS
        question += f"{letter}{digit}"
        working += f"{letter}{digit}{value}"
    return Puzzle(question + "?", working + ".", str(value))
