"""The deadline on a simulated server, against the planned governor of version 0.3, which it takes from git."""

import subprocess
import sys
from functools import cache
from itertools import product
from types import ModuleType

import numpy as np

from benchmarks import run_parts, verdict
from benchmarks.governor import CURVES, SERVERS, arrivals
from tests.support.bursts import DAYS, RealThoughts
from tests.support.engines import ROOT
from tests.support.recorded import FORCED, GRID, forced, recorded
from tests.support.wrong_servers import (
    LIMITS,
    PROFILE,
    PROMPT_TOKENS,
    Requests,
    after_a_quiet_spell,
    column,
    governed,
    planned_policy,
    poisson,
    steady,
)
from tokenbudget import solve
from tokenbudget.planning import policy
from tokenbudget.serving import Governor

RELEASE = "c003e93"
REQUESTS, ANSWER_TOKENS = 3000, 40
MODELS = {"4B": (1.5, 60, 5200), "8B": (0.1, 300, 26_000)}  # the rate, the limit, and an answer that never fits it
CASES = {
    "as planned": {},
    "steps 1.6 times as long": {"slowness": 1.6},
    "0.6 times": {"slowness": 0.6},
    "three times the rate": {"traffic": "triple"},
    "after a quiet spell": {"traffic": "quiet"},
    "Azure's code trace": {"traffic": "code"},
    "log-normal answers": {"answers": "log-normal"},
    "both of the last two": {"traffic": "code", "answers": "log-normal"},
    "a tenth of the answers never fit": {"answers": "hopeless"},
}


@cache
def released_governor():
    """Its two modules, as they were."""
    for name in ("feedback", "governor"):
        source = subprocess.check_output(["git", "show", f"{RELEASE}:tokenbudget/policies/{name}.py"], cwd=ROOT)
        module = sys.modules[f"released_{name}"] = ModuleType(f"released_{name}")
        exec(source.replace(b"tokenbudget.policies.feedback", b"released_feedback"), vars(module))
    return module.Governor


def planned_on_real_thoughts(model, folder):
    rate, limit_s, _ = MODELS[model]
    if (source := FORCED if model == "4B" else folder / "8b.csv") != FORCED:
        rows = ["task,question,repeat,budget,correct,thinking_tokens"]
        for (name, task), budget in product(recorded("Qwen3-8B").items(), GRID):
            right, tokens = task.right[:, list(task.probed).index(budget)], np.minimum(task.lengths, budget)
            for row, question in enumerate(task.question):
                rows.append(f"{name},{question},{row},{budget},{right[row]:.0f},{tokens[row]:.0f}")
        source.write_text("\n".join(rows))
    server = {"server": "batching", "profile": PROFILE, "prompt_tokens": PROMPT_TOKENS, "answer_tokens": ANSWER_TOKENS}
    return policy(solve(source, **server, arrival_rate=rate, max_p95=limit_s, follow_load=True))


def real_requests(model, rng, traffic=None, answers=None):
    (rate, _, hopeless), tasks = MODELS[model], forced() if model == "4B" else recorded("Qwen3-8B")
    times = poisson(REQUESTS, rng, 3 * rate if traffic == "triple" else rate)
    if traffic == "quiet":
        times = after_a_quiet_spell(REQUESTS, rng, rate, rate / 15)
    elif traffic == "code":
        times = arrivals("code", rng)[:REQUESTS]
        times = times * REQUESTS / rate / times[-1]
    lengths = np.full(REQUESTS, ANSWER_TOKENS)
    if answers == "log-normal":
        lengths = np.ceil(np.minimum(rng.lognormal(5, 0.7, REQUESTS), 1024))
    elif answers == "hopeless":
        lengths[rng.random(REQUESTS) < 0.1] = hopeless
    names = rng.choice(list(tasks), REQUESTS).tolist()
    picks = rng.integers([len(tasks[name].lengths) for name in names])
    return RealThoughts(times, names, np.full(REQUESTS, PROMPT_TOKENS), lengths, tasks, picks)


