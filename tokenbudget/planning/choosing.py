"""The best budgets for a goal: by the paper's solver or a search over menus, and by simulation where those fail."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from tokenbudget.planning.plan import Diagnostics
from tokenbudget.planning.scenario import Scenario, subdivided
from tokenbudget.planning.traces import planned_stream
from tokenbudget.queueing import bounds, discrete
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.menus import Menu
from tokenbudget.queueing.outcomes import Goal, Outcome, by_formula, by_simulation
from tokenbudget.queueing.problem import OverloadError, Problem, refuse_overload
from tokenbudget.queueing.refinement import BudgetTable, Refinement
from tokenbudget.queueing.solvers import LARGEST_ALPHA, METHODS, implied_alpha, refuse_latency
from tokenbudget.queueing.streams import Stream

FORMULA_TOLERANCE = 0.03
FINER = 12  # each round of the search over menus cuts the gaps around the best budget into this many
PARTS = 4  # the same, once, for a simulated search
# Requests in the short and the long stream, and the runs of the search. Waits in a queue are noisier than a batch's.
EFFORT = {"batching": (10_000, 80_000, 120), "fifo": (40_000, 400_000, 200)}
SEED = 2**31  # no user's, so that `simulate` is an independent check


@dataclass(frozen=True)
class Solution:
    budgets: Array
    alpha: float
    diagnostics: Diagnostics
    outcome: Outcome
    continuous: Array | None = None  # the paper's optimum before rounding
    continuous_objective: float | None = None


class Chooser:
    """Finds budgets in one scenario, for any goal. Unless it is `thorough`, its simulated searches are brief."""

    def __init__(self, scenario: Scenario, thorough: bool = False) -> None:
        self.scenario, self._thorough = scenario, thorough
        self.formula_is_exact = scenario.replica.formula_is_exact and not scenario.options.needs_simulation
        self._short, self._long, self._runs = EFFORT[scenario.options.server]
        self.choose, self._menus = cache(self._choose), cache(partial(scenario.menus, parts=PARTS))
        self._brief_search = cache(lambda uniform: self._search(self._menus(uniform), None))

    def outcome(self, budgets: Array) -> Outcome:
        replica, share, demands = self.scenario.replica, self.scenario.share, self.scenario.demands(budgets)
        if self.formula_is_exact:
            return by_formula(replica, share, demands)
        return by_simulation(replica, share, demands, self._streams[1], checks_capacity=True)

    def best_uniform(self, goal: Goal) -> Solution | None:
        """None if no budget that all tasks share serves the load."""
        with suppress(OverloadError):
            return self.choose(replace(goal, alpha=1.0) if goal.has_limit else goal, True)
        return None

    def _choose(self, goal: Goal, uniform: bool = False) -> Solution:
        if self.formula_is_exact:
            return self._by_formula(goal, uniform)
        if not self.scenario.options.needs_simulation:  # a profile's formula holds while no limit of the server binds
            with suppress(OverloadError):  # the simulation then says what can be met
                solution = self._by_formula(goal, uniform)
                predicted_s, simulated = solution.outcome.mean_s, self.outcome(solution.budgets)
                if simulated.binds is None and abs(simulated.mean_s - predicted_s) <= FORMULA_TOLERANCE * predicted_s:
                    outcome = replace(simulated, mean_s=predicted_s, error_s=0.0, figures_from="formula")
                    return replace(solution, outcome=outcome)
        return self._by_simulation(goal, uniform)

    def _by_formula(self, goal: Goal, uniform: bool) -> Solution:
        scenario = self.scenario
        if scenario.problem is not None and not uniform:
            return self._solve(replace(scenario.problem, alpha=goal.alpha), goal)
        menus, alphas = scenario.menus(uniform), []
        fastest = sum(menu.contributions[:, 1].min() for menu in menus)
        refuse_overload(scenario.replica.queue.load * fastest, scenario.options.arrival_rate, scenario.options.replicas)
        is_continuous = any(each.is_continuous for each in scenario.responses)
        while True:  # the whole grids, and then ever finer ones around the best, down to single tokens
            picks, alpha = discrete.best_points([menu.contributions for menu in menus], scenario.formula_goal(goal))
            alphas.append(alpha)
            around = [menu.budgets[max(0, pick - 2) : pick + 3] for menu, pick in zip(menus, picks, strict=True)]
            if not is_continuous or all(np.diff(grid).max(initial=0) <= 1 for grid in around):
                break
            menus = scenario.menus(uniform, [subdivided(grid, FINER) for grid in around])
        budgets = np.resize([menu.budgets[pick] for menu, pick in zip(menus, picks, strict=True)], len(scenario.share))
        outcome = by_formula(scenario.replica, scenario.share, scenario.demands(budgets))
        refuse_latency(outcome.mean_s, goal.mean_s or math.inf)
        alpha = alphas[0] if LARGEST_ALPHA in (alphas[0], alpha) else alpha  # a fine grid sees only its neighbourhood
        how = "global search" if is_continuous else "search among the measured points"
        return Solution(budgets, alpha, Diagnostics(how=how), outcome)

    def _solve(self, problem: Problem, goal: Goal) -> Solution:
        """The paper's method."""
        options = self.scenario.options
        problem.refuse_overload(options.replicas)
        if goal.mean_s is not None:
            problem = replace(problem, alpha=implied_alpha(problem, goal.mean_s))
        optimum = METHODS[options.method](problem)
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
        got = problem.performance(budgets)
        outcome = Outcome(got.accuracy, got.mean_service_time_s, got.utilisation, got.mean_system_time_s)
        return Solution(
            budgets, problem.alpha, diagnostics, outcome, optimum.budgets, problem.objective(optimum.budgets)
        )

    @cached_property
    def _streams(self) -> tuple[Stream, Stream]:
        """The short stream, which ranks budgets, and the long one, which has the last word."""
        scenario = self.scenario
        stream = partial(planned_stream, scenario.options, list(scenario.tasks), scenario.share, balanced=True)
        short = stream(self._short, SEED)
        return short, (stream(self._long, SEED + 1) if self._thorough else short)

    def _search(self, menus: list[Menu], uniform: Solution | None) -> Refinement:
        """The best uniform budget is the policy's fallback, for a trace's requests of no task."""
        fallback = uniform.budgets[0] if uniform else np.inf
        return Refinement(menus, *(stream.with_fallback(fallback) for stream in self._streams))

    def refinement_through(self, budgets: Array, goal: Goal) -> tuple[Refinement, BudgetTable]:
        """A simulated search whose menus hold these very budgets, and no larger ones than were measured."""
        scenario, grids = self.scenario, []
        for menu, own, curve in zip(self._menus(scenario.is_uniform), budgets, scenario.tasks.values(), strict=False):
            useful, largest = menu.worthwhile().budgets, curve.points[-1].budget if curve.points else np.inf
            grids.append(np.union1d(useful[useful <= largest], [own]))
        search = self._search(scenario.menus(scenario.is_uniform, grids), self.best_uniform(goal))
        return search, search.table_up_to(budgets[: len(grids)])

    def _by_simulation(self, goal: Goal, uniform: bool) -> Solution:
        options, runs = self.scenario.options, self._runs if self._thorough and not uniform else 0
        start = self.best_uniform(goal) if runs else None  # starting from there too, no plan is worse than that
        search = self._search(self._menus(False), start) if runs else self._brief_search(uniform)
        table = search.best_fixed(goal, runs, *([search.table_up_to(start.budgets)] if start else []))
        outcome = search.long(table)
        refuse_overload(outcome.utilisation, options.arrival_rate, options.replicas)
        refuse_latency(outcome.mean_s, goal.mean_s or math.inf)
        refuse_latency(outcome.p95_s or 0, goal.p95_s or math.inf, "p95", "--max-p95")
        budgets = np.concatenate([demand.budgets for demand in search.demands(table)])
        alpha = search.implied_alpha(table) if goal.has_limit else goal.alpha
        diagnostics = Diagnostics(how="search over simulations", iterations=search.tried)
        return Solution(budgets, alpha, diagnostics, outcome)
