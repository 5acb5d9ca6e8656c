"""The governor on simulated servers and traffics that are not the plan's."""

import argparse
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks import verdict
from tests.support.engines import REFERENCE_DATA
from tests.support.wrong_servers import (
    LIMITS,
    PROFILE,
    PROMPT_TOKENS,
    Requests,
    after_a_quiet_spell,
    column,
    governed,
    over_limit,
    planned_policy,
    poisson,
    run,
    steady,
    true_accuracy,
)
from tokenbudget.policies.recent import STATISTICS
from tokenbudget.serving import Governor

CURVES = ("Table I", "S-shaped")
MOST_LOST = {"p95": 0.07, "mean": 0.2}
SERVERS = {
    "as profiled": lambda now_s, running: 1.0,
    "1.8 times slower": lambda now_s, running: 1.8,
    "0.6 times": lambda now_s, running: 0.6,
    "by turns": lambda now_s, running: 1.7 if now_s // 1000 % 2 else 0.9,
    "slower in a batch": lambda now_s, running: 0.5 + 1.3 * (1 - 0.93**running),
    "real sizes": lambda now_s, running: 1.0,
}


def arrivals(traffic, rng):
    if traffic == "Poisson":
        return poisson(10_000, rng)
    path = REFERENCE_DATA / f"arrivals/AzureLLMInferenceTrace_{traffic}.csv"
    times = pd.read_csv(path, parse_dates=["TIMESTAMP"])["TIMESTAMP"][:10_000]
    return (times - times[0]).dt.total_seconds().to_numpy()


