"""The plan, as returned by `solve` and stored in plan.json."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from tokenbudget.basics.bundled import EXAMPLE_PROFILE
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.validation import Count, Positive, Real, Strict
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.problem import Traffic
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.replicas import Profiled, Replica, Timed
from tokenbudget.queueing.servers import Batching, Fifo
from tokenbudget.queueing.solvers import LARGEST_ALPHA
from tokenbudget.queueing.trials import Target

MOST_REPLICAS = 2**20
Interval = tuple[float, float]
AboveZero = Annotated[Real, Field(gt=0)]
NotNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, le=1)]
Tokens = Annotated[Real, Field(ge=0, le=1e7)]


def _read_profile(given: Any) -> Any:
    if isinstance(given, str | PathLike):
        return Profile.read(EXAMPLE_PROFILE if given == "example" else Path(given))
    return given


def _absolute(given: Any) -> Any:
    """So that a stored plan finds its trace from any folder."""
    return str(Path(given).expanduser().absolute()) if isinstance(given, str | PathLike) else given


def parse_mix(text: str) -> dict[str, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    mix = {name.strip(): weight.strip() for name, _, weight in pairs}
    if "" in mix or len(mix) < len(pairs):
        raise TokenBudgetError(f"--mix is {text!r}. Name each task once with its weight, as in gsm8k=3,bbh=1.")
    return mix


class Options(Strict):
    """What to plan for. In a plan, `alpha`, `arrival_rate`, `basis` and the server's are the values used."""

    arrival_rate: Annotated[Real, Field(ge=1e-9, le=1e9)] = 0.1  # per second, over all replicas
    alpha: Annotated[AboveZero, Field(le=LARGEST_ALPHA)] = 30.0
    max_budget: Annotated[Count, Field(le=10**9)] = 32768
    mix: dict[str, NotNegative] | None = None
    max_latency: AboveZero | None = None  # seconds; it takes alpha's place
    max_p95: AboveZero | None = None  # the same for the 95th percentile
    min_accuracy: Share | None = None  # with a limit: find the fewest replicas that give both
    method: Literal["auto", "fixed-point", "gradient"] = "auto"
    basis: Literal["auto", "fitted", "smooth", "measured"] = "auto"
    server: Literal["fifo", "batching"] = "fifo"
    batch_slowdown: Share | None = None
    max_batch: Positive | None = None
    replicas: Annotated[Positive, Field(le=MOST_REPLICAS)] = 1
    overhead: Annotated[NotNegative, Field(le=1e6)] = 0.0  # seconds that a server adds to each service time
    uniform: bool = False  # one budget for all tasks, to compare with
    profile: Annotated[Profile | None, BeforeValidator(_read_profile)] = None  # or its file
    prompt_tokens: Tokens | None = None  # with a profile: for every task, in place of the source's counts
    answer_tokens: Tokens | None = None
    arrivals: Annotated[str | None, BeforeValidator(_absolute)] = None  # a trace's file, in place of Poisson arrivals
    follow_load: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.server == "fifo" and (self.batch_slowdown, self.max_batch, self.profile) != (None, None, None):
            raise ValueError("--profile, --batch-slowdown and --max-batch need --server batching")
        if self.profile and self.batch_slowdown is not None:
            raise ValueError("--profile and --batch-slowdown each describe the server; give one")
        if self.min_accuracy is not None and not self.target.has_limit:
            raise ValueError("--min-accuracy needs --max-latency or --max-p95")
        if self.basis in ("smooth", "measured") and self.method != "auto":
            raise ValueError(f"--method {self.method} needs --basis fitted")
        if self.method != "auto" and (self.profile or self.needs_simulation):
            raise ValueError(f"--method {self.method} is the paper's, which has no --profile, --arrivals or --max-p95")
        if self.uniform and self.follow_load:
            raise ValueError("--uniform is one budget for all, so it cannot --follow-load")
        return self

    @property
    def target(self) -> Target:
        return Target(self.alpha, self.max_latency, self.max_p95)

    @property
    def needs_simulation(self) -> bool:
        return self.arrivals is not None or self.max_p95 is not None

    @property
    def limit_is_idle(self) -> bool:
        """In a plan: the latency limit does not bind, so it implies no α."""
        return self.target.has_limit and self.alpha >= LARGEST_ALPHA

    def replica(self) -> Fifo | Batching:
        """A random split of Poisson arrivals is Poisson, so one replica stands for all."""
        rate = self.arrival_rate / self.replicas
        return Fifo(rate) if self.server == "fifo" else Batching(rate, self.batch_slowdown or 0.0, self.max_batch)

    def host(self) -> Replica:
        """That replica, or the profile's, with what requests cost there."""
        if self.profile is None:
            return Timed(self.replica(), self.overhead)
        changes = {
            "max_batch": self.max_batch or self.profile.max_batch,
            "overhead_s": self.profile.overhead_s + self.overhead,
        }
        return Profiled(self.arrival_rate / self.replicas, self.profile.model_copy(update=changes))


