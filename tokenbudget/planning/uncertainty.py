"""Carries the curves' uncertainty through to the plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tokenbudget.curves.task_curve import interval_of
from tokenbudget.planning.bases import Basis
from tokenbudget.planning.choosing import Choice
from tokenbudget.planning.plan import Interval
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.discrete import Goal, Picks, best_in_each_draw, total
from tokenbudget.queueing.outcomes import Target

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


class Doubt:
    """Each task's menu under every draw of its curves.

    The `pilot` draws are of what the estimates might have been, and are as many whatever --resamples says.
    """

    def __init__(self, basis: Basis, budgets: Array, pilot: bool) -> None:
        self.basis = basis
        held = [task.pilot if pilot and task.pilot is not None else task.draws for task in basis.tasks.values()]
        self.is_drawn = [draws is not None for draws in held]
        self.count = min([MOST_DRAWS, *(len(draws) for draws in held if draws is not None)]) * any(self.is_drawn)
        self.grids, self.expected, self.drawn = [], [], []
        for task, response in enumerate(basis.responses if self.count else ()):
            grid = basis.candidates([task])
            if response.is_continuous:
                near = np.clip((budgets[task] * np.linspace(0.7, 1.4, 71)).round(), grid[0], grid[-1])
                grid = np.unique([*grid, *near])
            menu = basis.menu([task], np.union1d(grid, budgets[task : task + 1]))
            self.grids.append(menu.budgets)
            self.expected.append(menu.contributions)
            if (draws := held[task]) is None:
                self.drawn.append(np.broadcast_to(self.expected[-1], (self.count, *self.expected[-1].shape)))
                continue
            asked = menu.budgets, draws[: self.count]
            loads = basis.replica.loads(menu.demands[0], response.service_draws(*asked), response.token_draws(*asked))
            self.drawn.append(basis.share[task] * np.stack([response.accuracy_draws(*asked, pilot), *loads], axis=-1))
        self.picks = np.array([np.searchsorted(*pair) for pair in zip(self.grids, budgets, strict=False)])

    def optima(self, goal: Goal) -> Picks:
        return best_in_each_draw(self.drawn, goal, self.picks, goal.worth(total(self.expected, self.picks), goal.alpha))

    @property
    def formula_s(self) -> float:
        """The plan's mean system time by the formula."""
        return float(self.basis.replica.queue.system_time(*total(self.expected, self.picks)[1:]))

    @property
    def totals(self) -> Array:
        """Of the plan's own budgets, in each draw."""
        return np.sum([menu[:, pick] for menu, pick in zip(self.drawn, self.picks, strict=True)], axis=0)


def goal_near(doubt: Doubt, choice: Choice, target: Target) -> Goal:
    """The formula's goal that comes nearest to what the choice answers."""
    basis = doubt.basis
    goal = basis.goal(Target(choice.alpha, target.mean_s))
    if choice.outcome.figures_from == "formula":
        return goal
    spent_s = doubt.formula_s
    if target.has_limit:
        return basis.goal(Target(choice.alpha, spent_s * (1 + 1e-9)))
    # Bursts and a full cache make a second dearer than the formula knows, which is as if accuracy were worth less.
    factors = np.geomspace(1, 0.01, 100)
    menus = [np.where([True, False, False], np.multiply.outer(factors, menu), menu) for menu in doubt.expected]
    optima = best_in_each_draw(menus, goal, doubt.picks, np.zeros(3))
    totals = np.sum([menu[rows] for menu, rows in zip(doubt.expected, optima, strict=True)], axis=0)
    gaps = np.abs(goal.server.system_time(totals[:, 1], totals[:, 2]) - spent_s)
    return basis.goal(Target(choice.alpha * factors[gaps.argmin()]))


