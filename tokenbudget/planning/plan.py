"""The plan, as returned by `solve` and stored in plan.json."""

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.validation import Count, Positive, Real, Strict
from tokenbudget.queueing.problem import Traffic
from tokenbudget.queueing.servers import Batching, Fifo, Server
from tokenbudget.queueing.solvers import LARGEST_ALPHA

MOST_REPLICAS = 2**20
Interval = tuple[float, float]
AboveZero = Annotated[Real, Field(gt=0)]
NotNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, le=1)]


class Options(Strict):
    """What to plan for. In a plan, `alpha`, `basis` and `batch_slowdown` are the values that were used."""

    arrival_rate: Annotated[Real, Field(ge=1e-9, le=1e9)] = 0.1  # per second, over all replicas
    alpha: Annotated[AboveZero, Field(le=LARGEST_ALPHA)] = 30.0
    max_budget: Annotated[Count, Field(le=10**9)] = 32768
    mix: dict[str, NotNegative] | None = None
    max_latency: AboveZero | None = None  # seconds; it takes alpha's place
    min_accuracy: Share | None = None  # with max_latency: find the fewest replicas that give both
    method: Literal["auto", "fixed-point", "gradient"] = "auto"
    basis: Literal["auto", "fitted", "measured"] = "auto"
    server: Literal["fifo", "batching"] = "fifo"
    batch_slowdown: Share | None = None
    max_batch: Positive | None = None
    replicas: Annotated[Positive, Field(le=MOST_REPLICAS)] = 1
    overhead: Annotated[NotNegative, Field(le=1e6)] = 0.0  # seconds that a server adds to each service time
    uniform: bool = False  # one budget for all tasks, to compare with

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.server == "fifo" and (self.batch_slowdown is not None or self.max_batch is not None):
            raise ValueError("--batch-slowdown and --max-batch need --server batching")
        if self.min_accuracy is not None and self.max_latency is None:
            raise ValueError("--min-accuracy needs --max-latency")
        if self.basis == "measured" and self.method != "auto":
            raise ValueError(f"--method {self.method} needs --basis fitted")
        return self

    @property
    def limit_is_idle(self) -> bool:
        """In a plan: the latency limit does not bind, so it implies no α."""
        return self.max_latency is not None and self.alpha >= LARGEST_ALPHA

    def replica(self) -> Server:
        """A random split of Poisson arrivals is Poisson, so one replica stands for all."""
        rate = self.arrival_rate / self.replicas
        return Fifo(rate) if self.server == "fifo" else Batching(rate, self.batch_slowdown or 0.0, self.max_batch)


class TaskPlan(Stored):
    budget: Count
    continuous: float
    interval: Interval | None = None  # 95%, of the continuous optimum
    share: Annotated[Real, Field(gt=0, le=1)]
    accuracy: NotNegative
    service_time_s: NotNegative
    service_variance_s2: NotNegative
    thinking_tokens: float | None  # expected; below the budget where thoughts end by themselves


class Uniform(Stored):
    budget: int
    objective: float
    accuracy: float
    mean_system_time_s: float


class Diagnostics(Stored):
    """None stands for "does not apply"."""

    how: str
    iterations: int | None = None
    kkt_residual: float | None = None
    rounded_objective: float | None = None  # J with each budget rounded to the nearest integer
    lower_bound: float | None = None  # J̄
    worst_case_utilisation: float | None = None  # ρmax
    contraction_constant: float | None = None  # Lemma 2
    step_bound: float | None = None  # Lemma 3
    spectral_radius: float | None = None


class Plan(Stored):
    format: Literal[1, 2] = 2
    tasks: Annotated[dict[str, TaskPlan], Field(min_length=1)]
    objective: float
    continuous_objective: float
    accuracy: float
    mean_system_time_s: float
    mean_service_time_s: float
    utilisation: float
    intervals: dict[str, Interval] = {}  # 95%, of objective, accuracy and mean_system_time_s under these budgets
    best_uniform: Uniform | None
    fewest_replicas: int | None = None
    options: Options
    solver: Diagnostics
    provenance: Provenance
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: str | Path) -> "Plan":
        return read_stored(cls, Path(path), "a plan from `tokenbudget solve --json` or `report`")

    @property
    def budgets(self) -> dict[str, int]:
        return {name: task.budget for name, task in self.tasks.items()}

    def traffic(self) -> Traffic:
        rows = [(t.share, t.accuracy, t.service_time_s, t.service_variance_s2) for t in self.tasks.values()]
        share, *rest = np.array(rows).T
        return Traffic(share / share.sum(), *rest)
