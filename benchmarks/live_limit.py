"""A latency limit on a real `vllm serve` on loopback, from profiles that are wrong on purpose."""

import os
import sys
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import verdict
from benchmarks.live import ANSWER_TOKENS, COLD, PROMPT_TOKENS, never_closing, probed
from tests.support.engines import process_group, vllm_server
from tokenbudget import solve
from tokenbudget.planning import policy
from tokenbudget.policies.policy import MARKER_TOKENS, MIDDLEWARE
from tokenbudget.profiles.terms import TYPICAL
from tokenbudget.replay.probing import probe_url
from tokenbudget.replay.stream import replay

CURVES = "task,A,b,D,t0,c\ndemo_short,1,0.04,0,0,1\ndemo_long,1,0.01,0,0,1\n"
LIMIT_TOKENS, ARRIVALS_WITHIN_THE_LIMIT = 100, 3  # the limit is so many tokens' time on the idle server
GOVERNED, UNGOVERNED = 500, 160  # requests in a run


class Server:
    def __init__(self, url, folder):
        self.url, self.folder, self.runs = url, folder, 0

    def run(self, plan, requests, governed=True):
        """The run's own lines of the middleware's log."""
        plan, log = plan.model_copy(update={"provenance": COLD}), self.folder / "requests.jsonl"
        deployed = policy(plan, ANSWER_TOKENS)
        self.runs += 1
        changes = {"steering": deployed.steering if governed else None, "notes": (f"run {self.runs}",)}
        (self.folder / "policy.json").write_text(deployed.model_copy(update=changes).to_json())
        log.unlink(missing_ok=True)
        self.result = replay(plan, self.url, requests=requests, header_only=True, seed=self.runs)
        assert self.result.answered == requests, self.result.warnings
        return pd.read_json(log.rename(self.folder / f"run-{self.runs}.jsonl"), lines=True).sort_values("arrival_s")


def settled(rows, share=0.4):
    return rows[round(share * len(rows)) :]


def against(limit_s, what, governed, alone):
    ratio, without = (np.percentile(rows["latency_s"], 95) / limit_s for rows in (governed, alone))
    figures = (
        f"p95 at {ratio:.2f} of the limit with a mean budget of {governed['budget'].mean():.0f}, over {len(governed)} "
        f"requests; without the governor {without:.2f}, with {alone['budget'].mean():.0f}"
    )
    verdict(what, figures, "0.85 to 1.15", abs(ratio - 1) <= 0.15)


def main(server, table):
    probe_url(server.url, max_batch=64, seconds=15)  # a server that has just started is several times slower
    profile = probed(server.url, 64, 20)
    limit_s = profile.alone_s(PROMPT_TOKENS, LIMIT_TOKENS)
    rate = ARRIVALS_WITHIN_THE_LIMIT / limit_s
    print(f"     | a p95 of {limit_s:.2f} s at {rate:.1f} requests a second", flush=True)
    sizes = {"prompt_tokens": PROMPT_TOKENS, "answer_tokens": ANSWER_TOKENS + MARKER_TOKENS}

    def planned(factor):
        wrong = profile.model_copy(update={term: factor * getattr(profile, term) for term in TYPICAL})
        goal = {"arrival_rate": rate, "max_p95": limit_s, "max_budget": 1000, "follow_load": True}
        return solve(table, server="batching", profile=wrong, **goal, **sizes)

    for what, plan in (("a profile twice too fast", planned(0.5)), ("a profile twice too slow", planned(2))):
        alone = server.run(plan, UNGOVERNED, governed=False)
        against(limit_s, what, settled(server.run(plan, GOVERNED)), alone)

    again = solve(table, log=server.folder / f"run-{server.runs}.jsonl", max_p95=limit_s, max_budget=1000)
    server.run(again, GOVERNED)
    latency = server.result.mean_system_time_s
    error, (low, high) = latency.measured / again.mean_system_time_s - 1, latency.interval
    figures = (
        f"{latency.measured:.3f} s ({low:.3f} to {high:.3f}) against {again.mean_system_time_s:.3f} s, {error:+.0%}"
    )
    met = abs(error) <= 0.1 or low <= again.mean_system_time_s <= high
    verdict("a plan from that log, on a second run", figures, "within 10%, or the interval", met)

    plan = planned(1)
    with ExitStack() as stack:
        loop = process_group([sys.executable, "-c", "while True: pass"])
        (halfway := threading.Timer(0.8 * GOVERNED / rate, stack.enter_context, [loop])).start()
        stack.callback(halfway.cancel)
        rows = server.run(plan, round(1.6 * GOVERNED))
        alone = server.run(plan, UNGOVERNED, governed=False)
    print(f"     | before the loop, a mean budget of {settled(rows[: len(rows) // 2])['budget'].mean():.0f}")
    against(limit_s, "a busy loop from halfway", settled(rows[len(rows) // 2 :], 0.3), alone)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "curves.csv").write_text(CURVES)
        (folder / "policy.json").write_text(policy(solve(folder / "curves.csv", max_budget=2000)).to_json())
        os.environ.update(TOKENBUDGET_POLICY=f"{folder}/policy.json", TOKENBUDGET_LOG=f"{folder}/requests.jsonl")
        flags = ["--reasoning-parser", "qwen3", "--max-num-seqs", 64, "--middleware", MIDDLEWARE]
        with vllm_server(never_closing(folder / "model"), flags, folder / "server.log") as url:
            main(Server(url, folder), folder / "curves.csv")
