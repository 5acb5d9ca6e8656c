"""This checkout against version 0.2, which it takes from git: how long commands take, and how good their plans are."""

import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks import run_parts, timed, verdict
from benchmarks.traffic import FORCED, TRACES
from tests.support.engines import ROOT
from tokenbudget import simulate
from tokenbudget.planning import Plan

RELEASE = "4e2a7c8"
BATCHING = "--server batching --profile example"
BUSY = f"paper {BATCHING} --arrival-rate 3"
COMMANDS = [
    "solve paper",
    "solve paper --max-p95 15",
    "solve paper --follow-load",
    "solve paper --follow-load --max-latency 5",
    f"solve {BUSY} --alpha 300",
    f"solve {BUSY} --max-p95 30 --min-accuracy 0.56",
    f"solve {BUSY} --max-p95 30",
    f"solve {BUSY} --alpha 300 --follow-load",
    f"solve {BUSY} --max-p95 30 --follow-load",
    f"solve {FORCED} {BATCHING} --arrival-rate 1 --max-p95 10 --follow-load",
    f"solve paper {BATCHING} --arrivals {TRACES['conv']} --prompt-tokens 200 --alpha 300",
    f"report {BUSY} --max-p95 30 --follow-load --output OUTPUT",
]
TAIL_LIMITS = {  # arrival rates, and limits in seconds
    "paper": [(0.03, 7), (0.07, 25), (0.15, 12), (0.25, 60), (0.4, 9)],
    f"{FORCED} {BATCHING} --basis measured": [(0.5, 23), (1, 9), (3, 22)],
    f"paper {BATCHING}": [(0.5, 25), (2, 15), (4, 60), (10, 8)],
    f"{FORCED} {BATCHING}": [(0.2, 20), (2, 15), (5, 12)],
}


def checkouts(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
    return folder, ROOT


def run(checkout, command):
    program = [sys.executable, "-m", "tokenbudget", *command.split()]
    return subprocess.run(program, cwd=checkout, check=True, capture_output=True, text=True).stdout


def speeds(folder):
    """Whole processes, the best of three by turns. That leaves out the first run's compiling."""
    both = checkouts(folder)
    for command in COMMANDS:
        runs = [partial(run, each, command.replace("OUTPUT", str(folder / "report"))) for each in both]
        then, now = np.min([[timed(each)[0] for each in runs] for _ in range(3)], axis=0)
        verdict(command, f"{now / then:.2f}× ({now:.1f} s against {then:.1f} s)", "1×", now <= then)


def tail_limits(folder):
    """Each plan's accuracy under --max-p95, and its p95 on arrivals that neither version planned on."""
    both = checkouts(folder)
    for source, limits in TAIL_LIMITS.items():
        gains, worst = [], np.zeros(2)
        for rate, limit_s in limits:
            command = f"solve {source} --arrival-rate {rate} --max-p95 {limit_s} --json"
            then, now = plans = [Plan.model_validate_json(run(each, command)) for each in both]
            gains.append(100 * (now.accuracy - then.accuracy))
            worst = np.maximum(worst, [simulate(plan, 600_000, 1).overall.p95_s / limit_s for plan in plans])
        figures = ", ".join(f"{gain:+.2f}" for gain in gains) + f" points, {np.mean(gains):+.2f} on average"
        figures += f"; at most {worst[1]:.3f} of the limit, against {worst[0]:.3f}"
        verdict(source, figures, "no loss on average, and 1.08", np.mean(gains) >= 0 and worst[1] <= 1.08)


if __name__ == "__main__":
    run_parts(__doc__, speeds, tail_limits)
