"""Sweeps and runs that were stored in each format go on, and never mix with today's."""

import json
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from tests.support.engines import ROOT
from tests.support.own_questions import PUZZLES, TASK
from tests.support.runs import evaluate, kept_as_they_were, save, swept_rows
from tokenbudget import TokenBudgetError, grading, load
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.harness.thinker import say_once
from tokenbudget.sweep import journal, manifest
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out

FIXTURES = ROOT / "tests/fixtures"
MORE = {"budgets": {"default": (0, 3, 9, 20)}}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_each_format_has_a_fixture():
    assert len(list(FIXTURES.glob("format*/lm_eval"))) == RESULTS_FORMAT
    newest = max(FIXTURES.glob("format*/sweep"), key=lambda path: int(path.parent.name.removeprefix("format")))
    assert json.loads((newest / "sweep.json").read_text())["format"] == manifest.MANIFEST_FORMAT
    assert json.loads(next(newest.rglob("header.jsonl")).read_text())["format"] == journal.JOURNAL_FORMAT


@pytest.mark.parametrize("number", [1, 2, 3, 4, 10])
def test_a_stored_sweep_resumes_with_a_budget_added_and_the_cache_advice_taken(stored, number):
    config = stored(number, **MORE)
    before = swept_rows(config.output)
    assert len(load("lm_eval").scores) == 2
    advice = {"enable_prefix_caching": True, "prefix_cache_retention_interval": None}
    shards = run_sweep(config)
    manifest.check(config.model_copy(update={"model_args": config.model_args | advice}), shards)
    after, found = swept_rows(config.output), load(config.output)
    assert kept_as_they_were(before, after)
    assert (len(after), found.warnings, found.provenance.markers) == (8, (), ("<think>", "</think>"))


@pytest.mark.parametrize("number", [8, 9], ids=["0.3, by agreement", "0.4, from a file of requests"])
def test_a_stored_sweep_of_ones_own_questions_resumes(stored, number):
    config = stored(number)
    before = {task.name: swept_rows(task) for task in config.output.iterdir() if task.is_dir()}
    run_sweep(config.model_copy(update={"budgets": {"default": (0, 3, 6, 12)}}))
    for task, rows in before.items():
        after = swept_rows(config.output / task)
        assert kept_as_they_were(rows, after) and 3 * len(after) == 4 * len(rows)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_stored_answers_are_graded_again_without_the_model(stored, monkeypatch, number):
    config = stored(number)
    unit = next(config.output.rglob("question-000001-*"))
    edit(unit, '"acc": 1.0, "no_answer": 0.0', '"acc": 0.0, "no_answer": 1.0')
    monkeypatch.setattr(grading, "VERSION", grading.VERSION + 1)
    monkeypatch.delattr("tokenbudget.sweep.workspace.load_thinker")
    run_sweep(config)
    assert load(config.output).scores["correct"].tolist() == [1] * 6
    with pytest.raises(TokenBudgetError, match="different grader version"):
        load(config.output, "lm_eval")


def test_a_run_by_the_released_grader_is_not_pooled_with_todays(stored, hf_thinker, task_manager, tmp_path):
    stored()
    save(
        evaluate(hf_thinker, task_manager, "budget_demo_short", 2, thinking_budget=3, stop_at_answer=False),
        tmp_path / "new",
    )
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
    assert kept_as_they_were(before, after) and len(after) == 18
    assert (load(config.output).provenance.by_agreement, len(load("lm_eval").scores)) == (("own",), 2)


def test_a_stored_sweep_keeps_its_rule_for_ending_an_answer(stored, hf_thinker, task_manager, tmp_path):
    config = stored(3, questions=4)
    assert [shard.settings.stop_at_answer for shard in run_sweep(config)] == [False]
    assert [shard.settings.stop_at_answer for shard in run_sweep(config)] == [False]  # in today's format, too
    assert [shard.settings.stop_at_answer for shard in lay_out(config.model_copy(update={"output": tmp_path}))] == [
        True
    ]
    with pytest.raises(TokenBudgetError, match="stop_at_answer was False"):
        run_sweep(config.model_copy(update={"gen_kwargs": {"stop_at_answer": True}}))
    save(evaluate(hf_thinker, task_manager, "budget_demo_short", 2, thinking_budget=3), tmp_path / "new")
    with pytest.raises(TokenBudgetError, match="set stop_at_answer=false"):
        load(config.output, tmp_path / "new")


