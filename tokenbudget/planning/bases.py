"""What a plan rests on: the tasks of the mix, each with the curve to ask, on one server under some traffic."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.responses import response
from tokenbudget.curves.task_curve import Curves
from tokenbudget.planning.plan import Diagnostics
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.traces import Trace, read_trace
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.problem import Problem
from tokenbudget.queueing.replicas import Timed

PROMPT_TOKENS, ANSWER_TOKENS = 200, 10  # for a source that counts neither


@dataclass(frozen=True)
class Choice:
    budgets: Array
    continuous: Array
    alpha: float
    diagnostics: Diagnostics
    continuous_objective: float | None = None  # where it is not simply the budgets' own


class Basis:
    def __init__(self, curves: Curves, options: Options, trace: Trace | None = None) -> None:
        weights = _weights(curves, options.mix or (trace.mix if trace else None), options)
        self.curves, self.trace = curves, trace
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
        return self.curves.provenance.on_another_server() if is_another else self.curves.provenance

    @cached_property
    def problem(self) -> Problem | None:
        """The paper's own form of it, where the curves and the server have one."""
        options, replica = self.options, self.replica
        if options.basis != "fitted" or not isinstance(replica, Timed):
            return None
        rows = [(task.A, task.b, task.D, task.t0, task.c, task.service_variance_s2) for task in self.tasks.values()]
        A, b, D, t0, c, variance = np.array(rows, dtype=float).T.copy()
        return Problem(
            A, b, D, t0 + options.overhead, c, self.share, variance, replica.queue, options.alpha, options.max_budget
        )

    def demand(self, task: int, budgets: Array) -> Demand:
        measured, options = self.responses[task].demand(np.asarray(budgets, dtype=float)), self.options
        answers = measured.answer_tokens + _uncounted_tokens(self.curves.provenance)
        if options.answer_tokens is not None or np.isnan(answers).any():
            answers = np.full(len(budgets), ANSWER_TOKENS if options.answer_tokens is None else options.answer_tokens)
        prompt = measured.prompt_tokens if options.prompt_tokens is None else options.prompt_tokens
        prompt = PROMPT_TOKENS if np.isnan(prompt) else prompt
        return self.replica.hosting(replace(measured, prompt_tokens=prompt, answer_tokens=answers))

    def demands(self, budgets: Array) -> list[Demand]:
        """With one budget for each task."""
        return [self.demand(task, budgets[task : task + 1]) for task in range(len(budgets))]

    def menu(self, task: int, budgets: Array) -> Demand:
        """Without the budgets that the cache cannot hold."""
        demand = self.demand(task, budgets)
        lengths = demand.prompt_tokens + demand.output_tokens.max(axis=1)
        if not (fits := lengths + 1 <= self.replica.largest_request).any():
            raise TokenBudgetError(
                f"{self.responses[task].name}: a request of {lengths.min():,.0f} tokens does not fit the profile's "
                f"cache of {self.replica.largest_request:,.0f}."
            )
        return demand[fits]

    def candidates(self, task: int, parts: int = 1) -> Array:
        """With each gap cut into `parts`, where the curve can be asked between its points."""
        return subdivided(self.responses[task].candidates(), parts if self.responses[task].is_continuous else 1)

    def uniform_candidates(self, parts: int = 1) -> Array:
        """Past its own grid a smooth curve is taken as level, or the task with the shortest grid would cap them all."""
        if all(each.is_continuous for each in self.responses):
            budgets = subdivided(max(self.responses, key=lambda each: each.largest).candidates(), parts)
            budgets = budgets[budgets >= max(each.smallest for each in self.responses)]
        else:
            budgets = np.array(sorted(set.intersection(*(set(each.candidates()) for each in self.responses))))
        if np.isinf(self.replica.largest_request) or not len(budgets):
            return budgets
        return budgets[budgets <= min(self.menu(task, budgets).budgets[-1] for task in range(len(self.share)))]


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


def _weights(curves: Curves, mix: Mapping[str, float] | None, options: Options) -> dict[str, float]:
    weights = {name: task.weight for name, task in curves.tasks.items()} | dict.fromkeys(curves.unfitted, 1.0)
    if mix is not None:
        where = "--mix" if options.mix or not options.arrivals else options.arrivals
        named = {find_task(name, weights, where): weight for name, weight in mix.items()}
        if len(named) < len(mix):
            raise TokenBudgetError(f"{where} names a task twice.")
        weights = {name: named.get(name, 0.0) for name in weights}
    if not (positive := {name: weight for name, weight in weights.items() if weight > 0}):
        raise TokenBudgetError("The mix gives no task a positive weight.")
    if lacking := next((name for name in positive if name in curves.unfitted), None):
        raise TokenBudgetError(f"{curves.unfitted[lacking]}\nOr leave {lacking} out with --mix.")
    if max(positive.values()) > 1e15 * min(*positive.values(), 1):
        raise TokenBudgetError("The weights of the mix are too large, or too far apart.")
    return positive


def basis_for(curves: Curves, options: Options) -> Basis:
    """Fill in what the options leave to the data."""
    filled: dict[str, object] = {}
    if options.server == "batching" and options.batch_slowdown is None and options.profile is None:
        if curves.profile and options.method == "auto":
            filled["profile"] = curves.profile
        elif curves.batch_slowdown is not None:
            filled["batch_slowdown"] = curves.batch_slowdown
        else:
            raise TokenBudgetError(
                "--server batching needs a profile of the server, and the source has none. Give --profile FILE, from "
                "`tokenbudget profile`; --profile example, to try it; or --batch-slowdown. A vLLM sweep with "
                "latency_questions above 0 measures one."
            )
    trace = read_trace(options.arrivals) if options.arrivals else None
    if trace and "arrival_rate" not in options.model_fields_set:
        filled["arrival_rate"] = trace.rate
    if options.mix is not None and not options.mix:
        raise TokenBudgetError("The mix gives no task a positive weight.")
    return Basis(curves, options.model_copy(update=filled), trace)
