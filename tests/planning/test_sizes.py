"""Plans for requests of real sizes, and what they say of a profile's doubts and of their own intervals."""

import numpy as np
import pandas as pd
import pytest

from tests.planning.test_traffic import PROFILE
from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError, fit, load, simulate, solve
from tokenbudget.planning import Plan
from tokenbudget.profiles import Profile, Requests, fit_profile, read_requests
from tokenbudget.queueing.stepping import run_steps
from tokenbudget.report import wording

SERVER = {"server": "batching", "profile": PROFILE}
BUDGETS = (0, 100, 200, 400, 800, 1600)


def p95_s(arrivals_s, prompts, outputs):
    return np.percentile(run_steps(Profile(**PROFILE), arrivals_s, prompts, outputs).departures_s - arrivals_s, 95)


@pytest.mark.parametrize("together", [False, True])
def test_a_tail_limit_holds_with_long_answers(tmp_path, together):
    """Where the long answers follow the long thoughts, the tail is longer than with the same lengths apart."""
    rng = np.random.default_rng(0)
    thoughts, answers = rng.lognormal(5.5, 0.8, 1000).round(), np.minimum(rng.lognormal(4, 1, 1000), 1024).round()
    if together:
        thoughts, answers = np.sort(thoughts), np.sort(answers)
    rows = [
        ("t", question, budget, int(thought <= budget), min(thought, budget), answer, 200)
        for question, (thought, answer) in enumerate(zip(thoughts, answers, strict=True))
        for budget in BUDGETS
    ]
    columns = ["task", "question", "budget", "correct", "thinking_tokens", "answer_tokens", "prompt_tokens"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "t.csv", index=False)
    plan = Plan.model_validate_json(solve(fit(tmp_path / "t.csv", 0), **SERVER, arrival_rate=1, max_p95=9).to_json())
    asked = rng.integers(1000, size=30_000)
    outputs = np.minimum(thoughts, plan.budgets["t"])[asked] + answers[asked]
    assert p95_s(rng.exponential(1, len(asked)).cumsum(), 200 + 0 * asked, outputs) == pytest.approx(9, rel=0.06)
    assert simulate(plan, 30_000).overall.p95_s == pytest.approx(9, rel=0.04)


def test_a_traces_own_prompts_count_unless_a_length_is_given(tmp_path):
    rng = np.random.default_rng(0)
    times, prompts = rng.exponential(0.5, 6000).cumsum(), rng.lognormal(7, 1, 6000).round()
    pd.DataFrame({"time": times, "ContextTokens": prompts}).to_csv(tmp_path / "trace.csv", index=False)
    options = SERVER | {"arrivals": tmp_path / "trace.csv", "mix": {"bbh": 1}, "alpha": 100}
    plan, short = solve("paper", **options), solve("paper", **options, prompt_tokens=200)
    assert plan.simulated.p95_system_time_s == pytest.approx(
        p95_s(times, prompts, plan.budgets["bbh"] + 10 + 0 * times)
    )
    assert (plan.tasks["bbh"].prompt_tokens, short.tasks["bbh"].prompt_tokens) == (pytest.approx(prompts.mean()), 200)
    assert plan.budgets["bbh"] < short.budgets["bbh"]
    assert "--prompt-tokens" not in str(plan.warnings)


def test_the_deployed_table_matches_the_fixed_plan_on_real_curves(reference_data, cli):
    options = "--server", "batching", "--profile", "example", "--arrival-rate", 1, "--max-p95", 10, "--follow-load"
    source = reference_data / "thoughts/qwen3_4b_forced.csv"
    plan = Plan.model_validate_json(cli("solve", source, *options, "--resamples", 0, "--json").stdout)
    planned = simulate(plan, 30_000).by_traffic[1]
    assert planned.following.accuracy > planned.fixed.accuracy - 0.005
    assert planned.following.accuracy == pytest.approx(plan.deployed.accuracy, abs=0.002)
    assert planned.following.p95_system_time_s < 10.2
    for task in plan.tasks.values():
        assert list(task.by_load.budgets) == sorted(task.by_load.budgets, reverse=True)
        assert task.by_load.budgets[-1] < task.budget / 4


