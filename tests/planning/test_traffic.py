"""Plans for a profiled server, for traces and tail limits, and budgets that follow the load."""

import json
import re
from itertools import product

import numpy as np
import pytest

from tests.support import synthetic
from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError, fit, simulate, solve
from tokenbudget.planning import Plan, Policy, by_simulation, frontier, plans_by_rate, policy
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import run_plan, stream_for
from tokenbudget.queueing.refinement import Refinement

PAPER = fit("paper")
PROFILE = json.loads((ROOT / "tests/fixtures/profile-format1.json").read_text())
A100 = {"server": "batching", "profile": PROFILE, "prompt_tokens": 200, "answer_tokens": 10}
TWO = {"mix": {"gsm8k": 1, "bbh": 1}}


@pytest.fixture
def bursts(tmp_path):
    """A request every 10 s on average, in clumps of 20, newest first. Three in four are gsm8k."""
    rng = np.random.default_rng(0)
    times = np.sort(np.repeat(np.arange(100) * 200.0, 20) + rng.uniform(0, 20, 2000))[::-1]
    lines = [f"{time},{'bbh' if number % 4 == 0 else 'GSM8K'}" for number, time in enumerate(times)]
    (tmp_path / "trace.csv").write_text("\n".join(["time,task", *lines]))
    return tmp_path / "trace.csv"


def test_a_light_load_is_planned_by_the_closed_form_from_token_counts_alone(tmp_path):
    (tmp_path / "t.csv").write_text("task,budget,accuracy,n\nt,0,.3,900\nt,200,.6,900\nt,600,.82,900\nt,2000,.9,900")
    plan = solve(fit(tmp_path / "t.csv", 100), server="batching", profile=PROFILE, arrival_rate=1, alpha=100)
    output = plan.budgets["t"] + 10
    work = 0.00016 * output + 1.26e-7 * (200 * output + output**2 / 2) + 8e-5 * 200
    assert plan.mean_system_time_s == pytest.approx((0.012 * output + work) / (1 - work), rel=1e-4)
    assert (plan.figures_from, plan.simulated.binds) == ("formula", None)
    assert [re.search(r"--\w+-tokens", each)[0] for each in plan.warnings] == ["--prompt-tokens", "--answer-tokens"]


@pytest.mark.parametrize(("limit", "binds"), [({"cache_tokens": 20_000}, "cache"), ({"max_batch": 24}, "batch")])
def test_where_a_limit_binds_the_figures_come_from_the_simulation_and_come_true(limit, binds):
    plan = solve(PAPER, **A100 | TWO | {"profile": PROFILE | limit}, arrival_rate=3, alpha=300)
    assert (plan.figures_from, plan.simulated.binds) == ("simulation", binds)
    assert plan.utilisation < 1
    assert plan.objective >= plan.best_uniform.objective - 0.2
    assert simulate(plan, 50_000).mean_system_time_s == pytest.approx(plan.mean_system_time_s, rel=0.08)


def test_accuracy_at_any_price_still_gives_a_stable_plan():
    plan = solve(PAPER, **A100 | {"profile": PROFILE | {"cache_tokens": 9000}}, mix={"aime": 1}, alpha=1e7)
    assert plan.budgets["aime"] + 210 < 9000
    early, late = np.array_split(run_plan(plan, stream_for(plan, Setup.of(plan.options), 40_000, 0)).system_time_s, 2)
    assert plan.utilisation < 1
    assert late.mean() < 2.5 * early.mean()


@pytest.mark.parametrize("server", [{"arrival_rate": 0.1}, A100 | {"arrival_rate": 4}], ids=["fifo", "batching"])
def test_a_tail_limit_holds_and_one_too_tight_is_refused_with_the_nearest(server):
    plan = solve(PAPER, max_p95=9, **TWO, **server)
    assert 8.5 < plan.simulated.p95_system_time_s <= 9
    assert simulate(plan, 60_000).overall.p95_s < 9 * 1.03
    with pytest.raises(TokenBudgetError, match="Use --max-p95") as refusal:
        solve(PAPER, max_p95=0.01, **TWO, **server)
    nearest = float(re.search(r"--max-p95 (\S+)", str(refusal.value))[1])
    assert solve(PAPER, max_p95=nearest, **TWO, **server).simulated.p95_system_time_s == pytest.approx(
        nearest, rel=2e-3
    )


