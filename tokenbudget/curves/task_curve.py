"""The fitted curves: all that planning knows about the tasks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.smooth import Smooth
from tokenbudget.measurements.frames import Golds
from tokenbudget.queueing.demand import Array, Sizes
from tokenbudget.queueing.profile import Profile

SHAPE_PARAMETERS, LINE_PARAMETERS = ("A", "b", "D"), ("t0", "c")  # of the accuracy, and of the latency
PARAMETERS = SHAPE_PARAMETERS + LINE_PARAMETERS
SHAPE, LINE = slice(0, 3), slice(3, 5)  # their columns in a table of resamples


@dataclass(frozen=True)
class Point:
    """What was measured for one task at one `budget`, in tokens. What was not measured is None.

    `accuracy` is the share of the `trials` that were right, and `latency_s` is the mean of the `timings`, in seconds.
    """

    budget: int
    accuracy: float | None = None
    trials: int | None = None
    latency_s: float | None = None  # mean service time
    latency_variance_s2: float | None = None
    timings: int | None = None
    thinking_tokens: float | None = None  # mean; below the budget in cap mode
    no_answer: float | None = None  # share of the trials
    cut_off: float | None = None  # share of the trials
    answer_tokens: float | None = None  # mean
    thinking_error: float | None = None  # the standard error of thinking_tokens


def column(points: Sequence[Point], name: str, among: Array | None = None) -> tuple[Array, Array]:
    """The budgets at which `name` was measured, and its values there."""
    rows = [(point.budget, value) for point in points if (value := getattr(point, name)) is not None]
    budgets, values = np.array([row for row in rows if among is None or row[0] in among], dtype=float).reshape(-1, 2).T
    return budgets, values


@dataclass(frozen=True)
class TaskCurve:
    """Accuracy p(ℓ) = A(1 − e^(−bℓ)) + D and service time t(ℓ) = t0 + cℓ, for a budget of ℓ tokens.

    `A` and `D` are shares from 0 to 1, `b` is per token, `t0` is in seconds, and `c` is in seconds a token. `weight` is
    the task's default part of the traffic. `points` are the measurements, and `intervals` has each parameter's 95%
    interval.
    """

    A: float
    b: float
    D: float
    t0: float | None  # None, like c, when the task has no latencies
    c: float | None
    weight: float = 1.0
    service_variance_s2: float = 0.0  # at a fixed budget; 0 gives the paper's model
    points: tuple[Point, ...] = ()  # by rising budget; empty for published parameters
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # 95%, by parameter
    # One row per bootstrap resample, one column per entry of PARAMETERS; every task has as many rows.
    draws: NDArray[np.float64] | None = field(default=None, repr=False, compare=False)
    prompt_tokens: float | None = None  # mean
    answer_tokens: float | None = None
    timing_error: float = 0.0  # the standard error of the timings' overall level, as a share
    misfits: bool = False  # some point is plainly off the paper's accuracy curve
    shape_warnings: tuple[str, ...] = ()  # those of the warnings that concern the paper's shapes alone
    # Like `draws`, but always as many, so that no warning depends on the number of resamples.
    pilot: Array | None = field(default=None, repr=False, compare=False)
    covariance: Array | None = field(default=None, repr=False, compare=False)  # of the points' accuracies
    thought_lengths: Array | None = field(default=None, repr=False, compare=False)  # where thoughts end under a cap
    sizes: Sizes = field(default=Sizes(), repr=False, compare=False)
    is_from_totals: bool = False  # which name no question, and whose trials are taken as independent
    questions_in_totals: float | None = None  # where their repeats are known instead
    repeat_variance: Array | None = field(default=None, repr=False, compare=False)  # on these very questions
    question_effects: pd.DataFrame | None = field(default=None, repr=False, compare=False)  # see `Estimate`
    variance_beside_questions: Array | None = field(default=None, repr=False, compare=False)
    has_estimated_latency: bool = False  # the points' latencies come from the thoughts' lengths, as under a cap

    @property
    def is_one_point(self) -> bool:
        """As when thinking was switched off."""
        return len(column(self.points, "accuracy")[0]) == 1

    @property
    def is_timed_once(self) -> bool:
        """One latency for each budget, as in a table of means."""
        return max((point.timings or 0 for point in self.points), default=0) == 1

    @property
    def shape(self) -> Array:
        return np.array([self.A, self.b, self.D])

    @property
    def line(self) -> tuple[float, float]:
        return (np.nan, np.nan) if self.t0 is None or self.c is None else (self.t0, self.c)

    def line_draws(self, budgets: Array, resamples: Array) -> Array:
        """Each resample's latency line over the fitted one."""
        (t0, c), (drawn_t0, drawn_c) = self.line, resamples[:, LINE].T[..., None]
        return (drawn_t0 + drawn_c * budgets + 1e-300) / (t0 + c * budgets + 1e-300)

    @property
    def noise(self) -> Array:
        """The covariance of the points' accuracies, or else that of independent trials."""
        accuracy, trials = column(self.points, "accuracy")[1], self._trials
        share = (accuracy * trials + 0.5) / (trials + 1)
        return np.diag(share * (1 - share) / trials) if self.covariance is None else self.covariance

    def accuracy_intervals(self) -> dict[int, tuple[float, float]]:
        """By budget, Wilson's 95% interval. Repeats of a question count for as much as they tell apart from it."""
        budgets, accuracy = column(self.points, "accuracy")
        share = (accuracy * self._trials + 0.5) / (self._trials + 1)
        size = np.minimum(self._trials, share * (1 - share) / np.maximum(np.diag(self.noise), 1e-300))
        z2 = 1.96**2 / np.minimum(size, self.questions_in_totals or np.inf)
        middle, half = accuracy + z2 / 2, np.sqrt(z2 * accuracy * (1 - accuracy) + z2**2 / 4)
        ends = np.clip([(middle - half) / (1 + z2), (middle + half) / (1 + z2)], 0, 1).T.tolist()
        return {int(budget): (low, high) for budget, (low, high) in zip(budgets, ends, strict=True)}

    @property
    def _trials(self) -> Array:
        return np.array([point.trials or 1 for point in self.points if point.accuracy is not None], dtype=float)

    @cached_property
    def smooth(self) -> Smooth | None:
        budgets, accuracy = column(self.points, "accuracy")
        if len(budgets) < 2:
            return None
        return Smooth(budgets, accuracy, self._trials, self.noise, self.shape, self.repeat_variance)


