"""A sweep with candidates, and thinking switched off."""

import json

import pytest
import yaml

from tests.support.engines import ROOT
from tests.support.runs import evaluate, rows_of, swept_rows
from tokenbudget import TokenBudgetError, demo, load
from tokenbudget.harness.thinker import prompt_ids
from tokenbudget.harness.tokenizer import load_tokenizer, vocabulary_for
from tokenbudget.sweep.candidates import read_sweeps
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.template import QUESTION

SHARED = {"model": "hf", "model_args": "pretrained=m,dtype=float32", "tasks": ["demo_short"], "output": "out"}
EMPTY_THOUGHT = "<think>\n\n</think>\n\n"


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(candidates, **shared):
        text = yaml.safe_dump(SHARED | shared | {"candidates": candidates}, sort_keys=False, allow_unicode=True)
        (tmp_path / "sweep.yaml").write_text(text)
        return tmp_path / "sweep.yaml"

    return write


def test_a_candidate_is_laid_over_the_sweep_key_by_key(written):
    candidates = {
        "Plain": None,
        4: {"model_args": {"pretrained": "n", "dtype": None}, "slurm": {"time": "9"}},
        False: {"gen_kwargs": {"as_served": False, "closing_text": "That’s all."}},
    }
    sweeps = read_sweeps(written(candidates, as_served=True, gen_kwargs={"top_p": 0.9}, slurm={"cpus": 2})).sweeps
    assert {name: str(each.output) for name, each in sweeps.items()} == {
        "Plain": "out/Plain",
        "4": "out/4",
        "off": "out/off",
    }
    assert (sweeps["4"].model_args, sweeps["4"].slurm.time, sweeps["4"].slurm.cpus) == ({"pretrained": "n"}, "9", 2)
    assert (sweeps["Plain"].as_served, sweeps["off"].as_served, sweeps["off"].gen_kwargs["top_p"]) == (True, False, 0.9)


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        ({"../a": {}}, "cannot name a folder"),
        ({"report": {}}, "cannot name a folder"),
        ({"a": {"tasks": ["x"]}}, "tasks is the same for all"),
        ({"a": {"model_args": {"pretrained": "“m”"}}}, "curly quotes"),
        ({"a": {"slurm": {"tim": 1}}}, "candidate a: unknown key slurm.tim"),
        (["a"], "must map each name"),
    ],
)
def test_a_bad_candidate_is_named(written, candidates, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read_sweeps(written(candidates))


def test_the_shipped_file_has_three_sizes():
    sweeps = read_sweeps(ROOT / "slurm/models.yaml").sweeps
    assert len({each.model_args["pretrained"] for each in sweeps.values()}) == 3


def test_thinking_off_answers_straight_after_the_templates_own_prompt(hf_thinker, task_manager):
    off, empty = (
        rows_of(evaluate(hf_thinker, task_manager, **asked))
        for asked in ({"thinking_off": True}, {"thinking_budget": 0})
    )
    assert all(row["arguments"][0][0].endswith(EMPTY_THOUGHT) for row in off)
    assert [(row["budget"], row["forced_close"], row["no_answer"]) for row in off] == [(0, False, 0)] * len(empty)
    with pytest.raises(TokenBudgetError, match="its thinking_budget is 0"):
        evaluate(hf_thinker, task_manager, thinking_off=True, thinking_budget=8)


def test_for_smollm3_that_is_another_prompt_and_some_models_have_no_switch(smollm3_tokenizer, smollm2):
    tokenizer = load_tokenizer({"pretrained": smollm3_tokenizer})
    vocabulary = vocabulary_for(tokenizer, {}, frozenset())
    text = vocabulary.template.render(QUESTION, **vocabulary.template.off_switch())
    ids = prompt_ids(vocabulary, text, Settings(thinking_off=True, answer_prefix="So"), tokenizer.encode)
    assert tokenizer.decode(ids) == text + "So" and len(ids) < len(tokenizer.encode(vocabulary.template.trial())) / 2
    with pytest.raises(TokenBudgetError, match="no switch for thinking"):
        vocabulary_for(load_tokenizer({"pretrained": smollm2}), {}, frozenset()).template.off_switch()


def test_one_file_measures_all_resumes_and_is_compared(written, hf_thinker, cli, tmp_path):
    candidates = {
        "lost": {"model_args": {"pretrained": "/nowhere"}},
        "on": {},
        "off": {"gen_kwargs": {"thinking_off": True}},
    }
    shared = {"model_args": demo.model_args("hf"), "as_served": True}
    shared |= {"tasks": ["demo_long"], "budgets": [0, 24, 60], "questions": 20, "repeats": 1, "latency_questions": 2}
    path = written(candidates, **shared)
    assert "lost did not finish" in cli("sweep", path, status=1).stderr
    assert [len(swept_rows(tmp_path / "out" / name)) for name in ("on", "off")] == [60, 20]
    status = json.loads(cli("status", path, "--json").stdout)
    assert [status["complete"], *(each["complete"] for each in status["candidates"].values())] == [
        False,
        False,
        True,
        True,
    ]
    got = json.loads(cli("compare", "out", "--json", "--output", "page").stdout)
    off = got["candidates"]["off"]
    assert (got["best"], off["paired"], off["plan"]["tasks"]["demo_long"]["budget"]) == ("on", True, 0)
    assert got["candidates"]["lost"]["why_not"] and off["gap_interval"][0] > 0
    assert not any("did not think" in each or "measured points" in each for each in off["plan"]["warnings"])
    with pytest.raises(TokenBudgetError, match="tokenbudget compare"):
        load("out")
    assert "Name one of their folders" in cli("answers", "out", status=2).stderr
    assert "only budget is 0" in cli("simulate", "out/off", "--budgets", "demo_long=48", status=2).stderr

    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("question-*")}
    cli("sweep", path, "--candidate", "off")
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("question-*")}
    assert "lost has no results" in cli("share", "out", "--output", "copy").stderr
    assert json.loads(cli("compare", "copy", "--json").stdout)["candidates"]["off"]["gap"] == off["gap"]
    said = cli("report", "copy/off", "--output", "alone", "--server=batching", "--profile=example").stdout
    assert """--default-chat-template-kwargs '{"enable_thinking": false}'""" in said
