"""A plan from a log is for the requests in it, and keeps what the sweep knows beyond them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.support.logged_servers import DAYS, Thinkers, made_up_thoughts, promised_and_delivered, served, swept
from tests.support.logs import read_arrivals
from tests.support.wrong_servers import PROFILE
from tokenbudget import fit, simulate, solve
from tokenbudget.curves.logged_thoughts import corrected_thoughts
from tokenbudget.planning import Plan, policy
from tokenbudget.profiles import fit_profile
from tokenbudget.profiles.request_logs import read_requests
from tokenbudget.queueing.demand import ENDLESS
from tokenbudget.serving import Governor

THOUGHTS = made_up_thoughts()
LARGE = dict.fromkeys(THOUGHTS, 4096)
LEVELS = (np.arange(200) + 0.5) / 200


@pytest.fixture(scope="module")
def curves(tmp_path_factory):
    return swept(THOUGHTS, tmp_path_factory.mktemp("sweep"))


@pytest.fixture(scope="module")
def quiet_day():
    return served(Thinkers.of(THOUGHTS, 0.5, 1000, seed=0), LARGE)


@pytest.fixture
def written(tmp_path):
    def write(rows):
        rows.to_csv(tmp_path / "log.csv", index=False)
        return tmp_path / "log.csv"

    return write


@pytest.mark.parametrize("day", DAYS)
def test_the_p95_is_kept_on_a_day_that_the_plan_has_not_seen(day, tmp_path):
    plan, promised_s, delivered_s = promised_and_delivered(DAYS[day], THOUGHTS, tmp_path, count=1500)
    assert delivered_s == pytest.approx(promised_s, rel=0.1)
    assert any("times as long as the sweep's" in each for each in plan.warnings) == (DAYS[day].shorter_by > 1)
    stored = Plan.model_validate_json(plan.to_json())
    assert simulate(stored).overall.p95_s == pytest.approx(promised_s, rel=0.05)


@pytest.mark.parametrize(("cut_at", "factor"), [(20, 1), (400, 1 / 3), (400, 1), (2000, 2)])
def test_thoughts_that_were_cut_are_lower_bounds(cut_at, factor):
    rng = np.random.default_rng(0)
    lengths = np.quantile(rng.lognormal(6.5, 0.7, 10_000), LEVELS)
    real = factor * rng.choice(lengths, 5000)
    found = corrected_thoughts(lengths, np.minimum(real, cut_at), real > cut_at)
    assert np.quantile(found, [0.5, 0.95]) == pytest.approx(np.quantile(real, [0.5, 0.95]), rel=0.1)


def test_what_neither_saw_end_may_never_end():
    real = np.arange(100.0, 1100)
    found = corrected_thoughts(None, np.minimum(real, 600), real > 600)
    assert np.mean(found == ENDLESS) == pytest.approx(0.5, abs=0.01)


def test_limits_that_the_log_never_reached_come_from_the_sweep(curves, quiet_day, written):
    log = written(quiet_day)
    kept = solve(curves, log=log, max_p95=40).options.profile
    assert (kept.max_batch, kept.cache_tokens) == (PROFILE.max_batch, PROFILE.cache_tokens)
    tiny = replace(curves, profile=PROFILE.model_copy(update={"max_batch": 2}))
    assert solve(tiny, log=log, max_p95=40).options.profile.max_batch == kept.reach.in_flight > 2


@pytest.mark.parametrize("log_format", [1, 2])
def test_clients_with_their_own_limit_are_planned_with_what_they_get(curves, written, log_format):
    rows = served(Thinkers.of(THOUGHTS, 1, 1500, seed=0, cap=200), LARGE)
    log = written(rows if log_format == 2 else rows.drop(columns=["budget_cap", "closed_by"]))
    plan, requests = solve(curves, log=log, max_p95=40), Thinkers.of(THOUGHTS, 1, 6000, seed=1, cap=200)
    got = served(requests, plan.budgets)
    assert plan.accuracy == pytest.approx(requests.accuracy(got["thinking_tokens"]).mean(), abs=0.02)
    assert plan.mean_system_time_s == pytest.approx(got["latency_s"].mean(), rel=0.1)
    assert plan.intervals["accuracy"][1] < plan.accuracy + 0.05
    assert any(each.startswith("50% of the log's requests set their own max_tokens") for each in plan.warnings)


@pytest.mark.parametrize("follow_load", [False, True])
def test_a_log_with_no_tasks_is_planned_as_the_fallback_that_all_get(curves, quiet_day, written, follow_load):
    plan = solve(curves, log=written(quiet_day.assign(task=None)), max_p95=30, follow_load=follow_load)
    deployed = policy(plan)
    assert set(plan.budgets.values()) == {plan.best_uniform.budget} and plan.accuracy == plan.best_uniform.accuracy
    for in_flight in (None, 0, 10, 100):
        assert deployed.budget(None, in_flight) == deployed.budget("sums", in_flight)
    assert any("100%" in each and "fallback" in each for each in plan.warnings)


def test_requests_that_fall_back_are_counted_and_their_cut_thoughts_go_on(curves, quiet_day, written):
    plan = solve(
        curves, log=written(quiet_day.assign(task=quiet_day["task"].where(quiet_day.index % 4 == 0))), max_p95=16
    )
    assert any("75%" in each and "fallback" in each for each in plan.warnings)
    requests = Thinkers.of(THOUGHTS, 0.5, 4000, seed=1)
    requests.tasks = [task if index % 4 == 0 else None for index, task in enumerate(requests.tasks)]
    got = served(requests, plan.budgets | {None: policy(plan).fallback_budget})
    assert plan.mean_system_time_s == pytest.approx(got["latency_s"].mean(), rel=0.1)


def test_a_cap_that_a_gateways_log_does_not_name_is_no_end_of_the_thought(written):
    rows = served(Thinkers.of(THOUGHTS, 0.5, 300, seed=0), dict.fromkeys(THOUGHTS, 512))
    found = read_arrivals(written(rows.drop(columns=["budget", "closed_by", "budget_cap"])))
    np.testing.assert_array_equal(found.replies.was_cut, rows["thinking_tokens"] == 512)


def test_requests_with_no_budget_keep_their_length_in_a_log_with_no_tasks(quiet_day, written):
    is_exempt = quiet_day.index % 3 == 0
    found = read_arrivals(written(quiet_day.assign(task=None, budget=quiet_day["budget"].mask(is_exempt))))
    np.testing.assert_array_equal(found.unnamed_tokens[1], quiet_day["output_tokens"].where(is_exempt))


def test_a_deadline_on_an_unsteady_server_does_not_make_tokens_look_free(written):
    rng = np.random.default_rng(0)
    step_s, wanted = 0.01 * rng.lognormal(0, 0.3, 300), rng.integers(80, 400, 300)
    tokens = np.minimum(wanted, (1 / step_s).astype(int))
    rows = {
        "arrival_s": 1.8e9 + 2 * np.arange(300),
        "prompt_tokens": rng.integers(10, 500, 300),
        "output_tokens": tokens,
    }
    rows |= {"latency_s": tokens * step_s, "closed_by": np.where(tokens < wanted, "deadline", "model")}
    profile = fit_profile(read_requests(written(pd.DataFrame(rows)))[0]).profile
    assert profile.alone_s(250, 1000) == pytest.approx(10, rel=0.25)


def test_a_request_of_several_choices_is_as_many_sequences(quiet_day, written):
    tripled = {name: 3 * quiet_day[name] for name in ("thinking_tokens", "output_tokens")}
    one, three = (
        read_arrivals(written(quiet_day)),
        read_arrivals(log := written(quiet_day.assign(choices=3, **tripled))),
    )
    np.testing.assert_array_equal(three.times_s, np.repeat(one.times_s, 3))
    np.testing.assert_array_equal(three.answer_tokens, np.repeat(one.answer_tokens, 3))
    np.testing.assert_array_equal(read_requests(log)[0].output_tokens, np.repeat(quiet_day["output_tokens"], 3))


def test_tasks_outside_the_mix_stay_in_the_policy():
    paper = fit("paper")
    source = replace(paper, unfitted={"new": "new: too few budgets."}, unscored=("aime",))
    options = {"server": "batching", "profile": "example", "arrival_rate": 3, "max_p95": 20, "follow_load": True}
    plan = solve(source, mix={"gsm8k": 1, "bbh": 1}, **options)
    deployed = policy(plan)
    assert list(plan.budgets) == ["gsm8k", "bbh"] and set(deployed.tasks) == {*paper.tasks, "new"}
    assert deployed.budget("new") == deployed.budget("aime") == deployed.fallback_budget
    assert 0 < deployed.budget("arc_challenge") <= deployed.fallback_budget
    assert deployed.budget("arc_challenge", 10_000) <= deployed.budget("gsm8k", 10_000)
    governor = Governor(deployed)
    for task in ("new", "gsm8k"):
        governor.end(governor.begin(task, 0), 1)
    assert governor.status().expected_accuracy > 0.5
