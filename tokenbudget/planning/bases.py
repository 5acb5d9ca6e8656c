"""The two things that a plan can rest on: the fitted shapes, or the measured points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.curves.task_curve import Curves, TaskCurve
from tokenbudget.planning.plan import Diagnostics, Options
from tokenbudget.queueing import bounds, discrete
from tokenbudget.queueing.problem import Problem, Traffic, refuse_overload
from tokenbudget.queueing.servers import Array
from tokenbudget.queueing.solvers import METHODS, implied_alpha, refuse_latency


@dataclass(frozen=True)
class Choice:
    budgets: Array
    continuous: Array
    alpha: float
    continuous_objective: float
    diagnostics: Diagnostics


class Basis:
    """The tasks of the mix under the given options."""

    def __init__(self, curves: Curves, options: Options) -> None:
        weights = _weights(curves, options.mix)
        self.options = options
        self.server = options.replica()
        self.tasks = {name: curves.tasks[name] for name in weights}
        self.share = np.array(list(weights.values())) / sum(weights.values())
        if untimed := [name for name, task in self.tasks.items() if task.c is None]:
            raise TokenBudgetError(
                f"No latency is known for {', '.join(untimed)}, at two budgets or more. Measure with latency_questions "
                "above 0, add a source with the columns task,budget,latency_s, or leave them out with --mix."
                + "".join(f"\n{warning}" for warning in curves.warnings if "incomplete" in warning)
            )

    def choose(self) -> Choice:
        raise NotImplementedError

    def traffic(self, budgets: Array) -> Traffic:
        raise NotImplementedError

    def best_uniform(self, alpha: float) -> int | None:
        raise NotImplementedError


def _weights(curves: Curves, mix: Mapping[str, float] | None) -> dict[str, float]:
    weights = {name: task.weight for name, task in curves.tasks.items()}
    if mix is not None:
        named = {find_task(name, curves.tasks, "--mix"): weight for name, weight in mix.items()}
        if len(named) < len(mix):
            raise TokenBudgetError("--mix names a task twice.")
        weights = {name: named.get(name, 0.0) for name in weights}
    if not (positive := {name: weight for name, weight in weights.items() if weight > 0}):
        raise TokenBudgetError("The mix gives no task a positive weight.")
    if max(positive.values()) > 1e15 * min(*positive.values(), 1):
        raise TokenBudgetError("The weights of the mix are too large, or too far apart.")
    return positive


class Fitted(Basis):
    def __init__(self, curves: Curves, options: Options) -> None:
        super().__init__(curves, options)
        rows = [(task.A, task.b, task.D, task.t0, task.c, task.service_variance_s2) for task in self.tasks.values()]
        A, b, D, t0, c, variance = np.array(rows, dtype=float).T.copy()
        self.problem = Problem(
            A, b, D, t0 + options.overhead, c, self.share, variance, self.server, options.alpha, options.max_budget
        )

    def choose(self) -> Choice:
        problem, limit_s = self.problem, self.options.max_latency
        refuse_overload(self.server, float(problem.share @ problem.t0), self.options.replicas)
        if limit_s is not None:
            problem = replace(problem, alpha=implied_alpha(problem, limit_s))
        optimum = METHODS[self.options.method](problem)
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
        budgets = discrete.best_integers(problem, optimum.budgets, limit_s)
        return Choice(budgets, optimum.budgets, problem.alpha, problem.objective(optimum.budgets), diagnostics)

    def traffic(self, budgets: Array) -> Traffic:
        return self.problem.traffic(budgets)

    def best_uniform(self, alpha: float) -> int:
        return discrete.best_uniform(replace(self.problem, alpha=alpha), self.options.max_latency)


class Measured(Basis):
    def __init__(self, curves: Curves, options: Options) -> None:
        super().__init__(curves, options)
        self.points = [_usable_points(name, task, options) for name, task in self.tasks.items()]

    def choose(self) -> Choice:
        menus = [
            discrete.contributions(Traffic(np.full(len(points), share), *np.array(list(points.values())).T))
            for share, points in zip(self.share, self.points, strict=True)
        ]
        fastest = np.sum([menu[menu[:, 1].argmin()] for menu in menus], axis=0)
        refuse_overload(self.server, fastest[1], self.options.replicas)
        goal = discrete.Goal(self.server, self.options.alpha, self.options.max_latency)
        picks, alpha = discrete.best_points(menus, goal)
        budgets = np.array([list(points)[pick] for points, pick in zip(self.points, picks, strict=True)], dtype=float)
        performance = self.traffic(budgets).performance(self.server, alpha)
        refuse_latency(performance.mean_system_time_s, self.options.max_latency or math.inf)
        return Choice(
            budgets, budgets, alpha, performance.objective, Diagnostics(how="search among the measured points")
        )

    def traffic(self, budgets: Array) -> Traffic:
        rows = [points[int(budget)] for points, budget in zip(self.points, budgets, strict=True)]
        return Traffic(self.share, *np.array(rows).T)

    @property
    def shared_budgets(self) -> list[int]:
        return sorted(set.intersection(*map(set, self.points)))

    def best_uniform(self, alpha: float) -> int | None:
        goal = discrete.Goal(self.server, alpha, self.options.max_latency)
        scores = {
            budget: float(
                goal.score(discrete.contributions(self.traffic(np.full(len(self.share), budget))).sum(axis=0))
            )
            for budget in self.shared_budgets
        }
        return max((budget for budget in scores if math.isfinite(scores[budget])), key=scores.__getitem__, default=None)


def _usable_points(name: str, task: TaskCurve, options: Options) -> dict[int, tuple[float, float, float]]:
    """Accuracy, service time and its variance by budget. The fitted line stands in where a budget was not timed."""
    assert task.t0 is not None and task.c is not None
    points = {
        point.budget: (
            point.accuracy,
            options.overhead + (task.t0 + task.c * point.budget if point.latency_s is None else point.latency_s),
            task.service_variance_s2 if point.latency_variance_s2 is None else point.latency_variance_s2,
        )
        for point in task.points
        if point.accuracy is not None and point.budget <= options.max_budget
    }
    if not points:
        raise TokenBudgetError(
            f"{name} has no measured accuracy at a budget up to {options.max_budget}. Use --basis fitted."
        )
    return points


def basis_for(curves: Curves, options: Options) -> Basis:
    """Fill in what the options leave to the data."""
    if options.server == "batching" and options.batch_slowdown is None:
        if curves.batch_slowdown is None:
            raise TokenBudgetError(
                "--server batching needs κ, and the source has none. Give --batch-slowdown, or plan from a vLLM sweep "
                "with latency_questions above 0, which measures it."
            )
        options = options.model_copy(update={"batch_slowdown": curves.batch_slowdown})
    if options.basis == "auto":
        all_measured = all(any(point.accuracy is not None for point in task.points) for task in curves.tasks.values())
        capped = curves.provenance.mode == "cap" and options.method == "auto" and all_measured
        options = options.model_copy(update={"basis": "measured" if capped else "fitted"})
    return Measured(curves, options) if options.basis == "measured" else Fitted(curves, options)
