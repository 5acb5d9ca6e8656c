"""The best budgets for a trace, a tail limit, or a server whose batch or cache fills.

A short stream ranks the candidates. A thorough plan's figures come from a longer one, on which its limits hold too.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tokenbudget.planning.bases import Basis, Choice
from tokenbudget.planning.plan import Diagnostics
from tokenbudget.planning.traces import planned_stream
from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.following import RATE_FACTORS, Table, Tuner
from tokenbudget.queueing.problem import Performance, refuse_utilisation
from tokenbudget.queueing.simulated_search import Picks, Search
from tokenbudget.queueing.solvers import LARGEST_ALPHA, refuse_latency
from tokenbudget.queueing.streams import Stream, poisson_stream
from tokenbudget.queueing.trials import Target, Trial, try_budgets

# Requests in the short and the long stream, and the runs of the search. A queue of one is simulated far more quickly.
EFFORT, QUICK_EFFORT = (12_000, 80_000, 40), (40_000, 400_000, 500)
TUNING_REQUESTS, PLANNED_WEIGHT = 6_000, 2.0
PARTS = 4
SECOND_BESTS = 3
SEED = 2**31  # no user's, so that `simulate` is an independent check


class BySimulation:
    def __init__(self, basis: Basis, thorough: bool) -> None:
        self.basis = basis
        short, long, runs = QUICK_EFFORT if basis.replica.is_quick_to_simulate else EFFORT
        self._runs = runs * thorough
        self._short = self._stream(short, SEED)
        is_enough = not thorough or (basis.trace is not None and len(basis.trace.times_s) * 5 > 2 * short)
        self._long = self._short if is_enough else self._stream(long, SEED + 1)
        self._trials: dict[tuple[float, ...], Trial] = {}
        self._uniform: dict[Target, int | None] = {}

    def _stream(self, requests: int, seed: int) -> Stream:
        return planned_stream(self.basis.options, list(self.basis.tasks), self.basis.share, requests, seed, True)

    @cached_property
    def _menus(self) -> list[Demand]:
        """From each task's fastest budget on, those that are more accurate than any before."""
        basis = self.basis
        menus = [basis.menu(task, basis.candidates(task, PARTS)) for task in range(len(basis.share))]
        menus = [menu[np.lexsort((-menu.accuracy, menu.service_s))] for menu in menus]
        return [menu[np.diff(np.maximum.accumulate(menu.accuracy), prepend=-1) > 1e-9] for menu in menus]

    def _searcher(self, menus: list[Demand]) -> Search:
        def run(picks: Picks) -> Trial:
            demands = [menu[[pick]] for menu, pick in zip(menus, picks, strict=True)]
            return try_budgets(self.basis.replica, self.basis.share, demands, self._short)

        return Search(self.basis.replica, menus, run)

    @cached_property
    def _search(self) -> Search:
        return self._searcher(self._menus)

    def _budgets(self, picks: Picks) -> Array:
        return np.array([menu.budgets[pick] for menu, pick in zip(self._menus, picks, strict=True)])

    def trial(self, budgets: Array) -> Trial:
        if (key := tuple(budgets)) not in self._trials:
            basis = self.basis
            self._trials[key] = try_budgets(basis.replica, basis.share, basis.demands(budgets), self._long, True)
        return self._trials[key]

    def performance(self, budgets: Array, alpha: float) -> Performance:
        return self.trial(budgets).performance(alpha)

    def _holds(self, budgets: Array, target: Target) -> bool:
        trial = self.trial(budgets)
        return target.excess(trial.mean_s, trial.p95_s) <= 1

    def choose(self, target: Target) -> Choice:
        aim = self._aim(target, self._search.best(target, 0)) if target.has_limit else target
        starts = self._near_uniform(target) if self._runs else []
        picks, retreat = self._search.best(aim, self._runs, *starts), 1
        for _ in range(SECOND_BESTS if target.has_limit else 0):
            if self._holds(self._budgets(picks), target) or np.isinf(self.trial(self._budgets(picks)).mean_s):
                break
            aim = self._aim(target, picks)
            picks = max(self._search.tried, key=lambda each: self._search.trial(each).score(aim))
        while not self._holds(self._budgets(picks), target):
            if not any(picks):
                self._refuse(self.trial(self._budgets(picks)), target)
            picks, retreat = tuple(max(0, pick - retreat) for pick in picks), 2 * retreat
        picks = max([picks, *starts], key=lambda each: self.trial(self._budgets(each)).score(target))
        budgets = self._budgets(picks)
        diagnostics = Diagnostics(how="search over simulations", iterations=len(self._search.tried))
        return Choice(budgets, budgets, self._implied_alpha(picks) if target.has_limit else target.alpha, diagnostics)

    def _near_uniform(self, target: Target) -> list[Picks]:
        """The best uniform budget on the menus, so that no plan is worse than that."""
        if (budget := self.best_uniform(target)) is None:
            return []
        return [tuple(int(np.flatnonzero(menu.budgets <= budget).max(initial=0)) for menu in self._menus)]

    def _aim(self, target: Target, picks: Picks) -> Target:
        """The limits on the short stream that stand for the real ones on the long, near `picks`."""
        short, long = self._search.trial(picks), self.trial(self._budgets(picks))
        if np.isinf(long.mean_s) or not long.p95_s:
            return target
        return replace(
            target,
            mean_s=target.mean_s and target.mean_s * short.mean_s / long.mean_s,
            p95_s=target.p95_s and target.p95_s * short.p95_s / long.p95_s,
        )

    def _refuse(self, fastest: Trial, target: Target) -> None:
        refuse_utilisation(fastest.utilisation, self.basis.options.arrival_rate, self.basis.options.replicas)
        refuse_latency(fastest.mean_s, target.mean_s or np.inf)
        refuse_latency(fastest.p95_s, target.p95_s or np.inf, "p95", "--max-p95")

    def _implied_alpha(self, picks: Picks) -> float:
        """The mean latency that accuracy costs just around the plan."""
        last = [len(menu.budgets) - 1 for menu in self._menus]
        if list(picks) == last:
            return LARGEST_ALPHA
        here = self._search.trial(picks)
        step = -2 if any(picks) else 2
        moved = tuple(
            min(max(pick + step * (pick > 0 or step > 0), 0), end) for pick, end in zip(picks, last, strict=True)
        )
        near = self._search.trial(moved)
        return float(np.clip(abs(here.mean_s - near.mean_s) / abs(here.accuracy - near.accuracy), 1e-9, 1e8))

    def best_uniform(self, target: Target) -> int | None:
        if (key := replace(target, alpha=0) if target.has_limit else target) not in self._uniform:
            self._uniform[key] = self._best_uniform(target)
        return self._uniform[key]

    def _best_uniform(self, target: Target) -> int | None:
        basis = self.basis
        if not len(grid := basis.uniform_candidates(PARTS if target.has_limit else 1)):
            return None
        menus = [basis.demand(task, grid) for task in range(len(basis.share))]
        accuracy = basis.share @ [menu.accuracy for menu in menus]
        places = np.flatnonzero(np.diff(np.maximum.accumulate(accuracy), prepend=-1) > 0).tolist()
        chain, search = [(place,) * len(menus) for place in places], self._searcher(menus)
        best, retreat = search.scan(chain, target), 1
        while not self._holds(np.full(len(menus), grid[places[best]]), target):
            if not best:
                return None
            best, retreat = max(0, best - retreat), 2 * retreat
        return int(grid[places[best]])

    def following(self, target: Target, fixed: Performance) -> Table:
        """Tuned on the planned traffic, and on Poisson arrivals at those multiples of its rate that can be served."""
        basis, rate = self.basis, self.basis.replica.queue.rate
        least = basis.replica.utilisation(basis.share, [menu[[0]] for menu in self._menus])
        most = max(1.0, 0.9 / max(least, 1e-9))
        steady = poisson_stream(rate, basis.share, TUNING_REQUESTS, SEED, balanced=True)
        streams = [(steady.faster(min(each, most)), PLANNED_WEIGHT if each == 1 else 1.0) for each in RATE_FACTORS]
        if target.has_limit:  # a limit that does not bind implies no α, and the table still needs one
            target = replace(target, alpha=min(target.alpha, 1000 * (target.mean_s or target.p95_s or 0)))
        tuner = Tuner(basis.replica, self._menus, target)
        return tuner.tuned(
            streams + [(self._short, PLANNED_WEIGHT)] * bool(basis.trace),
            (self._short, self._long),
            rate * fixed.mean_system_time_s,
        )