def uncertainty(basis: Basis, choice: Choice, target: Target) -> Uncertainty:
    """Where the optimum lies under each draw, and how the chosen budgets do under each.

    For a simulated plan, the formula says how latency moves with the draws, and the simulation where it stands.
    """
    pilot = Doubt(basis, choice.budgets, pilot=True)
    if not pilot.count:
        return Uncertainty()
    goal, performance = goal_near(pilot, choice, target), choice.outcome.performance(choice.alpha)
    unstable = float(np.mean(goal.server.load * pilot.totals[:, 1] >= 1))
    follows_the_goal = target.p95_s is None  # the formula knows no tail, so not where a tail limit's optimum goes
    warnings = list(_ties(pilot, goal)) if follows_the_goal else []
    if unstable > UNSTABLE_SHARE:
        warnings.append(
            f"The queue is unstable under these budgets in {unstable:.0%} of the resamples. Time more questions, "
            "or add replicas."
        )
    doubt = Doubt(basis, choice.budgets, pilot=False)
    if not doubt.count:
        return Uncertainty(warnings=tuple(warnings))
    totals, optima = doubt.totals, doubt.optima(goal)
    # Where a limit binds, latency is as much more sensitive as the real slack is smaller than the formula's.
    slack = 1 - goal.server.load * total(doubt.expected, doubt.picks)[1]
    ratios = goal.server.system_time(totals[:, 1], totals[:, 2]) / (doubt.formula_s or 1)
    seconds = performance.mean_system_time_s * ratios ** np.clip(slack / (1 - performance.utilisation), 1, 10)
    seconds += choice.outcome.error_s / 2 * np.random.default_rng(0).normal(size=len(seconds))
    accuracy = np.maximum(totals[:, 0] - max(0.0, _optimism(pilot, goal)), 0)
    draws = {"objective": choice.alpha * accuracy - seconds, "accuracy": accuracy, "mean_system_time_s": seconds}
    if unstable > UNSTABLE_SHARE:
        draws = {"accuracy": accuracy}
    notes = [ASSUMES_INDEPENDENCE] * any(task.is_from_totals for task in basis.tasks.values())
    if any(task.is_timed_once for task in basis.tasks.values()) and not basis.options.profile:
        draws.pop("mean_system_time_s", None)
        (warnings if target.has_limit else notes).append(LATENCY_ERROR_UNKNOWN)
    intervals = {
        name: _interval_holding(values, getattr(performance, name))
        for name, values in draws.items()
        if name == "accuracy" or _spreads(values)
    }
    tasks = zip(basis.tasks, choice.budgets.tolist(), doubt.grids, optima, doubt.is_drawn, strict=True)
    budgets = {name: _interval_holding(grid[rows], own) for name, own, grid, rows, is_drawn in tasks if is_drawn}
    return Uncertainty(budgets if follows_the_goal else {}, intervals, tuple(warnings), tuple(notes))


def _interval_holding(draws: Array, planned: float) -> Interval:
    low, high = interval_of(draws)
    return min(low, planned), max(high, planned)


def _spreads(draws: Array) -> bool:
    low, high = interval_of(draws)
    return bool(np.isfinite(high - low)) and high > low + 1e-9 * abs(low)


def _optimism(doubt: Doubt, goal: Goal) -> float:
    """The best of many noisy budgets looks too good, by about as much as each draw's best does in that draw."""
    draws = np.arange(doubt.count)
    pairs = zip(doubt.drawn, doubt.optima(goal), strict=True)
    return sum(float(np.mean(drawn[draws, rows, 0] - drawn[..., 0].mean(axis=0)[rows])) for drawn, rows in pairs)


def _ties(doubt: Doubt, goal: Goal) -> Iterator[str]:
    """Another peak, far from the plan's budget, that the data cannot rank below it."""
    plan, unit = total(doubt.expected, doubt.picks), goal.alpha if goal.limit_s is None else 1.0
    for task, (name, grid, pick) in enumerate(zip(doubt.basis.tasks, doubt.grids, doubt.picks, strict=True)):
        options = plan + doubt.expected[task] - doubt.expected[task][pick]
        scores, nothing = goal.score(options), TIED_POINTS * unit * doubt.basis.share[task]
        for other in np.argsort(-scores)[: np.isfinite(scores).sum()]:
            low, high = sorted((pick, other))
            if grid[high] < 2 * grid[low] + 2 or scores[low : high + 1].min() > scores[other] - nothing:
                continue
            lead = unit * (doubt.drawn[task][:, other, 0] - doubt.drawn[task][:, pick, 0])
            lead += scores[other] - scores[pick] - unit * (options[other, 0] - plan[0])
            if np.mean(lead > 0) >= TIED_SHARE or scores[pick] - scores[other] < nothing:
                yield (
                    f"{name}: the budgets {grid[pick]:.0f} and {grid[other]:.0f} are nearly tied, and those between "
                    "them are worse. More trials, or a slightly different goal, could change the choice."
                )
            break
