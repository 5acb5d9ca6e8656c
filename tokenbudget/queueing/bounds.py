"""The paper's lemmas and bounds. They belong to the FIFO queue, and each is None where its assumption fails."""

import numpy as np

from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.problem import Problem
from tokenbudget.queueing.servers import Fifo


def worst_case_utilisation(problem: Problem) -> float:
    """ρmax: the utilisation with every budget at ℓmax."""
    return 1 - _worst_case(problem)[0]


def _worst_case(problem: Problem) -> tuple[float, float, Array]:
    slack, square = problem.coupling(problem.no_thinking + problem.max_budget)
    return slack, square, problem.t0 + problem.c * problem.max_budget


def contraction_constant(problem: Problem) -> float | None:
    """Lemma 2's L∞, as printed. It exceeds Σπc / min c, so it never certifies a contraction."""
    slack, square, longest = _worst_case(problem)
    if not isinstance(problem.server, Fifo) or slack <= 0 or problem.c.min() == 0:
        return None
    rate = problem.server.rate
    price = 1 + rate * (longest.max() / slack + rate * square / (2 * slack**2))
    rows = price / problem.c + rate / (problem.b * slack)
    return float(rows.max() * (problem.share @ problem.c))


def hessian_row_bounds(problem: Problem) -> Array | None:
    """Lemma 3's Σⱼ Hₖⱼ for each task k. The largest is L_J."""
    slack, square, longest = _worst_case(problem)
    if not isinstance(problem.server, Fifo) or slack <= 0:
        return None
    rate, weighted = problem.server.rate, problem.share * problem.c
    return (
        rate * weighted * problem.c / slack
        + rate**2 * weighted * (longest * weighted.sum() + weighted @ longest) / slack**2
        + rate**3 * weighted * weighted.sum() * square / slack**3
        + problem.alpha * problem.share * problem.A * problem.b**2
    )


def step_bound(problem: Problem) -> float | None:
    """Lemma 3's 2 / L_J: any fixed step below it converges."""
    rows = hessian_row_bounds(problem)
    return None if rows is None or rows.max() == 0 else float(2 / rows.max())


def spectral_radius(problem: Problem, optimum: Array) -> float | None:
    """The spectral radius of the fixed-point map's Jacobian. Below 1, the iteration converges near the optimum."""
    if not isinstance(problem.server, Fifo):
        return None
    own, moments, curvature = problem.hessian_parts(optimum)
    free = (optimum > 0) & (optimum < problem.max_budget)
    # The N×N Jacobian, −diag(1/d)·GᵀCG, has rank 2 and shares its other eigenvalues with this 2×2 product.
    return float(np.abs(np.linalg.eigvals(moments[:, free] / own[free] @ moments[:, free].T @ curvature)).max())


def lower_bound(problem: Problem, budgets: Array) -> float | None:
    """J̄: no rounding of `budgets` up or down does worse. It holds while λ(E[S] + cmax) < 1."""
    slack, square = problem.coupling(budgets)
    rate, slowest = problem.server.rate, float(problem.c.max())
    if not isinstance(problem.server, Fifo) or slack <= rate * slowest:
        return None
    accuracy = float(problem.share @ problem.traffic(budgets - 1).accuracy)
    wait = (rate * square + 2 * slowest) / (2 * (slack - rate * slowest))
    return problem.alpha * accuracy - wait - problem.traffic(budgets).moments[0]
