"""Plans for a batching server, each judged on a simulation with a seed of its own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import run_parts, timed, verdict
from tests.support import recorded
from tests.support.engines import REFERENCE_DATA, ROOT
from tokenbudget import fit, solve
from tokenbudget.planning import Options
from tokenbudget.planning.scenario import scenario_for
from tokenbudget.queueing.outcomes import by_simulation
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.stepping import run_steps

PROFILE = Profile.read(ROOT / "tests/fixtures/profile-format1.json")
SERVER = {"server": "batching", "prompt_tokens": 200, "answer_tokens": 10}
EXAMPLE = {"server": "batching", "profile": "example"}
TRACES = {name: str(REFERENCE_DATA / f"arrivals/AzureLLMInferenceTrace_{name}.csv") for name in ("conv", "code")}
FORCED = REFERENCE_DATA / "thoughts/qwen3_4b_forced.csv"
RATE_FACTORS = (0.4, 0.7, 1.5, 2.2, 3)
TASK_DRAWS = 10  # a trace names no tasks, and which rows get the long ones moves its p95


class Judge:
    def __init__(self, curves, requests=18_000, **options):
        self.scenario = scenario = scenario_for(curves, Options(**options))
        self.stream = scenario.workload.stream(
            scenario.server, list(scenario.tasks), scenario.share, requests, 1, balanced=True
        )

    def outcome(self, budgets):
        return by_simulation(
            self.scenario.replica, self.scenario.share, self.scenario.demands(np.array(budgets)), self.stream
        )

    def objective(self, budgets):
        return self.outcome(budgets).objective(self.scenario.setup.goal.alpha)

    def following(self, plan):
        demands = [task.demand(following=True) for task in plan.tasks.values()]
        return by_simulation(self.scenario.replica, self.scenario.share, demands, self.stream, plan.in_flight)

    def hindsight(self, *starts):
        """Every task's budget over a grid in turn, with finer grids each round, from no thinking and from `starts`."""
        largest = [each.largest for each in self.scenario.responses]
        best = max([np.zeros(len(largest)), *(np.array(start, dtype=float) for start in starts)], key=self.objective)
        value = self.objective(best)
        for reach in (None, 1.5, 1.1):
            for task in range(len(best)):
                around = (best[task] + 8) * np.geomspace(1 / reach, reach, 4) - 8 if reach else None
                for budget in [0, *np.geomspace(30, largest[task], 6)] if around is None else around:
                    tried = np.where(np.arange(len(best)) == task, np.clip(round(budget), 0, largest[task]), best)
                    if (found := self.objective(tried)) > value:
                        best, value = tried, found
        return value


def budgets(plan):
    return list(plan.budgets.values())


