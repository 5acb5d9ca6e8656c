"""A sweep over a file of chat requests."""

import json

import pytest
import yaml

from tests.support.runs import sweep_config
from tokenbudget import TokenBudgetError, load
from tokenbudget.harness.questions import load_questions
from tokenbudget.sweep.config import read_config
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out
from tokenbudget.sweep.slurm import Submission


def row(question, **more):
    return {"messages": [{"role": "user", "content": question}]} | more


@pytest.fixture
def configured(tmp_path):
    def configure(rows, **changes):
        (tmp_path / "chats.jsonl").write_text("\n".join(map(json.dumps, rows)))
        settings = {"model": "hf", "model_args": {"pretrained": "m"}, "output": str(tmp_path / "out")}
        settings |= {"requests": str(tmp_path / "chats.jsonl"), "grader": "number"} | changes
        (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(settings))
        return read_config(tmp_path / "sweep.yaml")

    return configure


def test_tasks_are_graded_or_scored_by_agreement_and_resume(hf_thinker, configured, tmp_path):
    puzzles = load_questions("demo_short")[:8]
    rows = [row(each["question"], task="graded", answer=each["target"]) for each in puzzles[:4]]
    requests = configured(rows + [row(each["question"], task="alone") for each in puzzles[4:]]).requests
    changes = {"tasks": (), "requests": requests, "grader": "number", "repeats": 3, "questions_per_shard": 3}
    changes |= {"gen_kwargs": {"temperature": 0.1, "max_gen_toks": 16}}
    for budgets in ([0, 24], [0, 6, 24]):
        shards = run_sweep(sweep_config(hf_thinker, tmp_path / "out", budgets=budgets, **changes), thinker=hf_thinker)
    assert [shard.name for shard in shards] == [f"{task}/shard-00{n}" for task in ("alone", "graded") for n in (0, 1)]
    found = load(tmp_path / "out")
    assert (found.provenance.by_agreement, found.provenance.as_served, len(found.scores)) == (("alone",), True, 72)
    assert found.scores.query("budget == 24")["correct"].mean() == 1
    assert set(found.provenance.request_files) == {(task, str(requests), "number") for task in ("alone", "graded")}


def test_a_file_with_no_tasks_is_one_and_its_slurm_copy_is_the_same_sweep(configured, caplog):
    off = row("2+2?", answer=4, chat_template_kwargs={"enable_thinking": False})
    config = configured([row("1+1?", answer=2, response_format={"type": "json_object"}), off])
    [shard] = lay_out(config)
    assert (shard.task.name, shard.task.body(0), shard.doc_ids) == ("chats", row("1+1?"), (0,))
    assert "1 requests switch thinking off" in caplog.text and "response_format (1)" in caplog.text
    assert "instruction" not in caplog.text
    copy = Submission(config, [0]).save_config()
    assert copy.parent == config.output / "slurm" and read_config(copy) == config


def test_each_task_may_have_its_own_grader(configured):
    rows = [row("Where?", task="Maps", answer="Paris"), row("1+1?", task="sums", answer=2)]
    maps, sums = (shard.task for shard in lay_out(configured(rows, grader={"default": "number", "maps": "text"})))
    assert (maps.is_correct(0, "It is Paris."), sums.is_correct(0, "2.0")) == (1, 1)


@pytest.mark.parametrize(
    ("rows", "changes", "cause"),
    [
        ([row("a")], {"tasks": ["gsm8k"]}, "takes the place of `tasks`"),
        ([row("a")], {"grader": None}, "needs a `grader`"),
        ([row("a")], {"grader": "numbr"}, "did you mean number"),
        ([row("a")], {"grader": {"other": "text"}}, "no task 'other'"),
        ([row("a")], {"as_served": False}, "leave out as_served"),
        ([row("a")], {"repeats": 1}, "at least 3 repeats"),
        ([row("a", answer=1), row("b")], {}, "line 2: It has no answer"),
        ([row("a", answer=1), row("b", answer="Paris")], {}, "line 2: The gold answer 'Paris'"),
        ([row("a", task="t"), row("b")], {}, "line 2 names no task"),
        ([row("a", task="../t")], {}, "line 1: the task '../t' cannot name a folder"),
    ],
)
def test_mistakes_are_named_before_a_model_loads(configured, rows, changes, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        lay_out(configured(rows, **changes))


@pytest.mark.parametrize(
    ("task", "as_served", "says"), [("gsm8k", True, 1), ("gsm8k", False, 0), ("demo_short", True, 0)]
)
def test_a_sweep_as_served_says_where_we_add_an_instruction(configured, datasets, caplog, task, as_served, says):
    lay_out(configured([], requests=None, grader=None, tasks=[task], as_served=as_served))
    assert caplog.text.count("we add an instruction") == says
