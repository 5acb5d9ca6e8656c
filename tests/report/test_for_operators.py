"""The report and the terminal, as read by someone who has a log and a limit, and has not read the paper."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.support.engines import ROOT
from tests.support.labelled_requests import write_examples
from tests.support.synthetic import GRID, table
from tests.support.wrong_servers import Requests, planned_policy, poisson, run
from tokenbudget import fit, solve
from tokenbudget.cli.output import say_plan
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import Options, Plan, policy
from tokenbudget.planning.setup import Setup
from tokenbudget.queueing.profile import Profile
from tokenbudget.report import wording
from tokenbudget.report.logged import logged_requests, logged_summary
from tokenbudget.report.page import write_report
from tokenbudget.serving import Governor

NOT_WORTH = "not worth more than one budget or the deadline"
NOT_FOR_PRODUCTION = "the paper's setting, and not one for production"


def text_of(html):
    return re.sub(r"<[^>]*>", " ", html).replace("&#39;", "'")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("operator"), np.random.default_rng(0)
    requests = Requests.drawn(["gsm8k"] * 3 + ["bbh"], poisson(400, rng, rate=2), rng, real_sizes=True)
    governor = Governor(planned_policy("Table I", "mean"))
    latencies, budgets = run(requests, lambda *_: 1.5, governor.begin, governor.end)
    columns = {"arrival_s": 1.8e9 + requests.arrivals_s, "task": requests.tasks, "budget": budgets, "status": 200}
    columns |= {"prompt_tokens": requests.prompts, "thinking_tokens": budgets, "latency_s": latencies}
    log = pd.DataFrame(columns | {"output_tokens": budgets + requests.answers, "closed_by": "budget"})
    log.loc[10:11, "budget"], log.loc[20:22, "status"], log.loc[30:33, "closed_by"] = None, 499, "deadline"
    log.loc[40, ["budget", "status"]] = None, 500
    log.to_json(folder / "log.jsonl", orient="records", lines=True)
    (folder / "t.csv").write_text(table(rng, {name: TABLE_I[name] for name in ("gsm8k", "bbh", "aime")}, GRID[:-2]))
    plan = solve(curves := fit(folder / "t.csv", 100), log=folder / "log.jsonl", max_p95=12, follow_load=True)
    return write_report(curves, plan, folder, queries=500).parent


@pytest.fixture(scope="module")
def page(report):
    return (report / "report.html").read_text()


@pytest.fixture(scope="module")
def plan(report):
    return Plan.read(report / "plan.json")


def test_the_decision_is_the_deployed_budgets_and_adds_up_to_the_headline(report, page, plan, capsys):
    rows = pd.read_csv(report / "tables/deployed.csv")
    assert rows["accuracy"] @ rows["share"] == pytest.approx(plan.following.accuracy, abs=0.002)
    assert rows["mean_system_time_s"] @ rows["share"] == pytest.approx(plan.following.mean_system_time_s, rel=0.01)
    decision = page.partition('id="decision"')[2].partition("</table>")[0]
    say_plan(plan)
    said = capsys.readouterr().out
    for row in rows.itertuples():
        assert row.idle_budget == policy(plan).budget(row.task, 0) >= row.median_budget >= row.p5_budget
        assert row.median_budget in policy(plan).budgets_by_load[row.task]
        for shown in (text_of(decision), said):
            assert re.search(rf"{row.task}\s+{row.median_budget}\s.*{row.accuracy:.1%}", shown)


def test_tasks_outside_the_mix_are_named_under_the_decision(page, plan):
    assert f"these budgets: aime {plan.unplanned['aime']}." in page.partition("</section>")[0]


def test_no_share_passes_100_percent(plan):
    following = plan.following.model_copy(update={"accuracy": 0.993})
    high = plan.model_copy(update={"accuracy": 0.95, "intervals": {"accuracy": (0.92, 0.985)}, "following": following})
    assert wording.outcome(high)[0] == ("Accuracy", "99.3%", "96.3% to 100.0%")


def test_under_a_limit_the_papers_symbols_wait_in_a_closed_section_at_the_end(page):
    before, _, method = page.partition('<details id="method">')
    assert not re.findall(r"α|ℓ|\bJ\b|solver", text_of(before))
    assert all(part in method for part in ("implies α", "J of the plan", "The solver"))


@pytest.mark.parametrize("options", [{}, {"max_latency": 3}])
def test_for_the_paper_they_stay_and_its_command_has_a_warning(tmp_path, options):
    page = write_report(curves := fit("paper"), solve(curves, **options), tmp_path, queries=500).read_text()
    assert 'id="method"' not in page and "Objective J" in page and "The solver" in page
    assert NOT_FOR_PRODUCTION in text_of(page.partition("--max-num-seqs 1")[2])


def test_plots_of_latency_draw_the_limit_and_the_frontier_is_of_the_p95(report):
    for name in ("frontier", "latency", "over_time", "logged"):
        assert "Limit on the p95: 12 s" in (report / f"figures/{name}.svg").read_text()
    assert "p95 system time (s)" in (report / "figures/frontier.svg").read_text()
    frontier = pd.read_csv(report / "tables/frontier.csv")
    assert frontier["p95_system_time_s"].min() < 12 < frontier["p95_system_time_s"].max()
    assert frontier["accuracy"].is_monotonic_increasing


def test_the_page_counts_what_became_of_the_logs_requests(report, page):
    [summary] = re.findall("Of 400 requests, ([^<]*)", page)
    assert summary.startswith("2 (0.5%) got no budget; 3 (0.8%) left early; 4 (1.0%) had their thought closed")
    total = pd.read_csv(report / "tables/logged.csv").iloc[-1]
    assert list(total[["failed", "no_budget", "left_early", "closed_by_deadline"]]) == [4, 2, 3, 4]


@pytest.mark.parametrize(
    ("recorded", "summary"),
    [({}, None), ({"status": "success"}, None), ({"budget": None}, "Of 9 requests, 9 (100.0%) got no budget.")],
)
def test_only_what_a_log_records_is_counted(tmp_path, recorded, summary):
    rows = [{"arrival_s": second, "latency_s": 1.5} | recorded for second in range(9)]
    (tmp_path / "log.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert logged_summary(logged_requests(Setup.of(Options(log=tmp_path / "log.jsonl")).workload)) == summary


def test_all_doubts_about_a_profile_make_one_warning_in_plain_words():
    stored = Profile.read(ROOT / "tests/fixtures/profile-format2.json").model_dump()
    reach = {"in_flight": 2, "prompt_tokens": 999, "output_tokens": 9999, "cached_tokens": 1e6}
    doubts = {"error": 0.3, "unidentified": ["step_s", "request_s"], "reach": reach}
    plan = solve("paper", server="batching", profile=stored | doubts, arrival_rate=1, alpha=300)
    [warning] = [each for each in plan.warnings if "profile --url" in each]
    assert all(part in warning for part in ("do not rely", "in flight", "had to guess"))
    assert not re.search(r"\w_s\b", warning)


def test_a_gain_within_the_interval_is_called_not_worth_it(page, plan, capsys):
    def gaining(gain):
        uniform = plan.best_uniform.model_copy(update={"accuracy": plan.deployed.accuracy - gain})
        return plan.model_copy(update={"best_uniform": uniform, "gain_interval": (gain - 0.02, gain + 0.02)})

    say_plan(gaining(0.015))
    assert re.search(f"{NOT_WORTH}.*includes 0.*TOKENBUDGET_MAX_P95=12", capsys.readouterr().out)
    assert wording.no_clear_gain(gaining(0.025)) is None
    assert wording.no_clear_gain(solve("paper")) is None


def test_the_page_says_so_too(tmp_path):
    plan = solve(curves := fit("paper"), mix={"gsm8k": 1})
    assert NOT_WORTH in write_report(curves, plan, tmp_path, queries=500).read_text()


def test_the_commands_warn_of_one_request_at_a_time_and_of_a_lost_classifier(cli, tmp_path, page):
    examples = {
        "gsm8k": [f"apples cost {n} dollars" for n in range(30)],
        "bbh": [f"is {n} a valid premise" for n in range(30)],
    }
    plan = solve("paper", mix={"gsm8k": 1, "bbh": 1})
    (tmp_path / "policy.json").write_text(
        policy(plan, classify=write_examples(tmp_path / "e.jsonl", examples)).to_json()
    )
    first, second = (cli("report", "paper", "--output", tmp_path, "--queries", 500) for _ in range(2))
    assert "the new policy has none" in first.stderr and "classifier" not in second.stderr
    assert NOT_FOR_PRODUCTION in first.stdout and NOT_FOR_PRODUCTION in cli("policy", tmp_path / "plan.json").stderr
    assert NOT_FOR_PRODUCTION not in text_of(page)


def test_a_uniform_plan_is_not_compared_with_itself(tmp_path):
    curves = fit("paper")
    page = write_report(curves, solve(curves, uniform=True), tmp_path, queries=500).read_text()
    assert "This plan gives every task 121 tokens" in page and "Plan without --uniform" in page
    assert "Against the" not in page and "as much accuracy as" not in page
