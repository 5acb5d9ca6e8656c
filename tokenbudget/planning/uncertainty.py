"""Carries the curves' uncertainty through to the plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tokenbudget.curves.task_curve import interval_of
from tokenbudget.planning.choosing import Solution
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.scenario import Scenario
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.discrete import FormulaGoal, Picks, best_in_each_draw, total
from tokenbudget.queueing.outcomes import Goal

MOST_DRAWS = 1000
UNSTABLE_SHARE = 0.02
TIED_SHARE, TIED_POINTS = 0.2, 0.001  # of the draws that prefer the other budget; or a gap in accuracy that is nothing
ASSUMES_INDEPENDENCE = (
    "Intervals from totals assume that every trial was another question. If each question was asked several times, "
    "they are too narrow: give --repeats."
)
LATENCY_ERROR_UNKNOWN = (
    "Latency has no interval: one latency for each budget does not show how far off it may be. Give a row for each "
    "timed question."
)


@dataclass(frozen=True)
class Uncertainty:
    budgets: dict[str, Interval] = field(default_factory=dict)
    totals: dict[str, Interval] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class DrawnMenus:
    """Each task's menu under every draw of its curves.

    The `pilot` draws are of what the estimates might have been, and are as many whatever --resamples says.
    """

    def __init__(self, scenario: Scenario, budgets: Array, pilot: bool) -> None:
        self.scenario = scenario
        held = [task.pilot if pilot and task.pilot is not None else task.draws for task in scenario.tasks.values()]
        self.is_drawn = [draws is not None for draws in held]
        self.count = min([MOST_DRAWS, *(len(draws) for draws in held if draws is not None)]) * any(self.is_drawn)
        self.grids, self.expected, self.drawn = [], [], []
        for task, response in enumerate(scenario.responses if self.count else ()):
            grid = scenario.candidates([task])
            if response.is_continuous:
                near = np.clip((budgets[task] * np.linspace(0.7, 1.4, 71)).round(), grid[0], grid[-1])
                grid = np.unique([*grid, *near])
            menu = scenario.menu([task], np.union1d(grid, budgets[task : task + 1]))
            self.grids.append(menu.budgets)
            self.expected.append(menu.contributions)
            if (draws := held[task]) is None:
                self.drawn.append(np.broadcast_to(self.expected[-1], (self.count, *self.expected[-1].shape)))
                continue
            asked = menu.budgets, draws[: self.count]
            loads = scenario.replica.loads(
                menu.demands[0], response.service_draws(*asked), response.token_draws(*asked)
            )
            self.drawn.append(
                scenario.share[task] * np.stack([response.accuracy_draws(*asked, pilot), *loads], axis=-1)
            )
        self.picks = np.array([np.searchsorted(*pair) for pair in zip(self.grids, budgets, strict=False)])

    def optima(self, formula_goal: FormulaGoal) -> Picks:
        return best_in_each_draw(
            self.drawn,
            formula_goal,
            self.picks,
            formula_goal.worth(total(self.expected, self.picks), formula_goal.alpha),
        )

    @property
    def formula_s(self) -> float:
        """The plan's mean system time by the formula."""
        return float(self.scenario.replica.queue.system_time(*total(self.expected, self.picks)[1:]))

    @property
    def totals(self) -> Array:
        """Of the plan's own budgets, in each draw."""
        return np.sum([menu[:, pick] for menu, pick in zip(self.drawn, self.picks, strict=True)], axis=0)


def formula_goal_near(menus_drawn: DrawnMenus, solution: Solution, goal: Goal) -> FormulaGoal:
    """The formula's goal that comes nearest to what the choice answers."""
    scenario = menus_drawn.scenario
    formula_goal = scenario.formula_goal(Goal(solution.alpha, goal.mean_s))
    if solution.outcome.figures_from == "formula":
        return formula_goal
    spent_s = menus_drawn.formula_s
    if goal.has_limit:
        return scenario.formula_goal(Goal(solution.alpha, spent_s * (1 + 1e-9)))
    # Bursts and a full cache make a second dearer than the formula knows, which is as if accuracy were worth less.
    factors = np.geomspace(1, 0.01, 100)
    menus = [np.where([True, False, False], np.multiply.outer(factors, menu), menu) for menu in menus_drawn.expected]
    optima = best_in_each_draw(menus, formula_goal, menus_drawn.picks, np.zeros(3))
    totals = np.sum([menu[rows] for menu, rows in zip(menus_drawn.expected, optima, strict=True)], axis=0)
    gaps = np.abs(formula_goal.server.system_time(totals[:, 1], totals[:, 2]) - spent_s)
    return scenario.formula_goal(Goal(solution.alpha * factors[gaps.argmin()]))


