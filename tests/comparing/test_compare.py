import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support.recorded import PROFILES, answers
from tests.support.synthetic import write_run
from tokenbudget import TokenBudgetError, compare, fit, load, solve
from tokenbudget.comparing import Ranking
from tokenbudget.report.comparison_wording import decision

DIFFICULTY = np.random.default_rng(0).random(200)
GOAL = {"arrival_rate": 0.001, "max_latency": 100, "basis": "measured"}


def verdicts(skill, tasks=("t",), token_s=0.01):
    """Every model finds the same questions hard."""
    rows = [
        (task, question, budget, int(hardness < skill * (1 + budget) / 101), 0.1 + token_s * budget)
        for task in tasks
        for question, hardness in enumerate(DIFFICULTY)
        for budget in (0, 50, 100)
    ]
    return pd.DataFrame(rows, columns=["task", "question", "budget", "correct", "latency_s"])


@pytest.fixture
def table(tmp_path):
    def save(name, rows):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        return tmp_path / f"{name}.csv"

    return save


def test_each_plan_is_solves_and_the_gap_has_the_paired_interval(table):
    curves = {"weak": fit(table("a", verdicts(0.6)), 100), "strong": fit(table("b", verdicts(0.7)), 100)}
    got = compare(curves, **GOAL)
    assert got.best == "strong" and all(got.candidates[name].plan == solve(own, **GOAL) for name, own in curves.items())
    weak, paired = got.candidates["weak"], stats.ttest_rel(1.0 * (DIFFICULTY < 0.7), 1.0 * (DIFFICULTY < 0.6))
    assert weak.paired and weak.gap_interval == pytest.approx(paired.confidence_interval(), abs=0.002)
    assert weak.gap == pytest.approx(np.mean((DIFFICULTY < 0.7) & (DIFFICULTY >= 0.6))) and weak.objective_gap is None
    assert "larger than the noise" in decision(got)


def test_a_tables_questions_are_not_paired_with_lm_evals(table, tmp_path):
    for budget in (0, 50, 100):
        write_run(
            tmp_path / f"runs/{budget}",
            "t",
            budget,
            0.65 * (1 + budget) / 101 > DIFFICULTY,
            latency_s=[1 + budget / 100],
        )
    got = compare({"table": table("a", verdicts(0.6)), "runs": tmp_path / "runs"}, **GOAL)
    low, high = got.candidates["table"].gap_interval
    assert (got.best, got.candidates["table"].paired) == ("runs", False) and high - low > 0.18
    assert "cannot tell the best apart from table" in decision(got)


def test_under_alpha_the_best_has_the_largest_j(table):
    sources = {"slow": table("a", verdicts(0.7, token_s=0.04)), "quick": table("b", verdicts(0.6))}
    got = compare(sources, alpha=10, arrival_rate=0.001, basis="measured")
    slow, quick = got.candidates["slow"], got.candidates["quick"]
    assert got.best == "quick" and slow.gap < 0 < slow.objective_gap_interval[0] < slow.objective_gap
    assert slow.objective_gap == pytest.approx(quick.plan.objective - slow.plan.objective)


def test_none_wins_by_lacking_a_hard_task(table):
    both = pd.concat([verdicts(0.7), verdicts(0.1, ["hard"])])
    sources = {"whole": table("a", both), "partial": table("b", verdicts(0.6))}
    for mix in (None, {"t": 1, "hard": 1}):
        got = compare(sources, mix=mix, **GOAL)
        assert got.best == "whole" and "hard is left out of the comparison" in got.warnings[0]
    with pytest.raises(TokenBudgetError, match="No task of the mix was measured for every candidate"):
        compare(sources, mix={"hard": 1}, **GOAL)


def test_one_that_cannot_meet_the_goal_has_the_reason(table):
    sources = {
        "slow": table("a", verdicts(0.9).assign(latency_s=lambda rows: rows["latency_s"] + 5)),
        "quick": table("b", verdicts(0.6)),
    }
    got = compare(sources, **GOAL | {"max_latency": 2})
    assert (got.best, got.candidates["slow"].plan) == ("quick", None) and "No budgets meet" in got.candidates[
        "slow"
    ].why_not
    assert compare(sources, **GOAL | {"max_latency": 0.01}).best is None


def test_only_different_models_are_warned_of_one_profile(table):
    curves = fit(table("a", verdicts(0.6)), 0)

    def warned(**models):
        named = {name: replace(curves, provenance=replace(curves.provenance, model=m)) for name, m in models.items()}
        return any(
            "share one profile" in each for each in compare(named, server="batching", profile="example").warnings
        )

    assert warned(a="4B", b="8B") and warned(a=None, b=None) and warned(AWQ="8B", bf16="8B")
    assert not warned(phrase="8B", template="8B")


