"""The best budgets where the queue's formula gives the latency: by the paper's method, or by a search over menus."""

import math
from dataclasses import replace

import numpy as np

from tokenbudget.planning.plan import Diagnostics
from tokenbudget.planning.scenario import Groups, Scenario, subdivided
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.solution import Solution
from tokenbudget.queueing import bounds, discrete
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.outcomes import by_formula
from tokenbudget.queueing.problem import Problem, refuse_overload
from tokenbudget.queueing.solvers import LARGEST_ALPHA, METHODS, implied_alpha, refuse_latency

FINER = 12  # each round of the search cuts the gaps around the best budget into this many


def solve_as_the_paper_does(problem: Problem, setup: Setup, goal: Goal) -> Solution:
    problem = replace(problem, alpha=goal.alpha)
    problem.refuse_overload(setup.server.replicas)
    if goal.mean_s is not None:
        problem = replace(problem, alpha=implied_alpha(problem, goal.mean_s))
    optimum = METHODS[setup.solver.method](problem)
    rounded = problem.objective(discrete.nearest_integers(optimum.budgets))
    diagnostics = Diagnostics(
        how=optimum.how,
        iterations=optimum.iterations,
        kkt_residual=optimum.kkt_residual,
        rounded_objective=rounded if math.isfinite(rounded) else None,
        lower_bound=bounds.lower_bound(problem, optimum.budgets),
        worst_case_utilisation=bounds.worst_case_utilisation(problem),
        contraction_constant=bounds.contraction_constant(problem),
        step_bound=bounds.step_bound(problem),
        spectral_radius=bounds.spectral_radius(problem, optimum.budgets),
    )
    budgets = discrete.best_integers(problem, optimum.budgets, goal.mean_s)
    outcome = problem.outcome(budgets)
    return Solution(budgets, problem.alpha, diagnostics, outcome, optimum.budgets, problem.objective(optimum.budgets))


def search_menus(scenario: Scenario, groups: Groups, goal: Goal) -> Solution:
    """Tries the whole grids, and then ever finer ones around the best budgets, down to single tokens."""
    menus = scenario.menus(groups)
    fastest = sum(menu.contributions[:, 1].min() for menu in menus)
    refuse_overload(scenario.replica.queue.load * fastest, scenario.workload.arrival_rate, scenario.server.replicas)
    is_continuous = any(each.is_continuous for each in scenario.responses)
    alphas = []
    while True:
        picks, alpha = discrete.best_points([menu.contributions for menu in menus], scenario.formula_goal(goal))
        alphas.append(alpha)
        around = [menu.budgets[max(0, pick - 2) : pick + 3] for menu, pick in zip(menus, picks, strict=True)]
        if not is_continuous or all(np.diff(grid).max(initial=0) <= 1 for grid in around):
            break
        menus = scenario.menus_of(groups, [subdivided(grid, FINER) for grid in around])
    by_group = [menu.budgets[pick] for menu, pick in zip(menus, picks, strict=True)]
    budgets = np.repeat(by_group, [len(group) for group in groups])
    outcome = by_formula(scenario.replica, scenario.share, scenario.demands(budgets))
    refuse_latency(outcome.mean_s, goal.mean_s or math.inf)
    if LARGEST_ALPHA in (alphas[0], alpha):  # a fine grid sees too little to say whether the limit binds
        alpha = alphas[0]
    how = "global search" if is_continuous else "search among the measured points"
    return Solution(budgets, alpha, Diagnostics(how=how), outcome)
