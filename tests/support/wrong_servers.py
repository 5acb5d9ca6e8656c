"""Servers and traffics that differ from a plan's, and a simulator that shares no code with the planner's."""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.support.engines import ROOT
from tokenbudget import fit, solve
from tokenbudget.curves import Curves, Point, TaskCurve
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import policy
from tokenbudget.queueing.profile import Profile

PROFILE = Profile.read(ROOT / "tests/fixtures/profile-format1.json")
RATE, PROMPT_TOKENS, ANSWER_TOKENS = 3, 200, 10
LIMITS = {"p95": {"max_p95": 30}, "mean": {"max_latency": 15}}
S_SHAPES = {"easy": (0.85, 300), "medium": (0.75, 700), "hard": (0.5, 2000)}
S_GRID = (0, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192)


def true_accuracy(task, budgets):
    if task in TABLE_I:
        return TABLE_I[task].D - TABLE_I[task].A * np.expm1(-TABLE_I[task].b * np.asarray(budgets))
    gain, half_way = S_SHAPES[task]
    return 0.1 + gain / (1 + (half_way / (np.asarray(budgets) + 50)) ** 3)


@cache
def planned_policy(curves, limit):
    """For "Table I" or "S-shaped" curves, and a "p95" or "mean" limit."""
    points = {name: tuple(Point(b, float(true_accuracy(name, b)), 10**6) for b in S_GRID) for name in S_SHAPES}
    shaped = Curves(
        {name: TaskCurve(0.7, 1e-3, 0.1, None, None, points=own, misfits=True) for name, own in points.items()}
    )
    server = {"server": "batching", "profile": PROFILE, "prompt_tokens": PROMPT_TOKENS, "answer_tokens": ANSWER_TOKENS}
    source = fit("paper") if curves == "Table I" else shaped
    return policy(solve(source, **server, arrival_rate=RATE, follow_load=True, **LIMITS[limit]))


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

    def accuracy(self, budgets):
        tasks = np.array(self.tasks)
        return np.sum([np.where(tasks == task, true_accuracy(task, budgets), 0) for task in set(self.tasks)], axis=0)


def poisson(count, rng, rate=RATE):
    return rng.exponential(1 / rate, count).cumsum()


def run(requests, slowness, begin, end=lambda ticket, now_s: None, profile=PROFILE):
    """Each request's latency and budget. Every term of the profile is `slowness(now_s, running)` times as large.

    `begin(task, now_s)` returns something with a budget, which `end` gets back. The newest request gives way when
    the cache is full.
    """
    arrivals, count = [*requests.arrivals_s.tolist(), math.inf], len(requests.tasks)
    held, answers = requests.prompts.astype(int).tolist(), requests.answers.astype(int).tolist()
    tickets, to_write, latencies = [], [], np.zeros(count)
    waiting, running, ends = deque(), {}, []
    now = step = cached = done = 0
    while done < count:
        now = now if running or waiting else max(now, arrivals[len(tickets)])
        while arrivals[index := len(tickets)] <= now:
            tickets.append(begin(requests.tasks[index], arrivals[index]))
            to_write.append(tickets[index].budget + answers[index])
            waiting.append(index)
        factor = slowness(now, max(len(running), 1))
        while cached + len(running) > profile.cache_tokens:
            index, last_step = running.popitem()
            held[index] += to_write[index] - (last_step - step)
            to_write[index], cached = last_step - step, cached - held[index]
            waiting.appendleft(index)
        while waiting and len(running) < profile.max_batch:
            if cached + held[waiting[0]] + len(running) >= profile.cache_tokens:
                break
            index = waiting.popleft()
            running[index] = step + to_write[index]
            heapq.heappush(ends, (running[index], index))
            cached, now = cached + held[index], now + factor * profile.prefill_token_s * held[index]
        size = len(running)
        step_s = factor * (profile.step_s + profile.request_s * size + profile.context_token_s * cached)
        until_next = math.inf if waiting else (arrivals[len(tickets)] - now) / step_s
        steps = max(1, math.ceil(min(ends[0][0] - step, (profile.cache_tokens - cached) // size, until_next)))
        now += steps * (step_s + factor * profile.context_token_s * size * (steps - 1) / 2)
        step, cached = step + steps, cached + steps * size
        while ends and ends[0][0] <= step:
            last_step, index = heapq.heappop(ends)
            if running.get(index) == last_step:
                del running[index]
                cached, done = cached - held[index] - to_write[index], done + 1
                latencies[index] = now - arrivals[index]
                end(tickets[index], now)
    return latencies, np.array([ticket.budget for ticket in tickets])


def over_limit(latencies, limit):
    """As a multiple of the limit."""
    return (np.percentile(latencies, 95) if limit == "p95" else latencies.mean()) / next(iter(LIMITS[limit].values()))
