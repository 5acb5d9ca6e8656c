"""Service time where it is no line in the budget: thoughts end by themselves, or steps slow as the cache fills."""

import numpy as np

from tokenbudget.curves.latency import fit_line
from tokenbudget.curves.task_curve import TaskCurve, column
from tokenbudget.curves.thought_lengths import from_means
from tokenbudget.queueing.demand import Array

PLAIN_BEND, LEAST_BEND = 0.15, 0.04  # as shares of the latency


class ServiceCurve:
    """A line in the tokens really used, times whatever bend the timings show beyond their noise."""

    def __init__(self, curve: TaskCurve) -> None:
        self._curve, self.thought_lengths = curve, curve.thought_lengths
        self._timed, self._seconds = column(curve.points, "latency_s")
        self.t0, self.token_s = curve.line
        self.is_bent = False
        if len(self._timed) < 2:
            return
        if self.thought_lengths is not None and np.ptp(tokens := self._tokens(self._timed)[0]) > 0:
            self.t0, self.token_s = fit_line(tokens, self._seconds, self._seconds**-2.0)[0]
        self._ratios = self._seconds / np.maximum(self._line(self._timed), 1e-300)
        self.is_bent = self._shows_bend()
        if self.is_bent and not len(column(curve.points, "thinking_tokens")[0]):
            self._read_lengths_off_the_bend()

    def _tokens(self, budgets: Array) -> tuple[Array, Array]:
        if self.thought_lengths is None:
            return budgets, 0 * budgets
        used = np.minimum.outer(budgets, self.thought_lengths)
        return used.mean(axis=1), used.var(axis=1)

    def _line(self, budgets: Array) -> Array:
        return self.t0 + self.token_s * self._tokens(budgets)[0]

    def _shows_bend(self) -> bool:
        timed = [point for point in self._curve.points if point.latency_s is not None]
        noise = np.sqrt([(point.latency_variance_s2 or 0) / (point.timings or 1) for point in timed]) / self._seconds
        gaps = np.abs(1 - 1 / self._ratios) - 2 * noise
        # Noise makes neighbours differ, and a bend does not.
        roughness = np.sqrt(np.mean(np.diff(self._ratios, 2) ** 2) / 6) if len(timed) > 2 else np.inf
        return bool(gaps.max() > np.clip(5 * roughness, LEAST_BEND, PLAIN_BEND))

    def _read_lengths_off_the_bend(self) -> None:
        """Latency that flattens means thoughts that end early, whose spread lengthens the queue."""
        rises = self._seconds[1:] - self._seconds[0]
        spans = self._timed[1:] - self._timed[0]
        slopes = np.where(rises > self._seconds[0], rises / spans, 0)  # smaller rises are mostly noise
        if slopes.max() <= 0 or slopes[-1] > (1 - LEAST_BEND) * slopes.max():
            return
        self.token_s = slopes.max()
        self.t0 = max(self._seconds[0] - self.token_s * self._timed[0], 1e-9)
        unbent = self._timed <= self._timed[1:][slopes.argmax()]
        tokens = np.where(unbent, self._timed, (self._seconds - self.t0) / self.token_s)
        positive = self._timed > 0
        self.thought_lengths = from_means(self._timed[positive], tokens[positive])
        self._ratios = self._seconds / self._line(self._timed)

    def mean_s(self, budgets: Array) -> Array:
        return self._line(budgets) * (self._between(self._ratios, budgets) if self.is_bent else 1)

    def _between(self, values: Array, budgets: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self._timed, values)(np.clip(budgets, self._timed[0], self._timed[-1]))

    def variance_s2(self, budgets: Array) -> Array:
        of_thoughts = self.token_s**2 * self._tokens(budgets)[1]
        timed, variances = column(self._curve.points, "latency_variance_s2")
        if self.thought_lengths is None or not len(timed):
            return of_thoughts + self._curve.service_variance_s2
        return of_thoughts + max(0.0, float(np.min(variances - self.token_s**2 * self._tokens(timed)[1])))

    def timing_draws(self, budgets: Array, resamples: Array, rng: np.random.Generator) -> Array:
        """Factors on the mean service time. Residuals from a line that does not hold are no measure of the noise."""
        if self.is_bent or self.thought_lengths is not None:
            return np.exp(rng.normal(size=(len(resamples), 1)) * np.full(len(budgets), self._curve.timing_error))
        return self._curve.line_draws(budgets, resamples)
