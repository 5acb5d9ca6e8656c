"""The deadline on a real `vllm serve` on loopback, with no policy and a toy model that thinks without end."""

import asyncio
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import numpy as np
import pandas as pd

from benchmarks import run_parts, verdict
from tests.support.engines import ENDLESS_THOUGHT, process_group, vllm_server
from tests.support.wrong_servers import after_a_quiet_spell, poisson
from tokenbudget import demo
from tokenbudget.policies.policy import MIDDLEWARE

LIMIT_S, SEATS, REQUESTS = 4, 4, 160
RATE = 2 * SEATS / LIMIT_S  # twice what the seats could serve if each request held one throughout, so there is a queue
BODY = {"model": str(demo.MODEL), "messages": [{"role": "user", "content": "+a1b2c3d4?"}]} | ENDLESS_THOUGHT


@contextmanager
def new_server(folder, limit_s=LIMIT_S):
    """Each case has its own, which has seen no request."""
    os.environ.update(TOKENBUDGET_MAX_P95=str(limit_s), TOKENBUDGET_LOG=str(folder / "requests.jsonl"))
    flags = ["--reasoning-parser", "qwen3", "--scheduling-policy", "priority", "--middleware", MIDDLEWARE]
    with vllm_server(demo.MODEL, [*flags, "--max-num-seqs", SEATS], folder / "server.log") as url:
        yield url


async def latencies_s(url, arrivals_s):
    """As the client sees them, from when each request was due."""
    began_s = time.monotonic()

    async def one(client, due_s):
        await asyncio.sleep(due_s - time.monotonic())
        reply = (await client.post("/v1/chat/completions", json=BODY)).raise_for_status()
        assert reply.json()["choices"][0]["message"]["content"].startswith("Answer: "), reply.text
        return time.monotonic() - due_s

    async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=120) as client:
        return np.array(await asyncio.gather(*(one(client, began_s + each) for each in arrivals_s)))


def judge(what, url, folder, arrivals_s):
    shares = asyncio.run(latencies_s(url, arrivals_s)) / LIMIT_S
    log = pd.read_json(folder / "requests.jsonl", lines=True).sort_values("arrival_s")
    p95, second_half = np.percentile(shares, 95), np.percentile(shares[len(shares) // 2 :], 95)
    thoughts = " and ".join(f"{half.mean():.0f}" for half in np.array_split(log["thinking_tokens"].to_numpy(), 2))
    figures = (
        f"p95 at {p95:.2f} of the limit over all {len(shares)} requests, and {second_half:.2f} over the second half; "
        f"the slowest {shares.max():.2f}; mean thoughts of {thoughts} tokens in the two halves; "
        f"the deadline closed {(log['closed_by'] == 'deadline').mean():.0%}"
    )
    verdict(what, figures, "0.85 to 1.10", 0.85 <= p95 <= 1.1)


def queue(folder):
    with new_server(folder) as url:
        judge("with a queue", url, folder, poisson(REQUESTS, np.random.default_rng(0), RATE))


def quiet_spell(folder):
    arrivals_s = after_a_quiet_spell(REQUESTS, np.random.default_rng(1), RATE, RATE / 6, quiet_count=25)
    with new_server(folder) as url:
        judge("after a quiet spell", url, folder, arrivals_s)


def busy_loop(folder):
    arrivals_s = poisson(REQUESTS, np.random.default_rng(2), RATE)
    with new_server(folder) as url, ExitStack() as stack:
        loop = process_group([sys.executable, "-c", "while True: pass"])
        (halfway := threading.Timer(arrivals_s[REQUESTS // 2], stack.enter_context, [loop])).start()
        stack.callback(halfway.cancel)
        judge("with a busy loop from halfway", url, folder, arrivals_s)


def burst(folder):
    limit_s, count = 10, 36
    with new_server(folder, limit_s) as url, httpx.Client(base_url=url, trust_env=False, timeout=120) as client:

        def post(body=BODY, **options):
            reply = client.post("/v1/chat/completions", json=body, **options).raise_for_status()
            return reply.elapsed.total_seconds(), reply.json()["usage"]["completion_tokens_details"]["reasoning_tokens"]

        for _ in range(25):
            post(BODY | {"thinking_token_budget": 5})
        with ThreadPoolExecutor(count) as pool:
            latencies, thoughts = np.transpose(list(pool.map(lambda _: post(), range(count))))
            # The quickest of several full batches, since a slow one would flatter the share below.
            full = BODY | {"thinking_token_budget": round(thoughts.mean())}
            batches = [list(pool.map(post, [full] * SEATS)) for _ in range(5)]
            others = [pool.submit(post) for _ in range(SEATS)]
            time.sleep(0.5)
            tight_s, tight_tokens = post(headers={"X-Max-Latency": "2"})
            were_thinking = not any(each.done() for each in others)
    p95, quartile = np.percentile(latencies, 95) / limit_s, np.percentile(thoughts, 25) / thoughts.mean()
    share = thoughts.sum() / (limit_s * max(sum(tokens / seconds for seconds, tokens in each) for each in batches))
    verdict(f"{count} at once, the p95", f"{p95:.2f} of the limit", "1.05", p95 <= 1.05)
    verdict(
        "the thoughts' lower quartile", f"{quartile:.2f} of their mean, {thoughts.mean():.0f}", "0.4", quartile >= 0.4
    )
    verdict("the thoughts' share of what the seats can write", f"{share:.2f}", "a third", share >= 1 / 3)
    figures = f"{tight_s:.2f} s, with {tight_tokens} thinking tokens"
    verdict("a limit of 2 s while all seats think", figures, "2.3 s", tight_s <= 2.3 and were_thinking)


if __name__ == "__main__":
    run_parts(__doc__, queue, quiet_spell, busy_loop, burst)
