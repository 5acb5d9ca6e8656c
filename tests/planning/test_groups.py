"""A group of lm-eval's in the mix. Its accuracy must be the one that lm-eval itself gives it."""

import numpy as np
import pytest

from tests.support.own_questions import PUZZLES
from tests.support.plain_tasks import run_and_save, write_group, write_task
from tests.support.runs import sweep_config
from tokenbudget import TokenBudgetError, fit, load, solve
from tokenbudget.measurements.sharing import share
from tokenbudget.replay.questions import Questions
from tokenbudget.report.page import write_report
from tokenbudget.sweep.runner import run_sweep

BUDGETS = (0, 6, 24)


@pytest.fixture(scope="module", params=[True, False], ids=["by size", "by subtask"])
def project(request, hf_thinker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    write_task(folder, "easy", PUZZLES[:9])
    write_task(folder, "impossible", [(question, "7") for question, _ in PUZZLES[:3]])
    write_task(folder, "alone", PUZZLES[9:12])
    write_group(folder, "both", ["easy", "impossible"], by_size=request.param)
    scores = []
    for budget in BUDGETS:
        run_and_save(hf_thinker, folder, "alone", thinking_budget=budget, latency_questions=2)
        results = run_and_save(hf_thinker, folder, "both", thinking_budget=budget, latency_questions=2)
        scores.append(results["results"]["both"]["exact_match,digit"])
    return folder, scores, 0.75 if request.param else 0.5


def test_a_group_has_lm_evals_accuracy_in_runs_sweeps_and_copies(project, hf_thinker):
    folder, scores, _ = project
    config = sweep_config(hf_thinker, folder / "sweep", tasks=["both"], include_path=folder, questions=9)
    run_sweep(config, thinker=hf_thinker)
    for name in ("runs", "sweep"):
        share(folder / name, folder / f"{name}-copy")
        for source in (name, f"{name}-copy"):
            points = fit(folder / source, 0).groups["both"].tasks["both"].points
            assert [point.accuracy for point in points] == pytest.approx(scores) and scores[-1] > 0.3


def test_a_mix_plans_a_group_as_one_task(project, tmp_path):
    folder, _, easy_share = project
    curves = fit(folder / "runs", 50)
    plan = solve(curves, mix={"both": 1, "alone": 1}, arrival_rate=1e-3)
    assert ({name: task.share for name, task in plan.tasks.items()}, plan.unplanned) == (
        {"both": 0.5, "alone": 0.5},
        {},
    )
    seconds = [curves.tasks[name].points[-1].latency_s for name in ("easy", "impossible")]
    assert curves.with_group("both").tasks["both"].points[-1].latency_s == pytest.approx(
        np.dot(seconds, [easy_share, 1 - easy_share])
    )
    assert curves.groups["both"].tasks["both"].sizes.prompts
    asked = [each.task.name for each in Questions(plan, None, folder).drawn("both", 2000, np.random.default_rng(0))]
    assert asked.count("easy") / 2000 == pytest.approx(easy_share, abs=0.04)
    write_report(curves, plan, tmp_path, queries=200)
    assert "both," in (tmp_path / "tables/measurements.csv").read_text()
    with pytest.raises(TokenBudgetError, match="which both hold easy"):
        solve(curves, mix={"both": 1, "easy": 1})


def test_a_focus_on_a_group_is_refused(project, hf_thinker):
    changes = {"tasks": ["both"], "include_path": project[0], "focus": {"mix": {"both": 1}}, "latency_questions": 1}
    with pytest.raises(TokenBudgetError, match="subtasks of both"):
        run_sweep(sweep_config(hf_thinker, project[0] / "focused", **changes), thinker=hf_thinker)


def test_without_a_mix_the_plan_says_how_the_shares_were_made(project):
    plan = solve(fit(load(project[0] / "runs"), 0), arrival_rate=1e-3)
    assert "each of the 3 tasks has an equal share" in plan.notes[0]
    assert any("together they are 67%" in line and "--mix both=1,alone=1" in line for line in plan.warnings)
