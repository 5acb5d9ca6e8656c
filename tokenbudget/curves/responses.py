"""What a planner asks of a task: accuracy, tokens and service time at any budget, and how sure each is.

The three bases answer alike: the paper's shapes, smooth curves, and the measured points.
"""

import zlib
from dataclasses import replace
from typing import Literal

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.curves.accuracy import predict
from tokenbudget.curves.pairing import on_other_questions
from tokenbudget.curves.service import ServiceCurve
from tokenbudget.curves.task_curve import SHAPE, TaskCurve, column
from tokenbudget.queueing.demand import Array, Demand

CurveKind = Literal["fitted", "smooth", "measured"]
CANDIDATES = 96


class Response:
    """The paper's shapes. With `allows_other_shapes`, the draws include any shape that the points allow."""

    basis: CurveKind = "fitted"
    is_continuous = True

    def __init__(self, name: str, curve: TaskCurve, max_budget: int, allows_other_shapes: bool = False) -> None:
        self.name, self.curve, self._allows_other_shapes = name, curve, allows_other_shapes
        self.smallest, self.largest = 0, max_budget

    @property
    def ignores_early_ends(self) -> bool:
        return self.curve.thought_lengths is not None

    def candidates(self) -> Array:
        """The budgets to try first. Where the response is continuous, those between them may follow."""
        spread = np.geomspace(self.smallest + 2, self.largest + 2, CANDIDATES) - 2
        budgets = np.unique([*spread.round(), *(point.budget for point in self.curve.points)])
        return np.abs(budgets[(budgets >= self.smallest) & (budgets <= self.largest)])

    def accuracy(self, budgets: Array) -> Array:
        return predict(self.curve.shape, budgets)

    def service(self, budgets: Array) -> tuple[Array, Array]:
        """The mean and the variance; NaN for a task that was never timed."""
        t0, c = self.curve.line
        return t0 + c * budgets, np.full(len(budgets), self.curve.service_variance_s2)

    def token_s(self) -> float:
        """What a thought that is one token longer than another adds to its service time."""
        return 0.0

    def demand(self, budgets: Array) -> Demand:
        answered, answers = column(self.curve.points, "answer_tokens")
        usual_answer = np.nan if self.curve.answer_tokens is None else self.curve.answer_tokens
        return Demand(
            budgets,
            self.accuracy(budgets),
            *self.service(budgets),
            answer_tokens=np.interp(budgets, answered, answers)
            if len(answers)
            else np.full(len(budgets), usual_answer),
            prompt_tokens=np.nan if self.curve.prompt_tokens is None else self.curve.prompt_tokens,
            thought_lengths=self.curve.thought_lengths,
            token_s=self.token_s(),
        )

    def accuracy_draws(self, budgets: Array, resamples: Array, refitted: bool = False) -> Array:
        """Curves that may be the true one or, if `refitted`, that the estimate might have been."""
        drawn, questions = self._on_these_questions(budgets, resamples, refitted), self.curve.questions_in_totals
        return on_other_questions(drawn, questions, self._rng("questions")) if questions and not refitted else drawn

    def _on_these_questions(self, budgets: Array, resamples: Array, refitted: bool) -> Array:
        if self._allows_other_shapes and (smooth := self.curve.smooth):
            return (smooth.refits if refitted else smooth.draws)(resamples[:, SHAPE], self._rng("shape"))(budgets)
        return predict(resamples[:, SHAPE], budgets)

    def token_draws(self, budgets: Array, resamples: Array) -> Array:
        """How far off the mean thinking tokens may be, as a factor for each resample and budget."""
        measured, errors = column(self.curve.points, "thinking_error")
        if self.curve.thought_lengths is None or not len(errors):
            return np.ones((len(resamples), len(budgets)))
        relative = errors / np.maximum(column(self.curve.points, "thinking_tokens", measured)[1], 1)
        return np.exp(self._rng("tokens").normal(size=(len(resamples), 1)) * np.interp(budgets, measured, relative))

    def service_draws(self, budgets: Array, resamples: Array) -> Array:
        """How far off the mean service time may be, as a factor for each resample and budget."""
        return self.curve.line_draws(budgets, resamples)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(f"{self.name}/{purpose}".encode()))