def judged(requests, limit, latencies, budgets):
    """Without the first tenth."""
    settled = slice(len(latencies) // 10, None)
    return over_limit(latencies[settled], limit), requests.accuracy(budgets)[settled].mean()


def steered(policy, requests, slowness):
    governor = Governor(policy)
    return run(requests, slowness, governor.begin, governor.end)


def in_hindsight(tasks, requests, slowness, limit):
    """The best accuracy of fixed budgets that just keep the limit: by a common cap at several prices, or by a price."""
    grid = np.unique(np.geomspace(1, 8193, 500).round()) - 1
    seconds = PROFILE.step_s * grid + 45 * PROFILE.work_s(PROMPT_TOKENS, grid)

    def best_budgets(cap, price):
        worth = {task: np.where(grid <= cap, true_accuracy(task, grid) - price * seconds, -np.inf) for task in tasks}
        return {task: SimpleNamespace(budget=int(grid[own.argmax()])) for task, own in worth.items()}

    families = [lambda at, price=price: best_budgets(8193**at - 1, price) for price in (1e-4, 2e-3, 6e-3, 2e-2)]
    best = 0.0
    for family in (*families, lambda at: best_budgets(np.inf, 10 ** (1 - 5 * at))):
        low, high = 0.0, 1.0
        for _ in range(9):
            tickets = family(middle := (low + high) / 2)
            excess, accuracy = judged(requests, limit, *run(requests, slowness, lambda task, _, of=tickets: of[task]))
            low, high, best = (middle, high, max(best, accuracy)) if excess <= 1 else (low, middle, best)
    return best


def wrong_servers(traffics, seed):
    rows = []
    for curves, limit, traffic, server in product(CURVES, LIMITS, traffics, SERVERS):
        policy, rng, slowness = planned_policy(curves, limit), np.random.default_rng(seed), SERVERS[server]
        requests = Requests.drawn(policy.tasks, arrivals(traffic, rng), rng, real_sizes=server == "real sizes")
        excess, accuracy = judged(requests, limit, *steered(policy, requests, slowness))
        table_alone = steered(policy.model_copy(update={"steering": None}), requests, slowness)
        gain = 100 * (accuracy - in_hindsight(policy.tasks, requests, slowness, limit))
        rows.append((excess, gain, judged(requests, limit, *table_alone)[0]))
        print(
            f"     | {curves}, {limit}, {traffic}, {server}: {excess:.3f} of the limit, {gain:+.2f} points", flush=True
        )
    excesses, gains, alone = np.transpose(rows)
    print(f"     | the table alone: {np.sum(alone <= 1.1)} of {len(rows)} kept, worst {alone.max():.2f}")
    verdict(
        "the limit",
        f"{np.sum(excesses <= 1.1)} of {len(rows)} kept, worst {excesses.max():.3f}",
        "1.1",
        all(excesses <= 1.1),
    )
    figures = f"{gains.mean():+.2f} points on average, {gains.min():+.2f} at worst"
    verdict("against hindsight", figures, "−0.5 and −4.5", gains.mean() >= -0.5 and gains.min() >= -4.5)


def speed_halves(seeds):
    """It halves at request 2,000, and returns at request 5,000."""
    for curves, limit in product(CURVES, LIMITS):
        policy, rows = planned_policy(curves, limit), []
        for rng in map(np.random.default_rng, seeds):
            requests = Requests.drawn(policy.tasks, poisson(7000, rng), rng)
            start_s, stop_s = requests.arrivals_s[[2000, 5000]]
            latencies, budgets = steered(policy, requests, lambda now_s, _, a=start_s, b=stop_s: 1 + (a <= now_s < b))
            accuracy = pd.Series(requests.accuracy(budgets))
            before, after = (
                accuracy[part].groupby(requests.tasks[part]).mean().mean() for part in np.s_[500:2000, 6300:6500]
            )
            rows.append((over_limit(latencies[2500:3500], limit), 100 * (before - after)))
        excess, loss = np.max(rows, axis=0)
        figures = f"at most {excess:.3f} of the limit, and {loss:.2f} points below before, over {len(rows)} runs"
        verdict(f"{curves}, {limit}", figures, "1.1, and 2 points", excess <= 1.1 and loss <= 2)


def ordinary_days(seeds):
    """Planned for 2 requests a second, and a p95 of 40 s or a mean of 20 s. Each figure is the worst over the seeds."""
    limits_s, rate = {"p95": 40, "mean": 20}, 2

    def days(limit, slowness=1.0, quiet_rate=None, **options):
        policy = planned_policy("Table I", limit, rate, limits_s[limit])
        for rng in map(np.random.default_rng, seeds):
            times = after_a_quiet_spell(1400, rng, rate, quiet_rate) if quiet_rate else poisson(4000, rng, rate)
            passages = governed(Requests.drawn(policy.tasks, times, rng), steady(slowness), Governor(policy), **options)
            yield passages[600 if quiet_rate else 400 :]

    def of_the_limit(limit, **day):
        return [STATISTICS[limit](column(each, "latency_s")) / limits_s[limit] for each in days(limit, **day)]

    for limit, slowness, patience_s in (("p95", 1, 39.9), ("p95", 1.7, 39.9), ("p95", 1, 34), ("mean", 1.7, 26)):
        lost = max(column(each, "has_left").mean() for each in days(limit, slowness, patience_s=patience_s))
        what, most = f"{limit}, steps {slowness} times as long, clients leave at {patience_s} s", MOST_LOST[limit]
        verdict(what, f"{lost:.1%} lost", f"{most:.0%}", lost <= most)
    for limit, quiet_rate in product(limits_s, (rate / 5, 0.03)):
        worst = max(of_the_limit(limit, quiet_rate=quiet_rate))
        verdict(f"{limit}, after {quiet_rate} a second", f"{worst:.2f} of the limit", "1.15", worst <= 1.15)
    for limit, names_tasks in product(limits_s, (True, False)):
        shares = of_the_limit(limit, slowness=0.6, names_tasks=names_tasks)
        what, met = f"{limit}, a fast server, tasks named: {names_tasks}", min(shares) >= 0.85 and max(shares) <= 1.1
        verdict(what, f"{min(shares):.2f} to {max(shares):.2f} of the limit", "0.85 to 1.10", met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traffics", nargs="+", default=["Poisson", "code"], help="Poisson, or Azure's code or conv")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    ordinary_days(range(arguments.seed, arguments.seed + 5))
    speed_halves(range(arguments.seed, arguments.seed + 5))
    wrong_servers(arguments.traffics, arguments.seed)
