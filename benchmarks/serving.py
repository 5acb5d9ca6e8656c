"""Plans for the paper's one-at-a-time server against a real `vllm serve` on loopback, with the bundled toy model."""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import yaml

from benchmarks import verdict
from tests.support.engines import VLLM_ARGS, vllm_server
from tokenbudget import demo, fit, solve
from tokenbudget.planning import policy
from tokenbudget.replay.stream import replay
from tokenbudget.report.rendering import show

ALPHA = 1.0
SECONDS = 90


def measure(folder):
    """As the server will run: under a cap, and with no prefix. In a process of its own, which frees the cores."""
    config = demo.sweep_settings("vllm", folder / "sweep") | {
        "model_args": {"pretrained": str(demo.MODEL)} | VLLM_ARGS,
        "tasks": list(demo.TASKS),
        "budgets": list(demo.BUDGETS[1:]),
        "latency_questions": 20,
        "profile_seconds": 0,
        "gen_kwargs": {"budget_mode": "cap", "answer_prefix": ""},
        "output": str(folder / "sweep"),
    }
    (folder / "sweep.yaml").write_text(yaml.safe_dump(config))
    subprocess.run([sys.executable, "-m", "tokenbudget", "sweep", folder / "sweep.yaml"], check=True)
    return fit(folder / "sweep")


def plan_at(curves, load, **options):
    """The plan at the arrival rate that makes λE[S] equal `load`."""
    rate = 1.0
    for _ in range(30):
        plan = solve(curves, arrival_rate=rate, alpha=ALPHA, basis="measured", **options)
        rate = (rate * load / plan.mean_service_time_s) ** 0.5
    return plan


def run(plan, url, what):
    result = replay(plan, url, requests=round(SECONDS * plan.options.arrival_rate), timeout=60)
    assert result.answered == result.sent and not result.over_budget, result.warnings
    latency, objective = result.mean_system_time_s, result.objective
    traffic = plan.traffic()
    bare = replace(traffic, service_s=traffic.service_s - plan.options.overhead).performance(
        plan.options.queue(), ALPHA
    )
    error = latency.measured / latency.predicted - 1
    figures = [
        f"{show(latency.measured, '.4f')} s ({show(latency.interval, '.4f')}) against {latency.predicted:.4f} s, "
        f"{error:+.0%}",
        f"{latency.measured / bare.mean_system_time_s - 1:+.0%} with no overhead",
        f"{result.sent} requests at {plan.options.arrival_rate:.1f}/s, budgets {list(plan.budgets.values())}",
        f"accuracy {result.accuracy.measured:.3f} against {plan.accuracy:.3f}",
        f"J {objective.measured:.3f} ({show(objective.interval, '.3f')}) against {plan.objective:.3f}",
        *result.warnings,
    ]
    verdict(what, "; ".join(figures), "within 20%", abs(error) <= 0.2)


def main(folder):
    curves = measure(folder)
    light = plan_at(curves, 0.25)
    with vllm_server(demo.MODEL, policy(light).server_flags, folder / "server.log") as url:
        # Measured on other arrivals and questions than those that test the prediction.
        overhead = max(0.0, replay(light, url, requests=200, seed=1).overhead_s)
        print(f"overhead {1000 * overhead:.1f} ms on a service time of {1000 * light.mean_service_time_s:.0f} ms")
        for load in (0.3, 0.6):
            plan = plan_at(curves, load, overhead=overhead)
            run(plan, url, f"λE[S] = {plan.options.arrival_rate * plan.mean_service_time_s:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the sweep and the servers' logs here")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().folder or Path(scratch))
