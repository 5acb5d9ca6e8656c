import numpy as np
import pytest

from tests.support.engines import ROOT
from tests.support.wrong_servers import (
    LIMITS,
    Requests,
    after_a_quiet_spell,
    column,
    governed,
    over_limit,
    planned_policy,
    poisson,
    run,
    steady,
)
from tokenbudget import TokenBudgetError, simulate, solve
from tokenbudget.planning import Policy
from tokenbudget.serving import Governor


@pytest.fixture(scope="module", params=LIMITS)
def limit(request):
    return request.param


@pytest.fixture
def governor(limit):
    return Governor(planned_policy("Table I", limit))


def answer(governor, latency_s, count, ok=True):
    """One request a minute, or slower. Returns the budgets."""
    budgets = []
    for _ in range(count):
        ticket = governor.begin("gsm8k", 0.0)
        governor.end(ticket, latency_s(ticket.budget) if callable(latency_s) else latency_s, ok)
        budgets.append(ticket.budget)
    return budgets


def test_it_starts_from_the_plan(governor):
    for in_flight in range(200):
        task = ("gsm8k", None)[in_flight % 2]
        assert governor.begin(task, 0.0).budget == governor.policy.budget(task, in_flight)
    with pytest.raises(TokenBudgetError, match="gsm8k"):
        governor.begin("gsm9k", 0.0)


@pytest.mark.parametrize("slowness", [0.6, 1.8])
def test_the_limit_holds_and_is_used_on_a_server_that_is_not_the_plans(governor, limit, slowness):
    rng = np.random.default_rng(5)
    requests = Requests.drawn(governor.policy.tasks, poisson(5000, rng), rng)
    latencies, _ = run(requests, lambda *_: slowness, governor.begin, governor.end)
    assert 0.85 < over_limit(latencies[500:], limit) < 1.1
    assert (governor.status().budget_ratio > 1) == (slowness < 1)
    assert governor.in_flight == 0


def test_it_settles_at_one_request_a_minute(governor, limit):
    limit_s = governor.policy.steering.limits_s[limit]
    budgets = answer(governor, lambda budget: limit_s * (0.1 + budget / 300), 600)
    assert 180 < min(budgets[300:]) <= max(budgets[300:]) < 330


def test_it_says_when_no_budget_helps_and_comes_back_once_that_has_gone(governor):
    planned = governor.policy.budget("gsm8k", 0)
    assert answer(governor, 500.0, 5000)[-1] == 0
    assert governor.status().is_out_of_reach
    assert answer(governor, 1.0, 400)[-1] >= planned
    assert not governor.status().is_out_of_reach


def test_slack_never_buys_more_than_the_ladder_and_is_not_hoarded(governor):
    assert answer(governor, 0.1, 5000)[-1] == governor.policy.steering.budgets["gsm8k"][-1]
    answer(governor, 100.0, 200)
    assert governor.correction < 0


def test_slack_buys_the_top_of_the_ladder_on_a_busy_server_too(governor):
    for _ in range(150):
        governor.begin("bbh", 0.0)
    assert answer(governor, 0.1, 5000)[-1] == governor.policy.steering.budgets["gsm8k"][-1]


def test_failures_never_count_as_fast_and_one_request_moves_little(governor):
    answer(governor, 0.01, 500, ok=False)
    assert (governor.correction, governor.status()) == (0, None)
    answer(governor, 1e9, 1)
    assert -0.21 < governor.correction <= 0
    answer(governor, 100.0, 100, ok=False)
    assert governor.correction < -0.5


def test_a_changed_policy_starts_afresh_and_old_tickets_only_count_as_load(governor):
    answer(governor, 100.0, 100)
    old = governor.begin("gsm8k", 0.0)
    governor.adopt(governor.policy.model_copy(update={"model": "another"}))
    assert (governor.correction, governor.in_flight) == (0, 1)
    for _ in range(2):
        governor.end(old, 100.0)
    assert (governor.correction, governor.in_flight) == (0, 0)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/format[1-3]/policy.json")))
def test_a_released_policy_gives_the_budgets_that_it_always_gave(path):
    governor = Governor(policy := Policy.read(path))
    for task in policy.tasks:
        governor.end(governor.begin(task, 0.0), 1e4)
        expected = policy.apply(task, {}, governor.in_flight)["thinking_token_budget"]
        assert governor.begin(task, 0.0).budget == expected


@pytest.mark.parametrize("server", [{"server": "batching", "profile": "example", "arrival_rate": 3}, {}])
def test_simulate_shows_the_governor_on_a_server_half_and_twice_as_fast(server):
    slow, planned, fast = simulate(solve("paper", **server, max_latency=10, follow_load=True), 5000).by_speed
    assert slow.following.mean_system_time_s > 13 and fast.following.mean_system_time_s < 7
    assert [each.governed.mean_system_time_s for each in (slow, planned, fast)] == pytest.approx([10] * 3, rel=0.1)
    assert slow.governed.accuracy < planned.governed.accuracy < fast.governed.accuracy


def day(policy, arrivals_s, slowness=1.0, **options):
    governor, rng = Governor(policy), np.random.default_rng(7)
    return governor, governed(Requests.drawn(policy.tasks, arrivals_s, rng), steady(slowness), governor, **options)


def test_clients_that_time_out_under_the_limit_shorten_the_thoughts(governor, limit):
    patience_s = {"p95": 26, "mean": 20}[limit]
    governor, passages = day(governor.policy, poisson(4000, np.random.default_rng(8)), 1.7, patience_s=patience_s)
    has_left = column(passages, "has_left")
    assert has_left[400:].mean() < {"p95": 0.07, "mean": 0.2}[limit]
    assert governor.left_share == pytest.approx(has_left[-400:].mean(), abs=0.02)


def test_slack_from_a_quiet_night_does_not_break_the_morning(governor, limit):
    _, passages = day(governor.policy, after_a_quiet_spell(1400, np.random.default_rng(8), 3, 0.03))
    assert over_limit(column(passages[600:], "latency_s"), limit) < 1.15


def test_requests_of_no_task_gain_from_spare_time(governor, limit):
    _, passages = day(governor.policy, poisson(4000, np.random.default_rng(8)), 0.6, names_tasks=False)
    assert 0.85 < over_limit(column(passages[400:], "latency_s"), limit) < 1.1
