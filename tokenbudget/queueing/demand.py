"""What one task's requests ask of a server, at each of several budgets."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tokenbudget.basics.stored import Stored

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
SAMPLES = 200  # equally likely requests that stand for all of a task's
ENDLESS = 1e9  # tokens, as the length of a thought that never ends by itself
Multiples = Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=SAMPLES, max_length=SAMPLES)]
_BY_BUDGET = ("budgets", "accuracy", "service_s", "variance_s2", "answer_tokens")


def middle_quantiles(count: int = SAMPLES) -> Array:
    """The middles of `count` equally likely slices of a distribution."""
    return (np.arange(count) + 0.5) / count


def or_endless(thought_lengths: Array | None) -> Array:
    """Where no lengths are known, every sample request thinks until its budget is spent."""
    return np.full(SAMPLES, ENDLESS) if thought_lengths is None else thought_lengths


class Sizes(Stored):
    """The prompts and answers of a task's sample requests, as multiples of their means, by rising length of thought."""

    prompts: Multiples | None = None
    answers: dict[int, Multiples] = {}  # by measured budget; the nearest stands for any other

    def answers_at(self, budgets: Array) -> Array:
        if not self.answers:
            return np.ones((len(budgets), 1))
        distances = np.abs(np.subtract.outer(np.log1p(budgets), np.log1p(list(self.answers))))
        return np.array(list(self.answers.values()))[distances.argmin(axis=1)]


@dataclass(frozen=True)
class Demand:
    """The first five fields have one entry for each budget. What is not known is NaN."""

    budgets: Array
    accuracy: Array
    service_s: Array  # the mean, alone on the server
    variance_s2: Array
    answer_tokens: Array  # the mean, like the prompt's
    prompt_tokens: float
    thought_lengths: Array | None = None  # of the sample requests, where thoughts end by themselves
    token_s: float = 0.0  # what a token more of such a thought adds to the service time
    sizes: Sizes = field(default_factory=Sizes)

    def __getitem__(self, rows: Any) -> "Demand":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_BUDGET})

    @property
    def prompts(self) -> Array:
        """The prompt of each sample request, or one for all. The properties below add a row for each budget."""
        return self.prompt_tokens * np.array(self.sizes.prompts or [1.0])

    @property
    def thinking_tokens(self) -> Array:
        if self.thought_lengths is None:
            return self.budgets[:, None]
        return np.minimum.outer(self.budgets, self.thought_lengths)

    @property
    def output_tokens(self) -> Array:
        return np.maximum(self.thinking_tokens + self.answer_tokens[:, None] * self.sizes.answers_at(self.budgets), 1)

    @property
    def longest_request(self) -> Array:
        """The tokens of the longest sample request, at each budget."""
        return (self.prompts + self.output_tokens).max(axis=1)
