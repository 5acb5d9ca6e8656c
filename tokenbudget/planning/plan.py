"""The plan, as returned by `solve` and stored in plan.json."""

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.validation import Count, Real
from tokenbudget.logs.arrivals import Arrivals
from tokenbudget.logs.files import file_names
from tokenbudget.planning.plan_options import NotNegative, Options, Share, Tokens
from tokenbudget.planning.server_model import ServerModel
from tokenbudget.policies.policy import Ladder, check_levels
from tokenbudget.queueing.demand import SAMPLES, Demand, Sizes
from tokenbudget.queueing.goal import Outcome
from tokenbudget.queueing.problem import Traffic
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.stepping import FIXED_BUDGETS

Interval = tuple[float, float]


class ByLoad(Stored):
    """One entry for each of the plan's `in_flight`, or for each rung of its ladder."""

    budgets: tuple[Count, ...]
    accuracy: tuple[NotNegative, ...]
    service_time_s: tuple[NotNegative, ...]
    service_variance_s2: tuple[NotNegative, ...]
    answer_tokens: tuple[NotNegative, ...]

    @classmethod
    def of(cls, demand: Demand) -> "ByLoad":
        return cls(
            budgets=demand.budgets.tolist(),
            accuracy=demand.accuracy.tolist(),
            service_time_s=demand.service_s.tolist(),
            service_variance_s2=demand.variance_s2.tolist(),
            answer_tokens=demand.answer_tokens.tolist(),
        )


def _lengths(table: ByLoad | None) -> set[int]:
    return set(map(len, table.model_dump().values())) if table else {0}


class TaskPlan(Stored):
    """One task's part of a plan.

    `budget` is in thinking tokens, and `continuous` is the optimum before rounding. `share` is the task's part of the
    traffic and `accuracy` its chance of a right answer, both from 0 to 1. `service_time_s` is the seconds that a
    request takes alone on the server.
    """

    budget: Count
    continuous: float
    interval: Interval | None = None  # 95%, of the continuous optimum
    share: Annotated[Real, Field(gt=0, le=1)]
    accuracy: NotNegative
    accuracy_interval: Interval | None = None  # 95%, at this budget
    service_time_s: NotNegative
    service_variance_s2: NotNegative
    thinking_tokens: float | None  # expected; below the budget where thoughts end by themselves
    basis: Literal["fitted", "smooth", "measured"] | None = None
    prompt_tokens: Tokens = 0.0  # these two are used with a profile
    answer_tokens: Tokens = 0.0
    thought_lengths: Annotated[tuple[NotNegative, ...], Field(min_length=1)] | None = None  # equally likely
    token_s: NotNegative = 0.0  # what a token more of such a thought adds to the service time
    sizes: Sizes | None = None  # how prompts and answers vary about those two means
    by_load: ByLoad | None = None
    by_rung: ByLoad | None = None  # of the plan's ladder

    @model_validator(mode="after")
    def _has_whole_samples(self) -> Self:
        if self.sizes and self.thought_lengths and len(self.thought_lengths) != SAMPLES:
            raise ValueError(f"beside sizes, thought_lengths needs {SAMPLES} entries")
        return self

    def demand(self, following: bool = False) -> Demand:
        return self.demand_of(self.by_load if following else None)

    def demand_of(self, table: ByLoad | None) -> Demand:
        """The demand at each of the table's budgets, or without a table at the fixed one."""
        return Demand(
            budgets=np.array(table.budgets if table else [self.budget], dtype=float),
            accuracy=np.array(table.accuracy if table else [self.accuracy]),
            service_s=np.array(table.service_time_s if table else [self.service_time_s]),
            variance_s2=np.array(table.service_variance_s2 if table else [self.service_variance_s2]),
            answer_tokens=np.array(table.answer_tokens if table else [self.answer_tokens]),
            prompt_tokens=self.prompt_tokens,
            thought_lengths=None if self.thought_lengths is None else np.array(self.thought_lengths),
            token_s=self.token_s,
            sizes=self.sizes or Sizes(),
        )


class Simulated(Stored):
    """What only a simulation shows."""

    p95_system_time_s: float
    mean_cached_tokens: float | None = None
    most_cached_tokens: float | None = None
    binds: Literal["batch", "cache"] | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> "Simulated | None":
        if outcome.p95_s is None:
            return None
        return cls(
            p95_system_time_s=outcome.p95_s,
            mean_cached_tokens=outcome.mean_cached_tokens,
            most_cached_tokens=outcome.most_cached_tokens,
            binds=outcome.binds,
        )


class Figures(Stored):
    objective: float
    accuracy: float
    mean_system_time_s: float
    p95_system_time_s: float

    @classmethod
    def of(cls, outcome: Outcome, alpha: float) -> "Figures | None":
        """None for an unstable queue."""
        if np.isinf(outcome.mean_s):
            return None
        return cls(
            objective=outcome.objective(alpha),
            accuracy=outcome.accuracy,
            mean_system_time_s=outcome.mean_s,
            p95_system_time_s=outcome.p95_s or 0,
        )


