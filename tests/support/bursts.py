"""Twelve days with bursts, long prompts or mixed answers, on a simulated A100 with Qwen3-4B's recorded thoughts."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from tests.support.recorded import PROFILES, forced
from tests.support.simulated_server import SimulatedServer
from tests.support.wrong_servers import NO_BUDGET, Requests, column, poisson, steady
from tokenbudget.queueing.profile import Profile

CHUNK_TOKENS = 2048


@dataclass
class RealThoughts(Requests):
    """Each request has one recorded thought, which ends by itself and is scored by its own probes."""

    recorded: dict = None
    picks: np.ndarray = None
    spill: float = 0.0  # of what a cut takes from a thought goes on in the answer

    def thought(self, index, budget):
        return int(min(budget, self.recorded[self.tasks[index]].lengths[self.picks[index]]))

    def answer(self, index, thought):
        return int(self.answers[index] + min(2000, self.spill * (self.thought(index, NO_BUDGET) - thought)))

    def accuracy(self, thoughts):
        scores = []
        for task, pick, tokens in zip(map(self.recorded.get, self.tasks), self.picks, thoughts, strict=True):
            # The thought's own end is a probe too.
            scores.append(np.interp(tokens, np.minimum(task.probed, task.lengths[pick]), task.right[pick]))
        return np.array(scores)


@dataclass(frozen=True)
class Day:
    count: int = 0  # of the requests that come at `rate`
    rate: float = 1.0
    burst: int = 0
    bursts_at_s: tuple = (0,)
    limit_s: float = 60
    prompts: tuple = (100, 300)
    long_answers: float = 0.0  # the share near 1,500 tokens; the others are then near 20
    spill: float = 0.0

    def requests(self, seed):
        rng, tasks = np.random.default_rng(seed), forced()
        times = np.sort([*poisson(self.count, rng, self.rate), *np.repeat(self.bursts_at_s, self.burst)]).astype(float)
        count = len(times)
        answers = rng.lognormal(np.log(80), 0.6, count)
        if self.long_answers:
            answers = np.where(rng.random(count) < self.long_answers, 1500, 20) * rng.lognormal(0, 0.2, count)
        names = rng.choice(list(tasks), count).tolist()
        picks = rng.integers([len(tasks[name].lengths) for name in names])
        return RealThoughts(
            times, names, rng.integers(*self.prompts, count), np.ceil(answers), tasks, picks, self.spill
        )

    def served(self, requests, budget=None):
        """The passages under the deadline, or else under one fixed budget."""
        profile, limit_s = Profile(**PROFILES["Qwen3-8B"]), self.limit_s if budget is None else None
        ticket = SimpleNamespace(budget=NO_BUDGET if budget is None else budget)
        server = SimulatedServer(profile, steady(), limit_s, chunk_tokens=CHUNK_TOKENS)
        return server.serve(requests, lambda task, now_s: ticket, lambda passage, now_s: None)

    def figures(self, requests, budget=None):
        """The p95 as a share of the limit, and the accuracy in points, of all the requests."""
        passages = self.served(requests, budget)
        p95 = np.percentile(column(passages, "latency_s"), 95) / self.limit_s
        return p95, 100 * requests.accuracy(column(passages, "thought")).mean()

    def with_the_best_budget(self, requests):
        """The figures of the largest fixed budget that keeps the limit, found in hindsight."""
        high = 4096
        while high and self.figures(requests, high)[0] > 1:  # from above, since a cut may lengthen the answer
            high = int(high / 1.25)
        low, high = high, min(4096, int(1.25 * high) + 1)
        while high - low > max(1, low // 200):
            middle = (low + high) // 2
            low, high = (middle, high) if self.figures(requests, middle)[0] <= 1 else (low, middle)
        return self.figures(requests, low)


DAYS = {
    "1,200 at 1.5 a second": Day(1200, 1.5),
    "200 at once": Day(burst=200),
    "500 at once": Day(burst=500),
    "1,000 at once, twice, amid 0.5 a second": Day(300, 0.5, burst=1000, bursts_at_s=(0, 300)),
    "500 at once, limit 300 s": Day(burst=500, limit_s=300),
    "1,000 at once, limit 300 s": Day(burst=1000, limit_s=300),
    "600 long prompts": Day(600, 0.3, prompts=(8000, 30_000)),
    "a tenth of the answers are long": Day(1200, 1.5, long_answers=0.1),
    "a fifth are long, limit 30 s": Day(800, 0.5, limit_s=30, long_answers=0.2),
    "a cut thought goes on in the answer": Day(800, 0.7, spill=0.5),
    "4,000 at 10 a second": Day(4000, 10),
    "80 at 10 an hour, limit 30 s": Day(80, 10 / 3600, limit_s=30),
}
