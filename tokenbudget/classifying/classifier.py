"""The stored classifier: a linear score for each task, over hashed words. It holds numbers alone, and no word."""

import base64
import zlib
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from tokenbudget.basics.stored import Stored
from tokenbudget.classifying.features import LONGEST_FOLLOW_UP, Hashes, weighted, words_of

MOST_WEIGHTS = 1_200_000  # of one byte each, which keeps a policy under 2 MB
RARITY_STEP = 0.1
CLEARLY = 1.5  # times the least score
SHORTEST_QUESTION = 4  # words and signs


class Classifier(Stored):
    tasks: Annotated[tuple[str | None, ...], Field(min_length=1)]  # None stands for those that the policy lacks
    least_score: float  # a request whose best score is lower resembles no task
    weight_step: float
    # Signed bytes, compressed and in base 64. Each bucket has its rarity and then its weight for each task, in steps.
    table: str
    right_share: float  # of the examples, cross-validated; the others were wrong or got the fallback
    wrong_share: float

    @staticmethod
    def packed(rarity: NDArray[Any], weights: NDArray[Any]) -> dict[str, Any]:
        step = float(np.abs(weights).max()) / 127 or 1.0
        steps = np.column_stack([rarity / RARITY_STEP, weights / step]).round().astype(np.int8)
        return {"weight_step": step, "table": base64.b64encode(zlib.compress(steps.tobytes())).decode()}

    @cached_property
    def _unpacked(self) -> tuple[NDArray[np.float32], NDArray[np.int8]]:
        data = zlib.decompressobj().decompress(base64.b64decode(self.table), 2 * MOST_WEIGHTS)
        steps = np.frombuffer(data, dtype=np.int8).reshape(-1, 1 + len(self.tasks))
        return (RARITY_STEP * steps[:, 0]).astype(np.float32), steps[:, 1:]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        try:
            is_whole = len(self._unpacked[0]) > 0
        except (ValueError, zlib.error):
            is_whole = False
        if not is_whole:
            raise ValueError("its table is damaged, or is not for these tasks")
        return self

    def __eq__(self, other: object) -> bool:
        """By its fields, without the arrays that it keeps beside them."""
        return isinstance(other, Classifier) and self.model_dump() == other.model_dump()

    @property
    def summary(self) -> str:
        return (
            "Requests that name no task get the budget of the one that they resemble. Cross-validated, "
            f"{self.right_share:.1%} of the examples got their own task and {self.wrong_share:.1%} a wrong one; the "
            "rest got the fallback."
        )

    def guess(self, request: dict[str, Any]) -> str | None:
        """The task that the body of a request resembles, or None."""
        words = words_of(request, self._is_a_question)
        scores = self._scores(words.question) + self._scores(words.setting)
        if scores.max() < self.least_score:
            return None
        # Each earlier turn is one more chance to resemble a task by luck, and short ones do that most.
        is_doubtful = scores.max() < CLEARLY * self.least_score and len(words.question) < 2 * LONGEST_FOLLOW_UP
        if is_doubtful and not np.array_equal(words.question, words_of(request, lambda last: True).question):
            return None
        return self.tasks[int(scores.argmax())]

    def _is_a_question(self, words: Hashes) -> bool:
        """One word, such as "Yes", can score high by chance, so very few words are never enough."""
        return len(words) >= 2 * SHORTEST_QUESTION and bool(self._scores(words).max() >= self.least_score)

    def _scores(self, words: Hashes) -> NDArray[np.float64]:
        rarity, weights = self._unpacked
        buckets, values = weighted(words, rarity)
        return np.asarray(values @ weights[buckets] * self.weight_step)
