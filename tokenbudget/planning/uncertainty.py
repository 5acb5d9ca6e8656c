"""Carries the curves' uncertainty through to the plan, by solving it again under each draw of the curves."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from tokenbudget.curves.task_curve import interval_of
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.solution import Solution
from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.queueing.discrete import ACCURACY, IS_ACCURACY, FormulaGoal, best_in_each_draw, total
from tokenbudget.queueing.goal import Goal

MOST_DRAWS = 1000
UNSTABLE_SHARE = 0.02
TIED_SHARE, TIED_POINTS = 0.2, 0.001  # of the draws that prefer the other budget; or a gap in accuracy that is nothing
ASSUMES_INDEPENDENCE = (
    "Intervals from totals assume that every trial was another question. If each question was asked several times, "
    "they are too narrow: give --repeats."
)
LATENCY_ERROR_UNKNOWN = (
    "Latency has no interval: one latency for each budget does not show how far off it may be. Time several "
    "questions, and keep a row for each."
)


@dataclass
class Uncertainty:
    budgets: dict[str, Interval] = field(default_factory=dict)
    accuracies: dict[str, Interval] = field(default_factory=dict)
    totals: dict[str, Interval] = field(default_factory=dict)
    optimism: float = 0.0  # by which the accuracy looks too good, since its budgets were chosen on the same data
    latency_error_s: float | None = None  # of the mean system time, where the draws show it; without a profile's own
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class DrawnMenus:
    """Each task's menu of contributions as it is `expected`, and as it is `drawn`, with a first axis of draws.

    A draw is what the true curves may be. A `pilot` draw is what their estimates might have been instead.
    """

    def __init__(self, scenario: Scenario, solution: Solution, goal: Goal, pilot: bool = False) -> None:
        self.scenario, self._solution, self._goal = scenario, solution, goal
        held = [task.pilot if pilot and task.pilot is not None else task.draws for task in scenario.tasks.values()]
        self.count = min(MOST_DRAWS, min((len(draws) for draws in held if draws is not None), default=0))
        self.grids, self.expected, self.drawn = [], [], []
        for task, response in enumerate(scenario.responses if self.count else ()):
            grid, budget = scenario.candidates([task]), solution.budgets[task]
            near = (
                (budget * np.linspace(0.7, 1.4, 71)).round().clip(grid[0], grid[-1]) if response.is_continuous else ()
            )
            menu = scenario.menu([task], np.unique([*grid, *near, budget]))
            self.grids.append(menu.budgets)
            self.expected.append(menu.contributions)
            if (draws := held[task]) is None:
                self.drawn.append(np.broadcast_to(menu.contributions, (self.count, *menu.contributions.shape)))
                continue
            asked = menu.budgets, draws[: self.count]
            errors = response.service_draws(*asked), response.token_draws(*asked)
            loads = scenario.replica.loads(menu.demands[0], *errors)
            accuracy = partial(response.accuracy_draws, resamples=draws[: self.count], refitted=pilot)
            accuracies = scenario.requests[task].under_caps(accuracy, menu.budgets)
            self.drawn.append(menu.share * np.stack([accuracies, *loads], axis=-1))
        self.picks = np.array([np.searchsorted(*pair) for pair in zip(self.grids, solution.budgets, strict=False)])
        self.planned = total(self.expected, self.picks)  # what the plan's own budgets come to
        self.planned_by_draw = total(self.drawn, self.picks)

    @cached_property
    def goal(self) -> FormulaGoal:
        """The goal under which the queue's formula comes nearest to choosing the plan's budgets."""
        scenario, alpha = self.scenario, self._solution.alpha
        goal = scenario.formula_goal(Goal(alpha, self._goal.mean_s))
        if self._solution.outcome.figures_from == "formula":
            return goal
        planned_s = float(goal.mean_s(self.planned))
        if self._goal.has_limit:
            return scenario.formula_goal(Goal(alpha, planned_s * (1 + 1e-9)))
        # Bursts and a full cache make a second dearer than the formula knows, which is as if accuracy were worth less.
        factors = np.geomspace(1, 0.01, 100)
        menus = [np.where(IS_ACCURACY, np.multiply.outer(factors, menu), menu) for menu in self.expected]
        optima_s = goal.mean_s(total(self.expected, best_in_each_draw(menus, goal, self.picks, np.zeros(3))))
        return scenario.formula_goal(Goal(alpha * factors[np.abs(optima_s - planned_s).argmin()]))

    def optima(self) -> Indices:
        """Each task's best row in each draw."""
        return best_in_each_draw(self.drawn, self.goal, self.picks, self.goal.worth(self.planned))

    def optimism(self) -> list[float]:
        """The best of many noisy budgets looks too good, by about as much as each draw's best does in that draw.

        It is given for each task, as a part of the plan's accuracy.
        """
        pairs = zip((menu[..., ACCURACY] for menu in self.drawn), self.optima(), strict=True)
        return [float(np.mean(own[np.arange(self.count), rows] - own.mean(axis=0)[rows])) for own, rows in pairs]

    def ties(self) -> Iterator[str]:
        """Warnings of another peak, far from the plan's budget, that the data cannot rank below it."""
        unit = self.goal.alpha if self.goal.limit_s is None else 1.0
        for task, name in enumerate(self.scenario.tasks):
            grid, pick, menu = self.grids[task], self.picks[task], self.expected[task]
            scores = self.goal.score(self.planned + menu - menu[pick])
            luck = self.drawn[task][..., ACCURACY] - menu[:, ACCURACY]
            nothing = TIED_POINTS * unit * self.scenario.share[task]
            for other in np.argsort(-scores)[: np.isfinite(scores).sum()]:
                low, high = sorted((pick, other))
                if grid[high] < 2 * grid[low] + 2 or scores[low : high + 1].min() > scores[other] - nothing:
                    continue  # it is near, or on the same peak
                behind = scores[pick] - scores[other]
                if behind < nothing or np.mean(unit * (luck[:, other] - luck[:, pick]) > behind) >= TIED_SHARE:
                    yield (
                        f"{name}: the budgets {grid[pick]:.0f} and {grid[other]:.0f} are nearly tied, and those "
                        "between them are worse. More trials, or a slightly different goal, could change the choice."
                    )
                break


