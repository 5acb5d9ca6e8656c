"""Plans for a batching server under real traffic, each judged on simulated requests that it has not seen."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import timed, verdict
from tests.support import recorded
from tests.support.engines import REFERENCE_DATA, ROOT
from tokenbudget import fit, solve
from tokenbudget.planning import Options
from tokenbudget.planning.bases import basis_for
from tokenbudget.planning.simulator import run_plan
from tokenbudget.planning.traces import planned_stream
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.trials import try_budgets

PROFILE = Profile.read(ROOT / "tests/fixtures/profile-format1.json")
SERVER = {"server": "batching", "prompt_tokens": 200, "answer_tokens": 10}
TRACES = {name: str(REFERENCE_DATA / f"arrivals/AzureLLMInferenceTrace_{name}.csv") for name in ("conv", "code")}
REQUESTS = 18_000


class Judge:
    def __init__(self, curves, **options):
        self.basis = basis = basis_for(curves, Options(profile=PROFILE, **SERVER, **options))
        self.stream = planned_stream(basis.options, list(basis.tasks), basis.share, REQUESTS, 1, balanced=True)

    def trial(self, budgets):
        return try_budgets(self.basis.replica, self.basis.share, self.basis.demands(np.array(budgets)), self.stream)

    def objective(self, budgets):
        return self.trial(budgets).performance(self.basis.options.alpha).objective

    def following(self, plan):
        served = run_plan(plan, self.stream, following=True)
        return self.basis.options.alpha * served.accuracy.mean() - served.system_time_s.mean()

    def hindsight(self, *starts):
        """Every task's budget over a grid in turn, with finer grids each round, from no thinking and from `starts`."""
        largest = [each.largest for each in self.basis.responses]
        best = max([np.zeros(len(largest)), *(np.array(start, dtype=float) for start in starts)], key=self.objective)
        value = self.objective(best)
        for reach in (None, 2, 1.3, 1.3, 1.08):
            for task in range(len(best)):
                around = (best[task] + 8) * np.geomspace(1 / reach, reach, 6) - 8 if reach else None
                for budget in [0, *np.geomspace(30, largest[task], 8)] if around is None else around:
                    tried = np.where(np.arange(len(best)) == task, np.clip(round(budget), 0, largest[task]), best)
                    if (found := self.objective(tried)) > value:
                        best, value = tried, found
        return value


def short_context_slowdown():
    """κ as version 0.1 measured it, on prompts of about 200 tokens."""
    each = PROFILE.request_s + 224 * PROFILE.context_token_s
    return each / (PROFILE.step_s + each)


def fixed_plans():
    paper = fit("paper")
    cases = {
        "Poisson, 5 a second": {"arrival_rate": 5},
        "Poisson, 2 a second, α = 1000": {"arrival_rate": 2, "alpha": 1000},
    }
    for name, traffic in (cases | {f"Azure {name}": {"arrivals": path} for name, path in TRACES.items()}).items():
        judge = Judge(paper, **{"alpha": 300} | traffic)
        options = {"alpha": 300} | traffic
        seconds, plan = timed(lambda options=options: solve(paper, profile=PROFILE, **SERVER, **options))
        planned = {"arrival_rate": plan.options.arrival_rate, "alpha": plan.options.alpha}
        old = solve(paper, server="batching", batch_slowdown=short_context_slowdown(), **planned)
        (new_s, new_j), (old_s, old_j) = (
            (judge.trial(budgets).mean_s, judge.objective(budgets))
            for budgets in (list(each.budgets.values()) for each in (plan, old))
        )
        best = judge.hindsight(list(plan.budgets.values()))
        figures = (
            f"J {new_j:.1f} against {best:.1f} ({new_j / best - 1:+.2%}); promised {plan.mean_system_time_s:.1f} s, "
            f"got {new_s:.1f} s; κ: J {old_j:.1f}, promised {old.mean_system_time_s:.1f} s, got {old_s:.1f} s"
        )
        verdict(name, figures, "within 1%", new_j >= 0.99 * best)
        if name == "Azure conv":
            verdict("a plan on its 19,366 requests", f"{seconds:.1f} s", "10 s", seconds <= 10)


def following_the_load(what, curves, rate, alpha, trace_rates):
    plan = solve(curves, profile=PROFILE, **SERVER, arrival_rate=rate, alpha=alpha, follow_load=True)
    cases = {f"Poisson × {factor}": {"arrival_rate": rate * factor} for factor in (0.5, 1, 3)}
    for name, traffic in (cases | {name: {"arrivals": path} | trace_rates for name, path in TRACES.items()}).items():
        judge, own = (
            Judge(curves, alpha=alpha, **traffic),
            solve(curves, profile=PROFILE, **SERVER, alpha=alpha, **traffic),
        )
        best, follows = judge.hindsight(list(own.budgets.values())), judge.following(plan)
        fixed = judge.objective(list(plan.budgets.values()))
        figures = f"J {follows:.1f} against {best:.1f} in hindsight ({follows / best - 1:+.1%}); fixed plan {fixed:.1f}"
        verdict(f"{what}, {name}", figures, "within 2%", follows >= 0.98 * best)


def real_thoughts():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "t.csv"
        path.write_text(recorded.table(recorded.recorded("Qwen3-8B"), np.random.default_rng(0), 100_000, capped=True))
        following_the_load("Qwen3-8B", fit(path, 0), 0.2, 1000, {"arrival_rate": 0.2})


PARTS = {
    "fixed": fixed_plans,
    "following": lambda: following_the_load("Table I", fit("paper"), 3, 300, {}),
    "thoughts": real_thoughts,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    for part in parser.parse_args().parts:
        PARTS[part]()