class SlowerServer(Stored):
    """The deployed budgets where every step takes `factor` times as long. The times are None for an unstable queue."""

    factor: float
    mean_system_time_s: float | None
    p95_system_time_s: float | None


class Uniform(Stored):
    budget: int
    objective: float
    accuracy: float
    mean_system_time_s: float

    @classmethod
    def of(cls, budget: int, outcome: Outcome, alpha: float) -> "Uniform":
        return cls(
            budget=budget,
            objective=outcome.objective(alpha),
            accuracy=outcome.accuracy,
            mean_system_time_s=outcome.mean_s,
        )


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
    """The result of `solve`: a `TaskPlan` for each of `tasks`, and what those budgets give the whole traffic.

    `accuracy` and `utilisation` are shares from 0 to 1. `mean_system_time_s` is the mean latency, waiting included, and
    `objective` is the paper's J. Both are in seconds. Read `warnings` before you use the figures. docs/formats.md
    describes every field.
    """

    format: Literal[1, 2, 3, 4, 5, 6, 7, 8, 9, 10] = 10
    tasks: Annotated[dict[str, TaskPlan], Field(min_length=1)]
    objective: float
    continuous_objective: float
    accuracy: float
    mean_system_time_s: float
    mean_service_time_s: float
    utilisation: float
    intervals: dict[str, Interval] = {}  # 95%, of objective, accuracy and mean_system_time_s under these budgets
    best_uniform: Uniform | None
    gain_interval: Interval | None = None  # 95% and paired, of what the fixed budgets gain in accuracy over that one
    on_a_slower_server: SlowerServer | None = None  # with a profile, whose own error no interval holds
    fewest_replicas: int | None = None
    options: Options
    solver: Diagnostics
    provenance: Provenance
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what the shares and the intervals assume
    figures_from: Literal["formula", "simulation"] = "formula"
    simulated: Simulated | None = None
    in_flight: tuple[Count, ...] = ()  # entry i of `by_load` applies once in_flight[i] other requests are in flight
    following: Figures | None = None  # of those budgets, which a policy deploys; the figures above are the fixed ones'
    ladder: Ladder | None = None  # with a latency limit too: what a governor moves on
    unplanned: dict[str, Count] = {}  # budgets for the source's tasks outside the mix; no figure counts them
    fallback_share: Share = 0.0  # of the log's requests, those that name no task
    trace_fingerprint: str | None = None  # the plan holds only the trace's path, and the file may change

    @model_validator(mode="after")
    def _has_whole_tables(self) -> Self:
        rungs = len(self.ladder.log_costs) if self.ladder else 0
        for task in self.tasks.values():
            if _lengths(task.by_load) != {len(self.in_flight)} or _lengths(task.by_rung) != {rungs}:
                raise ValueError("each task's by_load needs an entry for each of in_flight, and by_rung for each rung")
        check_levels(self.in_flight)
        return self

    @classmethod
    def read(cls, path: str | Path) -> "Plan":
        """Open the plan that is stored at `path`."""
        return read_stored(cls, Path(path), "a plan from `tokenbudget solve --json` or `report`")

    @property
    def budgets(self) -> dict[str, int]:
        """Each task's budget, in thinking tokens."""
        return {name: task.budget for name, task in self.tasks.items()}

    @property
    def deployed(self) -> "Plan | Figures":
        """The figures of what a policy from this plan does on the planned traffic."""
        return self.following or self

    @property
    def deadline_s(self) -> float | None:
        """The p95 that a policy from this plan holds by closing thoughts. The plan's own figures leave that out."""
        return self.options.max_p95 if self.ladder else None

    def demands(self, following: bool = False) -> tuple[list[Demand], tuple[int, ...]]:
        """Each task's demand, and from how many others in flight each of their budgets holds."""
        return [task.demand(following) for task in self.tasks.values()], self.in_flight if following else FIXED_BUDGETS

    @property
    def server(self) -> ServerModel:
        return self.options.server_model

    @property
    def replica(self) -> Replica:
        return self.server.replica(self.options.arrival_rate)

    @property
    def no_request_names_a_task(self) -> bool:
        return self.fallback_share == 1

    def trace_warnings(self, trace: Arrivals | None) -> list[str]:
        arrivals = self.options.arrivals
        if arrivals is None or trace is None or self.trace_fingerprint in (None, trace.fingerprint):
            return []
        return [
            f"The trace in {file_names(arrivals)} has changed since the plan was made. Its present requests are used, "
            "at the plan's arrival rate. Plan again, or restore the file."
        ]

    def traffic(self) -> Traffic:
        rows = [(t.share, t.accuracy, t.service_time_s, t.service_variance_s2) for t in self.tasks.values()]
        share, *rest = np.array(rows).T
        return Traffic(share / share.sum(), *rest)