@dataclass(frozen=True)
class Curves:
    """The result of `fit`: a `TaskCurve` for each of `tasks`, with the `warnings` and the `provenance` of the data."""

    tasks: Mapping[str, TaskCurve]  # named without "budget_"
    batch_slowdown: float | None = None  # κ, where a sweep measured it
    provenance: Provenance = field(default_factory=Provenance)
    warnings: tuple[str, ...] = ()  # from reading and from fitting
    profile: Profile | None = None  # where a sweep measured it
    focus: Mapping[str, Any] | None = None  # the options of `solve` that a focused sweep measured for
    unfitted: Mapping[str, str] = field(default_factory=dict)  # tasks with too little data, each with the reason
    unscored: tuple[str, ...] = ()  # tasks whose agreement is near zero at every budget, which no plan may hold
    groups: Mapping[str, "Curves"] = field(default_factory=dict)  # each of lm-eval's groups, fitted as one task
    golds: Mapping[str, Golds] = field(default_factory=dict, repr=False)  # what each task was graded against

    def subtasks_of(self, group: str) -> list[str]:
        return list(self.groups[group].provenance.parts_of(group))

    def with_group(self, name: str) -> "Curves":
        """The group as one task, in place of its subtasks."""
        group, subtasks, source = self.groups[name], self.subtasks_of(name), self.provenance
        about_subtasks = tuple(f"{task}: " for task in subtasks)
        others = (warning for warning in self.warnings if not warning.startswith(about_subtasks))
        return replace(
            self,
            tasks={task: curve for task, curve in self.tasks.items() if task not in subtasks} | dict(group.tasks),
            unfitted={task: why for task, why in self.unfitted.items() if task not in subtasks} | dict(group.unfitted),
            unscored=self.unscored + group.unscored,
            warnings=tuple(dict.fromkeys((*others, *group.warnings))),
            provenance=replace(
                source,
                groups=source.groups + group.provenance.groups,
                by_agreement=source.by_agreement + group.provenance.by_agreement,
                task_template_args=source.task_template_args + group.provenance.task_template_args,
            ),
            groups={other: each for other, each in self.groups.items() if other != name},
        )


def interval_of(draws: NDArray[np.float64]) -> tuple[float, float]:
    """The middle 95%."""
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    return float(low), float(high)
