import json

import numpy as np
import pandas as pd
import pytest

from tests.support.engines import ROOT
from tests.support.logs import read_arrivals
from tests.support.wrong_servers import PROFILE, Requests, planned_policy, poisson, run
from tokenbudget import fit, simulate, solve
from tokenbudget.planning import Plan, policy
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import stream_for
from tokenbudget.serving import Governor

SLOWNESS = 1.5


def served(deployed, seed):
    """Three of gsm8k to one of bbh, and a fifth that name no task, on a server that is slower than any profile says."""
    rng = np.random.default_rng(seed)
    requests = Requests.drawn(["gsm8k"] * 3 + ["bbh", None], poisson(2000, rng, rate=2), rng, real_sizes=True)
    governor = Governor(deployed)
    latencies, budgets = run(requests, lambda *_: SLOWNESS, governor.begin, governor.end)
    columns = {"arrival_s": 1.8e9 + requests.arrivals_s, "task": requests.tasks, "budget": budgets}
    columns |= {"prompt_tokens": requests.prompts, "thinking_tokens": budgets}
    return pd.DataFrame(columns | {"output_tokens": budgets + requests.answers, "latency_s": latencies, "status": 200})


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "requests.jsonl"
    rows = json.loads(served(planned_policy("Table I", "mean"), 0).assign(format=1).to_json(orient="records"))
    path.write_text("".join(json.dumps(row) + "\n" for row in rows) + '{"arrival_s": 18')
    return path


def test_a_log_gives_the_server_the_mix_and_the_sizes_and_predicts_the_next_run(log):
    plan = solve("paper", log=log, max_latency=8)
    assert plan.options.arrival_rate == pytest.approx(2, rel=0.05)
    assert plan.options.profile.step_s == pytest.approx(SLOWNESS * PROFILE.step_s, rel=0.1)
    assert {name: task.share for name, task in plan.tasks.items()} == pytest.approx(
        {"gsm8k": 0.75, "bbh": 0.25}, abs=0.03
    )
    assert (plan.tasks["gsm8k"].prompt_tokens, plan.tasks["gsm8k"].answer_tokens) == pytest.approx((555, 90), rel=0.15)
    assert served(policy(plan), 1)["latency_s"].mean() == pytest.approx(plan.mean_system_time_s, rel=0.1)
    assert sum("profile --url" in each for each in plan.warnings) <= 1
    assert Plan.model_validate_json(plan.to_json()) == plan


def test_requests_of_no_task_are_planned_with_the_fallback_that_they_get(log):
    plan = solve("paper", log=log, mix={"gsm8k": 1, "arc_challenge": 9}, max_latency=5)
    assert policy(plan).fallback_budget < 0.7 * max(plan.budgets.values())
    unnamed = stream_for(plan, Setup.of(plan.options), 2000, 0).unnamed_tokens[0]
    assert np.nanmax(unnamed) == policy(plan).fallback_budget
    assert simulate(plan, 20_000).mean_system_time_s == pytest.approx(plan.mean_system_time_s, rel=0.03)


def test_a_parser_that_counts_no_thinking_tokens_does_not_turn_thoughts_into_answers(tmp_path, caplog):
    served(planned_policy("Table I", "mean"), 0).assign(thinking_tokens=0).to_csv(tmp_path / "log.csv", index=False)
    assert read_arrivals(tmp_path / "log.csv").answer_tokens is None
    assert "counts no thinking tokens" in caplog.text


def test_each_option_wins_over_the_log(log, tmp_path):
    (tmp_path / "times.csv").write_text("arrival_s\n" + "\n".join(map(str, range(0, 600, 2))))
    curves = fit("paper")
    plan = solve(curves, log=log, profile="example", arrivals=tmp_path / "times.csv", answer_tokens=7)
    assert (plan.options.arrival_rate, list(plan.tasks), plan.tasks["bbh"].answer_tokens) == (0.5, ["gsm8k", "bbh"], 7)
    assert "A100" in plan.options.profile.source
    assert list(solve(curves, log=log, profile="example", mix={"aime": 1}).tasks) == ["aime"]
    assert solve(curves, log=log, server="fifo", arrival_rate=0.1).options.profile is None


def test_the_report_shows_what_the_logs_requests_got(log, cli, tmp_path):
    done = cli("report", "paper", "--log", log, "--where", "task=bbh", "--output", tmp_path, "--queries", 500)
    [row] = pd.read_csv(tmp_path / "tables/logged.csv").to_dict("records")
    own = served(planned_policy("Table I", "mean"), 0).query("task == 'bbh'")
    assert (row["requests"], row["mean_latency_s"]) == pytest.approx((len(own), own["latency_s"].mean()), rel=1e-3)
    assert (tmp_path / "figures/logged.svg").exists() and "\ngsm8k " not in done.stdout


def test_the_first_format_of_the_log_opens():
    found = read_arrivals(ROOT / "tests/fixtures/requests-format1.jsonl")
    assert found.tasks == ("demo_long", "", "demo_long", "demo_long")
    np.testing.assert_array_equal(found.answer_tokens, [3, 3, np.nan, 3])


def test_the_second_format_of_the_log_opens():
    found = read_arrivals(ROOT / "tests/fixtures/requests-format2.jsonl")
    rows = pd.read_json(ROOT / "tests/fixtures/requests-format2.jsonl", lines=True).sort_values("arrival_s")
    assert found.tasks == tuple(rows["task"]) and set(rows["closed_by"]) == {"model", "budget", "deadline"}
    np.testing.assert_array_equal(found.replies.was_cut, rows["closed_by"] != "model")


def test_the_third_format_of_the_log_opens_and_a_close_is_no_part_of_a_thought():
    found = read_arrivals(ROOT / "tests/fixtures/requests-format3.jsonl").replies
    rows = pd.read_json(ROOT / "tests/fixtures/requests-format3.jsonl", lines=True)
    assert sorted(rows["thinking_tokens"][found.was_cut]) == [22, 26]
    assert found.thinking_tokens[found.was_cut].tolist() == [21, 21]
    np.testing.assert_array_equal(found.thinking_tokens + found.answer_tokens, rows["output_tokens"])
