"""Accuracy of any shape: Gaussian processes and the paper's shape, averaged by how well each explains the points.

All work on y = arcsin √p, where a binomial's noise does not depend on p. Each process is Matérn 3/2 or 5/2 on
a warped budget, and the warps and scales span the task's own grid, so nothing here is a number of tokens.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tokenbudget.curves.accuracy import predict
from tokenbudget.queueing.demand import Array

OFFSETS = 5
LENGTHS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # in widths of the grid
WIDEST_GAP = 1.0  # between two points, in lengths
ROUGHNESS = 1.3  # widens the draws: the processes' own 95% bands miss corners (see benchmarks/intervals.py)
AMPLITUDES = (0.02, 0.05, 0.12, 0.3, 0.7)
LEVEL_SD, LOG_RATE_SD = 0.4, 2.0  # the priors: y spans π/2, and b is known to a few powers of ten
SHAPE_PRIOR = 0.25  # no real model's curve that we know of has the paper's shape
FLAT_PRIOR = 0.2  # within that shape: a task that thinking does not help
LEAST_SUPPORT = 0.7  # the shape stands while it explains the points about as well as the processes do
OWN_SHARE = 0.5  # of a point's noise over repeats; the rest moves its neighbours too, as budgets share thoughts
MOST_POINTS = 48
KNOTS_BETWEEN = 4


def _angle(accuracy: Array) -> Array:
    return np.arcsin(np.sqrt(np.clip(accuracy, 0, 1)))


def _accuracy(angle: Array) -> Array:
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2


@dataclass(frozen=True)
class _Process:
    offset: float
    saturates: bool  # ℓ/(ℓ + offset), for a curve that comes to rest, and not log(ℓ + offset)
    may_kink: bool  # Matérn 3/2
    length: float
    amplitude: float
    ends: tuple[float, float]

    def _warp(self, budgets: Array) -> Array:
        return budgets / (budgets + self.offset) if self.saturates else np.log(budgets + self.offset)

    def spans_gaps(self, budgets: Array) -> bool:
        """One that forgets a point before it reaches the next would invent peaks between them."""
        warped = self._warp(budgets)
        return bool(np.diff(warped).max() <= WIDEST_GAP * self.length * np.ptp(warped))

    def kernel(self, left: Array, right: Array) -> Array:
        low, high = self._warp(np.array(self.ends))
        r = np.abs(np.subtract.outer(self._warp(left), self._warp(right))) / ((high - low) * self.length)
        r *= 3**0.5 if self.may_kink else 5**0.5
        return LEVEL_SD**2 + self.amplitude**2 * (1 + r + (0 if self.may_kink else r**2 / 3)) * np.exp(-r)


class Smooth:
    """`covariance` is that of the measured `accuracy`, and `shape` is the paper's (A, b, D) as fitted to it.

    With `repeat_variance`, the curve follows the points as closely as that allows. The luck in the choice of questions
    then only widens the draws. Otherwise a few questions would let a smooth shape pass far from precise points.
    """

    def __init__(
        self,
        budgets: Array,
        accuracy: Array,
        trials: Array,
        covariance: Array,
        shape: Array,
        repeat_variance: Array | None = None,
    ) -> None:
        self.budgets, self._shape = budgets, shape
        share = (accuracy * trials + 0.5) / (trials + 1)
        slope = 0.5 / np.sqrt(share * (1 - share))
        noise = covariance * np.outer(slope, slope)
        self._luck_of_questions = None if repeat_variance is None else noise
        if repeat_variance is not None:
            noise = np.diag(OWN_SHARE * repeat_variance * slope**2)
        noise += np.diag(np.maximum(0.25 / trials - np.diag(noise), 0) * (accuracy * (1 - accuracy) == 0) + 1e-10)
        # A very fine grid is averaged in runs of neighbours, since the work grows with the cube of the points.
        runs = np.arange(len(budgets)) * min(len(budgets), MOST_POINTS) // len(budgets)
        mean = (runs == np.arange(runs[-1] + 1)[:, None]) / np.bincount(runs)[:, None]
        self._at, self._noise, self._angles = mean @ budgets, mean @ noise @ mean.T, mean @ _angle(accuracy)
        self._level = float(self._angles.mean())

        offsets = np.geomspace(budgets[budgets > 0].min() / 2, budgets[-1], OFFSETS)
        ends, either = (float(budgets[0]), float(budgets[-1])), (False, True)
        processes = [_Process(*each, ends) for each in product(offsets, either, either, LENGTHS, AMPLITUDES)]
        processes = [each for each in processes if each.spans_gaps(self._at)]
        systems = np.stack([each.kernel(self._at, self._at) for each in processes]) + self._noise
        evidence = _log_density(systems, self._angles - self._level)
        weights = np.exp(evidence - evidence.max())
        flat = _log_density((self._noise + LEVEL_SD**2)[None], self._angles - self._level)[0]
        for_shape = np.logaddexp(self._evidence_for_shape() + np.log(1 - FLAT_PRIOR), flat + np.log(FLAT_PRIOR))
        log_ratio = for_shape - evidence.max() - np.log(weights.mean())
        self.supports_shape = bool(log_ratio >= np.log(LEAST_SUPPORT))
        log_odds = log_ratio + np.log(SHAPE_PRIOR / (1 - SHAPE_PRIOR))
        self.shape_probability = float(0.5 + 0.5 * np.tanh(log_odds / 2))
        kept = np.flatnonzero(weights > 0.01)
        self._processes = [processes[index] for index in kept]
        self._weights, self._inverses = weights[kept] / weights[kept].sum(), np.linalg.inv(systems[kept])

    def _evidence_for_shape(self) -> float:
        """The log evidence for the paper's shape, by Laplace's method in the curve's two ends and log b."""
        fitted, rate = _angle(predict(self._shape, self._at)), self._shape[1]

        def angles(first: float, last: float, log_rate: float) -> Array:
            rise = np.expm1(-np.exp(log_rate) * (self._at - self._at[0]))
            return _angle(np.sin(first) ** 2 + (np.sin(last) ** 2 - np.sin(first) ** 2) * rise / rise[-1])

        centre = np.array([*np.clip(fitted[[0, -1]], 0.02, np.pi / 2 - 0.02), np.log(rate)])
        slopes = np.stack([angles(*centre + step) - angles(*centre - step) for step in 1e-3 * np.eye(3)], 1) / 2e-3
        spread = slopes * [LEVEL_SD, LEVEL_SD, LOG_RATE_SD]
        from_prior = np.sum((fitted[[0, -1]] - self._level) ** 2) / LEVEL_SD**2
        misfit = (self._angles - fitted) @ np.linalg.solve(self._noise, self._angles - fitted)
        return float(-(misfit + from_prior + np.linalg.slogdet(self._noise + spread @ spread.T)[1]) / 2)

    def _knots(self, between: int) -> Array:
        edges = np.unique([self.budgets[0], *self._at, self.budgets[-1]])
        return np.interp(np.arange((len(edges) - 1) * between + 1) / between, np.arange(len(edges)), edges)

    def _gain(self, budgets: Array) -> Array:
        """How the processes' mean at each of `budgets` follows from the points."""
        parts = zip(self._processes, self._weights, self._inverses, strict=True)
        return np.sum([weight * each.kernel(budgets, self._at) @ inverse for each, weight, inverse in parts], axis=0)

    @cached_property
    def _mean_angle(self) -> Callable[[Array], Array]:
        """The processes' mean. Between two points it stays between its values there, so it invents no peak."""
        from scipy.interpolate import PchipInterpolator

        between = 3 * KNOTS_BETWEEN
        knots = self._knots(between)
        angles = self._level + self._gain(knots) @ (self._angles - self._level)
        places = np.arange(len(knots)) / between
        ends = angles[::between][np.stack([np.floor(places), np.ceil(places)]).astype(int)]
        return PchipInterpolator(knots, np.clip(angles, ends.min(axis=0), ends.max(axis=0)))

    def accuracy(self, budgets: Array) -> Array:
        """The curve is level outside the measured range."""
        budgets, odds = np.clip(budgets, self.budgets[0], self.budgets[-1]), self.shape_probability
        return odds * predict(self._shape, budgets) + (1 - odds) * _accuracy(self._mean_angle(budgets))

    def draws(self, shapes: Array, rng: np.random.Generator) -> "Draws":
        """One curve for each resampled (A, b, D): that shape or one of the processes, as often as each is likely."""
        knots = self._knots(KNOTS_BETWEEN)
        angles = np.zeros((len(shapes), len(knots)))
        chosen = rng.choice(len(self._weights), len(shapes), p=self._weights)
        is_free = rng.random(len(shapes)) >= self.shape_probability
        for index in np.unique(chosen[is_free]):
            process, rows = self._processes[index], is_free & (chosen == index)
            between = process.kernel(knots, self._at)
            gain = between @ self._inverses[index]
            root = np.linalg.cholesky(process.kernel(knots, knots) - gain @ between.T + 1e-8 * np.eye(len(knots)))
            mean = self._level + gain @ (self._angles - self._level)
            angles[rows] = mean + ROUGHNESS * rng.normal(size=(rows.sum(), len(knots))) @ root.T
        return Draws(shapes, is_free, knots, angles[is_free] + self._on_other_questions(knots, is_free.sum(), rng))

    def _on_other_questions(self, knots: Array, count: int, rng: np.random.Generator) -> Array:
        if (luck := self._luck_of_questions) is None:
            return np.zeros(len(knots))
        at_points = rng.multivariate_normal(np.zeros(len(luck)), luck, count, method="eigh")
        return at_points @ np.array([np.interp(knots, self.budgets, unit) for unit in np.eye(len(luck))])

    def refits(self, shapes: Array, rng: np.random.Generator) -> "Draws":
        """What the estimate would be under other luck. It varies less than the curves that the data allow."""
        knots, is_free = self._knots(KNOTS_BETWEEN), rng.random(len(shapes)) >= self.shape_probability
        noise = rng.multivariate_normal(0 * self._at, self._noise, is_free.sum(), method="eigh")
        angles = self._level + (self._angles - self._level + noise) @ self._gain(knots).T
        return Draws(shapes, is_free, knots, angles + self._on_other_questions(knots, is_free.sum(), rng))


@dataclass(frozen=True)
class Draws:
    shapes: Array
    is_free: NDArray[np.bool_]
    knots: Array
    angles: Array  # of the free rows

    def __call__(self, budgets: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        curves = predict(self.shapes, budgets)
        if len(self.angles):
            between = PchipInterpolator(self.knots, self.angles, axis=1)
            curves[self.is_free] = _accuracy(between(np.clip(budgets, self.knots[0], self.knots[-1])))
        return curves


def _log_density(covariances: Array, residual: Array) -> Array:
    solved = np.linalg.solve(covariances, np.broadcast_to(residual[:, None], (*covariances.shape[:2], 1)))[..., 0]
    return -(solved @ residual + np.linalg.slogdet(covariances)[1]) / 2
