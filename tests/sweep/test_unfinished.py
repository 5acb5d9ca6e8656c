"""An unfinished sweep never passes for a finished one, and running it again repairs it."""

import csv
import shutil
import sys

import pytest

from tests.support.own_questions import at
from tests.support.runs import sweep_config, swept_rows
from tests.sweep.test_focusing import FOCUS
from tokenbudget import TokenBudgetError, fit, load, solve
from tokenbudget.planning import Policy
from tokenbudget.report.page import write_report
from tokenbudget.sweep import manifest
from tokenbudget.sweep.journal import Journal
from tokenbudget.sweep.progress import jobs_needed
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out


def after_saving(monkeypatch, count, act):
    saved, save_unit = [], Journal.save_unit

    def save_and_act(*unit):
        saved.append(save_unit(*unit))
        if len(saved) == count:
            act()

    monkeypatch.setattr(Journal, "save_unit", save_and_act)


def test_the_short_thoughts_of_a_killed_shard_are_not_exported(hf_thinker, tmp_path, monkeypatch):
    grid = {"questions": 60, "questions_per_shard": 30, "budgets": [0, 24, 72], "latency_questions": 1}
    config = sweep_config(hf_thinker, tmp_path, gen_kwargs={"budget_mode": "cap"}, **grid)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        after_saving(patch, 15, sys.exit)
        run_sweep(config, 1, hf_thinker)
    run_sweep(config, 0, hf_thinker)
    assert {doc_id for doc_id, _, _ in swept_rows(tmp_path)} == set(range(30))
    assert "has 90 of 180 answers" in load(tmp_path).warnings[0]
    assert len(list(tmp_path.rglob("shard-001/journal/question-*"))) == 15


def test_repeats_do_not_pass_for_questions(project):
    project.sweep(questions=4, repeats=3, questions_per_shard=12)
    manifest.register(config := project.config(questions=12, questions_per_shard=12), lay_out(config))
    assert "own has 8 of 24 answers" in load(config.output).warnings[0]


def test_a_shard_copied_twice_hides_no_missing_one(project):
    project.sweep(questions=16)
    task = project.folder / "out/own"
    shutil.rmtree(task / "shard-001")
    shutil.copytree(task / "shard-000", task / "shard-001")
    shutil.copytree(task / "shard-000", task / "shard-000 copy")
    for source in (task.parent, task, task / "shard-000"):
        assert (at(load(source), 24)[0], "own has 16 of 32 answers" in str(load(source).warnings)) == (8, True)
    assert (at(found := project.sweep(questions=16), 24), found.warnings) == ((16, 16, 16), ())
    assert load(task / "shard-001").warnings == ()


def test_only_the_tasks_that_were_named_are_checked(hf_thinker, tmp_path):
    run_sweep(sweep_config(hf_thinker, tmp_path, tasks=["demo_short", "demo_long"]), 0, hf_thinker)
    assert load(tmp_path / "budget_demo_short").warnings == ()
    assert "demo_long has 0 of 18 answers" in load(tmp_path).warnings[0]


def test_a_focused_sweep_is_judged_by_its_data(hf_thinker, tmp_path):
    grid = {"budgets": [0, 6, 12, 24, 48, 72], "questions": 60, "questions_per_shard": 20, "latency_questions": 1}
    config = sweep_config(hf_thinker, tmp_path, focus=FOCUS, gen_kwargs={"temperature": 0.0}, **grid)
    run_sweep(config, thinker=hf_thinker)
    whole = swept_rows(tmp_path)
    assert (load(tmp_path).warnings, jobs_needed(config, lay_out(config))) == ((), [])
    for lost, what in (("shard-001", "answers"), ("shard-000", "timings")):
        shutil.rmtree(tmp_path / "budget_demo_long" / lost)
        assert (what in load(tmp_path).warnings[0], jobs_needed(config, lay_out(config))) == (True, [0])
        run_sweep(config, thinker=hf_thinker)
        assert (swept_rows(tmp_path).keys(), load(tmp_path).warnings) == (whole.keys(), ())
    with_nuls(tmp_path / "focus.json")
    assert "focus.json is torn" in load(tmp_path).warnings[0]
    run_sweep(config, thinker=hf_thinker)
    assert (swept_rows(tmp_path).keys(), load(tmp_path).warnings) == (whole.keys(), ())


