"""Plans against a real `vllm serve` on loopback, with the bundled toy model."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks import verdict
from tests.support.engines import VLLM_ARGS, vllm_server
from tokenbudget import demo, fit, solve
from tokenbudget.planning import policy
from tokenbudget.replay.stream import replay

ALPHA = 1.0
SECONDS = 75


def measure(folder):
    """As the server will run: under a cap, and with no prefix. In a process of its own, which frees the cores."""
    config = demo.sweep_settings("vllm", folder / "sweep") | {
        "model_args": {"pretrained": str(demo.MODEL)} | VLLM_ARGS,
        "tasks": list(demo.TASKS),
        "budgets": list(demo.BUDGETS[1:]),
        "latency_questions": 20,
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
        plan = solve(curves, arrival_rate=rate, alpha=ALPHA, **options)
        rate = (rate * load / plan.mean_service_time_s) ** 0.5
    return plan


def run(plan, url, what):
    result = replay(plan, url, requests=round(SECONDS * plan.options.arrival_rate), timeout=60)
    assert result.answered == result.sent and not result.over_budget, result.warnings
    latency, objective = result.mean_system_time_s, result.objective
    error = latency.measured / latency.predicted - 1
    figures = (
        f"{latency.measured:.4f} s ({latency.interval[0]:.4f} to {latency.interval[1]:.4f}) against "
        f"{latency.predicted:.4f} s, "
        f"{error:+.0%}; same arrivals {result.same_arrivals_mean_s:.4f} s; {result.sent} requests at "
        f"{plan.options.arrival_rate:.1f}/s; budgets {list(plan.budgets.values())}; "
        f"accuracy {result.accuracy.measured:.3f} "
        f"against {plan.accuracy:.3f}; "
        f"thinking {result.thinking_tokens.measured:.1f} against {result.thinking_tokens.predicted:.1f}; "
        f"J {objective.measured:.3f} ({objective.interval[0]:.3f} to {objective.interval[1]:.3f}) against "
        f"{plan.objective:.3f}"
    )
    verdict(what, figures, "within 20%", abs(error) <= 0.2)


def main(folder):
    curves = measure(folder)
    print(f"κ = {curves.batch_slowdown:.3f}")
    for server, loads in (("fifo", (0.3, 0.6)), ("batching", (1.2, 2.0))):
        plans = [plan_at(curves, load, server=server) for load in loads]
        with vllm_server(demo.MODEL, policy(plans[0]).server_flags, folder / f"{server}.log") as url:
            for plan in plans:
                run(plan, url, f"{server}, λE[S] = {plan.options.arrival_rate * plan.mean_service_time_s:.2f}")
            uniform = solve(curves, **plans[-1].options.model_dump() | {"uniform": True})
            run(uniform, url, f"{server}, the best uniform budget at the same rate")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the sweep and the servers' logs here")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().folder or Path(scratch))