def uncertainty(scenario: Scenario, solution: Solution, goal: Goal) -> Uncertainty:
    """Warnings rest on the pilot draws, which are as many whatever --resamples says. Intervals rest on the others."""
    pilot, found = DrawnMenus(scenario, solution, goal, pilot=True), Uncertainty()
    if not pilot.count:
        return found
    knows_optima = goal.p95_s is None  # the formula knows no tail, so not where a tail limit's optimum goes
    found.warnings += pilot.ties() if knows_optima else ()
    if (unstable := np.mean(pilot.goal.slack(pilot.planned_by_draw) <= 0)) > UNSTABLE_SHARE:
        found.warnings.append(
            f"The queue is unstable under these budgets in {unstable:.0%} of the resamples. Time more questions, "
            "or add replicas."
        )
    if not (menus := DrawnMenus(scenario, solution, goal)).count:
        return found
    optimism = pilot.optimism()
    found.accuracies = dict(_accuracy_intervals(menus, optimism))
    found.optimism = max(0.0, sum(optimism))
    accuracy = np.maximum(menus.planned_by_draw[:, ACCURACY] - found.optimism, 0)
    seconds, outcome = _drawn_latencies(menus, solution), solution.outcome
    planned = {
        "objective": outcome.objective(solution.alpha),
        "accuracy": outcome.accuracy,
        "mean_system_time_s": outcome.mean_s,
    }
    draws = {"objective": solution.alpha * accuracy - seconds, "accuracy": accuracy, "mean_system_time_s": seconds}
    low_s, high_s = np.quantile(seconds, [0.16, 0.84], method="nearest").tolist()
    found.latency_error_s = (high_s - low_s) / 2 if np.isfinite(high_s) else None
    if scenario.server.counts_tokens:  # its own error is unknown, and is the main one
        del draws["mean_system_time_s"], draws["objective"]
    if any(task.is_from_totals for task in scenario.tasks.values()):
        found.notes.append(ASSUMES_INDEPENDENCE)
    if any(task.is_timed_once for task in scenario.tasks.values()) and not scenario.server.counts_tokens:
        del draws["mean_system_time_s"]
        (found.warnings if goal.has_limit else found.notes).append(LATENCY_ERROR_UNKNOWN)
    for name, values in draws.items():
        if name == "accuracy" or (unstable <= UNSTABLE_SHARE and _spreads(values)):
            found.totals[name] = _interval_holding(values, planned[name])
    for task, (name, rows) in enumerate(zip(scenario.tasks, menus.optima(), strict=True) if knows_optima else ()):
        if scenario.tasks[name].draws is not None:
            found.budgets[name] = _interval_holding(menus.grids[task][rows], float(solution.budgets[task]))
    return found


def _accuracy_intervals(menus: DrawnMenus, optimism: list[float]) -> Iterator[tuple[str, Interval]]:
    for task, (name, curve) in enumerate(menus.scenario.tasks.items()):
        if curve.draws is not None:
            pick, share = menus.picks[task], menus.scenario.share[task]
            drawn = (menus.drawn[task][:, pick, ACCURACY] - max(0.0, optimism[task])) / share
            yield name, _interval_holding(drawn.clip(0, 1), float(menus.expected[task][pick, ACCURACY] / share))


def _drawn_latencies(menus: DrawnMenus, solution: Solution) -> Array:
    """The formula says how latency moves with the draws, and the plan, which may be simulated, where it stands."""
    outcome, formula = solution.outcome, menus.goal
    ratios = formula.mean_s(menus.planned_by_draw) / (formula.mean_s(menus.planned) or 1)
    # Where the batch or the cache binds, latency is as much more sensitive as the slack is below the formula's.
    sensitivity = np.clip(formula.slack(menus.planned) / (1 - outcome.utilisation), 1, 10)
    return outcome.mean_s * ratios**sensitivity + np.random.default_rng(0).normal(0, outcome.error_s / 2, menus.count)


def _interval_holding(draws: Array, planned: float) -> Interval:
    low, high = interval_of(draws)
    return min(low, planned), max(high, planned)


def _spreads(draws: Array) -> bool:
    low, high = interval_of(draws)
    return bool(np.isfinite(high - low)) and high > low + 1e-9 * abs(low)
