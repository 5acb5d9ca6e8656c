"""Run each as `python -m benchmarks.NAME` on an idle machine. docs/benchmarks.md has the figures."""

import os
import time

from tests.support.engines import ENVIRONMENT, REFERENCE_DATA

os.environ.update(ENVIRONMENT)
os.environ.setdefault("TOKENBUDGET_DATA_DIR", str(REFERENCE_DATA / "datasets"))


def timed(work, repeats=1):
    """The shortest time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def verdict(what, measured, target, met):
    print(f"{'met ' if met else 'MISS'} | {what}: {measured} (target: {target})", flush=True)
