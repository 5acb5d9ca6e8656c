"""A replay's result, as `tokenbudget replay --json` prints it and the report reads it."""

from pathlib import Path
from typing import Literal

from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.plan_options import Options


class Comparison(Stored):
    predicted: float | None
    measured: float | None
    interval: Interval | None  # 95%, of the measured value


class Replay(Stored):
    format: Literal[1, 2, 3, 4, 5, 6, 7, 8, 9, 10] = 10
    url: str
    model: str
    seed: int
    sent: int
    answered: int
    errors: int
    timeouts: int
    over_budget: int  # among the answered; they are timed and not graded
    accuracy: Comparison
    mean_system_time_s: Comparison
    p95_system_time_s: Comparison
    thinking_tokens: Comparison
    objective: Comparison
    same_arrivals_mean_s: float | None  # what the model predicts for this very stream, free of its luck
    overhead_s: float | None  # what requests that found the server idle took beyond their measured service time
    budgets: dict[str, int]
    options: Options
    provenance: Provenance
    warnings: tuple[str, ...]

    @classmethod
    def read(cls, path: str | Path) -> "Replay":
        return read_stored(cls, Path(path), "the output of `tokenbudget replay`")