class SmoothResponse(Response):
    basis: CurveKind = "smooth"

    def __init__(self, name: str, curve: TaskCurve, max_budget: int) -> None:
        super().__init__(name, curve, max_budget, allows_other_shapes=True)
        scored = column(curve.points, "accuracy")[0]
        if not len(scored) or scored[0] > max_budget:
            raise TokenBudgetError(
                f"{name} has no measured accuracy at a budget up to {max_budget}. Use --basis fitted."
            )
        self.smallest, self.largest = int(scored[0]), int(min(scored[-1], max_budget))
        self._service = ServiceCurve(curve)

    @property
    def ignores_early_ends(self) -> bool:
        """Bare points have no spread of lengths, where only a bend in latency shows that there is one."""
        shown_by_bend = self.curve.thought_lengths is None and self._service.thought_lengths is not None
        return shown_by_bend and not self.is_continuous

    def accuracy(self, budgets: Array) -> Array:
        if self.curve.smooth is None:
            return np.interp(budgets, *column(self.curve.points, "accuracy"))
        return self.curve.smooth.accuracy(budgets)

    def service(self, budgets: Array) -> tuple[Array, Array]:
        return self._service.mean_s(budgets), self._service.variance_s2(budgets)

    def token_s(self) -> float:
        return self._service.token_s

    def demand(self, budgets: Array) -> Demand:
        return replace(super().demand(budgets), thought_lengths=self._service.thought_lengths)

    def service_draws(self, budgets: Array, resamples: Array) -> Array:
        thinking = 1 - self._service.mean_s(0 * budgets) / np.maximum(self._service.mean_s(budgets), 1e-300)
        by_tokens = 1 + np.clip(thinking, 0, 1) * (self.token_draws(budgets, resamples) - 1)
        return self._service.timing_draws(budgets, resamples, self._rng("timing")) * by_tokens


class MeasuredResponse(SmoothResponse):
    """The points as they are. The fitted line stands in where a budget was not timed."""

    basis = "measured"
    is_continuous = False

    def candidates(self) -> Array:
        scored = column(self.curve.points, "accuracy")[0]
        return scored[scored <= self.largest]

    def accuracy(self, budgets: Array) -> Array:
        return np.interp(budgets, *column(self.curve.points, "accuracy"))

    def service(self, budgets: Array) -> tuple[Array, Array]:
        mean, variance = Response.service(self, budgets)
        if self.curve.thought_lengths is not None:
            variance = self._service.variance_s2(budgets)
        for name, usual in (("latency_s", mean), ("latency_variance_s2", variance)):
            measured = dict(zip(*column(self.curve.points, name), strict=True))
            usual[:] = [measured.get(budget, other) for budget, other in zip(budgets, usual, strict=True)]
        return mean, variance

    def _on_these_questions(self, budgets: Array, resamples: Array, refitted: bool) -> Array:
        scored, accuracy = column(self.curve.points, "accuracy")
        noise = self._rng("points").multivariate_normal(0 * accuracy, self.curve.noise, len(resamples), method="eigh")
        return np.clip(accuracy + noise, 0, 1)[:, np.searchsorted(scored, budgets)]


def response(name: str, curve: TaskCurve, basis: str, max_budget: int, needs_latency: bool = True) -> Response:
    """`auto` keeps the paper's shapes where the data support them."""
    if basis == "measured" or curve.is_one_point:
        return MeasuredResponse(name, curve, max_budget)
    if basis == "smooth" or (basis == "auto" and departure_from_paper(curve, needs_latency)):
        return SmoothResponse(name, curve, max_budget) if curve.smooth else Response(name, curve, max_budget)
    return Response(name, curve, max_budget, allows_other_shapes=basis == "auto")


def departure_from_paper(curve: TaskCurve, needs_latency: bool = True) -> str | None:
    """The measures for which the paper's shapes do not fit, if there are any."""
    if curve.smooth is None:
        return None
    service = ServiceCurve(curve)
    misfits = {
        "accuracy": curve.misfits or not curve.smooth.supports_shape,
        "latency": service.thought_lengths is not None or (needs_latency and service.is_bent),
    }
    return " and ".join(measure for measure, misfit in misfits.items() if misfit) or None
