"""What gets pasted into a paper must be right without the page around it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from tests.support.runs import sweep_config
from tokenbudget import fit, solve
from tokenbudget.report.page import write_report
from tokenbudget.sweep.runner import run_sweep

BUDGETS = np.array([0, 8, 16, 24, 32, 64, 128])
STEP, RISING = [0.2, 0.2, 0.3, 0.9, 0.9, 0.9, 0.9], 0.2 + 0.7 * (1 - np.exp(-BUDGETS / 200))


@pytest.fixture(scope="module")
def curves(tmp_path_factory):
    rows = [
        f"{task},{budget},{round(accuracy * 400) / 400},400,{0.1 + 0.01 * budget}"
        for task, accuracies in (("step", STEP), ("rising", RISING))
        for budget, accuracy in zip(BUDGETS, accuracies, strict=True)
    ]
    (path := tmp_path_factory.mktemp("source") / "runs.csv").write_text(
        "\n".join(["task,budget,accuracy,n,latency_s", *rows])
    )
    return fit(path, 100)


@pytest.fixture(scope="module")
def report(curves, tmp_path_factory):
    plan = solve(curves, arrival_rate=0.01)
    return plan, write_report(curves, plan, tmp_path_factory.mktemp("report"), queries=2000).parent


def test_the_parameters_stand_beside_their_own_optimum(report):
    plan, folder = report
    table = pd.read_csv(folder / "tables/parameters.csv", index_col="task")
    theirs = solve(folder / "tables/parameters.csv", arrival_rate=0.01)
    assert table["continuous_from_parameters"]["step"] == pytest.approx(theirs.tasks["step"].continuous)
    assert table["continuous"]["step"] == plan.budgets["step"] < 0.7 * theirs.budgets["step"]
    assert table["misfit"].dropna().to_dict() == {"step": "accuracy"}
    assert not [warning for warning in theirs.warnings if "not used" in warning]
    for name in ("tables/parameters.tex", "report.html"):
        text = (folder / name).read_text()
        assert "from these parameters" in text and "of the plan" in text and "smooth curves for step" in text


def test_the_plans_table_has_intervals_and_a_total(report):
    plan, folder = report
    table = pd.read_csv(folder / "tables/plan.csv", index_col="task")
    assert ((table["accuracy_low"] < table["accuracy"]) & (table["accuracy"] < table["accuracy_high"])).all()
    total = table.loc["all tasks", ["accuracy", "accuracy_low", "accuracy_high", "mean_system_time_s"]]
    assert total.tolist() == pytest.approx([plan.accuracy, *plan.intervals["accuracy"], plan.mean_system_time_s])
    noise = pd.read_csv(folder / "tables/simulation.csv", index_col="measure")["interval"]
    assert (noise["Accuracy"], noise["J"]) == ("–", "–") and " to " in noise["Mean system time (s)"]


def test_every_export_says_where_its_latencies_came_from(report):
    exports = [path for path in report[1].glob("*/*") if path.suffix != ".pdf"]
    assert len(exports) > 20 and all("Latencies come from runs.csv" in path.read_text() for path in exports)


def test_a_figures_csv_holds_its_error_bars_and_what_was_not_measured(report):
    plan, folder = report
    assert {path.stem for path in folder.glob("figures/*.csv")} == {path.stem for path in folder.glob("figures/*.svg")}
    drawn = pd.read_csv(folder / "figures/accuracy.csv").set_index(["panel", "series"]).sort_index()
    first = drawn.loc["step", "Measured, with its 95% interval"].iloc[0]
    assert [first["y_low"], first["y_high"]] == pytest.approx(
        binomtest(80, 400).proportion_ci(method="wilson"), abs=1e-4
    )
    assert plan.budgets["rising"] > 128 == drawn.loc["rising", "Beyond the measured budgets"]["x_low"].item()
    assert set(pd.read_csv(folder / "figures/varied_task.csv")["series"]) >= {"J", "Simulated", "Planned budget"}
    assert set(pd.read_csv(folder / "figures/frontier.csv")["series"]) >= {"This plan", "Best uniform budget"}


def test_a_plan_under_a_limit_shows_the_limit_and_its_p95(curves, tmp_path):
    plan = solve(curves, arrival_rate=0.2, max_p95=2)
    write_report(curves, plan, tmp_path, queries=2000)
    assert pd.read_csv(tmp_path / "tables/plan.csv")["p95_system_time_s"].iloc[-1] == pytest.approx(
        plan.simulated.p95_system_time_s
    )
    assert all("at most 2 s" in path.read_text() for path in tmp_path.glob("figures/*.svg"))
    for name in ("uniform", "varied_task"):
        assert "Over the latency limit" in (tmp_path / f"figures/{name}.svg").read_text()


def test_latencies_that_come_from_the_thoughts_lengths_are_not_called_measured(hf_thinker, report, tmp_path):
    capped = {"gen_kwargs": {"budget_mode": "cap"}, "budgets": [0, 6, 24], "latency_questions": 2}
    run_sweep(config := sweep_config(hf_thinker, tmp_path / "out", **capped), thinker=hf_thinker)
    curves = fit(config.output, 0)
    estimated = write_report(curves, solve(curves), tmp_path / "report", queries=2000).parent
    for folder in (estimated, report[1]):
        for name in ("tables/measurements.tex", "report.html"):
            assert ("Service times are estimates" in (folder / name).read_text()) == (folder == estimated)
        assert ("Measured, with one" in (folder / "figures/latency.csv").read_text()) == (folder != estimated)