class ByLoad(Stored):
    """One entry for each of the plan's `in_flight`."""

    budgets: tuple[Count, ...]
    accuracy: tuple[NotNegative, ...]
    service_time_s: tuple[NotNegative, ...]
    service_variance_s2: tuple[NotNegative, ...]
    answer_tokens: tuple[NotNegative, ...]

    @classmethod
    def of(cls, demand: Demand) -> "ByLoad":
        columns = demand.budgets, demand.accuracy, demand.service_s, demand.variance_s2, demand.answer_tokens
        return cls(**{name: column.tolist() for name, column in zip(cls.model_fields, columns, strict=True)})


class TaskPlan(Stored):
    budget: Count
    continuous: float
    interval: Interval | None = None  # 95%, of the continuous optimum
    share: Annotated[Real, Field(gt=0, le=1)]
    accuracy: NotNegative
    service_time_s: NotNegative
    service_variance_s2: NotNegative
    thinking_tokens: float | None  # expected; below the budget where thoughts end by themselves
    basis: Literal["fitted", "smooth", "measured"] | None = None
    prompt_tokens: Tokens = 0.0  # these two are used with a profile
    answer_tokens: Tokens = 0.0
    thought_lengths: Annotated[tuple[NotNegative, ...], Field(min_length=1)] | None = None  # equally likely
    token_s: NotNegative = 0.0  # what a token more of such a thought adds to the service time
    by_load: ByLoad | None = None

    def demand(self, following: bool = False) -> Demand:
        fixed = self.budget, self.accuracy, self.service_time_s, self.service_variance_s2, self.answer_tokens
        rows = list(self.by_load.model_dump().values()) if following and self.by_load else [[each] for each in fixed]
        budgets, accuracy, service_s, variance_s2, answers = np.array(rows, dtype=float)
        lengths = None if self.thought_lengths is None else np.array(self.thought_lengths)
        return Demand(budgets, accuracy, service_s, variance_s2, answers, self.prompt_tokens, lengths, self.token_s)


class Simulated(Stored):
    """What only a simulation shows."""

    p95_system_time_s: float
    mean_cached_tokens: float | None = None
    most_cached_tokens: float | None = None
    binds: Literal["batch", "cache"] | None = None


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


def check_levels(in_flight: tuple[int, ...]) -> None:
    if in_flight and (in_flight[0] != 0 or list(in_flight) != sorted(set(in_flight)) or in_flight[-1] > 10**6):
        raise ValueError("in_flight must rise from 0 to at most a million")


class Plan(Stored):
    format: Literal[1, 2, 3] = 3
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
    figures_from: Literal["formula", "simulation"] = "formula"
    simulated: Simulated | None = None
    in_flight: tuple[Count, ...] = ()  # to follow the load: from how many other requests each budget of `by_load` holds

    @model_validator(mode="after")
    def _has_whole_tables(self) -> Self:
        for task in self.tasks.values():
            columns = task.by_load.model_dump().values() if task.by_load else [()]
            if {len(each) for each in columns} != {len(self.in_flight)}:
                raise ValueError("each task's by_load needs one entry for each of in_flight")
        check_levels(self.in_flight)
        return self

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
