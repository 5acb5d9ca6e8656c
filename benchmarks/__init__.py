"""Run each as `python -m benchmarks.NAME` on an idle machine. docs/benchmarks.md has the figures."""

import argparse
import os
import tempfile
import time
from pathlib import Path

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


def run_parts(description, *parts):
    """Runs the parts that the command line names, or all of them. Each gets a scratch folder."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            by_name[name](Path(scratch))