def test_the_policy_and_each_table_say_that_the_sweep_is_incomplete(project, tmp_path):
    def report():
        curves = fit(project.folder / "out", 0)
        write_report(curves, solve(curves, max_budget=24), tmp_path / "report", queries=200)
        notes, tables = Policy.read(tmp_path / "report/policy.json").notes, (tmp_path / "report/tables").iterdir()
        return {"incomplete" in text for text in (" ".join(notes), *(path.read_text() for path in tables))}

    project.sweep(only=0, budgets=[0, 6, 24], latency_questions=1)
    assert report() == {True}
    with (tmp_path / "report/tables/plan.csv").open() as file:
        assert [(row["task"], row["warning"]) for row in csv.DictReader(file)] == [
            (task, "From an incomplete sweep") for task in ("own", "all tasks")
        ]
    project.sweep(budgets=[0, 6, 24], latency_questions=1)
    assert report() == {False}


def with_nuls(path, start=0, stop=None):
    content = bytearray(path.read_bytes())
    content[start:stop] = bytes(len(content[start:stop]))
    path.write_bytes(content)


DAMAGE = {
    "results of NULs": lambda shard: with_nuls(next(shard.glob("budget-24/results_*"))),
    "samples with NULs": lambda shard: with_nuls(next(shard.glob("budget-24/samples_*")), 40, 50),
    "NULs in a thought": lambda shard: with_nuls(next(shard.glob("journal/question-*")), -60, -50),
    "a torn header": lambda shard: with_nuls(shard / "journal/header.jsonl", 9),
    "no header and no results": lambda shard: [
        path.unlink() for path in (*shard.rglob("header*"), *shard.rglob("results*"))
    ],
    "a torn list of exports": lambda shard: with_nuls(shard / "journal/exported.jsonl", 9),
}


@pytest.mark.parametrize("questions", [8, 16])
@pytest.mark.parametrize("damage", DAMAGE)
def test_running_it_again_repairs(project, damage, questions):
    project.sweep(questions=questions)
    config, before = project.config(questions=questions), swept_rows(project.folder / "out")
    DAMAGE[damage](config.output / "own/shard-000")
    assert jobs_needed(config, lay_out(config)) == [0]
    assert (project.sweep(questions=questions).warnings, swept_rows(config.output)) == ((), before)
    assert not jobs_needed(config, lay_out(config))
    assert not [path for path in config.output.rglob("*.json*") if b"\0" in path.read_bytes()]


def test_a_shard_behind_a_link_is_read(project, tmp_path):
    project.sweep()
    shard = project.folder / "out/own/shard-001"
    shard.symlink_to(shard.rename(tmp_path / "elsewhere"))
    (tmp_path / "elsewhere/loop").symlink_to(tmp_path)
    for found in (load(project.folder / "out"), project.sweep(budgets=[0, 6, 24])):
        assert (at(found, 24), found.warnings) == ((20, 20, 20), ())


def test_a_folder_that_is_renamed_in_mid_sweep_gets_an_error(project, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TokenBudgetError, match="out was moved or removed"):
        after_saving(patch, 10, lambda: (project.folder / "out").rename(project.folder / "renamed"))
        project.sweep()
    assert not (project.folder / "out").exists()
    assert at(project.sweep("renamed"), 24) == (20, 20, 20)


def test_more_repeats_leave_the_finished_ones_in_the_results(project):
    project.sweep()
    found = project.sweep(only=0, repeats=2)
    assert (at(found, 24)[:2], "own has 56 of 80 answers" in found.warnings[0]) == ((28, 20), True)


def test_shards_with_no_manifest_may_be_incomplete(project):
    project.sweep()
    (project.folder / "out/sweep.json").unlink()
    assert "sweep.json is missing" in load(project.folder / "out").provenance.incomplete[0]


def test_timings_are_exported_before_the_batch_slowdown_is_measured(project, monkeypatch):
    monkeypatch.setattr("tokenbudget.sweep.shards.Shard.lacks_batching", lambda shard: shard.index == 0)
    monkeypatch.setattr("tokenbudget.sweep.timing_pass.time_steps", lambda *arguments: sys.exit())
    with pytest.raises(SystemExit):
        project.sweep(latency_questions=1)
    assert len(load(project.folder / "out").timings) == 2
