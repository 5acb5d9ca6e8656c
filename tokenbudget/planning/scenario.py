"""A scenario is what a plan rests on: the tasks of the mix, each with its curve, on one server under some traffic."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.responses import response
from tokenbudget.curves.task_curve import Curves
from tokenbudget.logs.arrivals import LoggedTask, read_trace
from tokenbudget.planning.mix import default_shares, group_shares, mixed, swollen_groups
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.task_requests import TaskRequests
from tokenbudget.profiles.request_logs import profile_of_log
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.menus import Menu
from tokenbudget.queueing.problem import OverloadError, Problem
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.replicas import Timed

Groups = tuple[tuple[int, ...], ...]  # of the tasks that share a budget


class Scenario:
    def __init__(self, curves: Curves, options: Options, warnings: Sequence[str] = ()) -> None:
        paths = dict.fromkeys((options.arrivals, options.log))  # most often they are one log
        self.logs = [read_trace(path, options.where) for path in paths if path]
        self.trace = self.logs[0] if options.arrivals else None
        log = next((log for log in self.logs if log.mix and options.mix is None), None)
        curves, weights = mixed(curves, log.mix, str(log.path)) if log else mixed(curves, options.mix, "--mix")
        has_mix = log is not None or options.mix is not None
        self.curves, self.warnings = curves, [*warnings, *(() if has_mix else swollen_groups(curves, weights))]
        self.notes = list(group_shares(curves) if has_mix else default_shares(weights))
        self.tasks = {name: curves.tasks[name] for name in weights}
        self.share = np.array(list(weights.values())) / sum(weights.values())
        self.replica = options.host()
        if not options.profile and (untimed := [name for name, task in self.tasks.items() if task.c is None]):
            raise TokenBudgetError(
                f"No latency is known for {', '.join(untimed)}, at two budgets or more. Measure with latency_questions "
                "above 0, add a source with the columns task,budget,latency_s, plan with --server batching --profile, "
                "or leave them out with --mix."
                + "".join(f"\n{warning}" for warning in curves.warnings if "incomplete" in warning)
            )
        if options.profile and (voted := [name for name in self.tasks if curves.provenance.replies_of(name) > 1]):
            raise TokenBudgetError(
                f"One score of {voted[0]} needs {curves.provenance.replies_of(voted[0])} replies, and a profile knows "
                "only requests of one reply. Plan with --server fifo or --batch-slowdown, or choose a --metric that "
                "scores one reply."
            )
        wanted = options.basis if options.method == "auto" else "fitted"
        self.responses = [
            response(name, task, wanted, options.max_budget, not options.profile) for name, task in self.tasks.items()
        ]
        used = {each.basis for each in self.responses}
        self.options = options.model_copy(update={"basis": used.pop() if len(used) == 1 else wanted})

    @property
    def provenance(self) -> Provenance:
        is_another = self.options.profile not in (None, self.curves.profile)
        provenance = self.curves.provenance.of_tasks(self.tasks)
        return provenance.on_another_server() if is_another else provenance

    @cached_property
    def problem(self) -> Problem | None:
        """The scenario as the paper states it, if its curves and its server have the paper's form."""
        options, replica = self.options, self.replica
        if options.basis != "fitted" or not isinstance(replica, Timed):
            return None
        rows = [(task.A, task.b, task.D, task.t0, task.c, task.service_variance_s2) for task in self.tasks.values()]
        A, b, D, t0, c, variance = np.array(rows, dtype=float).T.copy()
        return Problem(
            A, b, D, t0 + options.overhead, c, self.share, variance, replica.queue, options.alpha, options.max_budget
        )

    def formula_goal(self, goal: Goal) -> FormulaGoal:
        """Its limit is a hair inside the goal's, since the plan adds the same numbers in another order."""
        return FormulaGoal(self.replica.queue, goal.alpha, goal.mean_s and goal.mean_s * (1 - 1e-12))

    @cached_property
    def logged(self) -> list[LoggedTask]:
        """For each task, what the trace shows of it, or else the log."""
        found = []
        for name in self.tasks:
            own = [log.of_task(name) for log in self.logs] or [LoggedTask()]
            prompts = next((each.prompt_tokens for each in own if len(each.prompt_tokens)), np.empty(0))
            fullest = next((each for each in own if len(each.answers)), own[-1])
            found.append(replace(fullest, prompt_tokens=prompts))
        return found

    @cached_property
    def requests(self) -> list[TaskRequests]:
        pairs = zip(self.responses, self.logged, strict=True)
        return [TaskRequests(response, logged, self.options, self.curves.provenance) for response, logged in pairs]

    @cached_property
    def fallback_share(self) -> float:
        """The share of the log's requests that name no task. With --mix, a log that names none is only their times."""
        named = next((log for log in self.logs if log.mix), None)
        if named is None:
            return float(bool(self.options.log) and self.options.mix is None)
        return named.fallback_share if self.options.profile else 0.0

    @property
    def is_uniform(self) -> bool:
        """Whether all tasks must share one budget."""
        return self.options.uniform or (self.fallback_share == 1 and len(self.tasks) > 1)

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


def _with_limits_of(swept: Profile | None, logged: Profile) -> Profile:
    """A log that never filled the batch or the cache does not show them. What it ran unhindered fits, though."""
    if swept is None or logged.reach is None:
        return logged
    max_batch = swept.max_batch and max(swept.max_batch, round(logged.reach.in_flight))
    cache_tokens = swept.cache_tokens and max(swept.cache_tokens, round(logged.reach.cached_tokens))
    return logged.model_copy(
        update={"max_batch": logged.max_batch or max_batch, "cache_tokens": logged.cache_tokens or cache_tokens}
    )


def scenario_for(curves: Curves, options: Options) -> Scenario:
    """Fill in what the options leave to the data."""
    filled: dict[str, object] = {}
    warnings: list[str] = []
    if options.server == "batching" and options.batch_slowdown is None and options.profile is None:
        if options.log:
            profile, warnings = profile_of_log(options.log, options.where, options.max_batch)
            filled["profile"] = _with_limits_of(curves.profile, profile)
        elif curves.profile and options.method == "auto":
            filled["profile"] = curves.profile
        elif curves.batch_slowdown is not None:
            filled["batch_slowdown"] = curves.batch_slowdown
        else:
            raise TokenBudgetError(
                "--server batching needs a profile of the server, and the source has none. Give --profile FILE, from "
                "`tokenbudget profile`; --profile example, to try it; or --batch-slowdown. A vLLM sweep with "
                "latency_questions above 0 measures one."
            )
    if options.arrivals and "arrival_rate" not in options.model_fields_set:
        filled["arrival_rate"] = read_trace(options.arrivals, options.where).rate
    return Scenario(curves, options.model_copy(update=filled), warnings)
