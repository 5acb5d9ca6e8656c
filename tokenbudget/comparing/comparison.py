"""A comparison, as returned by `compare` and stored in comparison.json."""

from pathlib import Path
from typing import Literal

from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.planning.plan import Interval, Plan


class Standing(Stored):
    """A gap is the best candidate's figure less this one's. Intervals are 95%, and None where no trials are known."""

    plan: Plan | None = None
    why_not: str | None = None  # why it has no plan
    gap: float | None = None  # in accuracy, as a share
    gap_interval: Interval | None = None
    paired: bool = False  # whether the intervals are paired by question
    objective_gap: float | None = None  # in J, where the goal is α
    objective_gap_interval: Interval | None = None

    @property
    def may_be_as_good(self) -> bool:
        """Whether the data cannot tell it from the best one."""
        interval = self.gap_interval if self.objective_gap is None else self.objective_gap_interval
        return interval is not None and interval[0] <= 0


class Ranking(Stored):
    """The result of `compare`.

    `best` names the best candidate, or is None if none meets the goal. `candidates` has a `Standing` for each name, the
    best first.
    """

    format: Literal[1] = 1
    best: str | None
    candidates: dict[str, Standing]
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: str | Path) -> "Ranking":
        return read_stored(cls, Path(path), "the output of `tokenbudget compare`")
