"""A scenario is what a plan rests on: the tasks of the mix, each with its curve, on one server under some traffic."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.responses import response
from tokenbudget.curves.task_curve import Curves
from tokenbudget.logs.arrivals import LoggedTask
from tokenbudget.planning.mix import default_shares, group_shares, mixed, swollen_groups
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.task_requests import TaskRequests
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.menus import Menu
from tokenbudget.queueing.problem import OverloadError, Problem
from tokenbudget.queueing.replicas import Timed

Groups = tuple[tuple[int, ...], ...]  # of the tasks that share a budget


class Scenario:
    def __init__(self, curves: Curves, setup: Setup) -> None:
        self.setup, self.server, self.workload, self.solver = setup, setup.server, setup.workload, setup.solver
        log = self.workload.log_with_tasks if self.workload.mix is None else None
        curves, weights = mixed(curves, log.mix, str(log.path)) if log else mixed(curves, self.workload.mix, "--mix")
        has_mix = log is not None or self.workload.mix is not None
        self.curves, self.warnings = curves, [*setup.warnings, *(() if has_mix else swollen_groups(curves, weights))]
        self.notes = list(group_shares(curves) if has_mix else default_shares(weights))
        self.tasks = {name: curves.tasks[name] for name in weights}
        self.share = np.array(list(weights.values())) / sum(weights.values())
        self.replica = setup.replica
        self._refuse_what_the_server_cannot_cost()
        wanted = self.solver.basis if self.solver.method == "auto" else "fitted"
        self.responses = [
            response(name, task, wanted, self.solver.max_budget, needs_latency=not self.server.counts_tokens)
            for name, task in self.tasks.items()
        ]
        used = {each.basis for each in self.responses}
        self.basis = used.pop() if len(used) == 1 else wanted

    def _refuse_what_the_server_cannot_cost(self) -> None:
        curves, counts_tokens = self.curves, self.server.counts_tokens
        if not counts_tokens and (untimed := [name for name, task in self.tasks.items() if task.c is None]):
            raise TokenBudgetError(
                f"No latency is known for {', '.join(untimed)}, at two budgets or more. Measure with latency_questions "
                "above 0, add a source with the columns task,budget,latency_s, plan with --server batching --profile, "
                "or leave them out with --mix."
                + "".join(f"\n{warning}" for warning in curves.warnings if "incomplete" in warning)
            )
        if counts_tokens and (voted := [name for name in self.tasks if curves.provenance.replies_of(name) > 1]):
            raise TokenBudgetError(
                f"One score of {voted[0]} needs {curves.provenance.replies_of(voted[0])} replies, and a profile knows "
                "only requests of one reply. Plan with --server fifo or --batch-slowdown, or choose a --metric that "
                "scores one reply."
            )

    @property
    def provenance(self) -> Provenance:
        is_another = self.server.profile not in (None, self.curves.profile)
        provenance = self.curves.provenance.of_tasks(self.tasks)
        return provenance.on_another_server() if is_another else provenance

    @cached_property
    def problem(self) -> Problem | None:
        """The scenario as the paper states it, if its curves and its server have the paper's form."""
        replica, alpha = self.replica, self.setup.goal.alpha
        if self.basis != "fitted" or not isinstance(replica, Timed):
            return None
        rows = [(task.A, task.b, task.D, task.t0, task.c, task.service_variance_s2) for task in self.tasks.values()]
        A, b, D, t0, c, variance = np.array(rows, dtype=float).T.copy()
        return Problem(
            A, b, D, t0 + replica.overhead_s, c, self.share, variance, replica.queue, alpha, self.solver.max_budget
        )

    def formula_goal(self, goal: Goal) -> FormulaGoal:
        """Its limit is a hair inside the goal's, since the plan adds the same numbers in another order."""
        return FormulaGoal(self.replica.queue, goal.alpha, goal.mean_s and goal.mean_s * (1 - 1e-12))

    @cached_property
    def logged(self) -> list[LoggedTask]:
        return [self.workload.logged(name) for name in self.tasks]

    @cached_property
    def requests(self) -> list[TaskRequests]:
        pairs = zip(self.responses, self.logged, strict=True)
        return [TaskRequests(response, logged, self.setup, self.curves.provenance) for response, logged in pairs]

    @cached_property
    def unnamed_share(self) -> float:
        return self.workload.unnamed_share(self.server)

    @property
    def no_request_names_a_task(self) -> bool:
        """The server then gives them all the fallback budget, so the plan can only be that one budget."""
        return self.unnamed_share == 1

    @property
    def is_uniform(self) -> bool:
        """Whether all tasks must share one budget."""
        return self.solver.uniform or (self.no_request_names_a_task and len(self.tasks) > 1)

    def demand(self, task: int, budgets: Array) -> Demand:
        return self.replica.hosting(self.requests[task].demand(np.asarray(budgets, dtype=float)))

    def demands(self, budgets: Array) -> list[Demand]:
        """Each task's demand at its one budget."""
        return [self.demand(task, budgets[task : task + 1]) for task in range(len(budgets))]

    def menu(self, tasks: Sequence[int], budgets: Array) -> Menu:
        """The menu of tasks that share a budget, without the budgets that the cache cannot hold."""
        menu = Menu(self.replica, self.share[list(tasks)], [self.demand(task, budgets) for task in tasks])
        lengths = np.max([demand.longest_request for demand in menu.demands], axis=0)
        if not (fits := lengths + 1 <= self.replica.largest_request).any():
            raise TokenBudgetError(
                f"{self.responses[tasks[0]].name}: a request of {lengths.min():,.0f} tokens does not fit the profile's "
                f"cache of {self.replica.largest_request:,.0f}."
            )
        return menu if fits.all() else menu[fits]

    @property
    def each_alone(self) -> Groups:
        return tuple((task,) for task in range(len(self.tasks)))

    @property
    def all_together(self) -> Groups:
        return (tuple(range(len(self.tasks))),)

    @property
    def groups(self) -> Groups:
        return self.all_together if self.is_uniform else self.each_alone

    def menus(self, groups: Groups, parts: int = 1) -> list[Menu]:
        """Each group's menu of candidate budgets, with each gap between them cut into `parts`."""
        return self.menus_of(groups, [self.candidates(group, parts) for group in groups])

    def menus_of(self, groups: Groups, grids: Sequence[Array]) -> list[Menu]:
        return [self.menu(group, grid) for group, grid in zip(groups, grids, strict=True)]

    def candidates(self, tasks: Sequence[int], parts: int = 1) -> Array:
        """Past its own grid a smooth curve is taken as level, or the task with the shortest grid would cap them all."""
        responses = [self.responses[task] for task in tasks]
        if all(each.is_continuous for each in responses):
            budgets = subdivided(max(responses, key=lambda each: each.largest).candidates(), parts)
            return budgets[budgets >= max(each.smallest for each in responses)]
        if not (shared := set.intersection(*(set(each.candidates()) for each in responses))):
            raise OverloadError("No budget was measured for every task.")
        return np.array(sorted(shared))


def subdivided(budgets: Array, parts: int) -> Array:
    places = np.arange((len(budgets) - 1) * parts + 1) / parts
    return np.unique(np.interp(places, np.arange(len(budgets)), budgets).round())


def scenario_for(curves: Curves, options: Options) -> Scenario:
    return Scenario(curves, Setup.resolved(options, curves))