def test_the_headline_is_that_of_the_budgets_that_are_deployed():
    plan = solve("paper", arrival_rate=0.2, max_p95=10, follow_load=True)
    assert plan.following.accuracy > plan.accuracy + 0.002
    assert wording.outcome(plan)[0][:2] == ("Accuracy", f"{plan.following.accuracy:.1%}")
    assert f"would give {plan.accuracy:.1%}" in wording.beside_fixed(plan)


def test_a_profile_from_short_requests_is_doubted_for_long_ones(reference_data, tmp_path):
    requests, _ = read_requests(reference_data / "servers/blis_codellama_short_requests.csv")
    (tmp_path / "profile.json").write_text(fit_profile(requests, 128).profile.to_json())
    plan = solve("paper", server="batching", profile=tmp_path / "profile.json", arrival_rate=1, alpha=1000)
    assert [each for each in plan.warnings if "tokens in a reply" in each and "profile --url" in each]


@pytest.mark.parametrize(
    ("doubts", "warning"),
    [
        ({}, None),
        ({"error": 0.3}, "do not rely"),
        ({"unidentified": ["step_s"]}, "had to guess how fast"),
        ({"unidentified": ["overhead_s", "prefill_token_s"]}, None),
        ({"reach": {"in_flight": 2, "prompt_tokens": 999, "output_tokens": 9999, "cached_tokens": 1e6}}, "in flight"),
    ],
)
def test_a_plan_warns_only_of_the_doubts_that_it_leans_on(doubts, warning):
    stored = Profile.read(ROOT / "tests/fixtures/profile-format2.json").model_dump()
    sure = stored | {"source": "Fitted to mine.csv", "error": 0.01, "unidentified": [], "reach": None}
    plan = solve("paper", server="batching", profile=sure | doubts, arrival_rate=1, alpha=300)
    assert [warning in each for each in plan.warnings if "mine.csv" in each] == ([True] if warning else [])


def test_a_fit_stores_how_far_its_data_reached():
    arrivals, prompts, outputs = np.arange(40.0), np.full(40, 100), np.full(40, 50)
    latencies = run_steps(Profile(**PROFILE), arrivals, prompts, outputs).departures_s - arrivals
    profile = fit_profile(Requests(arrivals, prompts, outputs, latencies)).profile
    assert (profile.reach.in_flight, profile.reach.output_tokens) == (1, 50)
    assert "context_token_s" in profile.unidentified


def totals(path, rng):
    """Thirty questions, each asked 25 times. Over all questions, the accuracy at a budget is its share of 2,000."""
    needed = rng.uniform(0, 2000, (30, 1)) + rng.normal(0, 60, (30, 25))
    rows = [f"t,{budget},{np.mean(needed < budget)},750,{0.1 + 0.01 * budget}" for budget in BUDGETS]
    path.write_text("\n".join(["task,budget,accuracy,n,latency_s", *rows]))
    return path


def test_with_repeats_intervals_from_totals_cover_new_questions(tmp_path):
    covered = {None: [], 25: []}
    for rng in map(np.random.default_rng, range(25)):
        for repeats, hits in covered.items():
            plan = solve(fit(load(totals(tmp_path / "t.csv", rng), repeats=repeats), 100), max_latency=20)
            low, high = plan.intervals["accuracy"]
            hits.append(low <= plan.budgets["t"] / 2000 <= high)
            assert ("--repeats" in str(plan.notes)) == (repeats is None)
    assert np.mean(covered[None]) < 0.6 < 0.85 < np.mean(covered[25])


@pytest.mark.parametrize("repeats", [0, 2.5, 751])
def test_impossible_repeats_are_refused(tmp_path, repeats):
    with pytest.raises(TokenBudgetError, match="--repeats is"):
        load(totals(tmp_path / "t.csv", np.random.default_rng(0)), repeats=repeats)


def test_one_latency_for_each_budget_gives_no_interval_and_says_why(tmp_path):
    plan = solve(fit(totals(tmp_path / "t.csv", np.random.default_rng(0)), 100), max_latency=20)
    assert plan.intervals.keys() == {"accuracy", "objective"}
    assert "Latency has no interval" in str(plan.warnings)
