import json
import os
import subprocess
import sys

import pytest

from tokenbudget import TokenBudgetError, demo, solve
from tokenbudget.engines.extras import require_engine
from tokenbudget.planning import Plan


def test_solve_prints_the_documented_json(cli):
    plan = json.loads(cli("solve", "paper", "--json", "--frontier", "--rates", "0.1,9").stdout)
    expected = {
        "format": Plan.model_fields["format"].default,
        "objective": 9.7542,
        "continuous_objective": 9.7542,
        "accuracy": 0.3977,
        "utilisation": 0.1716,
    }
    assert {key: plan[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert (plan["tasks"]["gsm8k"]["budget"], round(plan["tasks"]["gsm8k"]["continuous"], 2)) == (341, 340.89)
    assert [row["budget_bbh"] for row in plan["load"]] == [346, None]
    assert len(plan["frontier"]) > 10


def test_output_does_not_depend_on_the_locale(cli):
    assert "α = 30" in cli("solve", "paper", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout


def test_fit_and_simulate_print_json(cli):
    assert (
        json.loads(cli("fit", "paper", "--json").stdout)["tasks"]["bbh"].items() >= {"A": 0.7146, "c": 0.0127}.items()
    )
    simulation = json.loads(cli("simulate", "paper", "--queries", 50_000, "--seed", 3, "--json").stdout)
    assert simulation["mean_system_time_s"] == pytest.approx(2.178, rel=0.03)


@pytest.mark.parametrize("command", ["solve", "simulate"])
def test_every_output_says_which_values_it_used(cli, command):
    flags = [
        "--arrival-rate",
        2,
        "--max-latency",
        3,
        "--mix",
        "gsm8k=3,bbh=1",
        "--server",
        "batching",
        "--batch-slowdown",
        0.1,
    ]
    said = cli(command, "paper", *flags).stdout
    assert all(
        part in said for part in ("2/s", "at most 3 s", "implies α", "gsm8k=3,bbh=1", "κ = 0.1", "published parameters")
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "nowhere"], "does not exist"),
        (["solve", "paper", "--mix", "gsm8k"], "--mix is 'gsm8k'"),
        (["solve", "paper", "--arrival-rate", "-1"], "arrival_rate is -1"),
        (["simulate", "paper", "--queries", "0"], "queries"),
        (["report", "paper", "--output", __file__], "is a file"),
        (["replay", "plan.json"], "--url"),
        (["policy", __file__], "not valid JSON"),
        (["sweep", "nowhere.yaml"], "does not exist"),
        (["download", "unused", "gpqa"], "hf auth login"),
    ],
)
def test_bad_input_exits_2_with_the_cause(cli, arguments, cause):
    done = cli(*arguments, status=2)
    assert cause in done.stderr
    assert not done.stdout


def test_a_missing_extra_prints_its_install_command(monkeypatch):
    monkeypatch.setattr("tokenbudget.engines.extras.find_spec", lambda name: None)
    with pytest.raises(TokenBudgetError, match=r"pip install '\.\[vllm\]'"):
        require_engine("vllm")


def test_planning_imports_no_engine_and_no_harness():
    code = "import sys, tokenbudget.cli, tokenbudget.report.page, tokenbudget.grading; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "vllm", "lm_eval", "transformers", "datasets"} & set(modules)


@pytest.mark.parametrize("slowness", [0.3, 1, 12])
def test_the_demos_goal_gives_one_trade_off_at_any_speed(tmp_path, slowness):
    thought_s = demo.USUAL_THOUGHT_S * slowness
    rows = [f"{name},0.75,{b},0.25,{thought_s / 20},{thought_s / 76}" for name, b in (("a", 0.3), ("b", 0.05))]
    (tmp_path / "t.csv").write_text("\n".join(["task,A,b,D,t0,c", *rows]))
    budgets = solve(tmp_path / "t.csv", **demo.planning_for(thought_s)).budgets
    assert budgets == pytest.approx({"a": 19, "b": 72}, abs=2)
