"""The best budgets where a formula gives the latency."""

import math
from dataclasses import replace

import numpy as np

from tokenbudget.planning.bases import Basis, Choice, subdivided
from tokenbudget.planning.plan import Diagnostics
from tokenbudget.queueing import bounds, discrete, knapsack
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.problem import Performance, Problem, refuse_overload
from tokenbudget.queueing.solvers import LARGEST_ALPHA, METHODS, implied_alpha, refuse_latency
from tokenbudget.queueing.trials import Target

FINER = 12  # each round cuts the gaps around the best budget into this many


class ByFormula:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def performance(self, budgets: Array, alpha: float) -> Performance:
        return self.basis.replica.performance(self.basis.share, self.basis.demands(budgets), alpha)

    def choose(self, target: Target) -> Choice:
        problem = self.basis.problem
        return self._search(target) if problem is None else self._solve(replace(problem, alpha=target.alpha), target)

    def _solve(self, problem: Problem, target: Target) -> Choice:
        refuse_overload(problem.server, float(problem.share @ problem.t0), self.basis.options.replicas)
        if target.mean_s is not None:
            problem = replace(problem, alpha=implied_alpha(problem, target.mean_s))
        optimum = METHODS[self.basis.options.method](problem)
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
        budgets = discrete.best_integers(problem, optimum.budgets, target.mean_s)
        return Choice(budgets, optimum.budgets, problem.alpha, diagnostics, problem.objective(optimum.budgets))

    def contributions(self, task: int, menu: Demand) -> Array:
        return self.basis.share[task] * np.stack([menu.accuracy, *self.basis.replica.loads(menu)], axis=-1)

    def goal(self, target: Target) -> discrete.Goal:
        """A hair inside the limit, since the plan adds the same numbers in another order."""
        return discrete.Goal(self.basis.replica.queue, target.alpha, target.mean_s and target.mean_s * (1 - 1e-12))

    def _search(self, target: Target) -> Choice:
        basis, goal = self.basis, self.goal(target)
        menus = [basis.menu(task, basis.candidates(task)) for task in range(len(basis.share))]
        rows = [self.contributions(task, menu) for task, menu in enumerate(menus)]
        fastest = np.sum([each[each[:, 1].argmin()] for each in rows], axis=0)
        refuse_overload(goal.server, fastest[1], basis.options.replicas)
        if any(each.is_continuous for each in basis.responses):
            (budgets, alpha), how = self._between_points([menu.budgets for menu in menus], goal), "global search"
        else:
            picks, alpha = discrete.best_points(rows, goal)
            budgets = np.array([menu.budgets[pick] for menu, pick in zip(menus, picks, strict=True)])
            how = "search among the measured points"
        refuse_latency(self.performance(budgets, alpha).mean_system_time_s, target.mean_s or math.inf)
        return Choice(budgets, budgets, alpha, Diagnostics(how=how))

    def _between_points(self, grids: list[Array], goal: discrete.Goal) -> tuple[Array, float]:
        """Search the whole grids, and then ever finer ones around the best, down to single tokens."""
        budgets, alpha = None, goal.alpha
        while True:
            rows = [self.contributions(task, self.basis.demand(task, grid)) for task, grid in enumerate(grids)]
            useful = [discrete.undominated(each) for each in rows]
            rows = [each[kept] for each, kept in zip(rows, useful, strict=True)]
            picks, local_alpha = discrete.climb(rows, goal)
            picks = knapsack.improve(rows, goal, picks, min(local_alpha, 1e6))
            alpha = local_alpha if budgets is None or local_alpha < LARGEST_ALPHA > alpha else alpha
            places = [kept[pick] for kept, pick in zip(useful, picks, strict=True)]
            budgets = np.array([grid[place] for grid, place in zip(grids, places, strict=True)])
            around = [grid[max(0, place - 2) : place + 3] for grid, place in zip(grids, places, strict=True)]
            if all(np.diff(grid).max(initial=0) <= 1 for grid in around):
                return budgets, alpha
            grids = [subdivided(grid, FINER) for grid in around]

    def best_uniform(self, target: Target) -> int | None:
        basis = self.basis
        if basis.problem is not None:
            return discrete.best_uniform(replace(basis.problem, alpha=target.alpha), target.mean_s)
        grid = basis.uniform_candidates()
        while len(grid):
            totals = sum(self.contributions(task, basis.demand(task, grid)) for task in range(len(basis.share)))
            scores = self.goal(target).score(np.asarray(totals))
            best = int(scores.argmax())
            around = grid[max(0, best - 1) : best + 2]
            if not basis.responses[0].is_continuous or np.diff(around).max(initial=0) <= 1:
                return int(grid[best]) if np.isfinite(scores[best]) else None
            grid = subdivided(around, FINER)
        return None