def test_on_real_thoughts_the_best_model_grows_with_the_limit(reference_data, cli, tmp_path):
    pd.concat(answers(model, np.arange(3)).assign(model=model) for model in PROFILES).to_csv(
        tmp_path / "all.csv", index=False
    )
    for model, profile in PROFILES.items():
        (tmp_path / f"{model}.json").write_text(json.dumps(profile))
    asked = ["compare", "all.csv", "--by", "model", "--server=batching", "--arrival-rate=0.01", "--resamples=50"]
    asked += [f"--profile={model}={model}.json" for model in PROFILES]
    tight = json.loads(cli(*asked, "--max-latency=20", "--json", cwd=tmp_path).stdout)
    assert tight["best"] == "Qwen3-1.7B" and tight["candidates"]["Qwen3-8B"]["paired"]
    assert not any("share one profile" in each for each in tight["warnings"])
    said = cli(*asked, "--max-latency=200", "--output=out", cwd=tmp_path).stdout
    assert "the best candidate is Qwen3-8B" in said and "vllm serve Qwen3-8B" in said
    page, drawn = (tmp_path / "out/report.html").read_text(), pd.read_csv(tmp_path / "out/figures/limits.csv")
    assert page.index("best candidate is") < page.index("vllm serve") < page.index("<img") < page.index("<table")
    assert page.count("<img") == 1 and set(drawn["series"]) == {*PROFILES, "Your limit"}
    best = Ranking.read(tmp_path / "out/comparison.json").candidates["Qwen3-8B"].plan
    assert drawn.query("series == 'Qwen3-8B' and x == 200")["y"].item() == pytest.approx(best.accuracy)


def test_names_are_given_or_found_and_are_only_text(table, cli, tmp_path):
    one, other = table("a", verdicts(0.6).assign(model="m")), table("b", verdicts(0.7))
    got = cli("compare", one, other, f"<i>x={one}", "--json", "--resamples=0", "--output", tmp_path / "out").stdout
    assert json.loads(got)["candidates"].keys() == {"a", "b", "<i>x"}
    assert "<i>" not in (tmp_path / "out/report.html").read_text()
    assert "Two candidates are called b" in cli("compare", other, other, status=2).stderr
    assert "no candidate 'c'" in cli("compare", one, other, "--profile", "c=example", status=2).stderr
    assert "no column 'size'" in cli("compare", one, "--by", "size", status=2).stderr


def test_totals_beside_questions_keep_their_noise_whatever_the_tasks_spelling(table):
    def source(name, accuracy):
        totals = pd.DataFrame({"task": name, "budget": [200], "accuracy": accuracy, "n": 100, "latency_s": 2.1})
        return load(table(f"{accuracy}-rows", verdicts(0.2, [name])), table(f"{accuracy}-totals", totals))

    low, high = compare({"a": source("HMMT", 0.55), "b": source("hmmt", 0.5)}, **GOAL).candidates["b"].gap_interval
    assert high - low == pytest.approx(0.28, abs=0.01)


def test_a_candidate_that_lacks_the_hard_questions_is_warned_of():
    whole = verdicts(0.6)
    easy = whole[DIFFICULTY[whole["question"]] < np.sort(DIFFICULTY)[180]]
    [warning] = [each for each in compare({"whole": whole, "easy": easy}, **GOAL).warnings if "share only" in each]
    assert warning.startswith("whole and easy share only some of their questions: 180 of 200 in t.")
    for other in (verdicts(0.7), replace(fit(easy, 0), focus=GOAL)):
        assert not any("share only" in each for each in compare({"a": whole, "b": other}, **GOAL).warnings)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("weight", [9, 0])
def test_the_order_of_the_candidates_does_not_decide_the_mix(order, weight):
    rows = verdicts(0.6, ["a", "b"])
    weighted = rows.assign(weight=np.where(rows["task"] == "a", weight, 1))
    sources = dict([("weighted", weighted), ("plain", rows)][::order])
    with pytest.raises(TokenBudgetError, match="weight their tasks differently"):
        compare(sources, **GOAL)
    assert compare(sources, mix={"a": 1, "b": 1}, **GOAL).best
    assert compare({"plain": rows, "scaled": rows.assign(weight=5)}, **GOAL).best


def test_a_candidate_that_weights_no_common_task_does_not_hide_different_weights():
    def weighted(**weights):
        rows = verdicts(0.6, list(weights))
        return rows.assign(weight=rows["task"].map(weights))

    with pytest.raises(TokenBudgetError, match="weight their tasks differently"):
        compare({"x": weighted(a=0, b=0, c=1), "y": weighted(a=3, b=1), "z": weighted(a=1, b=3)}, **GOAL)
