"""Whether a plan from a log keeps its p95, on a simulated server that shares no code with the planner."""

from benchmarks import run_parts, verdict
from tests.support.logged_servers import DAYS, made_up_thoughts, promised_and_delivered
from tests.support.recorded import forced

SEEDS = range(3)


def judge(thoughts, folder):
    for name, day in DAYS.items():
        runs = [promised_and_delivered(day, thoughts, folder, seed) for seed in SEEDS]
        ratios = [delivered_s / promised_s for _, promised_s, delivered_s in runs]
        shown = f"p95 at {', '.join(f'{ratio:.2f}' for ratio in ratios)} of the promise, under {runs[0][0].budgets}"
        verdict(name, shown, "0.90 to 1.10", all(0.9 <= ratio <= 1.1 for ratio in ratios))


def recorded_thoughts(folder):
    judge({name: task.lengths for name, task in forced().items()}, folder)


def log_normal_thoughts(folder):
    judge(made_up_thoughts(), folder)


if __name__ == "__main__":
    run_parts(__doc__, recorded_thoughts, log_normal_thoughts)
