import numpy as np
import pandas as pd
import pytest
from scipy.optimize import differential_evolution, nnls
from scipy.special import xlogy

from tests.support.synthetic import GRID, table, write_run
from tokenbudget import TokenBudgetError, fit, load, solve
from tokenbudget.curves.accuracy import fit_accuracy, predict, rate_limits
from tokenbudget.curves.latency import fit_latency, fit_line
from tokenbudget.curves.task_curve import interval_of


@pytest.fixture
def fitted(tmp_path):
    def run(accuracies, budgets=(0, 16, 64, 256, 1024), latencies=None, trials=750):
        latencies = latencies or [0.1 + 0.01 * budget for budget in budgets]
        rows = [
            f"t,{budget},{p},{trials},{seconds}"
            for budget, p, seconds in zip(budgets, accuracies, latencies, strict=True)
        ]
        (tmp_path / "t.csv").write_text("\n".join(["task,budget,accuracy,n,latency_s", *rows]))
        return fit(tmp_path / "t.csv", 200)

    return run


@pytest.mark.parametrize("seed", range(15))
def test_the_likelihood_is_as_high_as_a_global_search_finds(seed):
    rng = np.random.default_rng(seed)
    budgets, trials = np.array(GRID, dtype=float), np.full(len(GRID), rng.choice([20.0, 750.0]))
    D = rng.choice([0, rng.uniform(0, 0.6)])
    correct = rng.binomial(
        trials.astype(int),
        predict(np.array([rng.choice([1, 0.5, 0.02]) * (1 - D), 10 ** rng.uniform(-4, -0.5), D]), budgets),
    )

    def loss(parameters):
        p = np.clip(predict(np.array(parameters), budgets), 1e-9, 1 - 1e-9)
        return -np.sum(xlogy(correct, p) + xlogy(trials - correct, 1 - p))

    box = [(0, 1), np.log(rate_limits(budgets)), (0, 1)]
    searched = differential_evolution(lambda x: loss([x[0] * (1 - x[2]), np.exp(x[1]), x[2]]), box, seed=0, tol=1e-7)
    A, b, D = found = fit_accuracy(budgets, correct[None].astype(float), trials[None])[0]
    assert loss(found) <= searched.fun + 1e-3
    assert min(A, D, 1 + 1e-12 - A - D) >= 0 < b


@pytest.mark.parametrize("seed", range(30))
def test_the_line_is_weighted_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    tokens = np.array(GRID[seed % 4 :], dtype=float)
    seconds = np.abs(rng.normal(0, 1) + rng.choice([-1e-5, 0.01]) * tokens ** rng.choice([1, 1.3])) + 0.01
    expected = nnls(np.stack([1 / seconds, tokens / seconds], axis=1), np.ones(len(tokens)))[0]
    assert fit_line(tokens, seconds, seconds**-2)[0] == pytest.approx(expected, abs=1e-9)


def test_table_one_is_recovered_with_no_false_alarm(tmp_path):
    (tmp_path / "t.csv").write_text(table(np.random.default_rng(1)))
    curves = fit(tmp_path / "t.csv")
    gsm8k = curves.tasks["gsm8k"]
    assert (gsm8k.A, gsm8k.b, gsm8k.D, gsm8k.t0, gsm8k.c) == pytest.approx(
        (0.723, 0.0032, 0.277, 0.1459, 0.0141), rel=0.08
    )
    assert [each.partition(":")[0] for each in curves.warnings] == ["aime"]  # which this grid does not see level off
    assert curves == fit(tmp_path / "t.csv")


def test_whole_questions_are_resampled(tmp_path):
    """Repeats that always agree add nothing, and must not narrow the interval."""
    widths = []
    for repeats in (1, 9):
        for budget, share in ((0, 0.3), (10, 0.6), (100, 0.8)):
            write_run(
                tmp_path / str(repeats) / str(budget), "t", budget, [[n < 100 * share] * repeats for n in range(100)]
            )
        widths.append(np.diff(fit(tmp_path / str(repeats)).tasks["t"].intervals["D"])[0])
    assert widths[0] == pytest.approx(widths[1], rel=0.01)
    assert widths[0] == pytest.approx(2 * 1.96 * np.sqrt(0.3 * 0.7 / 100), rel=0.15)


def test_service_variance_is_measured_at_a_fixed_budget(tmp_path):
    for budget in (0, 100, 1000):
        write_run(
            tmp_path / str(budget), "t", budget, [1, 0, 1], latency_s=[0.01 * budget + each for each in (1, 2, 3)]
        )
    curve = fit(tmp_path).tasks["t"]
    assert (curve.t0, curve.c, curve.service_variance_s2) == pytest.approx((2, 0.01, 1))


