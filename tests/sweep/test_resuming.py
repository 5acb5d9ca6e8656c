import errno
import json
import os
import shutil
import signal
import sys

import pytest
import yaml

from tests.support.engines import process_group, wait_for
from tests.support.runs import sweep_config, swept_rows
from tokenbudget import TokenBudgetError, demo, load
from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.harness.loading import load_thinker
from tokenbudget.sweep.runner import run_sweep

GREEDY = {"temperature": 0.0}


@pytest.fixture
def sweep(hf_thinker, tmp_path):
    def run(folder="out", **changes):
        run_sweep(sweep_config(hf_thinker, tmp_path / folder, **changes), thinker=hf_thinker)
        return swept_rows(tmp_path / folder)

    return run


def test_one_row_per_question_budget_and_repeat_and_each_thought_once(sweep, tmp_path):
    rows = sweep(
        budgets=[0, 6, 200], repeats=2, latency_questions=2, questions_per_shard=4, gen_kwargs={"temperature": 2.0}
    )
    assert set(rows) == {
        (question, budget, repeat) for question in range(6) for budget in (0, 6, 200) for repeat in (0, 1)
    }
    assert {key for key, row in rows.items() if row["latency_s"]} == {
        (q, budget, 0) for q in (0, 1) for budget in (0, 6, 200)
    }
    assert any(rows[question, 200, 0]["thought"] != rows[question, 200, 1]["thought"] for question in range(6))
    everything = "".join(path.read_text() for path in (tmp_path / "out").rglob("*.json*"))
    thoughts = [row["thought"] for row in rows.values()]
    assert everything.count(json.dumps(rows[0, 200, 0]["thought"])[1:-1]) == thoughts.count(rows[0, 200, 0]["thought"])
    found = load(tmp_path / "out")
    assert (found.scores["trials"].sum(), len(found.timings), found.warnings) == (36, 6, ())
    assert found.provenance.revision.startswith("weights-")


@pytest.mark.parametrize("mode", ["exact", "cap"])
def test_adding_budgets_questions_and_repeats_keeps_the_finished_work(sweep, requests, mode):
    options = {"gen_kwargs": GREEDY | {"budget_mode": mode}, "questions_per_shard": 4}
    first = sweep(**options)
    requests.clear()
    assert sweep(**options) == first
    assert not requests
    sweep(budgets=[0, 3, 6, 24], **options)
    assert len(requests) == 6  # an answer each, from the stored thoughts
    larger = {"budgets": [0, 3, 6, 24, 50], "questions": 9, "repeats": 2} | options
    grown = sweep(**larger)
    assert grown == sweep("fresh", **larger)
    assert all(grown[key] == row for key, row in first.items())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gen_kwargs": {"temperature": 0.6}}, "temperature was 0.1 and is now 0.6"),
        ({"gen_kwargs": {"budget_mode": "cap"}}, "mode was 'exact'"),
        ({"model_args": {"pretrained": "another"}}, "model was"),
        ({"gen_kwargs": {"presence_penalty": 1.5}}, "presence_penalty was None and is now 1.5"),
        ({"seed": 1}, "seed was 0"),
    ],
)
def test_changed_settings_are_refused(sweep, change, cause):
    first = sweep()
    with pytest.raises(TokenBudgetError, match=cause):
        sweep(**change)
    assert sweep(gen_kwargs={"temperature": 0.1}) == first


@pytest.mark.parametrize("file", ["model.safetensors", "config.json"])
def test_another_model_at_the_same_path_is_refused_even_with_nothing_left_to_measure(hf_thinker, tmp_path, file):
    model = shutil.copytree(demo.MODEL, tmp_path / "model")
    config = sweep_config(hf_thinker, tmp_path / "out", model_args=dict(hf_thinker.model_args, pretrained=str(model)))
    run_sweep(config)
    (model / file).write_bytes((model / file).read_bytes()[:-1] + b" ")
    for questions in (6, 7):
        with pytest.raises(TokenBudgetError, match="revision was"):
            run_sweep(config.model_copy(update={"questions": questions}))
    shutil.rmtree(model)
    assert len(run_sweep(config)) == 1  # grading needs no weights


def test_an_adapter_saved_anew_at_the_same_path_is_another_model(hf_thinker, tmp_path):
    from peft import LoraConfig, get_peft_model

    def sweep_with_new_adapter(**changes):
        base = load_thinker("hf", hf_thinker.model_args).lm.model
        get_peft_model(base, LoraConfig(r=1, target_modules=["q_proj"])).save_pretrained(tmp_path / "lora")
        arguments = dict(hf_thinker.model_args) | {"peft": str(tmp_path / "lora")}
        run_sweep(sweep_config(hf_thinker, model_args=arguments, questions=1, **changes))

    sweep_with_new_adapter(output=tmp_path / "runs/one", budgets=[0])
    for budgets in ([0], [0, 3]):
        with pytest.raises(TokenBudgetError, match="adapter was"):
            sweep_with_new_adapter(output=tmp_path / "runs/one", budgets=budgets)
    sweep_with_new_adapter(output=tmp_path / "runs/two", budgets=[3])
    with pytest.raises(TokenBudgetError, match="different adapter"):
        load(tmp_path / "runs")