def uncertainty(scenario: Scenario, solution: Solution, goal: Goal) -> Uncertainty:
    """Where the optimum lies under each draw, and how the chosen budgets do under each.

    For a simulated plan, the formula says how latency moves with the draws, and the simulation where it stands.
    """
    pilot = DrawnMenus(scenario, solution.budgets, pilot=True)
    if not pilot.count:
        return Uncertainty()
    formula_goal, performance = formula_goal_near(pilot, solution, goal), solution.outcome.performance(solution.alpha)
    unstable = float(np.mean(formula_goal.server.load * pilot.totals[:, 1] >= 1))
    follows_the_goal = goal.p95_s is None  # the formula knows no tail, so not where a tail limit's optimum goes
    warnings = list(_ties(pilot, formula_goal)) if follows_the_goal else []
    if unstable > UNSTABLE_SHARE:
        warnings.append(
            f"The queue is unstable under these budgets in {unstable:.0%} of the resamples. Time more questions, "
            "or add replicas."
        )
    menus_drawn = DrawnMenus(scenario, solution.budgets, pilot=False)
    if not menus_drawn.count:
        return Uncertainty(warnings=tuple(warnings))
    totals, optima = menus_drawn.totals, menus_drawn.optima(formula_goal)
    # Where a limit binds, latency is as much more sensitive as the real slack is smaller than the formula's.
    slack = 1 - formula_goal.server.load * total(menus_drawn.expected, menus_drawn.picks)[1]
    ratios = formula_goal.server.system_time(totals[:, 1], totals[:, 2]) / (menus_drawn.formula_s or 1)
    seconds = performance.mean_system_time_s * ratios ** np.clip(slack / (1 - performance.utilisation), 1, 10)
    seconds += solution.outcome.error_s / 2 * np.random.default_rng(0).normal(size=len(seconds))
    accuracy = np.maximum(totals[:, 0] - max(0.0, _optimism(pilot, formula_goal)), 0)
    draws = {"objective": solution.alpha * accuracy - seconds, "accuracy": accuracy, "mean_system_time_s": seconds}
    if unstable > UNSTABLE_SHARE:
        draws = {"accuracy": accuracy}
    notes = [ASSUMES_INDEPENDENCE] * any(task.is_from_totals for task in scenario.tasks.values())
    if any(task.is_timed_once for task in scenario.tasks.values()) and not scenario.options.profile:
        draws.pop("mean_system_time_s", None)
        (warnings if goal.has_limit else notes).append(LATENCY_ERROR_UNKNOWN)
    intervals = {
        name: _interval_holding(values, getattr(performance, name))
        for name, values in draws.items()
        if name == "accuracy" or _spreads(values)
    }
    tasks = zip(scenario.tasks, solution.budgets.tolist(), menus_drawn.grids, optima, menus_drawn.is_drawn, strict=True)
    budgets = {name: _interval_holding(grid[rows], own) for name, own, grid, rows, is_drawn in tasks if is_drawn}
    return Uncertainty(budgets if follows_the_goal else {}, intervals, tuple(warnings), tuple(notes))


def _interval_holding(draws: Array, planned: float) -> Interval:
    low, high = interval_of(draws)
    return min(low, planned), max(high, planned)


def _spreads(draws: Array) -> bool:
    low, high = interval_of(draws)
    return bool(np.isfinite(high - low)) and high > low + 1e-9 * abs(low)


def _optimism(menus_drawn: DrawnMenus, formula_goal: FormulaGoal) -> float:
    """The best of many noisy budgets looks too good, by about as much as each draw's best does in that draw."""
    draws = np.arange(menus_drawn.count)
    pairs = zip(menus_drawn.drawn, menus_drawn.optima(formula_goal), strict=True)
    return sum(float(np.mean(drawn[draws, rows, 0] - drawn[..., 0].mean(axis=0)[rows])) for drawn, rows in pairs)


def _ties(menus_drawn: DrawnMenus, formula_goal: FormulaGoal) -> Iterator[str]:
    """Another peak, far from the plan's budget, that the data cannot rank below it."""
    plan, unit = (
        total(menus_drawn.expected, menus_drawn.picks),
        formula_goal.alpha if formula_goal.limit_s is None else 1.0,
    )
    for task, (name, grid, pick) in enumerate(
        zip(menus_drawn.scenario.tasks, menus_drawn.grids, menus_drawn.picks, strict=True)
    ):
        options = plan + menus_drawn.expected[task] - menus_drawn.expected[task][pick]
        scores, nothing = formula_goal.score(options), TIED_POINTS * unit * menus_drawn.scenario.share[task]
        for other in np.argsort(-scores)[: np.isfinite(scores).sum()]:
            low, high = sorted((pick, other))
            if grid[high] < 2 * grid[low] + 2 or scores[low : high + 1].min() > scores[other] - nothing:
                continue
            lead = unit * (menus_drawn.drawn[task][:, other, 0] - menus_drawn.drawn[task][:, pick, 0])
            lead += scores[other] - scores[pick] - unit * (options[other, 0] - plan[0])
            if np.mean(lead > 0) >= TIED_SHARE or scores[pick] - scores[other] < nothing:
                yield (
                    f"{name}: the budgets {grid[pick]:.0f} and {grid[other]:.0f} are nearly tied, and those between "
                    "them are worse. More trials, or a slightly different goal, could change the choice."
                )
            break
