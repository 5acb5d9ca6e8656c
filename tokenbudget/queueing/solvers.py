"""Three ways to the continuous optimum. Each returns the optimum or raises; none returns a last iterate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.queueing.bounds import hessian_row_bounds, spectral_radius
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.problem import OverloadError, Problem
from tokenbudget.queueing.servers import Fifo

LARGEST_RESIDUAL = 1e-9  # of the KKT conditions
FIXED_POINT_ITERATIONS = 5_000
LEMMA_STEPS = 10_000
SEARCHED_STEPS = 20_000
LARGEST_ALPHA = 1e9


class ConvergenceError(TokenBudgetError):
    pass


@dataclass(frozen=True)
class Optimum:
    budgets: Array
    kkt_residual: float
    iterations: int
    how: str


def _root(increasing: Callable[[float], float], low: float, high: float) -> float:
    """The root in [low, high], or the end that it lies on to rounding."""
    from scipy.optimize import brentq  # slow to import, and only the paper's solver needs it

    increasing = cache(increasing)
    if increasing(low) >= 0:
        return low
    return high if increasing(high) <= 0 else float(brentq(increasing, low, high, xtol=1e-14, maxiter=500))


def bracketed(problem: Problem) -> Optimum:
    """Bracketed root finding on the slack and E[S²], given which every budget has a closed form."""
    problem.refuse_overload()
    most_slack, least_square = problem.coupling(problem.no_thinking)
    responses: dict[tuple[float, float], tuple[Array, float, float]] = {}

    def respond(slack: float, square: float) -> tuple[Array, float, float]:
        prices = problem.server.prices(slack, square)
        if prices not in responses:
            budgets = problem.best_response(*prices)
            responses[prices] = (budgets, *problem.coupling(budgets))
        return responses[prices]

    def settle(slack: float) -> tuple[Array, float, float]:
        # A larger assumed E[S²] raises the prices and so lowers the E[S²] that follows. Roots keep it near linear.
        high = respond(slack, least_square)[2]
        root = _root(lambda rms: rms - math.sqrt(respond(slack, rms**2)[2]), math.sqrt(least_square), math.sqrt(high))
        return respond(slack, root**2)

    def excess(log_slack: float) -> float:
        return math.exp(log_slack) - settle(math.exp(log_slack))[1]

    high = math.log(most_slack)
    low = high - 0.5
    while excess(low) > 0:  # ends, since with little enough slack no token is worth its price
        low, high = low - 2 * (high - low), low
    budgets = settle(math.exp(_root(excess, low, high)))[0]
    return Optimum(budgets, problem.kkt_residual(budgets), len(responses), "bracketed roots")


def fixed_point(problem: Problem) -> Optimum:
    """The paper's projected Lambert-W iteration, from zero."""
    if not isinstance(problem.server, Fifo):
        raise TokenBudgetError("The paper's fixed point is for --server fifo only. Use --method auto or gradient.")
    problem.refuse_overload()
    budgets, failure = problem.no_thinking, f"did not converge in {FIXED_POINT_ITERATIONS} iterations"
    for iteration in range(1, FIXED_POINT_ITERATIONS + 1):
        budgets = problem.best_response(*problem.server.prices(*problem.coupling(budgets)))
        if problem.coupling(budgets)[0] <= 0:
            failure = f"did not converge: step {iteration} left the stable region"
            break
        if (residual := problem.kkt_residual(budgets)) <= LARGEST_RESIDUAL:
            return Optimum(budgets, residual, iteration, "Lambert-W iteration")
    radius = spectral_radius(problem, bracketed(problem).budgets)
    raise ConvergenceError(
        f"The fixed-point iteration {failure} (its spectral radius at the optimum is {radius:.3g}). Use --method auto."
    )


def gradient_ascent(problem: Problem) -> Optimum:
    """Projected gradient ascent from zero: Lemma 3's step while it applies and makes headway, then a line search.

    The lemma's bound is taken row by row, ηₖ = 1 / Σⱼ Hₖⱼ. That is as safe as one step for all, and does not let the
    largest b set every task's pace.
    """
    problem.refuse_overload()
    budgets, rows = problem.no_thinking, hessian_row_bounds(problem)
    fixed_steps = 0 if rows is None else LEMMA_STEPS
    for iteration in range(fixed_steps + SEARCHED_STEPS):
        if (residual := problem.kkt_residual(budgets)) <= LARGEST_RESIDUAL:
            how = "Lemma 3's step" if iteration <= fixed_steps else "Lemma 3's step, then line search"
            return Optimum(budgets, residual, iteration, "line search" if rows is None else how)
        if rows is not None and iteration < fixed_steps:
            budgets = np.clip(budgets + problem.gradient(budgets) / np.maximum(rows, 1e-300), 0, problem.max_budget)
        else:
            budgets = _searched_step(problem, budgets)
    raise ConvergenceError(f"Gradient ascent did not converge (KKT residual {residual:.3g}). Use --method auto.")


def _searched_step(problem: Problem, budgets: Array) -> Array:
    """Scale by the Hessian's diagonal, and halve the step until the queue is stable and J still rises at its end."""
    own, moments, curvature = problem.hessian_parts(budgets)
    diagonal = np.maximum(own + np.sum(moments * (curvature @ moments), axis=0), 1e-300)
    move = np.clip(budgets + problem.gradient(budgets) / diagonal, 0, problem.max_budget) - budgets
    for _ in range(60):
        # J is concave, so a rising end means a rise all the way; J's own values differ too little to compare.
        if problem.coupling(budgets + move)[0] > 0 and problem.gradient(budgets + move) @ move >= 0:
            break
        move /= 2
    return np.clip(budgets + move, 0, problem.max_budget)


METHODS: dict[str, Callable[[Problem], Optimum]] = {
    "auto": bracketed,
    "fixed-point": fixed_point,
    "gradient": gradient_ascent,
}


def refuse_latency(least_s: float, limit_s: float, what: str = "mean", option: str = "--max-latency") -> None:
    if least_s > limit_s:
        digit = 10.0 ** (math.floor(math.log10(least_s)) - 3)
        raise OverloadError(
            f"No budgets meet a {what} system time of {limit_s:g} s: the smallest give {least_s:.4g} s. "
            f"Use {option} {math.floor(least_s / digit + 1) * digit:.4g} or more, lower the arrival rate, "
            "or add replicas."
        )


def implied_alpha(problem: Problem, limit_s: float) -> float:
    """The α whose optimum has a mean system time of `limit_s`, or LARGEST_ALPHA if the limit never binds."""
    problem.refuse_overload()
    refuse_latency(problem.outcome(problem.no_thinking).mean_s, limit_s)

    def excess(log_alpha: float) -> float:
        weighted = replace(problem, alpha=math.exp(log_alpha))
        return math.log(max(weighted.outcome(bracketed(weighted).budgets).mean_s, 1e-300) / limit_s)

    low = high = math.log(min(problem.alpha, LARGEST_ALPHA))
    while excess(high) < 0:
        if high >= math.log(LARGEST_ALPHA):
            return LARGEST_ALPHA
        low, high = high, min(high + 1, math.log(LARGEST_ALPHA))
    while excess(low) > 0:
        low, high = low - 1, low
    return math.exp(_root(excess, low, high))
