"""The best budgets for a goal: by the queue's formula where that holds, and else by simulation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

from tokenbudget.planning.by_formula import search_menus, solve_as_the_paper_does
from tokenbudget.planning.by_simulation import BRIEF, Effort, SimulatedSearch
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.solution import Solution
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.outcomes import by_formula
from tokenbudget.queueing.problem import OverloadError

FORMULA_TOLERANCE = 0.03


class Chooser:
    """Finds budgets in one scenario, for any goal."""

    def __init__(self, scenario: Scenario, efforts: Mapping[str, Effort] = BRIEF) -> None:
        self.scenario, self._effort = scenario, efforts[scenario.server.kind]
        self.formula_is_exact = scenario.replica.formula_is_exact and not scenario.setup.needs_simulation
        self.simulated = SimulatedSearch(scenario, self._effort)
        self._uniform = cache(self._search_uniform)

    def outcome(self, budgets: Array) -> Outcome:
        if self.formula_is_exact:
            return by_formula(self.scenario.replica, self.scenario.share, self.scenario.demands(budgets))
        return self.simulated.outcome(budgets)

    def best(self, goal: Goal) -> Solution:
        """A budget for each task. Raises OverloadError if none meet the goal."""
        if solution := self._where_the_formula_holds(lambda: self._best_by_formula(goal)):
            return solution
        if self._effort.polishing_runs:
            return self.simulated.polished(goal, self.best_uniform(goal))
        return self.simulated.rough(self.scenario.each_alone, goal)

    def best_uniform(self, goal: Goal) -> Solution | None:
        """One budget for all tasks. None if no such budget meets the goal."""
        if goal.has_limit:
            goal = replace(goal, alpha=1.0)  # α plays no part then, and would only miss the cache
        try:
            return self._uniform(goal)
        except OverloadError:
            return None

    def _search_uniform(self, goal: Goal) -> Solution:
        groups = self.scenario.all_together
        solution = self._where_the_formula_holds(lambda: search_menus(self.scenario, groups, goal))
        return solution or self.simulated.rough(groups, goal)

    def _best_by_formula(self, goal: Goal) -> Solution:
        scenario = self.scenario
        if scenario.problem is not None:
            return solve_as_the_paper_does(scenario.problem, scenario.setup, goal)
        return search_menus(scenario, scenario.each_alone, goal)

    def _where_the_formula_holds(self, solve: Callable[[], Solution]) -> Solution | None:
        """A profile's formula holds while no limit of the server binds, which one simulation shows."""
        if self.formula_is_exact:
            return solve()
        if self.scenario.setup.needs_simulation:
            return None
        try:
            solution = solve()
        except OverloadError:
            return None  # the simulation then says what can be met
        predicted_s, simulated = solution.outcome.mean_s, self.outcome(solution.budgets)
        if simulated.binds or abs(simulated.mean_s - predicted_s) > FORMULA_TOLERANCE * predicted_s:
            return None
        return replace(solution, outcome=replace(simulated, mean_s=predicted_s, error_s=0.0, figures_from="formula"))
