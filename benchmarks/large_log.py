"""A day's log: the time and the memory that a million lines take in `tokenbudget solve --log`."""

import csv
import gzip
import json
import os
import subprocess
import sys
import time
from itertools import islice
from random import Random

from benchmarks import run_parts, verdict
from tokenbudget.basics.stored import LOG_FORMAT
from tokenbudget.serving.request_log import LogLine

LINES = 1_000_000
BUDGETS = {"gsm8k": 340, "bbh": 512, "aime": 4096, "gpqa": 1024}


def requests():
    random, arrival_s = Random(0), 1.79e9
    for _ in range(LINES):
        arrival_s += random.expovariate(LINES / 86400)
        task, budget = random.choice(list(BUDGETS.items()))
        thought, answer = min(budget, int(random.lognormvariate(6, 1))), random.randint(5, 400)
        step_s, closed_by = random.uniform(0.01, 0.03), "budget" if thought == budget else "model"
        counts = random.randint(20, 3000), thought, thought + answer
        latency_s, thinking_s = round(step_s * counts[2], 6), round(step_s * thought, 6)
        line = LogLine(round(arrival_s, 6), task, budget, *counts, latency_s, 200, closed_by, thinking_s, 1)
        yield line._asdict() | {"format": LOG_FORMAT}


def judge(what, *paths):
    """The whole command, in a process of its own. wait4 gives the peak memory of that process alone."""
    logs = [f"--log={path}" for path in paths]
    command = [sys.executable, "-m", "tokenbudget", "solve", "paper", *logs, "--max-latency=20"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, command
    seconds, gigabytes = time.perf_counter() - began, used.ru_maxrss * 1024 / 1e9
    what = f"{LINES:,} lines {what} ({sum(path.stat().st_size for path in paths) / 1e6:.0f} MB)"
    verdict(what, f"{seconds:.0f} s, {gigabytes:.2f} GB", "60 s, 1.2 GB", seconds < 60 and gigabytes < 1.2)


def jsonl(folder):
    with (folder / "log.jsonl").open("w") as file:
        file.writelines(json.dumps(row) + "\n" for row in requests())
    judge("of the middleware's", folder / "log.jsonl")


def table(folder):
    with (folder / "log.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(next(requests())))
        writer.writeheader()
        writer.writerows(requests())
    judge("of CSV", folder / "log.csv")


def rotated(folder):
    paths, rows = [folder / f"log.{number}.gz" for number in range(4)], requests()
    for path in paths:
        with gzip.open(path, "wt", compresslevel=1) as file:
            file.writelines(json.dumps(row) + "\n" for row in islice(rows, LINES // len(paths)))
    judge("in four gzip files", *paths)


if __name__ == "__main__":
    run_parts(__doc__, jsonl, table, rotated)