def test_the_fewest_replicas_under_a_tail_limit():
    target = {"arrival_rate": 1, "max_p95": 8, "mix": {"gsm8k": 1}}
    fewest = solve(PAPER, min_accuracy=0.7, **target).fewest_replicas
    assert (
        solve(PAPER, replicas=fewest, **target).accuracy >= 0.7 > solve(PAPER, replicas=fewest - 1, **target).accuracy
    )


def test_a_trace_gives_the_rate_and_the_mix_and_its_bursts_cut_the_budgets(bursts):
    plan = solve(PAPER, arrivals=bursts)
    assert {name: task.share for name, task in plan.tasks.items()} == {"gsm8k": 0.75, "bbh": 0.25}
    assert plan.options.arrival_rate == pytest.approx(0.1, rel=0.02)
    assert plan.budgets["gsm8k"] < solve(PAPER, mix={"gsm8k": 3, "bbh": 1}).budgets["gsm8k"] / 2
    stored = Plan.model_validate_json(plan.to_json())
    assert simulate(stored).mean_system_time_s == pytest.approx(plan.mean_system_time_s)
    assert solve(PAPER, arrivals=bursts, arrival_rate=0.001).budgets["gsm8k"] > 2 * plan.budgets["gsm8k"]
    assert solve(PAPER, arrivals=bursts, replicas=8).budgets["gsm8k"] > 2 * plan.budgets["gsm8k"]
    assert list(solve(PAPER, arrivals=bursts, mix={"gpqa": 1}).tasks) == ["gpqa"]


