"""The best budgets where only a simulation knows the latency.

At any price of a second, each task has a best budget, so prices order the choices from the fastest to the most
accurate. A few such chains, for different ideas of what a request costs, are searched in one dimension. What runs are
left then go to moving one or two tasks at a time.
"""

import bisect
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, permutations

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.trials import Target, Trial

Picks = tuple[int, ...]
Chain = list[Picks]
PRICES = 1500
STRIDES = (24, 8, 3, 1)  # in places on a menu
SCANNED = 16
GOLDEN = 0.381966


class Search:
    """`menus` go from the fastest budget to the most accurate, and `run` tries one place on each."""

    def __init__(self, replica: Replica, menus: Sequence[Demand], run: Callable[[Picks], Trial]) -> None:
        self._replica, self._menus, self._run = replica, menus, run
        self.tried: dict[Picks, Trial] = {}

    def trial(self, picks: Picks) -> Trial:
        if picks not in self.tried:
            self.tried[picks] = self._run(picks)
        return self.tried[picks]

    def chains(self, target: Target) -> Iterator[Chain]:
        """The likeliest first."""
        own, shared = zip(*map(self._replica.own_and_shared_s, self._menus), strict=True)
        ideas = [[mine + 3 * theirs for mine, theirs in zip(own, shared, strict=True)]]
        if target.p95_s is not None:  # a tail limit is nearly a limit on each request
            ideas.append([(menu.service_s**2 + menu.variance_s2) ** 2 for menu in self._menus])
        for costs in (*ideas, shared, [menu.service_s for menu in self._menus]):
            if costs is ideas[0] or any(np.ptp(cost) for cost in costs):
                yield _without_jumps(self._chain(costs)) if target.has_limit else self._chain(costs)

    def _chain(self, costs: Sequence[Array]) -> Chain:
        spans = [max(float(np.ptp(cost)), 1e-30) for cost in costs]
        least = min(float(np.abs(np.diff(cost)).clip(1e-12 * max(spans)).min(initial=max(spans))) for cost in costs)
        prices = np.geomspace(1 / least, 1e-7 / max(spans), PRICES)[:, None]
        picks = [(menu.accuracy - prices * cost).argmax(1) for menu, cost in zip(self._menus, costs, strict=True)]
        ends = (0,) * len(costs), tuple(len(menu.budgets) - 1 for menu in self._menus)
        return list(dict.fromkeys([ends[0], *map(tuple, np.transpose(picks).tolist()), ends[1]]))

    def along(self, chain: Chain, target: Target, grain: int = 1) -> int:
        """The best place on a chain, to within `grain` places."""
        places = [*range(0, len(chain) - 1, grain), len(chain) - 1]

        def score(index: int) -> float:
            return self.trial(chain[places[index]]).score(target)

        if target.has_limit:
            return places[max(0, bisect.bisect_left(range(len(places)), True, key=lambda at: score(at) < -0.5) - 1)]
        low, high = 0, len(places) - 1
        best = round(GOLDEN * high)
        while high - low > 2:
            far = high if high - best > best - low else low
            other = best + (round(GOLDEN * (far - best)) or (1 if far > best else -1))
            left, right = sorted((best, other))
            low, high, best = (left, high, right) if score(right) > score(left) else (low, right, left)
        return places[max(range(low, high + 1), key=score)]

    def scan(self, chain: Chain, target: Target) -> int:
        """For a chain along which J may fall before it rises."""
        if target.has_limit:
            return self.along(chain, target)
        stride = 1 + len(chain) // SCANNED
        peak = max(range(0, len(chain), stride), key=lambda place: self.trial(chain[place]).score(target))
        first = max(0, peak - stride)
        refined = first + self.along(chain[first : peak + stride + 1], target)
        return max(peak, refined, key=lambda place: self.trial(chain[place]).score(target))

    def best(self, target: Target, runs: int, *starts: Picks) -> Picks:
        """With `runs` of 0, only the first chain is searched."""
        until, found = len(self.tried) + runs, list(starts)
        for chain in self.chains(target):
            found.append(chain[self.along(chain, target, grain=1 if target.has_limit else 1 + len(chain) // 80)])
            if len(self.tried) + 8 > until - runs // 4:
                break
        best = max(found, key=lambda picks: self.trial(picks).score(target))
        for stride in STRIDES[runs < 200 and not target.has_limit :] * 2:
            best = self._polish(best, target, stride, until)
        return best

    def _polish(self, best: Picks, target: Target, stride: int, until: int) -> Picks:
        improved = True
        while improved:
            improved = False
            for move in self._moves(target, stride):
                while len(self.tried) < until:
                    moved = self._moved(best, move)
                    if self.trial(moved).score(target) <= self.trial(best).score(target):
                        break
                    best, improved = moved, True
        return best

    def _moves(self, target: Target, stride: int) -> Iterator[dict[int, int]]:
        tasks = range(len(self._menus))
        yield from ({task: sign * stride} for task in tasks for sign in ((1,) if target.has_limit else (1, -1)))
        if target.has_limit:
            for up, down in permutations(tasks, 2):
                yield from ({up: stride, down: -size * stride} for size in (1, 3))

    def _moved(self, picks: Picks, move: dict[int, int]) -> Picks:
        return tuple(
            min(max(pick + move.get(task, 0), 0), len(menu.budgets) - 1)
            for task, (pick, menu) in enumerate(zip(picks, self._menus, strict=True))
        )


def _without_jumps(chain: Chain) -> Chain:
    """Prices skip a curve's flat start and much of its rise, but a limit may allow just part of that way."""
    filled = chain[:1]
    for here, there in pairwise(chain):
        steps = int(np.abs(np.subtract(there, here)).max())
        filled += map(tuple, np.linspace(here, there, steps + 1)[1:].round().astype(int).tolist())
    return filled
