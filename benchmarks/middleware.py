"""What the middleware adds to a request, around an application that does nothing."""

import asyncio
import json
import tempfile
from pathlib import Path

import psutil

from benchmarks import timed, verdict
from tokenbudget import solve
from tokenbudget.planning import policy
from tokenbudget.serving import BudgetMiddleware

REQUESTS = 100_000
BODY = json.dumps({"model": "m", "messages": [{"role": "user", "content": "word " * 800}]}).encode()


async def application(scope, receive, send):
    await receive()
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": b"{}"})


async def receive():
    return {"type": "http.request", "body": BODY}


async def send(message):
    pass


async def traffic(app, numbers):
    """Every other request names a task that was never seen before."""
    for number in numbers:
        headers = [(b"x-task", b"gsm8k" if number % 2 else b"unknown-%d" % number)]
        await app({"type": "http", "method": "POST", "path": "/v1/chat/completions", "headers": headers}, receive, send)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "policy.json").write_text(policy(solve("paper", follow_load=True)).to_json())
        wrapped = BudgetMiddleware(application, path)
        asyncio.run(traffic(wrapped, range(-1000, 0)))
        before = psutil.Process().memory_info().rss
        bare, whole = (
            timed(lambda app=app: asyncio.run(traffic(app, range(REQUESTS))))[0] for app in (application, wrapped)
        )
        grown = (psutil.Process().memory_info().rss - before) / 2**20
    added = 1000 * (whole - bare) / REQUESTS
    verdict(f"added to a request of {len(BODY):,} bytes", f"{added:.3f} ms", "0.5 ms", added < 0.5)
    verdict(f"memory over {REQUESTS:,} requests", f"{grown:+.1f} MB", "flat", grown < 1)
