"""Seeded property tests of the objective, the solvers, the bounds and the rounding."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import lambertw

from tests.support.synthetic import random_menus, random_problem
from tokenbudget import solve
from tokenbudget.curves import Curves, TaskCurve
from tokenbudget.queueing import bounds, discrete
from tokenbudget.queueing.servers import Batching, Fifo
from tokenbudget.queueing.solvers import ConvergenceError, bracketed, fixed_point, gradient_ascent

SERVERS = [Fifo, partial(Batching, slowdown=0.3), partial(Batching, slowdown=0.0)]
LOADS = [1e-9, 1e-3, 0.05, 0.5, 0.9, 0.999]
seeds = pytest.mark.parametrize("seed", range(12))


def differences(function, at, step=1e-3):
    return np.array(
        [(function(at + step * unit) - function(at - step * unit)) / (2 * step) for unit in np.eye(len(at))]
    )


def hessian(problem, budgets):
    own, moments, curvature = problem.hessian_parts(budgets)
    return -np.diag(own) - moments.T @ curvature @ moments


@seeds
@pytest.mark.parametrize("server", SERVERS)
def test_derivatives_match_finite_differences(seed, server):
    rng = np.random.default_rng(seed)
    problem = replace(random_problem(rng, 5, 0.1, server), variance_s2=rng.uniform(0, 0.1, 5))
    at = rng.uniform(1, 30, 5)
    assert problem.gradient(at) == pytest.approx(differences(problem.objective, at), rel=1e-5, abs=1e-9)
    assert hessian(problem, at) == pytest.approx(differences(problem.gradient, at), rel=1e-5, abs=1e-11)


@seeds
@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("server", SERVERS)
def test_the_optimum_is_one_from_idle_to_saturation(seed, load, server):
    rng = np.random.default_rng(seed)
    problem = random_problem(
        rng,
        int(rng.integers(1, 9)),
        load,
        server,
        alpha=10 ** rng.uniform(-1, 8),
        max_budget=int(rng.choice([50, 32768])),
    )
    problem = replace(problem, variance_s2=rng.uniform(0, 0.1, len(problem.A)) * (seed % 2))
    optimum = bracketed(problem)
    best = problem.objective(optimum.budgets)
    assert optimum.kkt_residual < 1e-7
    for scale in np.repeat([1e-3, 1, 100], 5):
        nearby = np.clip(optimum.budgets + scale * rng.normal(size=len(problem.A)), 0, problem.max_budget)
        assert problem.objective(nearby) <= best + 1e-11 * abs(best)


@seeds
@pytest.mark.parametrize("load", LOADS)
def test_the_papers_methods_agree_with_auto_or_say_that_they_failed(seed, load):
    problem = random_problem(np.random.default_rng(seed), 5, load)
    best = bracketed(problem).budgets
    assert gradient_ascent(problem).budgets == pytest.approx(best, abs=1e-3)
    try:
        assert fixed_point(problem).budgets == pytest.approx(best, abs=1e-3)
    except ConvergenceError:
        assert load > 1e-3 or bounds.spectral_radius(problem, best) > 0.5


def test_tasks_that_gain_nothing_or_cost_nothing():
    problem = random_problem(np.random.default_rng(0), 3, alpha=30, max_budget=1000)
    problem = replace(
        problem, A=problem.A * [0, 1, 0], c=problem.c * [1, 0, 0], t0=problem.t0 * [0, 1, 1], b=np.full(3, 1e-3)
    )
    for solver in (bracketed, fixed_point, gradient_ascent):
        assert solver(problem).budgets.tolist() == [0, 1000, 0]


@seeds
def test_the_closed_form_is_the_papers_where_that_does_not_overflow(seed):
    problem = random_problem(np.random.default_rng(seed), 5, 0.3)
    (slack, square), rate = problem.coupling(problem.no_thinking), problem.server.rate
    L = problem.alpha * problem.A * problem.b * slack / (rate * problem.c**2)
    K = -(problem.t0 + slack / rate + rate * square / (2 * slack)) / problem.c
    printed = lambertw(problem.b * L * np.exp(-problem.b * K)).real / problem.b + K
    assert problem.best_response(*problem.server.prices(slack, square)) == pytest.approx(np.clip(printed, 0, 32768))


def update(problem, budgets):
    return problem.best_response(*problem.server.prices(*problem.coupling(budgets)))


@seeds
def test_both_lemmas_bound_what_they_claim_to(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, 4, 0.01, max_budget=300)
    assert bounds.worst_case_utilisation(problem) < 1 <= bounds.contraction_constant(problem)
    for at in rng.uniform(0, 300, (10, 4)):
        assert np.all(np.abs(hessian(problem, at)).sum(axis=1) <= bounds.hessian_row_bounds(problem))
        assert np.abs(differences(partial(update, problem), at)).sum(axis=0).max() <= bounds.contraction_constant(
            problem
        )
    assert gradient_ascent(problem).how.startswith("Lemma 3")
    overloaded = replace(problem, max_budget=32768)
    assert bounds.contraction_constant(overloaded) is bounds.step_bound(overloaded) is None


@seeds
def test_the_spectral_radius_is_the_true_jacobians(seed):
    problem = random_problem(np.random.default_rng(seed), 5, 0.03, alpha=100)
    best = bracketed(problem).budgets
    eigenvalues = np.linalg.eigvals(differences(partial(update, problem), best, 1e-5))
    assert bounds.spectral_radius(problem, best) == pytest.approx(np.abs(eigenvalues).max(), rel=1e-4, abs=1e-6)


@seeds
@pytest.mark.parametrize("load", LOADS)
def test_integer_budgets_are_the_best_of_all_roundings_and_lie_between_the_bounds(seed, load):
    problem = random_problem(np.random.default_rng(seed), 6, load, alpha=10.0 ** (1 + seed % 6))
    best = bracketed(problem).budgets
    values = [
        problem.objective(np.array(each))
        for each in itertools.product(*zip(np.floor(best), np.ceil(best), strict=True))
    ]
    assert problem.objective(discrete.best_integers(problem, best)) == pytest.approx(max(values), rel=1e-12)
    assert problem.objective(best) >= max(values) > -np.inf
    if (floor := bounds.lower_bound(problem, best)) is None:
        assert problem.server.rate * (problem.traffic(best).moments[0] + problem.c.max()) >= 1
    else:
        assert min(values) >= floor


def test_where_rounding_is_unstable_the_plan_is_not():
    problem = random_problem(np.random.default_rng(3), 1, 0.99, alpha=1e9)
    problem = replace(problem, c=problem.t0 / 99 / 0.9, b=np.array([0.1]))
    best = bracketed(problem).budgets
    assert problem.objective(discrete.nearest_integers(best)) == -np.inf
    assert discrete.best_integers(problem, best).tolist() == [0]


@seeds
def test_the_local_search_is_no_worse_than_rounding(seed):
    problem = random_problem(np.random.default_rng(seed), 200, 0.3, alpha=300)
    best = bracketed(problem).budgets
    chosen = discrete.best_integers(problem, best)
    assert np.abs(chosen - best).max() < 1
    assert problem.objective(best) >= problem.objective(chosen) >= problem.objective(discrete.nearest_integers(best))


@seeds
def test_the_best_uniform_budget(seed):
    problem = random_problem(np.random.default_rng(seed), 4, 0.05, max_budget=400)
    rows = zip(problem.A, problem.b, problem.D, problem.t0, problem.c, problem.share, strict=True)
    curves = Curves({str(number): TaskCurve(*row) for number, row in enumerate(rows)})
    plan = solve(curves, arrival_rate=problem.server.rate, alpha=problem.alpha, max_budget=400)
    assert plan.best_uniform.budget == max(range(401), key=lambda budget: problem.objective(np.full(4, budget)))


@seeds
@pytest.mark.parametrize("limit_s", [None, 2.5])
@pytest.mark.parametrize(
    ("tasks", "points", "most"), [(4, 6, discrete.MOST_COMBINATIONS), (7, 6, 1)], ids=["exhaustive", "narrow beam"]
)
def test_measured_points_equal_brute_force(seed, limit_s, tasks, points, most, monkeypatch):
    monkeypatch.setattr(discrete, "MOST_COMBINATIONS", most)
    rng = np.random.default_rng(seed)
    menus, goal = (
        random_menus(rng, tasks, points),
        discrete.FormulaGoal(SERVERS[seed % 2](0.2), 10 ** rng.uniform(0.5, 2.3), limit_s),
    )
    totals = np.zeros((1, 3))
    for menu in menus:
        totals = (totals[:, None] + menu).reshape(-1, 3)
    picks, _ = discrete.best_points(menus, goal)
    assert goal.score(sum(menu[pick] for menu, pick in zip(menus, picks, strict=True))) == pytest.approx(
        goal.score(totals).max(), rel=1e-12
    )


def test_no_one_task_can_do_better_after_a_coarse_search(monkeypatch):
    for name, value in {"MOST_COMBINATIONS": 1, "MOST_AT_A_TIME": 1, "FEWEST_BUCKETS": 8}.items():
        monkeypatch.setattr(discrete, name, value)
    menus, goal = random_menus(np.random.default_rng(0), 12, 10), discrete.FormulaGoal(Fifo(0.2), 30)
    picks, _ = discrete.best_points(menus, goal)
    totals = discrete.total(menus, picks)
    changed = np.concatenate([totals + menu - menu[pick] for menu, pick in zip(menus, picks, strict=True)])
    assert goal.score(changed).max() == pytest.approx(goal.score(totals), rel=1e-12)
