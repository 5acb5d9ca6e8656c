import os
from pathlib import Path
from statistics import fmean
from typing import Annotated

from typer import Option

from tokenbudget.cli.output import say, say_plan, warn
from tokenbudget.cli.sweep import engine_logs_on_stderr

FOLDER = Path("tokenbudget-demo")


def demo(
    output: Annotated[Path, Option(metavar="DIR", help="Where the sweep and the report go.")] = FOLDER,
    engine: Annotated[str, Option(metavar="hf|vllm")] = "hf",
) -> None:
    """Sweep a bundled toy model and write its report. It needs no GPU and no network."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # on a busy machine, threads that wait for each other are far slower
    from tokenbudget import fit, solve
    from tokenbudget.basics.validation import validate
    from tokenbudget.demo import planning_for, sweep_settings
    from tokenbudget.report.page import write_report
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.runner import run_sweep

    config = validate(Config, sweep_settings(engine, output / "sweep"), "options")
    with engine_logs_on_stderr():
        run_sweep(config)
    curves = fit(config.output)
    thought_s = fmean(task.points[-1].latency_s for task in curves.tasks.values() if task.points[-1].latency_s)
    plan = solve(curves, **planning_for(thought_s))
    page = write_report(curves, plan, output / "report")
    warn(plan.warnings)
    say_plan(plan)
    say(f"\nReport: {page.absolute()}")