def test_a_stored_sweep_checks_its_weights_by_its_own_fingerprint(stored):
    config = stored(4, **MORE)
    weights = Path("model/model.safetensors")
    original = weights.read_bytes()
    weights.write_bytes(original[:50_000] + bytes(4) + original[50_004:])
    with pytest.raises(TokenBudgetError, match="revision was 'weights-ea5b0bb3f42ef3bc' and"):
        run_sweep(config)


def test_a_stored_sweep_follows_its_corrected_and_longer_file(stored):
    config = stored(9, questions=50)
    rows = [json.loads(line) for line in config.requests.read_text().splitlines()]
    added = [
        {"task": "quick", "answer": "3", "messages": [{"role": "user", "content": f"+a{n}b{3 - n}?"}]} for n in (1, 2)
    ]
    config.requests.write_text("\n".join(map(json.dumps, [row | {"answer": "7"} for row in rows] + added)))
    units = {path: path.read_text().splitlines()[1] for path in config.output.rglob("question-*")}
    run_sweep(config)
    last = load(config.output).scores.query("task == 'quick' and budget == 12")
    assert (len(last), last["question"].nunique(), last["correct"].sum()) == (14, 14, 2)
    assert len(list(config.output.rglob("question-*"))) == 26
    assert all(path.read_text().splitlines()[1] == thought for path, thought in units.items())


def test_an_earlier_journal_from_another_sweep_is_refused(stored):
    config = stored(3)
    shutil.copytree(FIXTURES / "format4/sweep/budget_demo_short/shard-000", "sweep/budget_demo_short/shard-001")
    with pytest.raises(TokenBudgetError, match=r"shard-001/journal/header.jsonl .* mode is 'cap' there"):
        run_sweep(config)


@pytest.mark.parametrize("has_header", [True, False])
def test_a_stored_sweep_refuses_another_prompt(stored, has_header):
    config = stored(8)
    if not has_header:
        next(config.output.rglob("header.jsonl")).write_text("")
    edit(Path("tasks/own.yaml"), "doc_to_text: question", "doc_to_text: 'So {{question}}'")
    with pytest.raises(TokenBudgetError, match="doc_to_text was" if has_header else "the prompt or the scoring"):
        run_sweep(config)


def test_the_results_that_an_earlier_version_wrote_for_a_killed_shard_are_left_out(stored):
    config = stored(4)
    edit(config.output / "sweep.json", '"questions": 2', '"questions": 5')
    with pytest.raises(TokenBudgetError, match=r"(?s)0 of 15 answers.*thoughts that ended first"):
        load(config.output)


@pytest.mark.parametrize(("answer", "asked_again"), [(PUZZLES[0][1], 0), ("77", 2)])
def test_an_earlier_answer_is_kept_only_if_its_prompt_holds_todays_examples(project, requests, answer, asked_again):
    project.write(PUZZLES[:3], TASK + "num_fewshot: 2")
    project.sweep()
    for path in project.folder.rglob("journal/*.jsonl"):  # as version 0.4 wrote them
        first, *rest = map(json.loads, path.read_text().splitlines())
        first = {key: value for key, value in first.items() if key not in ("conditions", "examples")} | {"format": 4}
        path.write_text("".join(json.dumps(each) + "\n" for each in (first, *rest)))
    project.write([(PUZZLES[0][0], answer), *PUZZLES[1:3]], TASK + "num_fewshot: 2")
    requests.clear()
    project.sweep()
    assert len({request.job for request in requests}) == asked_again


def test_a_stored_sweep_of_a_group_keeps_the_allowance_that_it_had(stored, tmp_path, caplog):
    (tmp_path / "tasks").mkdir()
    (tmp_path / "tasks/group.yaml").write_text(
        "group: mine\ntask: [{task: budget_demo_short, generation_kwargs: {max_gen_toks: 99}}]"
    )
    alone = stored(3)
    [before], [after] = (
        lay_out(alone),
        run_sweep(alone.model_copy(update={"tasks": ("mine",), "include_path": tmp_path / "tasks"})),
    )
    assert (
        after.settings.max_gen_toks == before.settings.max_gen_toks != 99 and "goes on with max_gen_toks" in caplog.text
    )


def test_a_finished_earlier_sweep_warns_when_its_models_files_have_changed(stored, caplog):
    say_once.cache_clear()
    config = stored(3)
    run_sweep(config)
    assert "files have changed" not in caplog.text
    Path("model/optimizer.pt").write_bytes(b"moments")
    run_sweep(config)
    assert "files have changed" in caplog.text
