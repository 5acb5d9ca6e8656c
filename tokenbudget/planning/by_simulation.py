"""The best budgets where only a simulation gives the latency."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tokenbudget.planning.plan import Diagnostics
from tokenbudget.planning.scenario import Groups, Scenario
from tokenbudget.planning.solution import Solution
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.menus import Menu
from tokenbudget.queueing.outcomes import by_simulation
from tokenbudget.queueing.problem import refuse_overload
from tokenbudget.queueing.refinement import BudgetTable, Refinement
from tokenbudget.queueing.solvers import refuse_latency
from tokenbudget.queueing.streams import Stream

PARTS = 4  # each gap between a task's candidate budgets is cut into this many
TRACE_STRETCHES, STRETCH_REQUESTS = 16, 4000  # what ranks budgets in place of a trace that is over twice as long
STRETCH_TOLERANCE, MIX_TOLERANCE = 0.05, 0.2
SEED = 2**31  # no user's, so that `simulate` is an independent check


@dataclass(frozen=True)
class Effort:
    """A short stream of requests ranks budgets, and a long one has the last word."""

    short_requests: int
    long_requests: int = 0  # 0 leaves the last word to the short stream
    polishing_runs: int = 0


# By the kind of server: waits in a queue are noisier than a batch's.
BRIEF = {"batching": Effort(10_000), "fifo": Effort(40_000)}
THOROUGH = {"batching": Effort(10_000, 80_000, 120), "fifo": Effort(40_000, 400_000, 200)}


class SimulatedSearch:
    """It keeps its streams and what it has simulated, so a search for another goal is quicker."""

    def __init__(self, scenario: Scenario, effort: Effort) -> None:
        self._scenario, self._effort = scenario, effort
        self._menus = cache(lambda groups: scenario.menus(groups, PARTS))
        self._on_ladders = cache(lambda groups: self._refinement(self._menus(groups), fallback=None))

    def outcome(self, budgets: Array) -> Outcome:
        scenario = self._scenario
        return by_simulation(
            scenario.replica, scenario.share, scenario.demands(budgets), self._long_stream, checks_capacity=True
        )

    def rough(self, groups: Groups, goal: Goal) -> Solution:
        """The best on ladders from the fastest budgets to the most accurate. One group needs no more."""
        search = self._on_ladders(groups)
        return self._solution(search, search.best_fixed(goal, runs=0), goal)

    def polished(self, goal: Goal, uniform: Solution | None) -> Solution:
        """It also starts from the best uniform budget, so that no plan is worse than that."""
        for short in self._ranking_streams():
            search = self._refinement(self._menus(self._scenario.each_alone), uniform, short)
            starts = [search.table_up_to(uniform.budgets)] if uniform else []
            finalists = search.finalists(goal, self._effort.polishing_runs, *starts)
            # Stretches can miss a rare burst, or a queue that builds up for an hour.
            if short is self._short_stream or all(_are_alike(search.short(t), search.long(t)) for t in finalists):
                break
        return self._solution(search, search.winner(goal, finalists, *starts), goal)

    def _ranking_streams(self) -> Iterator[Stream]:
        """The quicker one first."""
        if self._has_a_long_trace:
            stretches = self._long_stream.stretches(TRACE_STRETCHES, STRETCH_REQUESTS)
            if _has_the_mix_of(stretches, self._long_stream):
                yield stretches
        yield self._short_stream

    def through(self, budgets: Array, uniform: Solution | None) -> tuple[Refinement, BudgetTable]:
        """A search whose menus hold these very budgets and none larger than were measured, and their places there."""
        scenario, grids = self._scenario, []
        groups, curves = scenario.groups, list(scenario.tasks.values())
        for group, menu in zip(groups, self._menus(groups), strict=True):
            largest = max(curves[task].points[-1].budget if curves[task].points else np.inf for task in group)
            useful = menu.worthwhile().budgets
            grids.append(np.union1d(useful[useful <= largest], budgets[list(group)]))
        search = self._refinement(scenario.menus_of(groups, grids), fallback=uniform)
        return search, search.table_up_to(budgets[[group[0] for group in groups]])

    def _solution(self, search: Refinement, table: BudgetTable, goal: Goal) -> Solution:
        scenario, outcome = self._scenario, search.long(table)
        refuse_overload(outcome.utilisation, scenario.workload.arrival_rate, scenario.server.replicas)
        refuse_latency(outcome.mean_s, goal.mean_s or math.inf)
        refuse_latency(outcome.p95_s or 0, goal.p95_s or math.inf, "p95", "--max-p95")
        budgets = np.concatenate([demand.budgets for demand in search.demands(table)])
        alpha = search.implied_alpha(table) if goal.has_limit else goal.alpha
        return Solution(budgets, alpha, Diagnostics(how="search over simulations", iterations=search.tried), outcome)

    def _refinement(self, menus: list[Menu], fallback: Solution | None, short: Stream | None = None) -> Refinement:
        """A trace's requests of no task get the fallback's budget."""
        budget = fallback.budgets[0] if fallback else np.inf
        short = short or self._short_stream
        return Refinement(menus, short.with_fallback(budget), self._long_stream.with_fallback(budget))

    @property
    def _has_a_long_trace(self) -> bool:
        trace = self._scenario.workload.trace
        return trace is not None and len(trace.times_s) > 2 * TRACE_STRETCHES * STRETCH_REQUESTS

    @cached_property
    def _short_stream(self) -> Stream:
        return self._stream(self._effort.short_requests, SEED)

    @cached_property
    def _long_stream(self) -> Stream:
        requests = self._effort.long_requests
        return self._stream(requests, SEED + 1) if requests and not self._has_a_long_trace else self._short_stream

    def _stream(self, requests: int, seed: int) -> Stream:
        scenario = self._scenario
        return scenario.workload.stream(
            scenario.server, list(scenario.tasks), scenario.share, requests, seed, balanced=True
        )


def _are_alike(one: Outcome, other: Outcome) -> bool:
    pairs = (one.mean_s, other.mean_s), (one.p95_s or 0, other.p95_s or 0)
    return all(math.isclose(*pair, rel_tol=STRETCH_TOLERANCE) for pair in pairs)


def _has_the_mix_of(part: Stream, whole: Stream) -> bool:
    """A task's requests may come in one clump, which stretches miss or overweight. Chance alone is allowed for."""
    tasks, counts = np.unique(whole.task, return_counts=True)
    expected = counts * len(part) / len(whole)
    found = np.bincount(np.searchsorted(tasks, part.task), minlength=len(tasks))
    return bool((abs(found - expected) <= MIX_TOLERANCE * expected + 3 * np.sqrt(expected)).all())