def figures(requests, passages, limit_s, counted=True):
    """Accuracy in points, and the p95 and the mean as shares of the limit, without the first tenth."""
    settled = np.arange(len(passages)) >= len(passages) // 10
    latencies = column(passages, "latency_s")[settled & counted] / limit_s
    accuracy = requests.accuracy(column(passages, "thought"))[settled].mean()
    return 100 * accuracy, np.percentile(latencies, 95), latencies.mean()


def shown(name, got):
    return f"{name} {got[0]:.1f}, p95 {got[1]:.2f}, mean {got[2]:.2f}"


def no_plan(folder):
    plans, rows = {model: planned_on_real_thoughts(model, folder) for model in MODELS}, []
    for (case, day), model in product(CASES.items(), MODELS):
        _, limit_s, hopeless = MODELS[model]
        requests = real_requests(model, np.random.default_rng(0), day.get("traffic"), day.get("answers"))
        slowness, can_fit = steady(day.get("slowness", 1)), requests.answers != hopeless
        old = figures(requests, governed(requests, slowness, released_governor()(plans[model])), limit_s, can_fit)
        new = figures(requests, governed(requests, slowness, None, limit_s=limit_s), limit_s, can_fit)
        print(f"     | {model}, {case}: {shown('0.3', old)}; {shown('the deadline', new)}", flush=True)
        rows.append((new[1], new[0] - old[0]))
    p95s, gains = np.transpose(rows)
    verdict("the worst p95", f"{p95s.max():.3f} of the limit", "1.05", p95s.max() <= 1.05)
    gain = gains[:16].mean()
    verdict("accuracy against 0.3, first 16", f"{gain:+.2f} points, at worst {gains.min():+.2f}", "+1", gain >= 1)


def with_a_plan(folder):
    limit_s, rows = LIMITS["p95"]["max_p95"], []
    for curves, traffic, (server, slowness) in product(CURVES, ("Poisson", "code"), SERVERS.items()):
        planned, rng = planned_policy(curves, "p95"), np.random.default_rng(0)
        requests = Requests.drawn(planned.tasks, arrivals(traffic, rng), rng, real_sizes=server == "real sizes")
        runs = {
            "0.3": governed(requests, slowness, released_governor()(planned)),
            "the deadline alone": governed(requests, slowness, None, limit_s=limit_s),
            "with the plan": governed(requests, slowness, Governor(planned, has_deadline=True), limit_s=limit_s),
        }
        got = {name: figures(requests, passages, limit_s) for name, passages in runs.items()}
        print(f"     | {curves}, {traffic}, {server}: {'; '.join(map(shown, got, got.values()))}", flush=True)
        rows.append(list(got.values()))
    old, alone, both = np.transpose(rows, (1, 2, 0))

    def summary(got):
        gains = got[0] - old[0]
        return (
            f"{gains.mean():+.2f} points, from {gains.min():+.2f} to {gains.max():+.2f}; worst p95 {got[1].max():.3f}; "
            f"mean latency {got[2].mean():.2f} against {old[2].mean():.2f}"
        )

    print(f"     | the deadline alone: {summary(alone)}")
    verdict("with the plan", summary(both), "+2, and 1.10", (both[0] - old[0]).mean() >= 2 and both[1].max() <= 1.1)


def bursts(folder):
    """Every request counts, from a cold start. Each figure is a mean over three seeds."""
    rows = []
    for name, day in DAYS.items():
        drawn = [day.requests(seed) for seed in range(3)]
        fixed_p95, fixed = np.mean([day.with_the_best_budget(each) for each in drawn], axis=0)
        p95, accuracy = np.mean([day.figures(each) for each in drawn], axis=0)
        print(f"     | {name}: fixed {fixed_p95:.2f}, {fixed:.1f}; the deadline {p95:.2f}, {accuracy:.1f}", flush=True)
        rows.append((p95, accuracy - fixed))
    p95s, gains = np.transpose(rows)
    verdict("the worst p95", f"{p95s.max():.3f} of the limit", "1.05", p95s.max() <= 1.05)
    figures = f"{gains.mean():+.2f} points, at worst {gains.min():+.2f}"
    verdict("accuracy against the best fixed budget", figures, "-1, and -4", gains.mean() >= -1 and gains.min() >= -4)


if __name__ == "__main__":
    run_parts(__doc__, bursts, no_plan, with_a_plan)