def halves(path, folder):
    """A trace's first and second half, as files."""
    lines = Path(path).read_text().splitlines()
    header, rows = ([], lines) if lines[0].startswith("{") else (lines[:1], lines[1:])
    files = [Path(folder) / f"{half}{Path(path).suffix}" for half in ("first", "second")]
    for file, part in zip(files, (rows[: len(rows) // 2], rows[len(rows) // 2 :]), strict=True):
        file.write_text("\n".join([*header, *part]))
    return files


def fixed_plans(folder):
    paper, server = fit("paper"), SERVER | {"profile": PROFILE}
    cases = {
        "5 a second": {"arrival_rate": 5, "alpha": 300},
        "2 a second, α = 1000": {"arrival_rate": 2, "alpha": 1000},
    }
    for name, options in (cases | {name: {"arrivals": path, "alpha": 300} for name, path in TRACES.items()}).items():
        seconds, plan = timed(lambda options=options: solve(paper, **server, **options))
        judge = Judge(paper, **server, **options)
        got, best = judge.objective(budgets(plan)), judge.hindsight(budgets(plan))
        latency = f"promised {plan.mean_system_time_s:.1f} s, got {judge.outcome(budgets(plan)).mean_s:.1f} s"
        verdict(
            name, f"J {got:.2f} against {best:.2f}; {latency}; planned in {seconds:.1f} s", "1%", got >= 0.99 * best
        )
        if "arrivals" in options:
            first, second = halves(options["arrivals"], folder)
            plan = solve(paper, **server, alpha=300, arrivals=first)
            judge = Judge(paper, **server, alpha=300, arrivals=second)
            print(
                f"     | {name}, on the other half: J {judge.objective(budgets(plan)):.1f} against "
                f"{judge.hindsight(budgets(plan)):.1f}; promised {plan.mean_system_time_s:.1f} s, "
                f"got {judge.outcome(budgets(plan)).mean_s:.1f} s",
                flush=True,
            )


def p95_s(plan, arrivals_s, prompts, outputs):
    """From the rows themselves, without the planner's samples."""
    return np.percentile(run_steps(plan.options.profile, arrivals_s, prompts, outputs).departures_s - arrivals_s, 95)


def promise_kept(what, plan, got_s):
    promised_s = plan.simulated.p95_system_time_s
    figures = f"promised {promised_s:.1f} s, got {got_s:.1f} s ({got_s / promised_s - 1:+.1%})"
    verdict(what, figures, "within 8%", abs(got_s / promised_s - 1) <= 0.08)


def long_answers(folder):
    """Qwen3-4B's real thoughts, with made-up answers that are log-normal up to 1,024 tokens."""
    rng, rows = np.random.default_rng(0), pd.read_csv(FORCED)
    rows["answer_tokens"] = np.minimum(rng.lognormal(4, 1, len(rows)), 1024).round()
    rows.to_csv(folder / "long.csv", index=False)
    plan = solve(fit(folder / "long.csv", 0), **EXAMPLE, arrival_rate=1, max_p95=10, prompt_tokens=200)
    tasks = rng.integers(len(plan.tasks), size=60_000)
    outputs = np.minimum(rng.lognormal(4, 1, len(tasks)), 1024).round()
    for index, (name, budget) in enumerate(plan.budgets.items()):
        lengths = rows.loc[(rows["task"] == name) & (rows["budget"] == rows["budget"].max()), "thinking_tokens"]
        outputs[tasks == index] += np.minimum(rng.choice(lengths, np.sum(tasks == index)), budget)
    promise_kept("long answers", plan, p95_s(plan, rng.exponential(1, len(tasks)).cumsum(), 200 + 0 * tasks, outputs))


def on_a_trace(plan, path):
    if path.suffix == ".csv":
        rows = pd.read_csv(path, parse_dates=["TIMESTAMP"])
        times, prompts = (rows["TIMESTAMP"] - rows["TIMESTAMP"][0]).dt.total_seconds(), rows["ContextTokens"]
    else:
        rows = pd.DataFrame(map(json.loads, path.read_text().splitlines()))
        times, prompts = (rows["timestamp"] - rows["timestamp"][0]) / 1000, rows["input_length"]
    arrivals_s = times.to_numpy() / times.max() * (len(rows) - 1) / plan.options.arrival_rate
    draws = np.random.default_rng(0).choice(budgets(plan), (TASK_DRAWS, len(rows))) + 10
    return np.mean([p95_s(plan, arrivals_s, prompts.to_numpy(), outputs) for outputs in draws])


def real_prompts(folder):
    mooncake = REFERENCE_DATA / "arrivals/mooncake_conversation.jsonl"
    for name, path, rate in (("conv", TRACES["conv"], 3), ("code", TRACES["code"], 1), ("Mooncake", mooncake, 0.3)):
        first, second = halves(path, folder)
        plan = solve("paper", **EXAMPLE, arrivals=first, arrival_rate=rate, max_p95=30)
        own, other = on_a_trace(plan, first), on_a_trace(plan, second)
        promise_kept(f"{name}'s prompts, {rate} a second", plan, own)
        print(f"     | {name}, the other half at that rate: {other:.1f} s", flush=True)


def tables(folder):
    """Under each goal, at five planned rates: what the deployed table loses against the fixed plan."""
    cases = {
        "Table I": (fit("paper"), SERVER | {"profile": PROFILE}, (0.3, 1, 2, 4, 8), (300, 15, 30)),
        "Qwen3-4B": (fit(FORCED, 0), EXAMPLE, (0.2, 0.5, 1, 3, 8), (60, 6, 10)),
    }
    for name, (curves, server, rates, values) in cases.items():
        for goal, value in zip(("alpha", "max_latency", "max_p95"), values, strict=True):
            gains, excesses = [], []
            for rate in rates:
                plan = solve(curves, **server, arrival_rate=rate, follow_load=True, **{goal: value})
                judge, target = Judge(curves, 60_000, **server, arrival_rate=rate), plan.options.goal
                got = judge.following(plan), judge.outcome(budgets(plan))
                table, fixed = (each.accuracy if target.has_limit else target.score(each) for each in got)
                gains.append(100 * (table - fixed))
                excesses.append(target.excess(got[0]))
            figures = ", ".join(f"{gain:+.2f}" for gain in gains) + f" points; at most {max(excesses):.3f} of the limit"
            verdict(f"{name}, {goal} {value}", figures, "−0.5", min(gains) >= -0.5)


def recorded_curves(model, folder):
    (folder / "t.csv").write_text(recorded.table(recorded.recorded(model), np.random.default_rng(0), 10**5, True))
    return fit(folder / "t.csv", 0)


def against_hindsight(curves, plan, **options):
    """J by the plan's table, by the best fixed budgets in hindsight, and by the plan's fixed budgets."""
    judge = Judge(curves, 10_000, **options)
    got = judge.following(plan).objective(plan.options.alpha)
    return got, judge.hindsight(budgets(solve(curves, **options))), judge.objective(budgets(plan))


def other_traffic(folder):
    """A table under α, at rates that it was not tuned on, and on traces."""
    cases = {
        "Table I": (fit("paper"), 3, 300, {}),
        "Qwen3-8B": (recorded_curves("Qwen3-8B", folder), 0.2, 1000, {"arrival_rate": 0.2}),
    }
    server = SERVER | {"profile": PROFILE}
    for what, (curves, rate, alpha, trace_rate) in cases.items():
        plan = solve(curves, **server, arrival_rate=rate, alpha=alpha, follow_load=True)
        traffics = {f"Poisson × {factor}": {"arrival_rate": rate * factor} for factor in RATE_FACTORS}
        for name, traffic in (
            traffics | {name: {"arrivals": path} | trace_rate for name, path in TRACES.items()}
        ).items():
            got, best, fixed = against_hindsight(curves, plan, **server, alpha=alpha, **traffic)
            figures = f"J {got:.1f} against {best:.1f} in hindsight ({got / best - 1:+.1%}); fixed plan {fixed:.1f}"
            verdict(f"{what}, {name}", figures, "within 2%", got >= 0.98 * best)


def other_plans(folder):
    """The same on the example A100, for plans that were not in view when the method of tuning was chosen."""
    cases = {
        "Table I": (fit("paper"), [(1, 100), (2, 1000), (6, 100)]),
        "Qwen3-4B": (fit(FORCED, 0), [(0.3, 200), (1, 60), (3, 200)]),
        "Qwen3-1.7B": (recorded_curves("Qwen3-1.7B", folder), [(0.05, 2000), (0.2, 1000)]),
        "Qwen3-8B": (recorded_curves("Qwen3-8B", folder), [(0.05, 3000), (0.1, 600)]),
    }
    for what, (curves, goals) in cases.items():
        for rate, alpha in goals:
            plan, gaps = solve(curves, **EXAMPLE, arrival_rate=rate, alpha=alpha, follow_load=True), []
            for factor in RATE_FACTORS:
                got, best, _ = against_hindsight(curves, plan, **EXAMPLE, alpha=alpha, arrival_rate=rate * factor)
                gaps.append(got / best - 1)
            figures = ", ".join(f"{gap:+.1%}" for gap in gaps)
            verdict(f"{what}, {rate} a second, α = {alpha}", figures, "within 2%", min(gaps) >= -0.02)


if __name__ == "__main__":
    run_parts(__doc__, fixed_plans, long_answers, real_prompts, tables, other_traffic, other_plans)