def test_a_budget_beyond_the_context_stops_before_any_token_and_fixes_nothing(sweep, requests):
    with pytest.raises(TokenBudgetError, match="does not fit the context"):
        sweep(budgets=[0, 50_000], seed=3)
    assert not requests
    assert len(sweep()) == 18


@pytest.mark.parametrize("writes", [1, 5, 10, 14])
def test_a_full_disk_loses_nothing(sweep, monkeypatch, tmp_path, writes):
    left, fsync = iter(range(writes)), os.fsync

    def failing(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", failing)
        sweep(gen_kwargs=GREEDY)
    assert not list(tmp_path.rglob("*.partial"))
    assert sweep(gen_kwargs=GREEDY) == sweep("fresh", gen_kwargs=GREEDY)


def test_torn_and_deleted_files_are_made_again(sweep, tmp_path):
    first = sweep(gen_kwargs=GREEDY)
    for pattern in ("question-000002-*", "samples_*"):
        path = next(tmp_path.rglob(pattern))
        path.write_text(path.read_text()[:-20])
        assert sweep(gen_kwargs=GREEDY) == first
    next(tmp_path.rglob("samples_*")).unlink()
    assert sweep(gen_kwargs=GREEDY) == first


def test_a_file_system_without_locks(sweep, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert len(sweep()) == 18


def test_a_dry_run_says_that_a_focus_needs_less_than_its_hours(hf_thinker, tmp_path, cli):
    config = sweep_config(hf_thinker, tmp_path / "out", focus={"alpha": 3}, latency_questions=1)
    (path := tmp_path / "sweep.yaml").write_text(yaml.safe_dump(config.model_dump(mode="json", exclude_unset=True)))
    assert "Those hours are the whole grid's" in cli("sweep", path, "--dry-run").stdout


def test_a_killed_sweep_is_finished_by_two_processes_at_once(hf_thinker, sweep, tmp_path, cli):
    options = {"questions": 60, "questions_per_shard": 15, "gen_kwargs": GREEDY}
    config = sweep_config(hf_thinker, tmp_path / "out", **options).model_dump(mode="json")
    config["model_args"]["batch_size"] = 2
    (path := tmp_path / "sweep.yaml").write_text(yaml.safe_dump(config))
    assert "0 of 4 shards are done. At most 4,320 tokens" in cli("sweep", path, "--dry-run").stdout
    assert not (tmp_path / "out").exists()
    command = [sys.executable, "-m", "tokenbudget", "sweep", path]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with process_group(command, env=environment) as process:
        wait_for(lambda: len(list(tmp_path.rglob("shard-001/journal/question-*"))) > 1, 120, "the second shard")
        os.kill(process.pid, signal.SIGKILL)
    saved = {path: path.stat().st_ino for path in tmp_path.rglob("question-*")}
    status = json.loads(cli("status", path, "--json").stdout)
    assert [shard["state"] for shard in status["shards"]] == ["done", "partial", "missing", "missing"]
    assert "incomplete: demo_long has 45 of 180 answers" in load(tmp_path / "out").warnings[0]
    with process_group(command, env=environment) as one, process_group(command, env=environment) as two:
        assert (one.wait(180), two.wait(180)) == (0, 0)
    assert all(path.stat().st_ino == inode for path, inode in saved.items())
    assert swept_rows(tmp_path / "out") == sweep("fresh", **options)
    assert not load(tmp_path / "out").warnings


def test_a_task_whose_scoring_changed_is_refused(sweep, tmp_path):
    task = (
        f"include: {TASK_FILES}/demo/budget_demo_long.yaml\ntask: mine\nmetadata: {{questions: demo_long, grader: %s}}"
    )
    (tmp_path / "mine.yaml").write_text(task % "gsm8k")
    sweep(tasks=["mine"], include_path=tmp_path)
    (tmp_path / "mine.yaml").write_text(task % "cruxeval")
    with pytest.raises(TokenBudgetError, match="grader was"):
        sweep(tasks=["mine"], include_path=tmp_path)


def test_a_sweep_stopped_before_its_timings_is_incomplete(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("tokenbudget.sweep.measuring.ShardMeasurer.time", lambda *arguments: sys.exit())
    with pytest.raises(SystemExit):
        sweep(latency_questions=2)
    assert "has 0 of 6 timings" in load(tmp_path / "out").warnings[0]
