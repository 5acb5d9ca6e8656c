import math
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.bursts import DAYS
from tests.support.simulated_server import SimulatedServer
from tests.support.wrong_servers import NO_BUDGET, PROFILE, Requests, column, governed, planned_policy, poisson, steady
from tokenbudget import simulate, solve
from tokenbudget.policies.deadline import Deadline
from tokenbudget.policies.turns import thoughts_to_cut
from tokenbudget.serving import Governor

LIMIT_S = 30


def having_seen(answers_s, step_s=0.02, latency_s=LIMIT_S):
    deadline = Deadline()
    deadline.note_steps(100 * step_s, 100)
    for answer_s in answers_s:
        deadline.note_answer(answer_s, step_s)
        deadline.note_reply(LIMIT_S, max(latency_s, answer_s), answer_s)
    return deadline


def test_at_first_it_leaves_a_quarter_or_the_longest_answer_so_far():
    assert Deadline().closing_s(100) == 74
    assert having_seen([1] * 5).reserve_s(LIMIT_S) == pytest.approx(7.8)
    assert having_seen([1, 12]).reserve_s(LIMIT_S) == pytest.approx(12.3)
    assert Deadline().closing_s() == math.inf


def test_the_reserve_follows_the_servers_speed_and_not_one_stall():
    deadline = having_seen([1] * 100)
    assert deadline.reserve_s(LIMIT_S) == pytest.approx(1.3)
    deadline.note_steps(60)
    assert deadline.reserve_s(LIMIT_S) < 1.7
    deadline.note_steps(300 * 0.06, 300)
    assert deadline.reserve_s(LIMIT_S) == pytest.approx(3.3, rel=0.01)


def test_the_sooner_of_the_two_limits_holds():
    deadline = having_seen([1] * 100)
    assert 4.8 < deadline.closing_s(LIMIT_S, 5) < 5
    assert deadline.closing_s(3, 5) == pytest.approx(1.97)


def test_answers_that_never_fit_cost_no_thinking_and_put_the_limit_out_of_reach():
    deadline = having_seen([1, 1, 1, 45] * 50)
    assert (deadline.reserve_s(LIMIT_S), deadline.is_out_of_reach) == (pytest.approx(1.3), True)
    assert not having_seen([45] + [1] * 30).is_out_of_reach


def test_answers_that_only_just_fit_get_their_time():
    deadline = having_seen([24] * 50)
    assert (deadline.closing_s(LIMIT_S), deadline.is_out_of_reach) == (pytest.approx(5.7), False)


def test_a_quiet_spell_leaves_room_for_most_answers():
    assert having_seen(np.linspace(0, 5, 400), latency_s=5).reserve_s(LIMIT_S) == pytest.approx(4.8, abs=0.05)


@pytest.fixture(scope="module")
def requests():
    rng = np.random.default_rng(3)
    return Requests.drawn(planned_policy("Table I", "p95").tasks, poisson(3000, rng), rng, real_sizes=True)


@pytest.mark.parametrize("slowness", [0.6, 1.4])
def test_alone_it_holds_the_limit_from_the_first_request(requests, slowness):
    latencies = column(governed(requests, steady(slowness), None, limit_s=LIMIT_S), "latency_s")
    assert 0.85 < np.percentile(latencies, 95) / LIMIT_S < 1.05
    assert np.percentile(latencies[:200], 95) / LIMIT_S < 1.1


def test_clients_that_give_up_before_the_limit_are_answered_sooner(requests):
    passages = governed(requests, steady(), None, limit_s=LIMIT_S, patience_s=0.8 * LIMIT_S)
    assert column(passages, "has_left").mean() < 0.07


@pytest.mark.parametrize("patience_s", [29, 31])
def test_answers_that_never_fit_cost_little_thinking_although_their_clients_time_out(patience_s):
    rng = np.random.default_rng(3)
    requests = Requests.drawn(["gsm8k"], poisson(3000, rng, rate=1), rng)
    requests.answers[::10] = 10_000
    server = SimulatedServer(PROFILE, steady(), LIMIT_S, patience_s)
    passages = server.serve(requests, lambda task, now_s: SimpleNamespace(budget=NO_BUDGET), lambda *_: None)
    assert np.median(column(passages[1500:], "latency_s")) > 0.9 * LIMIT_S
    assert server.deadline.is_out_of_reach


def test_with_a_plan_it_closes_the_share_that_the_governor_aims_at(requests):
    governor = Governor(planned_policy("Table I", "p95"), has_deadline=True)
    passages = governed(requests, steady(1.5), governor, limit_s=LIMIT_S)
    assert column(passages[1000:], "was_cut").mean() == pytest.approx(0.4, abs=0.06)
    assert np.percentile(column(passages, "latency_s"), 95) < 1.05 * LIMIT_S


def test_requests_that_are_exempt_from_the_deadline_are_still_kept_in_time(requests):
    governor = Governor(planned_policy("Table I", "p95"), has_deadline=True)
    latencies = column(governed(requests, steady(1.5), governor), "latency_s")
    assert np.percentile(latencies[1000:], 95) < 1.15 * LIMIT_S


def test_late_replies_bring_the_closing_forward_and_timely_ones_restore_it():
    deadline = having_seen([1] * 400)
    usual_s = deadline.closing_s(LIMIT_S)
    for _ in range(5):
        deadline.note_reply(LIMIT_S, 1.2 * LIMIT_S, 8)
    assert deadline.closing_s(LIMIT_S) == pytest.approx(0.85 * usual_s, rel=0.01)
    for _ in range(200):
        deadline.note_reply(LIMIT_S, 0.9 * LIMIT_S, 1)
    assert deadline.closing_s(LIMIT_S) == usual_s


def test_a_burst_that_is_late_all_at_once_costs_what_would_have_saved_it():
    deadline = having_seen([1] * 400)
    for _ in range(500):
        deadline.note_reply(LIMIT_S, 1.1 * LIMIT_S, 4)
    assert deadline.closing_s(LIMIT_S) > 0.65 * LIMIT_S


@pytest.mark.parametrize(
    ("thought_for_s", "closes_in_s", "answering", "cuts"),
    [
        ([20, 20], [40] * 4, 0, 2),  # three turns of 20 s on each seat
        ([19, 19], [41] * 4, 0, 0),
        ([50, 50], [10], 0, 1),  # no more seats than are wanted
        ([50], [10], 1, 0),
        ([9, 9], [5, 300], 0, 1),  # the second is in no hurry
        ([9, 9], [math.inf] * 9, 0, 0),
    ],
)
def test_a_thought_is_cut_when_it_has_had_its_turn(thought_for_s, closes_in_s, answering, cuts):
    assert thoughts_to_cut(thought_for_s, closes_in_s, seats=2, answering=answering, answer_s=0) == cuts


@pytest.mark.parametrize("name", ["1,000 at once, limit 300 s", "a tenth of the answers are long"])
def test_hard_days_keep_the_limit_and_nearly_the_best_fixed_budgets_accuracy(reference_data, name):
    requests = (day := DAYS[name]).requests(seed=7)
    p95, accuracy = day.figures(requests)
    assert p95 <= 1.05 and accuracy >= day.with_the_best_budget(requests)[1] - 4


def test_the_governor_is_simulated_only_where_no_deadline_takes_its_place():
    server = {"server": "batching", "profile": PROFILE, "arrival_rate": 1, "follow_load": True}
    assert simulate(solve("paper", **server, max_p95=30), 500).by_speed == ()
