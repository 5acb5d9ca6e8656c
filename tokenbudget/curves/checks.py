"""Where a fit should not be trusted, in plain words, with what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from tokenbudget.curves.accuracy import predict
from tokenbudget.curves.pairing import Counts
from tokenbudget.curves.task_curve import Point, interval_of
from tokenbudget.queueing.demand import Array

_USE_POINTS = "The default basis plans on the smooth curve instead."
MISFIT_ERRORS, MISFIT_SIZE = 3.5, 0.03
RATE_SPREAD = 20
NOT_AFFINE = 0.15
CUT_OFF_SHARE, NO_ANSWER_SHARE = 0.05, 0.2


def misfit_warnings(budgets: Array, correct: Array, trials: Array, fits: Array) -> list[str]:
    """Row 0 of `correct`, `trials` and `fits` is the full data, and the others are resamples."""
    observed = correct / np.maximum(trials, 1)
    if fall := _fall(budgets, observed[0], trials[0]):
        return [f"{fall} The fitted shape can only rise. {_USE_POINTS}"]
    return list(_misfit(budgets, observed - predict(fits, budgets), observed[0], trials[0]))


def falling_agreement_warnings(budgets: Array, agreeing: Array, trials: Array) -> Iterator[str]:
    if fall := _fall(budgets, agreeing / np.maximum(trials, 1), trials):
        yield (
            f"agreement {fall.removeprefix('accuracy ')} Short thoughts may only share a first guess, while long ones "
            "differ in wording, so do not take this to mean that thinking harms. Check the answers and the grader."
        )


def missing_question_warnings(counts: Counts) -> Iterator[str]:
    """A budget that has only some of another's questions may have lost the rest to time-outs."""
    asked = counts.trials > 0
    sizes, fullest = asked.sum(axis=0), asked[:, asked.sum(axis=0).argmax()]
    is_a_part = (sizes > 0) & (sizes < sizes.max()) & ~asked[~fullest].any(axis=0)
    if is_a_part.any():
        fewest = np.where(is_a_part, sizes, sizes.max()).argmin()
        yield (
            f"budget {counts.budgets[fewest]:.0f} has only {sizes[fewest]} of the {sizes.max()} questions. If the "
            "others failed or timed out, its accuracy is probably too high."
        )


def grid_warnings(budgets: Array, fits: Array) -> Iterator[str]:
    """What the grid leaves open about the paper's parameters."""
    if fits[0, 0] > 0:
        yield from _unidentified(budgets, fits)
    if budgets[0] > 0:
        yield (
            "nothing was measured at budget 0, so D, the accuracy with no thinking, is an extrapolation. "
            "Measure 0 next."
        )


def flatness_warning(budgets: Array, correct: Array) -> str:
    if correct.any():
        return f"accuracy does not rise with the budget up to {budgets[-1]:.0f}, so it gets little or no thinking."
    return (
        "it scores 0 at every budget, so it gets no thinking. Check the answers in its samples, "
        "or measure larger budgets."
    )


def _fall(budgets: Array, observed: Array, trials: Array) -> str | None:
    smoothed = (observed * trials + 1) / (trials + 2)
    variance = smoothed * (1 - smoothed) / trials
    errors = np.triu(np.subtract.outer(observed, observed) / np.sqrt(np.add.outer(variance, variance)))
    peak, trough = np.unravel_index(errors.argmax(), errors.shape)
    downhill = errors[0, -1] > 1 and np.corrcoef(np.arange(len(observed)), observed)[0, 1] < -0.7
    if errors.max() < MISFIT_ERRORS and not downhill:
        return None
    doubt = ", though noise alone could do that" if errors.max() < 2 else ""
    return (
        f"accuracy falls as the budget grows, from {observed[peak]:.1%} at {budgets[peak]:.0f} "
        f"to {observed[trough]:.1%} at {budgets[trough]:.0f}{doubt}."
    )


def _misfit(budgets: Array, residuals: Array, observed: Array, trials: Array) -> Iterator[str]:
    binomial = np.sqrt((observed * (1 - observed) + 1 / trials) / trials)
    noise = np.maximum(residuals[1:].std(axis=0), binomial / 2) if len(residuals) > 30 else binomial
    errors = np.where(np.abs(residuals[0]) > MISFIT_SIZE, np.abs(residuals[0]) / noise, 0)
    if errors.max() > MISFIT_ERRORS:
        worst = errors.argmax()
        yield (
            "the shape does not fit: "
            f"at budget {budgets[worst]:.0f} it gives {observed[worst] - residuals[0, worst]:.1%} "
            f"where {observed[worst]:.1%} was measured. {_USE_POINTS}"
        )


def _unidentified(budgets: Array, fits: Array) -> Iterator[str]:
    rate, largest = fits[0, 1], int(budgets[-1])
    low, high = interval_of(fits[:, 1])
    if rate * largest < 1.6:  # less than 80% of the gain has shown
        yield (
            f"accuracy has not levelled off by {largest}, so the grid cannot identify b or the ceiling. "
            f"Measure {2 * largest} and {4 * largest} next."
        )
    elif rate * budgets[1] > 3 and budgets[1] > 1:
        smaller = sorted({max(1, round(budgets[1] / divisor)) for divisor in (8, 4, 2)})
        yield (
            f"accuracy has levelled off by {budgets[1]:.0f} already, so the grid cannot identify b. "
            f"Measure {', '.join(map(str, smaller))} next."
        )
    elif high > RATE_SPREAD * low:
        yield (
            f"the data cannot identify b, which may lie anywhere from {low:.2g} to {high:.2g}. "
            f"Measure more questions, and budgets near {max(1, round(1 / rate))}."
        )


def latency_warnings(points: Sequence[Point], t0: float, c: float) -> Iterator[str]:
    gaps = []
    for point in points:
        if point.latency_s is not None:
            line = t0 + c * point.budget
            noise = np.sqrt((point.latency_variance_s2 or 0) / (point.timings or 1))
            if abs(point.latency_s - line) > NOT_AFFINE * point.latency_s + 2 * noise:
                gaps.append((abs(point.latency_s - line) / point.latency_s, point.budget, line, point.latency_s))
    if gaps:
        _, budget, line, measured = max(gaps)
        yield (
            f"latency is not affine in the budget: at {budget} the line gives {line:.3g} s where {measured:.3g} s was "
            f"measured. {_USE_POINTS}"
        )


def answer_warnings(points: Sequence[Point]) -> Iterator[str]:
    cut_off = max(points, key=lambda point: point.cut_off or 0)
    if (cut_off.cut_off or 0) > CUT_OFF_SHARE and (cut_off.no_answer is None or cut_off.no_answer > CUT_OFF_SHARE):
        yield f"{cut_off.cut_off:.0%} of the answers at budget {cut_off.budget} were cut off. Raise max_gen_toks."
    silent = max(points, key=lambda point: point.no_answer or 0)
    if (silent.no_answer or 0) > NO_ANSWER_SHARE:
        yield (
            f"{silent.no_answer:.0%} of the responses at budget {silent.budget} hold no answer, and count as wrong. "
            "Read some samples."
        )
