"""Servers and traffics that differ from a plan's."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np

from tests.support.engines import ROOT
from tests.support.simulated_server import SimulatedServer
from tokenbudget import fit, solve
from tokenbudget.curves import Curves, Point, TaskCurve
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import policy
from tokenbudget.queueing.profile import Profile

PROFILE = Profile.read(ROOT / "tests/fixtures/profile-format1.json")
RATE, PROMPT_TOKENS, ANSWER_TOKENS = 3, 200, 10
NO_BUDGET = 32_768  # a thought that never ends by itself ends with the context
LIMITS = {"p95": {"max_p95": 30}, "mean": {"max_latency": 15}}
S_SHAPES = {"easy": (0.85, 300), "medium": (0.75, 700), "hard": (0.5, 2000)}
S_GRID = (0, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192)


def true_accuracy(task, budgets):
    if task in TABLE_I:
        return TABLE_I[task].D - TABLE_I[task].A * np.expm1(-TABLE_I[task].b * np.asarray(budgets))
    gain, half_way = S_SHAPES[task]
    return 0.1 + gain / (1 + (half_way / (np.asarray(budgets) + 50)) ** 3)


@cache
def planned_policy(curves, limit, rate=RATE, limit_s=None):
    """For "Table I" or "S-shaped" curves, and a "p95" or "mean" limit."""
    points = {name: tuple(Point(b, float(true_accuracy(name, b)), 10**6) for b in S_GRID) for name in S_SHAPES}
    shaped = Curves(
        {name: TaskCurve(0.7, 1e-3, 0.1, None, None, points=own, misfits=True) for name, own in points.items()}
    )
    server = {"server": "batching", "profile": PROFILE, "prompt_tokens": PROMPT_TOKENS, "answer_tokens": ANSWER_TOKENS}
    source = fit("paper") if curves == "Table I" else shaped
    goal = {option: limit_s or usual_s for option, usual_s in LIMITS[limit].items()}
    return policy(solve(source, **server, arrival_rate=rate, follow_load=True, **goal))


@dataclass
class Requests:
    arrivals_s: np.ndarray
    tasks: list
    prompts: np.ndarray
    answers: np.ndarray

    @classmethod
    def drawn(cls, tasks, arrivals_s, rng, real_sizes=False):
        count = len(arrivals_s)
        prompts = np.minimum(rng.lognormal(5.6, 1.2, count), 16_000) if real_sizes else np.full(count, PROMPT_TOKENS)
        answers = np.minimum(rng.lognormal(4, 1, count), 1024) if real_sizes else np.full(count, ANSWER_TOKENS)
        return cls(arrivals_s, rng.choice(list(tasks), count).tolist(), np.ceil(prompts), np.ceil(answers))

    def thought(self, index, budget):
        return budget

    def answer(self, index, thought):
        return int(self.answers[index])

    def accuracy(self, budgets):
        tasks = np.array(self.tasks)
        return np.sum([np.where(tasks == task, true_accuracy(task, budgets), 0) for task in set(self.tasks)], axis=0)


def poisson(count, rng, rate=RATE):
    return rng.exponential(1 / rate, count).cumsum()


def run(requests, slowness, begin, end=lambda ticket, now_s: None, profile=PROFILE):
    """Each request's latency and budget. `begin(task, now_s)` returns a ticket with a budget, for `end`."""
    passages = SimulatedServer(profile, slowness).serve(requests, begin, lambda each, now_s: end(each.ticket, now_s))
    return column(passages, "latency_s"), np.array([each.ticket.budget for each in passages])


def governed(requests, slowness, governor, names_tasks=True, **server):
    """The passages under a governor, or with None under no budgets. `server` is for SimulatedServer."""

    def begin(task, now_s):
        return governor.begin(task if names_tasks else None, now_s) if governor else SimpleNamespace(budget=NO_BUDGET)

    def end(passage, now_s):
        if governor:
            cut = {"was_cut": passage.was_cut} if "limit_s" in server else {}
            governor.end(passage.ticket, now_s, ok=not passage.has_left, **cut)

    return SimulatedServer(PROFILE, slowness, **server).serve(requests, begin, end)


def column(passages, name):
    return np.array([getattr(each, name) for each in passages])


def steady(factor=1.0):
    return lambda now_s, running: factor


def after_a_quiet_spell(count, rng, rate, quiet_rate, quiet_count=600):
    quiet = poisson(quiet_count, rng, quiet_rate)
    return np.concatenate([quiet, quiet[-1] + poisson(count - quiet_count, rng, rate)])


def over_limit(latencies, limit):
    """As a multiple of the limit."""
    return (np.percentile(latencies, 95) if limit == "p95" else latencies.mean()) / next(iter(LIMITS[limit].values()))