@pytest.mark.parametrize(
    ("accuracies", "warning"),
    [
        ([0, 0, 0, 0, 0], "scores 0 at every budget"),
        ([0.5, 0.5, 0.5, 0.5, 0.5], "does not rise"),
        ([1, 1, 1, 1, 1], "does not rise"),
    ],
)
def test_a_task_that_thinking_does_not_help_gets_none(fitted, accuracies, warning):
    plan = solve(fitted(accuracies))
    assert (plan.budgets, plan.accuracy) == ({"t": 0}, pytest.approx(accuracies[0]))
    assert warning in plan.warnings[0]


@pytest.mark.parametrize(
    ("accuracies", "warning"),
    [
        ([0.2, 0.6, 0.8, 0.7, 0.5], "falls as the budget grows, from 80.0% at 64 to 50.0% at 1024"),
        ([0.1, 0.1, 0.1, 0.9, 0.9], "shape does not fit"),
        ([0.1, 0.105, 0.12, 0.18, 0.38], "Measure 2048 and 4096 next"),
        ([0.1, 0.8, 0.8, 0.8, 0.8], "Measure 2, 4, 8 next"),
    ],
)
def test_warnings_on_accuracy(fitted, accuracies, warning):
    assert any(warning in each for each in fitted(accuracies).warnings)


def test_the_warning_on_latency(fitted):
    (warning,) = fitted([0.2, 0.29, 0.48, 0.75, 0.8], latencies=[0.1, 0.26, 0.74, 1.5, 1.6]).warnings
    assert "not affine" in warning


def test_two_budgets_are_too_few(fitted):
    with pytest.raises(TokenBudgetError, match="accuracy at 2 budgets"):
        fitted([0.1, 0.5], (0, 10))


def test_the_published_curves_get_the_right_warnings(reference_data):
    curves = fit(reference_data / "curves/published_curves.csv")
    said = {name: " ".join(each for each in curves.warnings if each.startswith(name)) for name in curves.tasks}
    assert [("falls" in text, "not levelled off" in text) for text in said.values()] == [(False, True), (True, False)]
    with pytest.raises(TokenBudgetError, match="No latency is known"):
        solve(curves)


def test_latency_intervals_cover_with_only_four_points():
    rng, budgets = np.random.default_rng(0), np.array([0.0, 100, 400, 1600])
    covered = []
    for _ in range(300):
        timings = pd.DataFrame(
            {"budget": budgets, "question": np.nan, "latency_s": (0.2 + 0.01 * budgets) * rng.normal(1, 0.03, 4)}
        )
        low, high = interval_of(fit_latency(timings, 400, rng)[1:, 1])
        covered.append(low <= 0.01 <= high)
    assert 0.9 < np.mean(covered) < 0.99


def test_a_budget_beyond_the_timed_range_is_an_extrapolation(fitted):
    warnings = solve(fitted([0.2, 0.29, 0.48, 0.75, 0.8], latencies=[0.1, 0.26, "", "", ""])).warnings
    assert ["two latencies" in warnings[0], "outside the timed range of 0 to 16" in warnings[1]] == [True, True]


def by_question(repeats):
    """Questions of very different difficulty, on a curve with a step. `repeats` has a count for each budget."""
    rows = [
        ("t", question, repeat, budget, int(question < (6 if budget < 300 else 20)))
        for budget, count in repeats.items()
        for question in range(30)
        for repeat in range(count)
    ]
    return pd.DataFrame(rows, columns=["task", "question", "repeat", "budget", "correct"])


def test_budgets_with_few_repeats_do_not_pull_the_curve_off_the_precise_points():
    curve = fit(by_question({0: 2, 100: 25, 200: 25, 300: 25, 400: 25, 1600: 2}), 0).tasks["t"]
    assert curve.smooth.accuracy(np.array([200.0, 300.0])) == pytest.approx([6 / 30, 20 / 30], abs=0.01)


def test_a_budget_that_lacks_some_questions_is_warned_of():
    rows = by_question(dict.fromkeys((0, 200, 400), 1))
    timed_out = rows.query("budget < 400 or question < 22")
    assert any("budget 400 has only 22 of the 30 questions" in each for each in fit(timed_out, 0).warnings)
    for whole in (rows, rows.assign(question=range(len(rows)))):
        assert not any("has only" in each for each in fit(whole, 0).warnings)


def test_own_timings_join_given_parameters():
    timings = pd.DataFrame({"task": "gsm8k", "budget": [0, 100, 200], "latency_s": [0.5, 2.5, 4.5]})
    curve = fit(load("paper", timings), 0).tasks["gsm8k"]
    assert (curve.t0, curve.c, curve.D) == pytest.approx((0.5, 0.02, fit("paper").tasks["gsm8k"].D))


def test_a_falling_curve_gives_no_interval_for_its_rate():
    rows = {"task": "t", "budget": [0, 100, 200, 400, 800], "accuracy": [0.72, 0.58, 0.55, 0.53, 0.52], "n": 500}
    curve = fit(pd.DataFrame(rows)).tasks["t"]
    assert (curve.A, set(curve.intervals)) == (0, {"D"})
