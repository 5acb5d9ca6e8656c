"""Fits a profile's times to anything that a simulation of it predicts, by least squares on relative errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.profile import Profile

# In steps, for a model of 8 billion parameters on a recent GPU. They settle only what the data leave open.
TYPICAL = {"step_s": 1.0, "request_s": 0.013, "context_token_s": 1e-5, "prefill_token_s": 0.007, "overhead_s": 1.0}
TYPICAL_SPREAD = 2.0  # of their logarithms
_NO_IDEA = 10.0  # the error of a term that moves nothing; finite, or rounding would spread it to the others
LEAST_NOISE = 0.01  # no real server follows the model more closely, so a term that moves less is not measured
# Each term is nudged until latencies move this much: past the jumps where two events swap, and short of the bend.
_RESPONSE = 0.015

Predict = Callable[[Profile], Array]


@dataclass(frozen=True, eq=False)
class Terms:
    profile: Profile
    error: float  # the mean size of the relative errors
    log_error: dict[str, float]  # the standard error of each term's logarithm

    @property
    def unidentified(self) -> list[str]:
        """The terms that could be half or twice as large."""
        return [name for name, log_error in self.log_error.items() if 2 * log_error > math.log(2)]


def fit_terms(
    predict: Predict,
    observed: Array,
    start: Profile,
    names: Sequence[str] = tuple(TYPICAL),
    rough: bool = False,
) -> Terms:
    """Fit the terms in `names`, of which step_s is the first, and keep the rest of `start`.

    Outliers such as a cold start weigh little, and the pull towards typical proportions is set by the noise that
    the last pass found. `rough` stops early, to compare many starts.
    """
    from scipy.optimize import least_squares

    typical = np.log([TYPICAL[name] for name in names])
    to_proportions = (np.eye(len(names)) - np.eye(len(names))[0])[1:]

    def profile_at(logs: Array) -> Profile:
        return start.model_copy(update=dict(zip(names, np.exp(logs).tolist(), strict=True)))

    def errors_at(logs: Array) -> Array:
        return simulated(tuple(logs))

    @lru_cache(maxsize=32)
    def simulated(logs: tuple[float, ...]) -> Array:
        return np.log(predict(profile_at(np.clip(logs, -60, 20))) / observed)

    def slopes_at(logs: Array, nudges: Array) -> Array:
        def changes(side: int) -> Array:
            return np.column_stack([errors_at(logs + move) for move in np.diag(np.log1p(side * nudges))])

        return (errors_at(logs)[:, None] - changes(-1) if rough else (changes(1) - changes(-1)) / 2) / nudges

    def nudges_at(logs: Array) -> Array:
        sizes = np.sqrt(np.mean(slopes_at(logs, np.full(len(logs), 0.03)) ** 2, axis=0))
        return np.clip(_RESPONSE / (sizes + 1e-9), 1e-3, 0.5)

    def improved(logs: Array, scale: Array, pull: float, loss: str) -> Array:
        """It searches in factors, since terms trade against each other along straight lines of equal work."""
        nudges = nudges_at(logs)

        def residuals(factors: Array) -> Array:
            here = logs + np.log(factors)
            return np.concatenate([scale * errors_at(here), pull * to_proportions @ (here - typical)])

        def jacobian(factors: Array) -> Array:
            slopes = slopes_at(logs + np.log(factors), nudges)
            return np.vstack([scale[:, None] * slopes, pull * to_proportions]) / factors

        stop = {"ftol": 1e-2, "max_nfev": 6} if rough else {"ftol": 1e-3, "max_nfev": 20}
        found = least_squares(
            residuals,
            np.ones(len(logs)),
            jacobian,
            (1e-3, np.inf),
            xtol=1e-4,
            gtol=None,
            loss=loss,
            f_scale=2 * LEAST_NOISE,
            **stop,
        )
        return np.clip(logs + np.log(found.x), -60, 20)

    logs = np.log([getattr(start, name) or start.step_s * TYPICAL[name] for name in names])
    for _ in range(3):  # on a busy server latency grows faster than the terms, so take half steps
        logs -= errors_at(logs).mean() / 2
    trust, noise = np.ones(len(observed)), LEAST_NOISE / 3
    for loss in ("linear",) if rough else ("soft_l1", "linear", "linear"):
        logs = improved(logs, np.sqrt(trust), max(noise, 1e-5) * math.sqrt(trust.sum()) / TYPICAL_SPREAD, loss)
        errors = errors_at(logs)
        trust = 1 / (1 + (errors / max(4 * float(np.median(abs(errors))), 2 * LEAST_NOISE)) ** 2)
        independent = _independent(errors * np.sqrt(trust))
        noise = math.sqrt(np.average(errors**2, weights=trust) / max(independent - len(names), 1))
    log_error = {}
    if not rough:
        # The jumps differ between two sizes of nudge, so in this product they do not pass for information.
        nudges = nudges_at(logs)
        product = slopes_at(logs, nudges).T * trust / trust.sum() @ slopes_at(logs, 1.5 * nudges)
        noise = max(noise, LEAST_NOISE / math.sqrt(min(independent, 100)))
        information, directions = np.linalg.eigh((product + product.T) / 2 / noise**2)
        variances = directions**2 @ (1 / (np.maximum(information, 0) + _NO_IDEA**-2))
        log_error = dict(zip(names, np.sqrt(variances).tolist(), strict=True))
    return Terms(profile_at(logs), float(abs(errors).mean()), log_error)


def _independent(errors: Array) -> float:
    """How many independent observations these are worth: neighbours in a log shared their steps, and err alike."""
    correlation = float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, 1))
    return max(len(errors) * (1 - correlation) / (1 + correlation), min(len(errors), 10))
