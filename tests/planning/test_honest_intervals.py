import json

import numpy as np
import pytest

from tests.support.engines import ROOT
from tests.support.recorded import FORCED, answers
from tokenbudget import TokenBudgetError, fit, solve
from tokenbudget.report import wording

A100 = {"server": "batching", "profile": "example"}


def test_the_gain_over_one_budget_is_judged_by_its_paired_interval(reference_data):
    plan = solve(FORCED, arrival_rate=0.5, max_latency=14, **A100)
    assert plan.gain_interval == pytest.approx((0.014, 0.054), abs=0.01)  # as a paired bootstrap gives
    assert wording.no_clear_gain(plan) is None and "(95%: +" in wording.gain(plan)
    assert "includes 0" in wording.no_clear_gain(plan.model_copy(update={"gain_interval": (-0.001, 0.06)}))


def test_with_many_repeats_a_smooth_curve_follows_the_points(reference_data, tmp_path):
    answers("Qwen3-8B", np.arange(16)).to_csv(tmp_path / "a.csv", index=False)
    curves = fit(tmp_path / "a.csv", 100)
    for task in curves.tasks.values():
        budgets, measured = np.array([(point.budget, point.accuracy) for point in task.points]).T
        assert task.smooth.accuracy(budgets) == pytest.approx(measured, abs=0.01)
    tight, loose = (solve(curves, arrival_rate=0.001, alpha=1e5, max_budget=most, **A100) for most in (500, 32000))
    assert tight.intervals["accuracy"][0] < 0.008 < tight.accuracy + 0.002 < 0.013
    assert np.ptp(loose.intervals["accuracy"]) > 0.12  # 90 questions stay few, however often each is asked


def test_a_profile_gives_no_interval_for_latency_but_a_slower_server(reference_data):
    plan = solve(FORCED, arrival_rate=0.5, max_latency=14, **A100)
    assert plan.intervals.keys() == {"accuracy"} and "20% slower" in wording.server_state(plan)
    assert 1.2 < plan.on_a_slower_server.mean_system_time_s / plan.mean_system_time_s < 1.5


def test_an_unmet_p95_names_the_traces_prompts_only_if_they_are_the_cause(tmp_path):
    (tmp_path / "trace.csv").write_text("arrival_s,prompt_tokens\n" + "".join(f"{n**1.2},30000\n" for n in range(50)))
    for limit_s, is_the_cause in ((1, True), (0.01, False)):
        with pytest.raises(TokenBudgetError, match="No budgets meet a p95") as refusal:
            solve("paper", arrivals=tmp_path / "trace.csv", arrival_rate=0.05, max_p95=limit_s, **A100)
        assert ("the trace's own prompts, which have 30,000" in str(refusal.value)) == is_the_cause


def test_simulate_scores_a_stored_plan_or_given_budgets(cli):
    stored = ROOT / "tests/fixtures/format1/plan.json"
    assert json.loads(cli("simulate", stored, "--json").stdout)["budgets"] == {
        name: task["budget"] for name, task in json.loads(stored.read_text())["tasks"].items()
    }
    assert "takes only --queries" in cli("simulate", stored, "--arrival-rate", 1, status=2).stderr
    given = json.loads(cli("simulate", "paper", "--mix", "gsm8k=1", "--budgets", "GSM8K=100", "--json").stdout)
    assert given["budgets"] == {"gsm8k": 100}
    assert given["predicted"]["accuracy"] == pytest.approx(0.277 + 0.723 * (1 - np.exp(-0.32)), abs=0.002)
    assert "gives none for aime" in cli("simulate", "paper", "--budgets", "gsm8k=100", status=2).stderr
    assert "without end" in cli("simulate", "paper", "--mix=gsm8k=1", "--budgets=gsm8k=9000", status=2).stderr
