"""What the middleware adds to a request with its governor and its log on, around an application that does nothing."""

import asyncio
import json
import os
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil

from benchmarks import timed, verdict
from tests.support.scripted_vllm import OPEN, WORD, CoreRequest, ScriptedVllm
from tokenbudget import solve
from tokenbudget.planning import policy
from tokenbudget.serving import BudgetMiddleware
from tokenbudget.serving.closer import Closer
from tokenbudget.serving.time_limits import UNLIMITED, TimeLimits
from tokenbudget.serving.timekeeper import Timekeeper
from tokenbudget.serving.vllm_adapter import CURRENT_THOUGHTS

REQUESTS, CHUNKS = 100_000, 400
BODY = json.dumps({"model": "m", "stream": True, "messages": [{"role": "user", "content": "word " * 800}]}).encode()
USAGE = {"usage": {"prompt_tokens": 800, "completion_tokens": CHUNKS}}
REPLY = json.dumps({"choices": [{"message": {"content": "word " * CHUNKS}, "finish_reason": "stop"}]} | USAGE).encode()
CHUNK = b"data: %s\n\n" % json.dumps({"id": "x" * 100, "choices": [{"delta": {"content": "word"}}]}).encode()
LAST_CHUNK = b"data: %s\n\ndata: [DONE]\n\n" % json.dumps({"choices": []} | USAGE).encode()


async def application(scope, receive, send):
    await receive()
    kind = b"text/event-stream" if scope["chunks"] else b"application/json"
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", kind)]})
    for _ in range(scope["chunks"]):
        await send({"type": "http.response.body", "body": CHUNK, "more_body": True})
    await send({"type": "http.response.body", "body": LAST_CHUNK if scope["chunks"] else REPLY})


async def receive():
    return {"type": "http.request", "body": BODY}


async def send(message):
    pass


async def traffic(app, numbers, chunks=0):
    """Every other request names a task that was never seen before."""
    scope = {"type": "http", "method": "POST", "path": "/v1/chat/completions", "chunks": chunks}
    for number in numbers:
        await app(scope | {"headers": [(b"x-task", b"gsm8k" if number % 2 else b"unknown-%d" % number)]}, receive, send)
        await asyncio.sleep(0)


def added_ms(wrapped, requests, chunks=0):
    bare, whole = (
        timed(lambda app=app: asyncio.run(traffic(app, range(requests), chunks)))[0] for app in (application, wrapped)
    )
    return 1000 * (whole - bare) / requests


async def thinking_ms(is_followed, choices, tokens=20_000):
    """For each token, in a batch of this many thoughts, between the engine's core and a front end that does nothing."""
    engine, keeper = ScriptedVllm(), Timekeeper(TimeLimits(latency_s=3600))
    engine.output_processor.process_outputs = lambda outputs: None
    if is_followed:
        keeper.attach(engine, None, Closer())
    CURRENT_THOUGHTS.set(thoughts := keeper.begin(time.monotonic(), UNLIMITED, None))
    for name in range(choices):
        await engine.engine_core.add_request_async(CoreRequest(str(name), [0, OPEN]))
    step = [SimpleNamespace(request_id=str(name), new_token_ids=[WORD], finish_reason=None) for name in range(choices)]
    seconds, _ = timed(lambda: [engine.output_processor.process_outputs(step) for _ in range(tokens)])
    assert [each.thinking_tokens for each in thoughts.generations] == [tokens] * choices * is_followed
    return 1000 * seconds / tokens / choices


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        plan = solve("paper", server="batching", profile="example", arrival_rate=3, max_p95=30, follow_load=True)
        (path := Path(folder) / "policy.json").write_text(policy(plan).to_json())
        os.environ["TOKENBUDGET_LOG"] = f"{folder}/requests.jsonl"
        wrapped = BudgetMiddleware(application, path)
        asyncio.run(traffic(wrapped, range(-5000, 0)))
        before = psutil.Process().memory_info().rss
        request_ms = added_ms(wrapped, REQUESTS)
        chunk_ms = (added_ms(wrapped, 500, CHUNKS) - request_ms) / CHUNKS
        grown = (psutil.Process().memory_info().rss - before) / 2**20
        wrapped.log.close()
        assert Path(os.environ["TOKENBUDGET_LOG"]).read_text().count('"output_tokens": 400') == REQUESTS + 5500
    verdict(f"added to a request of {len(BODY):,} bytes", f"{request_ms:.3f} ms", "0.5 ms", request_ms < 0.5)
    verdict("added to a streamed chunk", f"{chunk_ms:.4f} ms", "0.05 ms", chunk_ms < 0.05)
    for choices in (1, 64):
        token_ms = asyncio.run(thinking_ms(True, choices)) - asyncio.run(thinking_ms(False, choices))
        verdict(f"added to a thinking token, in a batch of {choices}", f"{token_ms:.4f} ms", "0.02 ms", token_ms < 0.02)
    verdict(f"memory over {REQUESTS:,} requests", f"{grown:+.1f} MB", "flat", grown < 1)
