"""Plans on curves of any shape."""

from itertools import product

import numpy as np
import pytest

from tests.support import recorded
from tests.support.synthetic import GRID, table
from tokenbudget import TokenBudgetError, fit, simulate, solve
from tokenbudget.curves.accuracy import predict
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import Options, Plan, frontier
from tokenbudget.planning.scenario import scenario_for

STEPS = (0, 100, 200, 400, 600, 800, 1200, 1600, 2400)


def late(budget, middle=700):
    return 0.05 + 0.85 / (1 + np.exp((middle - budget) / 120))


@pytest.fixture
def written(tmp_path):
    def write(rows, header="task,budget,accuracy,n,latency_s"):
        (tmp_path / "t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def flat_starts(written):
    middles = {"a": 500, "b": 700, "c": 1100}
    rows = [(name, b, late(b, middle), 2000, 0.1 + 0.01 * b) for name, middle in middles.items() for b in STEPS]
    return fit(written(rows), 200)


def test_auto_keeps_the_papers_shape_and_solver_where_they_hold(tmp_path):
    (tmp_path / "t.csv").write_text(table(np.random.default_rng(1)))
    curves = fit(tmp_path / "t.csv", 100)
    plan = solve(curves)
    assert {task.basis for task in plan.tasks.values()} == {"fitted"}
    assert (plan.budgets, plan.solver.how) == (solve(curves, basis="fitted").budgets, "bracketed roots")


def test_auto_chooses_task_by_task_and_keeps_no_warning_that_it_acted_on(written):
    bbh = TABLE_I["bbh"]
    rows = [("late", b, late(b), 750, 0.1 + 0.01 * b) for b in STEPS]
    rows += [("bbh", b, bbh.D - bbh.A * np.expm1(-bbh.b * b), 750, 0.1 + 0.01 * b) for b in GRID]
    curves = fit(written(rows), 100)
    plan = solve(curves, arrival_rate=0.01, alpha=60)
    assert [task.basis for task in plan.tasks.values()] == ["smooth", "fitted"]
    assert plan.tasks["late"].accuracy == pytest.approx(late(plan.budgets["late"]), abs=0.02)
    assert plan.budgets["late"] not in STEPS
    assert not plan.warnings
    assert "shape does not fit" in str(solve(curves, basis="fitted").warnings)
    assert Plan.model_validate_json(plan.to_json()) == plan


@pytest.mark.parametrize(
    "goal", [{"alpha": 14}, {"alpha": 25}, {"alpha": 60}, {"max_latency": 2}, {"max_latency": 6}, {"max_latency": 13}]
)
def test_the_optimum_is_global_although_j_is_not_concave(flat_starts, goal):
    options = {"arrival_rate": 0.04, "basis": "smooth"} | goal
    scenario, plan = scenario_for(flat_starts, Options(**options)), solve(flat_starts, **options)
    a, b, c = (scenario.menu([task], np.arange(0, 2401, 20)).contributions for task in range(3))
    best = scenario.formula_goal(Options(**options).target).score(a[:, None, None] + b[:, None] + c).max()
    assert (plan.objective if "alpha" in goal else plan.accuracy) >= best - 1e-9
    assert plan.mean_system_time_s <= goal.get("max_latency", np.inf)


@pytest.mark.parametrize(
    "accuracy", [(0.75, 0.77, 0.95, 1, 1, 1, 1, 1), (0.02, 0.02, 0.02, 0.9, 0.3, 0.9, 0.9, 0.9)], ids=["rise", "jagged"]
)
def test_no_peak_is_invented_between_two_points(written, accuracy):
    budgets = (0, 30, 60, 90, 120, 240, 480, 720)
    curves = fit(written(("t", b, p, 250, 0.1 + 0.01 * b) for b, p in zip(budgets, accuracy, strict=True)), 400)
    assert curves.tasks["t"].smooth.accuracy(np.arange(31.0)) == pytest.approx(accuracy[0], abs=0.03)
    assert solve(curves, arrival_rate=0.01).tasks["t"].interval[0] > 60


def test_it_never_goes_beyond_the_largest_budget_and_says_when_it_would(written):
    curves = fit(written(("t", b, late(b), 750, 0.1 + 0.01 * b) for b in STEPS[:6]), 0)
    plan = solve(curves, arrival_rate=1e-4, alpha=1e4)
    assert plan.budgets == {"t": 800}
    assert "the largest that was measured" in plan.warnings[0]
    assert max(each.budgets["t"] for each in frontier(curves, plan)) == 800


@pytest.mark.parametrize("resamples", [0, 40, 500])
def test_distant_budgets_that_tie_are_named_whatever_the_resamples(written, resamples):
    curves = fit(written(("t", b, late(b), 200, 0.1 + 0.01 * b) for b in STEPS), resamples)
    assert curves.warnings == fit(written(("t", b, late(b), 200, 0.1 + 0.01 * b) for b in STEPS), 100).warnings
    tied = [alpha for alpha in (6, 13.2, 30) if "nearly tied" in str(solve(curves, arrival_rate=1e-4, alpha=alpha))]
    assert tied == [13.2]


def test_the_interval_of_a_best_point_allows_for_its_luck(written):
    """Every budget has the same accuracy here, so the best-looking one is always lucky."""
    covered = []
    for seed in range(20):
        right = np.random.default_rng(seed).binomial(100, 0.5, 12) / 100
        curves = fit(written(("t", b, p, 100, 0.1 + 1e-6 * b) for b, p in zip(GRID, right, strict=True)), 200)
        low, high = solve(curves, basis="measured").intervals["accuracy"]
        covered.append(low <= 0.5 <= high)
    assert np.mean(covered) >= 0.85


def test_a_task_outside_the_mix_stops_nothing(written):
    curves = fit(written([*(("t", b, late(b), 750, 0.1 + 0.01 * b) for b in STEPS), ("thin", 0, 0.5, 10, 0.1)]), 0)
    assert "thin: it is not fitted" in str(curves.warnings)
    assert "thin" not in str(solve(curves, mix={"t": 1}).warnings)
    with pytest.raises(TokenBudgetError, match=r"(?s)accuracy at 1 budget;.*--mix"):
        solve(curves)


@pytest.mark.parametrize(("has_tokens", "limit"), list(product([True, False], [3, 8])))
def test_a_table_of_capped_runs_keeps_its_latency_limit(written, has_tokens, limit):
    lengths = np.random.default_rng(0).lognormal(5.7, 0.9, 20_000)
    budgets = (0, 64, 128, 256, 512, 1024, 2048, 4096)
    used = [np.minimum(lengths, b).mean() for b in budgets]
    rows = [
        ("t", b, 0.1 + 0.8 * np.mean(lengths <= b), 750, 0.2 + 0.02 * u, u) for b, u in zip(budgets, used, strict=True)
    ]
    header = "task,budget,accuracy,n,latency_s" + ",thinking_tokens" * has_tokens
    plan = solve(fit(written([row[: 5 + has_tokens] for row in rows], header), 0), arrival_rate=0.04, max_latency=limit)
    service = 0.2 + 0.02 * np.minimum(lengths, plan.budgets["t"])
    assert plan.options.queue().system_time(service.mean(), np.mean(service**2)) == pytest.approx(limit, rel=0.04)
    assert simulate(plan, 100_000).mean_system_time_s == pytest.approx(plan.mean_system_time_s, rel=0.02)


def test_thoughts_that_outlast_the_largest_cap_are_not_free_beyond_it(written):
    rows = [("t", b, 0.2 + b / 2000, 500, 0.2 + 0.02 * u, u) for b, u in ((0, 0), (250, 240), (500, 430), (1000, 700))]
    curves = fit(written(rows, "task,budget,accuracy,n,latency_s,thinking_tokens"), 0)
    assert scenario_for(curves, Options()).demand(0, [3000]).thinking_tokens.mean() > 1400
    plan = solve(curves, basis="measured", arrival_rate=0.05, max_latency=100)
    assert simulate(plan, 200_000).mean_system_time_s == pytest.approx(plan.mean_system_time_s, rel=0.04)


def test_thought_lengths_are_read_off_answers_under_several_caps(written):
    lengths = np.random.default_rng(0).lognormal(5, 0.7, 400).round()
    rows = [("t", q, b, int(n <= b), min(n, b)) for q, n in enumerate(lengths) for b in (0, 64, 128, 400)]
    found = fit(written(rows, "task,question,budget,correct,thinking_tokens"), 0).tasks["t"].thought_lengths
    for cap in (90, 250, 400):
        assert np.minimum(found, cap).mean() == pytest.approx(np.minimum(lengths, cap).mean(), rel=0.01)
        assert np.minimum(found, cap).std() == pytest.approx(np.minimum(lengths, cap).std(), rel=0.04)


def test_budgets_asked_only_the_easier_questions_do_not_bend_the_curve(written):
    """Thinking helps no question, but the first 30 happen to be easy, and only they met the large budgets."""
    easy = np.r_[np.arange(30) < 24, np.arange(170) < 76]
    rows = [("t", q, b, int(right)) for q, right in enumerate(easy) for b in STEPS if b < 500 or q < 30]
    curve = fit(written(rows, "task,question,budget,correct"), 100).tasks["t"]
    assert [point.accuracy for point in curve.points] == pytest.approx([0.5] * len(STEPS))
    assert curve.smooth.accuracy(np.array([0.0, 2400])) == pytest.approx(0.5, abs=0.01)
    assert np.quantile(np.ptp(predict(curve.draws, np.array([0, 2400])), axis=1), 0.9) < 0.03


def test_a_curve_that_dips_gets_its_first_peak(reference_data):
    options = {"arrival_rate": 0.01, "max_latency": 20}
    curves = fit(reference_data / "tables/dip.csv", 100)
    assert 100 <= max(solve(curves, **options).budgets.values()) <= 180
    assert max(solve(curves, basis="fitted", **options).budgets.values()) == 681


@pytest.mark.parametrize("capped", [False, True])
def test_a_plan_on_real_curves_comes_true(reference_data, tmp_path, capped):
    tasks = recorded.recorded("Qwen3-8B")
    (tmp_path / "t.csv").write_text(recorded.table(tasks, np.random.default_rng(0), 3000, capped))
    plan = solve(fit(tmp_path / "t.csv", 100), arrival_rate=0.001, max_latency=40)
    goal = scenario_for(fit("paper"), Options(arrival_rate=0.001)).formula_goal(plan.options.target)
    accuracy, seconds, _ = recorded.judge(tasks, list(plan.budgets.values()), goal, capped)
    assert (accuracy, seconds) == (pytest.approx(plan.accuracy, abs=0.012), pytest.approx(40, rel=0.02))
    assert accuracy > recorded.best_worth("Qwen3-8B", goal, capped) - 0.01
