"""p(ℓ) = A(1 − e^(−bℓ)) + D by binomial likelihood, for many resamples at once.

The search runs over (D, s, log b) with A = s(1 − D), which turns 0 ≤ D, 0 ≤ A and A + D ≤ 1 into a box.
"""

import numpy as np

from tokenbudget.queueing.demand import Array

STARTS = 24
ITERATIONS = 200
_ROUGH = 1e-5  # of deviance
_EDGE = 1e-9  # keeps the likelihood finite where a curve touches 0 or 1


def predict(parameters: Array, budgets: Array) -> Array:
    """`parameters` ends in an axis of A, b and D."""
    A, b, D = (parameters[..., index, None] for index in range(3))
    return D - A * np.expm1(-b * budgets)


def rate_limits(budgets: Array) -> tuple[float, float]:
    """Beyond these, every b gives the same curve on this grid."""
    return 0.01 / float(budgets.max()), 10 / float(budgets[budgets > 0].min())


def fit_accuracy(budgets: Array, correct: Array, trials: Array) -> Array:
    """(A, b, D) for each row of counts. Row 0 is the full data, and the other rows start from its fit."""
    low, high = np.log(rate_limits(budgets))
    box = np.array([[0, 0, low], [1, 1, high]])
    observed = correct[0] / trials[0]
    first = np.clip(observed[0], 0.02, 0.98)
    starts = np.array([(first, 0.5, rate) for rate in np.linspace(low, high, STARTS)])
    # The likelihood can have several peaks in b, so first find the best A and D at each of many b.
    profile = _maximise(starts, budgets, correct[:1], trials[:1], box, hold_rate=True)
    peaks = _maximise(profile, budgets, correct[:1], trials[:1], box)
    best = peaks[_deviance(peaks, budgets, correct[:1], trials[:1]).argmin()]
    candidates = np.vstack([best, profile])
    nearest = _deviance(candidates[:, None], budgets, correct, trials).argmin(axis=0)
    fits = _maximise(candidates[nearest], budgets, correct, trials, box, precise=1)
    # Where no rise does better than a constant, the curve is that constant and b means nothing.
    level = correct.sum(axis=1) / np.maximum(trials.sum(axis=1), 1)
    flat = np.stack([level, 0 * level, 0 * level - np.log(np.median(budgets[budgets > 0]))], axis=1)
    is_flat = _deviance(flat, budgets, correct, trials) <= _deviance(fits, budgets, correct, trials) + 1e-4
    return _natural(np.where(is_flat[:, None], flat, fits))


def _natural(boxed: Array) -> Array:
    D, share, log_rate = np.moveaxis(boxed, -1, 0)
    return np.stack([share * (1 - D), np.exp(log_rate), D], axis=-1)


def _probability(boxed: Array, budgets: Array) -> Array:
    return _EDGE + (1 - 2 * _EDGE) * predict(_natural(boxed), budgets)


def _deviance(boxed: Array, budgets: Array, correct: Array, trials: Array) -> Array:
    p = _probability(boxed, budgets)
    return -2 * np.sum(correct * np.log(p) + (trials - correct) * np.log1p(-p), axis=-1)


def _maximise(
    start: Array, budgets: Array, correct: Array, trials: Array, box: Array, precise: int = 0, hold_rate: bool = False
) -> Array:
    """Projected Gauss–Newton with Levenberg–Marquardt damping. SciPy would need one call for each row.

    Rows after the first `precise` are only starts or resamples, and stop once they gain next to nothing.
    """
    boxed = start.copy()
    correct, trials = (np.broadcast_to(counts, (len(boxed), len(budgets))) for counts in (correct, trials))
    deviance, damping = _deviance(boxed, budgets, correct, trials), np.full(len(boxed), 1e-3)
    rows = np.arange(len(boxed))
    for _ in range(ITERATIONS):
        step = _step(boxed[rows], budgets, correct[rows], trials[rows], box, damping[rows], hold_rate)
        trial = np.clip(boxed[rows] + step, *box)
        gain = deviance[rows] - _deviance(trial, budgets, correct[rows], trials[rows])
        better = gain > 0
        boxed[rows[better]] = trial[better]
        deviance[rows[better]] -= gain[better]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.2, 8.0), 1e-10)
        moving = (np.abs(gain) > 1e-10) | (np.abs(step).max(axis=1) > 1e-7)
        moving &= (rows < precise) | (np.abs(gain) > _ROUGH)
        rows = rows[moving & (damping[rows] < 1e10)]
        if not len(rows):
            break
    return boxed


def _step(
    boxed: Array, budgets: Array, correct: Array, trials: Array, box: Array, damping: Array, hold_rate: bool
) -> Array:
    D, share, log_rate = (boxed[:, index, None] for index in range(3))
    exponent = np.exp(log_rate) * budgets
    rise = -np.expm1(-exponent)
    slopes = np.stack([1 - share * rise, (1 - D) * rise, (1 - D) * share * exponent * (1 - rise)], axis=-1)
    p, wrong = _probability(boxed, budgets), trials - correct
    gradient = np.einsum("rk,rki->ri", correct / p - wrong / (1 - p), slopes)
    information = np.einsum("rk,rki,rkj->rij", correct / p**2 + wrong / (1 - p) ** 2, slopes, slopes)
    free = ~(((boxed <= box[0]) & (gradient < 0)) | ((boxed >= box[1]) & (gradient > 0)))
    free[:, 2] &= not hold_rate
    diagonal = np.einsum("rii->ri", information) * damping[:, None] + 1e-9 * (1 + damping[:, None])
    system = information * free[:, :, None] * free[:, None, :] + np.eye(3) * diagonal[:, None]
    return np.linalg.solve(system, (gradient * free)[..., None])[..., 0]
