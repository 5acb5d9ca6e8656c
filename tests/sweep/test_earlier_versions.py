"""Sweeps and runs that were stored in each format go on, and never mix with today's."""

import json
import os
import shutil
from unittest.mock import Mock

import pytest

from tests.support.engines import FIXTURES_DEVICE, ROOT
from tests.support.runs import evaluate, save, swept_rows
from tokenbudget import TokenBudgetError, demo, grading, load
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.sweep import journal, manifest
from tokenbudget.sweep.config import read_config
from tokenbudget.sweep.runner import run_sweep

FIXTURES = ROOT / "tests/fixtures"
MORE = {"budgets": {"default": (0, 3, 9, 20)}}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The configuration of a stored sweep, in a copy of its folder that has the model too."""

    def copy(number=1, **changes):
        monkeypatch.chdir(shutil.copytree(FIXTURES / f"format{number}", tmp_path / "copy"))
        shutil.copytree(demo.MODEL, "model")
        monkeypatch.setattr("tokenbudget.engines.hf_engine.cpu_name", lambda: FIXTURES_DEVICE)
        return read_config(tmp_path / "copy/sweep.yaml").model_copy(update=changes)

    return copy


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_each_format_has_a_fixture():
    assert len(list(FIXTURES.glob("format*/lm_eval"))) == RESULTS_FORMAT
    newest = max(FIXTURES.glob("format*/sweep"))
    assert json.loads((newest / "sweep.json").read_text())["format"] == manifest.MANIFEST_FORMAT
    assert json.loads(next(newest.rglob("header.jsonl")).read_text())["format"] == journal.JOURNAL_FORMAT


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_stored_sweep_resumes_with_a_budget_added_and_the_cache_advice_taken(stored, number):
    config = stored(number, **MORE)
    before = swept_rows(config.output)
    assert len(load("lm_eval").scores) == 2
    advice = {"enable_prefix_caching": True, "prefix_cache_retention_interval": None}
    shards = run_sweep(config)
    manifest.check(config.model_copy(update={"model_args": config.model_args | advice}), shards)
    after, found = swept_rows(config.output), load(config.output)
    assert {key: after[key] for key in before} == before
    assert (len(after), found.warnings, found.provenance.markers) == (8, (), ("<think>", "</think>"))


@pytest.mark.parametrize("number", [8, 9], ids=["0.3, by agreement", "0.4, from a file of requests"])
def test_a_stored_sweep_of_ones_own_questions_resumes(stored, number):
    config = stored(number)
    before = {task.name: swept_rows(task) for task in config.output.iterdir() if task.is_dir()}
    run_sweep(config.model_copy(update={"budgets": {"default": (0, 3, 6, 12)}}))
    for task, rows in before.items():
        after = swept_rows(config.output / task)
        assert {key: after[key] for key in rows} == rows and 3 * len(after) == 4 * len(rows)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_stored_answers_are_graded_again_without_the_model(stored, monkeypatch, number):
    config = stored(number)
    unit = next(config.output.rglob("question-000001-*"))
    edit(unit, '"acc": 1.0, "no_answer": 0.0', '"acc": 0.0, "no_answer": 1.0')
    monkeypatch.setattr(grading, "VERSION", grading.VERSION + 1)
    monkeypatch.delattr("tokenbudget.sweep.workspace.load_thinker")
    run_sweep(config)
    assert '"acc": 0.0' not in unit.read_text()
    assert load(config.output).scores["correct"].tolist() == [1] * 6
    with pytest.raises(TokenBudgetError, match="different grader version"):
        load(config.output, "lm_eval")


def test_a_run_by_the_released_grader_is_not_pooled_with_todays(stored, hf_thinker, task_manager, tmp_path):
    stored()
    save(evaluate(hf_thinker, task_manager, "budget_demo_short", 2, thinking_budget=3), tmp_path / "new")
    with pytest.raises(TokenBudgetError, match=f"grader version: .*{grading.VERSION} in"):
        load("lm_eval", tmp_path / "new")


@pytest.mark.parametrize("writes", [None, 2, 4, 6])
def test_budget_0_is_measured_again_where_its_tokens_have_changed(stored, tmp_path, monkeypatch, writes):
    config = stored()
    edit(tmp_path / "copy/model/chat_template.jinja", "<think>\n\n</think>", "<think></think>")
    for unit in config.output.rglob("question-*"):
        edit(unit, '"answer_tokens": 2', '"answer_tokens": 77')
    timed = swept_rows(config.output)[0, 0, 0]["latency_s"]
    if writes:
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, "fsync", Mock(side_effect=[None] * writes + [OSError("No space left on device")]))
            run_sweep(config)
    run_sweep(config)
    rows = swept_rows(config.output)
    assert [key for key, row in rows.items() if row["answer_tokens"] != 77] == [(0, 0, 0), (1, 0, 0)]
    assert rows[0, 0, 0]["latency_s"] not in (None, timed)
    assert (len(rows), load(config.output).warnings) == (6, ())


def test_an_answer_that_kept_a_special_token_is_measured_again(stored):
    config = stored()
    edit(next(config.output.rglob("question-000001-*")), "Answer: 4", "Answer: 4<|im_start|>")
    run_sweep(config)
    assert swept_rows(config.output)[1, 9, 0]["resps"] == [["Answer: 4"]]


def test_a_sweep_that_had_the_wrong_markers_is_refused_and_left_as_it_was(stored, tmp_path):
    config = stored(**MORE)
    edit(tmp_path / "copy/model/chat_template.jinja", "think>", "seed:think>")
    with pytest.raises(TokenBudgetError, match="between <seed:think> and </seed:think>"):
        run_sweep(config)
    assert swept_rows(config.output) == swept_rows(FIXTURES / "format1/sweep")
    assert json.loads((config.output / "sweep.json").read_text())["format"] == 1


def test_a_stored_sweep_of_questions_alone_resumes(stored):
    config = stored(8, questions=2)
    before = swept_rows(config.output)
    run_sweep(config)
    after = swept_rows(config.output)
    assert ({key: after[key] for key in before}, len(after)) == (before, 18)
    assert (load(config.output).provenance.by_agreement, len(load("lm_eval").scores)) == (("own",), 2)
