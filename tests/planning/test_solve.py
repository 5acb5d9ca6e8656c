import json
from dataclasses import replace

import numpy as np
import pytest

from tests.support.synthetic import table, write_run
from tokenbudget import TokenBudgetError, fit, load, simulate, solve
from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves import Curves, Point, TaskCurve
from tokenbudget.planning import Plan, frontier, plans_by_rate, policy
from tokenbudget.planning.tradeoffs import uniform_budgets, vary_task

PAPER = fit(load("paper"))


@pytest.mark.parametrize("method", ["auto", "fixed-point", "gradient"])
def test_the_papers_result(method):
    plan = solve(PAPER, method=method)
    assert list(plan.budgets.values()) == [0, 341, 0, 0, 346, 30]
    assert (plan.continuous_objective, plan.objective, plan.solver.lower_bound) == pytest.approx(
        (9.754203, 9.754199, 9.724114), abs=1e-6
    )
    assert (plan.best_uniform.budget, plan.solver.contraction_constant, plan.solver.step_bound) == (121, None, None)


@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_the_reference_optima(reference_data, method):
    for row in map(json.loads, (reference_data / "table1_optima.jsonl").read_text().splitlines()):
        plan = solve(reference_data / "table1.csv", arrival_rate=row["arrival_rate"], alpha=row["alpha"], method=method)
        assert {name: task.continuous for name, task in plan.tasks.items()} == pytest.approx(
            row["continuous"], abs=0.05
        )
        assert plan.continuous_objective == pytest.approx(row["continuous_objective"], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "fixed-point", "arrival_rate": 0.2, "alpha": 100}, "did not converge in"),
        ({"method": "fixed-point", "alpha": 300}, "left the stable region"),
        ({"arrival_rate": 9}, r"must be below 8\.171"),
        ({"arrival_rate": 20, "replicas": 2}, r"below 16\.342.*--replicas 3"),
        ({"max_latency": 0.1}, r"the smallest give 0\.123"),
        ({"server": "batching"}, "--batch-slowdown"),
        ({"server": "batching", "batch_slowdown": 0.1, "method": "fixed-point"}, "fifo only"),
        ({"batch_slowdown": 0.1}, "need --server batching"),
        ({"basis": "measured"}, "no measured accuracy"),
        ({"mix": {"gsm8": 1}}, "did you mean gsm8k"),
        ({"mix": {"gsm8k": 0}}, "positive weight"),
        ({"alpha": float("nan")}, "alpha is nan"),
        ({"arival_rate": 1}, "did you mean arrival_rate"),
    ],
)
def test_what_cannot_be_solved_says_why(options, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        solve(PAPER, **options)


def test_the_lower_bound_is_withheld_where_it_does_not_hold():
    assert solve(PAPER, arrival_rate=7.5).solver.lower_bound is None


@pytest.mark.parametrize("limit", [0.124, 0.5, 2, 30, 1000])
@pytest.mark.parametrize("server", [{}, {"server": "batching", "batch_slowdown": 0.1}])
def test_a_latency_limit_holds_for_the_integers_and_implies_its_alpha(limit, server):
    plan = solve(PAPER, max_latency=limit, **server)
    assert 0.97 * limit < plan.mean_system_time_s <= limit
    again = solve(PAPER, alpha=plan.options.alpha, **server)
    assert [task.continuous for task in again.tasks.values()] == pytest.approx(
        [task.continuous for task in plan.tasks.values()]
    )
    assert plan.accuracy >= plan.best_uniform.accuracy
    assert plan.best_uniform.mean_system_time_s <= limit


def test_a_limit_that_never_binds_says_so():
    plan = solve(PAPER, max_latency=1000, max_budget=50)
    assert set(plan.budgets.values()) == {50}
    assert "does not bind" in plan.warnings[0]


def test_service_variance_enters_the_wait():
    noisy = Curves({name: replace(task, service_variance_s2=4.0) for name, task in PAPER.tasks.items()})
    plain, varied = (solve(curves, max_budget=0) for curves in (PAPER, noisy))
    assert varied.mean_system_time_s - plain.mean_system_time_s == pytest.approx(0.1 * 4 / 2 / (1 - plain.utilisation))
    assert solve(noisy).budgets["gsm8k"] < 341


def test_mix_and_replicas():
    assert [task.share for task in solve(PAPER, mix={"GSM8K": 3, "budget_bbh": 1}).tasks.values()] == [0.75, 0.25]
    assert solve(PAPER, arrival_rate=0.4, replicas=4).budgets == solve(PAPER).budgets


def test_the_fewest_replicas():
    target = {"arrival_rate": 20, "max_latency": 3, "min_accuracy": 0.4}
    fewest = solve(PAPER, replicas=5, **target).fewest_replicas
    assert (
        solve(PAPER, replicas=fewest, **target).accuracy >= 0.4 > solve(PAPER, replicas=fewest - 1, **target).accuracy
    )
    with pytest.raises(TokenBudgetError, match=f"both targets: --replicas {fewest}"):
        solve(PAPER, **target)
    assert "no number of replicas" in solve(PAPER, max_latency=3, min_accuracy=0.9).warnings[0]


def test_batching_carries_loads_that_fifo_cannot_and_warns_of_its_limit():
    options = {"arrival_rate": 10, "server": "batching", "batch_slowdown": 0.05}
    plan = solve(PAPER, **options)
    service = plan.mean_service_time_s
    assert plan.mean_system_time_s == pytest.approx(service / (1 - 0.05 * 10 * service))
    assert not solve(PAPER, max_batch=256, **options).warnings
    assert "would bind" in solve(PAPER, max_batch=24, **options).warnings[0]
    with pytest.raises(TokenBudgetError, match="unstable"):
        simulate(solve(PAPER, max_batch=2, **options))


def test_a_curve_that_falls_is_planned_on_its_points():
    points = tuple(Point(*each) for each in [(0, 0.2, 100, 0.1), (100, 0.9, 100, 1.0), (1000, 0.6, 100, 1.1)])
    curves = Curves({"t": TaskCurve(0.5, 0.05, 0.2, 0.1, 0.001, points=points)}, provenance=Provenance(mode="cap"))
    assert 50 < solve(curves).budgets["t"] < 500
    plan = solve(curves, basis="measured")
    assert (plan.options.basis, plan.budgets, plan.accuracy, plan.mean_service_time_s) == (
        "measured",
        {"t": 100},
        0.9,
        1.0,
    )
    assert solve(curves, basis="measured", max_latency=0.5).budgets == {"t": 0}
    assert solve(curves, basis="measured", max_budget=99).budgets == {"t": 0}


def test_intervals_and_the_warning_of_a_budget_beyond_the_grid(tmp_path):
    (tmp_path / "t.csv").write_text(table(np.random.default_rng(0)))
    plan = solve(fit(tmp_path / "t.csv", 200))
    assert plan.tasks["bbh"].interval[0] < 346 < plan.tasks["bbh"].interval[1] < 400
    assert plan.intervals["objective"][0] < plan.objective < plan.intervals["objective"][1]
    (tmp_path / "t.csv").write_text(table(np.random.default_rng(0), grid=(0, 16, 64, 128), trials=10**6))
    assert any(
        "bbh: its budget" in each and "outside the measured range" in each
        for each in solve(fit(tmp_path / "t.csv", 0)).warnings
    )


def test_the_trade_offs():
    plan = solve(PAPER)
    assert [each.objective for each in uniform_budgets(PAPER, plan, [0, 100, 500])] == pytest.approx(
        [5.8316, 8.2393, 1.7939], abs=1e-4
    )
    assert solve(PAPER, uniform=True).objective == pytest.approx(8.2525, abs=1e-4)
    varied = vary_task(PAPER, plan, "gsm8k", 1023)
    assert max(varied, key=lambda each: each.objective).budget == 341
    assert all(each.lower_bound < each.objective for each in varied)
    assert np.all(np.diff([(each.accuracy, each.mean_system_time_s) for each in frontier(PAPER, plan)], axis=0) > 0)
    assert [each and each.budgets["arc_challenge"] for each in plans_by_rate(PAPER, plan, [0.01, 8, 9]).values()] == [
        31,
        0,
        None,
    ]


def test_a_simulation_is_seeded_and_says_when_it_is_too_short():
    plan = solve(PAPER)
    run = simulate(plan)
    assert run == simulate(plan) != simulate(plan, seed=1)
    assert run.intervals["mean_system_time_s"][0] < plan.mean_system_time_s < run.intervals["mean_system_time_s"][1]
    assert sum(task.queries for task in run.tasks.values()) == 10_000
    assert run.tasks["bbh"].p50_s < run.tasks["bbh"].p95_s < run.tasks["bbh"].p99_s
    assert not run.warnings
    assert "too few" in simulate(solve(PAPER, arrival_rate=8)).warnings[0]
    assert any(task.mean_s is None for task in simulate(plan, 2).tasks.values())


def test_a_plan_is_stored_whole_and_becomes_a_policy(tmp_path):
    (tmp_path / "plan.json").write_text(solve(PAPER).to_json())
    plan = Plan.read(tmp_path / "plan.json")
    assert plan == solve(PAPER)
    exported = policy(plan)
    assert exported.apply("gsm8k", {"model": "m"}) == {"model": "m", "thinking_token_budget": 341, "max_tokens": 1373}
    assert exported.server_flags[:4] == ("--reasoning-parser", "qwen3", "--max-num-seqs", "1")
    assert "caps the thought" in exported.notes[0]
    assert not policy(plan.model_copy(update={"provenance": Provenance(mode="cap", answer_prefix=False)})).notes


@pytest.mark.parametrize("options", [{"uniform": True}, {"server": "batching", "batch_slowdown": 0.02, "max_batch": 4}])
def test_the_fewest_replicas_really_meet_the_target(options):
    options = options | {"arrival_rate": 5, "max_latency": 5, "min_accuracy": 0.37}
    plan = solve(PAPER, replicas=solve(PAPER, **options).fewest_replicas, **options)
    assert (plan.accuracy >= 0.37, "would bind" in str(plan.warnings)) == (True, False)


def test_a_policy_allows_for_the_line_break_that_a_server_counts_and_keeps_the_sampling(tmp_path):
    for budget, right in ((0, 2), (10, 7), (50, 9)):
        write_run(tmp_path / str(budget), "t", budget, np.arange(10) < right, latency_s=[0.1 + 0.01 * budget])
    plan = solve(fit(tmp_path, 0))
    assert (
        policy(plan, 5).tasks["t"].items()
        >= {"thinking_token_budget": plan.budgets["t"] + 1, "temperature": 0.1}.items()
    )