def test_a_plan_on_a_trace_is_as_good_as_trying_every_pair_of_budgets(bursts):
    plan, best = solve(PAPER, arrivals=bursts, alpha=100), -np.inf
    times, is_bbh = np.array([line.split(",") for line in bursts.read_text().split()[:0:-1]]).T
    times, is_bbh, (one, two) = times.astype(float), is_bbh == "bbh", map(PAPER.tasks.get, ("gsm8k", "bbh"))
    for x, y in np.ndindex(50, 50):
        service = np.where(is_bbh, two.t0 + two.c * 5 * y, one.t0 + one.c * 5 * x)
        accuracy = 0.75 * (one.D - one.A * np.expm1(-one.b * 5 * x)) + 0.25 * (two.D - two.A * np.expm1(-two.b * 5 * y))
        best = max(best, 100 * accuracy - np.mean(plan.options.queue().departures(times, service) - times))
    assert plan.objective == pytest.approx(best, rel=0.002)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"profile": PROFILE}, "need --server batching"),
        (A100 | {"batch_slowdown": 0.1}, "give one"),
        (A100 | {"profile": PROFILE | {"cache_size": 5}}, "cache_size"),
        (A100 | {"profile": "nowhere.json"}, "does not exist"),
        (A100 | {"profile": PROFILE | {"cache_tokens": 100}}, "does not fit the profile's cache"),
        (A100 | {"arrival_rate": 100}, "must be below"),
        ({"max_p95": 5, "method": "gradient"}, "is the paper's"),
        ({"arrivals": "nowhere.csv"}, "does not exist"),
    ],
)
def test_what_cannot_be_planned_says_why(options, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        solve(PAPER, **options)


def test_one_slowdown_constant_gets_a_warning_where_thoughts_are_long():
    options = {"server": "batching", "batch_slowdown": 0.02}
    assert ["long for κ" in str(solve(PAPER, alpha=alpha, **options).warnings) for alpha in (10, 300)] == [False, True]


@pytest.mark.parametrize(
    "server", [{"arrival_rate": 0.2, "alpha": 60}, A100 | {"arrival_rate": 3, "alpha": 300}], ids=["fifo", "batching"]
)
def test_budgets_that_follow_the_load_survive_three_times_the_rate(server):
    plan = Plan.model_validate_json(solve(PAPER, follow_load=True, **server).to_json())
    assert plan.budgets == solve(PAPER, **server).budgets
    half, planned, triple = simulate(plan).by_traffic
    assert half.following.objective > 0.99 * half.fixed.objective
    assert planned.following.objective > 0.98 * planned.fixed.objective
    assert triple.fixed is None
    assert (
        triple.following.objective
        > (0.98 if "server" in server else 0.95)
        * solve(PAPER, **server | {"arrival_rate": triple.arrival_rate}).objective
    )

    exported = Policy.model_validate_json(policy(plan).to_json())
    budgets = [exported.apply("bbh", {}, in_flight=n)["thinking_token_budget"] for n in (0, 1, 5, 50, 10**6)]
    assert budgets == sorted(budgets, reverse=True)
    assert budgets[0] / 0.9 > exported.apply("bbh", {})["thinking_token_budget"] == plan.budgets["bbh"] > budgets[-1]
    assert exported.tasks["bbh"] == exported.apply("bbh", {})


@pytest.mark.parametrize(("rate", "limit_s"), [(0.05, 6), (0.05, 20), (0.02, 10)])
def test_a_plan_leaves_little_of_a_tail_limit_unused(rate, limit_s):
    assert 0.98 * limit_s < solve(PAPER, arrival_rate=rate, max_p95=limit_s).simulated.p95_system_time_s <= limit_s


@pytest.mark.parametrize(("rate", "limit_s"), [(4, 60), (3, 100), (1, 300)])
def test_a_plan_that_fills_the_cache_does_not_collapse_in_a_long_run(rate, limit_s):
    plan = solve(PAPER, server="batching", profile="example", arrival_rate=rate, max_p95=limit_s)
    assert plan.simulated.most_cached_tokens > 0.9 * plan.options.profile.cache_tokens
    assert simulate(plan, 600_000, seed=1).overall.p95_s < limit_s


def test_on_coarse_points_one_task_rises_while_several_fall(tmp_path):
    rng, lines = np.random.default_rng(0), ["task,question,budget,correct,latency_s"]
    for (name, task), budget, question in product(PAPER.tasks.items(), [0, *2 ** np.arange(5, 12)], range(200)):
        correct = rng.random() < synthetic.accuracy(task, budget)
        lines.append(f"{name},{question},{budget},{int(correct)},{(task.t0 + task.c * budget) * rng.lognormal(0, 0.1)}")
    (tmp_path / "t.csv").write_text("\n".join(lines))
    plan = solve(fit(tmp_path / "t.csv", 0), basis="measured", arrival_rate=0.05, max_p95=16)
    assert plan.budgets["bbh"] == 1024  # single steps and swaps stop at 512, a point lower, with a p95 of 11.6 s
    assert simulate(plan, 100_000).overall.p95_s < 16.3


def test_following_the_load_keeps_a_limit():
    plan = solve(PAPER, follow_load=True, arrival_rate=0.2, max_p95=10)
    planned = simulate(plan, 100_000).by_traffic[1].following
    assert planned.p95_system_time_s < 10.3
    assert planned.accuracy > plan.accuracy - 0.01


def test_a_released_policy_ignores_the_load():
    released = Policy.read(ROOT / "tests/fixtures/format1/policy.json")
    assert released.apply("bbh", {"max_tokens": 5}, in_flight=99) == released.tasks["bbh"]
    assert released.fields(None)["thinking_token_budget"] == 346


@pytest.fixture
def table_of(tmp_path):
    def write(accuracy, trials=750, budgets=(0, 500, 1000, 2000, 4000, 8000, 16000)):
        rows = [f"t,{b},{p},{trials},{0.15 + 0.014 * b}" for b, p in zip(budgets, accuracy, strict=True)]
        (tmp_path / "t.csv").write_text("\n".join(["task,budget,accuracy,n,latency_s", *rows]))
        return fit(tmp_path / "t.csv", 200)

    return write


FLAT_START = (0.05, 0.05, 0.05, 0.08, 0.3, 0.6, 0.7)


def test_brief_searches_do_not_give_up_on_a_curve_that_starts_flat(table_of):
    curves = table_of(FLAT_START)
    plan = solve(curves, max_p95=70, arrival_rate=0.001, min_accuracy=0.25)
    assert (plan.accuracy > 0.25, plan.fewest_replicas) == (True, 1)
    assert plans_by_rate(curves, plan, [0.0005])[0.0005].accuracy > plan.accuracy
    options = A100 | {"alpha": 600, "arrival_rate": 0.01}
    assert solve(curves, uniform=True, **options).objective == pytest.approx(
        solve(curves, **options).objective, rel=0.02
    )


def test_a_trace_of_poisson_arrivals_gives_the_interval_that_the_formula_does(table_of, tmp_path):
    curves = table_of((0.3, 0.45, 0.6, 0.72, 0.9, 0.95), 60, (0, 64, 128, 256, 512, 1024))
    times = np.cumsum(np.random.default_rng(0).exponential(10, 3000))
    (tmp_path / "trace.csv").write_text("\n".join(["time", *map(str, times)]))
    simulated = solve(curves, arrivals=tmp_path / "trace.csv")
    assert simulated.tasks["t"].interval == pytest.approx(solve(curves).tasks["t"].interval, rel=0.15)
    assert "too few" not in str(simulated.warnings)
    (tmp_path / "trace.csv").write_text("\n".join(["time", *map(str, times[:20])]))
    assert "only 20 requests" in str(solve(curves, arrivals=tmp_path / "trace.csv", alpha=1000).warnings)


def test_the_frontier_of_a_simulated_plan_keeps_its_batch_limit():
    plan = solve(PAPER, server="batching", batch_slowdown=0.02, max_batch=4, arrival_rate=2, max_p95=8, mix={"bbh": 1})
    plans = frontier(PAPER, plan, points=3)
    assert len(plans) >= 2 and plans[0].accuracy < plans[-1].accuracy
    for each in plans:  # each is stable although only four requests run at once
        assert each.options.max_batch == 4 and each.options.arrival_rate * each.mean_service_time_s < 4
        assert simulate(each, 10).queries == 10


def test_measured_points_beyond_the_cache_are_passed_over(table_of):
    small = A100 | {"profile": PROFILE | {"cache_tokens": 10_000}}
    assert solve(table_of(FLAT_START), basis="measured", arrival_rate=0.001, alpha=3000, **small).budgets == {"t": 8000}


def test_a_seed_gives_the_released_sample_path():
    assert simulate(solve(PAPER)).objective == pytest.approx(9.637, abs=1e-3)


@pytest.mark.parametrize("has_a_burst", [False, True])
def test_stretches_stand_in_for_a_long_trace_unless_they_miss_a_burst(has_a_burst, tmp_path, monkeypatch):
    gaps = np.random.default_rng(0).exponential(1, 9000)
    if has_a_burst:
        gaps[2000:2600] /= 100
    (tmp_path / "trace.csv").write_text("\n".join(["arrival_s", *map(str, gaps.cumsum())]))
    options = A100 | TWO | {"arrivals": tmp_path / "trace.csv", "alpha": 100}
    on_the_whole = solve(PAPER, **options)

    simulated, run = [], Refinement.on
    monkeypatch.setattr(Refinement, "on", lambda *args, **kw: simulated.append(len(args[1])) or run(*args, **kw))
    monkeypatch.setattr(by_simulation, "TRACE_STRETCHES", 3)
    monkeypatch.setattr(by_simulation, "STRETCH_REQUESTS", 1000)
    plan = solve(PAPER, **options)
    assert plan.objective == pytest.approx(on_the_whole.objective, rel=0.01)
    assert 3000 in simulated
    runs_after_the_stretches = simulated[::-1].index(3000)
    assert (runs_after_the_stretches > 30) == has_a_burst


@pytest.mark.parametrize("mix_tolerance", [by_simulation.MIX_TOLERANCE, np.inf])  # either check suffices
def test_a_task_that_the_stretches_miss_does_not_spoil_the_plan(mix_tolerance, tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    tasks = rng.choice(["gsm8k", "arc_challenge"], 9000)
    tasks[2000:2400:4] = "bbh"
    rows = (f"{at},{task}" for at, task in zip(rng.exponential(10, 9000).cumsum(), tasks, strict=True))
    (tmp_path / "trace.csv").write_text("\n".join(["arrival_s,task", *rows]))
    options = {"arrivals": tmp_path / "trace.csv", "max_latency": 8}
    on_the_whole = solve(PAPER, **options)
    for name, value in {"TRACE_STRETCHES": 3, "STRETCH_REQUESTS": 1000, "MIX_TOLERANCE": mix_tolerance}.items():
        monkeypatch.setattr(by_simulation, name, value)
    assert solve(PAPER, **options).accuracy == pytest.approx(on_the_whole.accuracy, abs=0.003)


def test_a_trace_that_has_changed_since_the_plan_is_named(bursts):
    plan = Plan.model_validate_json(solve(PAPER, arrivals=bursts).to_json())
    bursts.write_text(bursts.read_text().replace(",", ";"))
    assert simulate(plan).warnings == ()
    bursts.write_text("\n".join(bursts.read_text().splitlines()[:-100]))
    assert "trace.csv has changed since the plan" in simulate(plan).warnings[0]
