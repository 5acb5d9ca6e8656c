"""What one task's requests ask of a server, at each of several budgets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_BY_BUDGET = ("budgets", "accuracy", "service_s", "variance_s2", "answer_tokens")


@dataclass(frozen=True)
class Demand:
    """The first five have one entry for each budget. What is not known is NaN."""

    budgets: Array
    accuracy: Array
    service_s: Array  # the mean, alone on the server
    variance_s2: Array
    answer_tokens: Array
    prompt_tokens: float
    thought_lengths: Array | None = None  # equally likely, where thoughts end by themselves
    token_s: float = 0.0  # what a token more of such a thought adds to the service time

    def __getitem__(self, rows: Any) -> "Demand":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_BUDGET})

    @property
    def thinking_tokens(self) -> Array:
        """A row for each budget, of equally likely values."""
        if self.thought_lengths is None:
            return self.budgets[:, None]
        return np.minimum.outer(self.budgets, self.thought_lengths)

    @property
    def output_tokens(self) -> Array:
        return np.maximum(self.thinking_tokens + self.answer_tokens[:, None], 1)
