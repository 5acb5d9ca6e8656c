"""A scenario is what a plan rests on: the tasks of the mix, each with its curve, on one server under some traffic."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tokenbudget.basics.agreement import says_nothing
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.request_sizes import multiples
from tokenbudget.curves.responses import response
from tokenbudget.curves.task_curve import Curves
from tokenbudget.logs.arrivals import Arrivals, read_trace
from tokenbudget.planning.plan_options import Options
from tokenbudget.profiles.request_logs import profile_of_log
from tokenbudget.queueing.demand import Array, Demand, Sizes
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.menus import Menu
from tokenbudget.queueing.outcomes import Goal
from tokenbudget.queueing.problem import OverloadError, Problem
from tokenbudget.queueing.replicas import Timed

ASSUMED_PROMPT_TOKENS, ASSUMED_ANSWER_TOKENS = 200, 10  # for a source that counts neither


class Scenario:
    def __init__(self, curves: Curves, options: Options, warnings: Sequence[str] = ()) -> None:
        self.curves, self.warnings = curves, warnings
        self.logs = [read_trace(path, options.where) for path in (options.arrivals, options.log) if path]
        self.trace = self.logs[0] if options.arrivals else None
        weights = _weights(curves, options, next((log for log in self.logs if log.mix), None))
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

    def logged(self, column: str) -> dict[str, Array]:
        """Each task's prompt_tokens or answer_tokens in the trace, or else in the log."""
        found = (log.tokens_by_task(getattr(log, column), list(self.tasks)) for log in self.logs)
        return next(filter(None, found), {}) if self.options.profile else {}

    @cached_property
    def _request_sizes(self) -> list[tuple[float, float | None, Sizes]]:
        """Each task's mean prompt, its mean answer where that is not the source's, and its sample requests.

        An option wins over a log, and a log over the source.
        """
        options, found = self.options, []
        prompts, answers = self.logged("prompt_tokens"), self.logged("answer_tokens")
        for name, task in self.tasks.items():
            prompt, answer = task.prompt_tokens, options.answer_tokens
            sizes = task.sizes if options.profile else Sizes()
            if options.prompt_tokens is not None:
                prompt, sizes = options.prompt_tokens, sizes.model_copy(update={"prompts": None})
            elif name in prompts:
                prompt, sizes = prompts[name].mean(), sizes.model_copy(update={"prompts": multiples(prompts[name])})
            if answer is not None:
                sizes = sizes.model_copy(update={"answers": {}})
            elif name in answers:  # a server counts the line break as thought, and we do not
                answer = answers[name].mean() + (self.curves.provenance.line_break_tokens or 0)
                sizes = sizes.model_copy(update={"answers": {0: multiples(answers[name])}})
            found.append((ASSUMED_PROMPT_TOKENS if prompt is None else prompt, answer, sizes))
        return found

    def demand(self, task: int, budgets: Array) -> Demand:
        measured = self.responses[task].demand(np.asarray(budgets, dtype=float))
        prompt, answer, sizes = self._request_sizes[task]
        answers = measured.answer_tokens + _uncounted_tokens(self.curves.provenance)
        if answer is not None or np.isnan(answers).any():
            answers = np.full(len(budgets), ASSUMED_ANSWER_TOKENS if answer is None else answer)
        return self.replica.hosting(replace(measured, prompt_tokens=prompt, answer_tokens=answers, sizes=sizes))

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

    def menus(self, uniform: bool, grids: Sequence[Array] = (), parts: int = 1) -> list[Menu]:
        """A menu for each task, or one for all. By default they hold the candidates, with each gap cut into `parts`."""
        tasks = range(len(self.tasks))
        groups = [list(tasks)] if uniform else [[task] for task in tasks]
        grids = grids or [self.candidates(group, parts) for group in groups]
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


def _uncounted_tokens(measured: Provenance) -> int:
    """What a server generates beside the thought and the answer that we counted."""
    if measured.line_break_tokens is None:
        return 0
    markers_and_end_of_turn = 3 + measured.line_break_tokens
    blank_lines = 0 if measured.as_served else 1 + measured.line_break_tokens
    return markers_and_end_of_turn + blank_lines


def subdivided(budgets: Array, parts: int) -> Array:
    places = np.arange((len(budgets) - 1) * parts + 1) / parts
    return np.unique(np.interp(places, np.arange(len(budgets)), budgets).round())


def _weights(curves: Curves, options: Options, log: Arrivals | None) -> dict[str, float]:
    weights = {name: task.weight for name, task in curves.tasks.items()} | dict.fromkeys(curves.unfitted, 1.0)
    where, mix = (log.path, log.mix) if log and options.mix is None else ("--mix", options.mix)
    if mix is not None:
        named = {find_task(name, weights, where): weight for name, weight in mix.items()}
        if len(named) < len(mix):
            raise TokenBudgetError(f"{where} names a task twice.")
        weights = {name: named.get(name, 0.0) for name in weights}
    if not (positive := {name: weight for name, weight in weights.items() if weight > 0}):
        raise TokenBudgetError("The mix gives no task a positive weight.")
    if lacking := next((name for name in positive if name in curves.unfitted), None):
        raise TokenBudgetError(f"{curves.unfitted[lacking]}\nOr leave {lacking} out with --mix.")
    if unscored := [name for name in positive if name in curves.unscored]:
        others = f"\nOr leave {', '.join(unscored)} out with --mix." if len(unscored) < len(positive) else ""
        raise TokenBudgetError("\n".join(map(says_nothing, unscored[:5])) + others)
    if max(positive.values()) > 1e15 * min(*positive.values(), 1):
        raise TokenBudgetError("The weights of the mix are too large, or too far apart.")
    return positive


def scenario_for(curves: Curves, options: Options) -> Scenario:
    """Fill in what the options leave to the data."""
    filled: dict[str, object] = {}
    warnings: list[str] = []
    if options.server == "batching" and options.batch_slowdown is None and options.profile is None:
        if options.log:
            filled["profile"], warnings = profile_of_log(options.log, options.where, options.max_batch)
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
