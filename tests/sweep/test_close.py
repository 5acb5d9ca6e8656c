"""The close from a sweep to its plan and policy, and requests that switch thinking off."""

import json
import shutil

import pytest

from tests.support.own_questions import PUZZLES
from tests.support.runs import evaluate, save, sweep_config, swept_rows
from tokenbudget import TokenBudgetError, demo, fit, load, solve
from tokenbudget.harness.loading import load_thinker
from tokenbudget.planning import policy
from tokenbudget.sweep.progress import warnings_about
from tokenbudget.sweep.runner import run_sweep

# The toy's own, with SmolLM3's switch. Any other system message takes its thought away in a manner that we cannot see.
TEMPLATE = (
    "{% set system = messages[0].content if messages[0].role == 'system' else '' %}"
    "{{ ' ' if system else '' }}<|im_start|>{{ messages[-1].content }}<|im_end|><|im_start|>"
    "{% if enable_thinking is false or '/no_think' in system %}<think>\n\n</think>\n\n"
    "{% elif system %}<think>\n\n</think>\n\nAnswer:{% endif %}"
)


@pytest.fixture
def sweep(hf_thinker, tmp_path):
    def run(folder="out", task="demo_long", **gen_kwargs):
        changes = {"as_served": True, "latency_questions": 1, "tasks": [task]}
        config = sweep_config(hf_thinker, tmp_path / folder, gen_kwargs={"max_gen_toks": 16} | gen_kwargs, **changes)
        return run_sweep(config, thinker=hf_thinker)

    return run


def planned(folder):
    return solve(fit(folder, 0), server="batching", profile="example", alpha=1e-6)


def test_the_close_reaches_the_policy_and_its_tokens_count(sweep, tmp_path):
    sweep(closing_text=" So." * 5)
    plan = planned(tmp_path / "out")
    served, measured = policy(plan, answer_tokens=100), load(tmp_path / "out").scores.query("budget == 0")
    assert (served.close.text, served.close.closing_text, "another close" in str(served.notes)) == (
        " So." * 5 + "\n</think>\n\n",
        " So." * 5,
        False,
    )
    assert plan.tasks["demo_long"].answer_tokens == pytest.approx(measured["answer_tokens"].mean() + 3 + 24, abs=0.5)
    assert served.tasks["demo_long"]["max_tokens"] == 1 + 8 + 20 + 100


@pytest.mark.parametrize("other", [{"bare_close": True}, {"closing_text": " So."}])
def test_other_closes_are_neither_resumed_nor_pooled(sweep, tmp_path, other):
    sweep()
    with pytest.raises(TokenBudgetError, match=f"{min(other)} was"):
        sweep(**other)
    for task in ("demo_long", "demo_short"):
        sweep(task, task, **other)
        with pytest.raises(TokenBudgetError, match="different clos"):
            load(tmp_path / "out", tmp_path / task)


def test_an_earlier_served_sweep_resumes_with_the_bare_close_and_warns(
    stored, hf_thinker, task_manager, caplog, tmp_path
):
    config = stored(4, budgets={"default": (0, 3, 6, 9)})
    assert "measured with another close" in str(policy(solve(config.output)).notes)
    [shard] = run_sweep(config)
    assert shard.settings.bare_close and "goes on with vLLM's bare close" in caplog.text
    run_sweep(config.model_copy(update={"questions": 3}))
    assert {json.loads(path.read_text().splitlines()[1])["opening"] for path in config.output.rglob("question-*")} == {
        None
    }
    served = policy(solve(config.output))
    assert (served.close.text, "measured with another close" in str(served.notes)) == ("</think>", True)
    for bare_close in (True, False):
        options = {"thinking_budget": 12, "as_served": True, "bare_close": bare_close, "latency_questions": 0}
        save(evaluate(hf_thinker, task_manager, "budget_demo_short", 2, **options), tmp_path / str(bare_close))
    assert len(set(load(config.output, tmp_path / "True").scores["budget"])) == 5
    with pytest.raises(TokenBudgetError, match="different close"):
        load(config.output, tmp_path / "False")


def test_a_close_that_the_model_does_not_take_is_warned_of(sweep, hf_thinker, tmp_path, monkeypatch):
    assert warnings_about(sweep("sound")) == []
    monkeypatch.setitem(vars(hf_thinker.vocabulary), "turn_starts", frozenset(hf_thinker.vocabulary.encode("A")))
    for folder, gen_kwargs, remedy in (
        ("bare", {"bare_close": True}, "without bare_close"),
        ("own", {}, "closing_text"),
    ):
        [warning] = warnings_about(sweep(folder, **gen_kwargs))
        assert "6 of 6 answers hold a thinking marker or start a new turn" in warning and remedy in warning
        assert warning in planned(tmp_path / folder).warnings


@pytest.fixture
def switchable(hf_thinker, tmp_path):
    model = shutil.copytree(demo.MODEL, tmp_path / "model")
    (model / "chat_template.jinja").write_text(TEMPLATE)
    return load_thinker("hf", {"pretrained": str(model), "device": "cpu"})


def test_requests_that_do_not_think_are_measured_as_they_are_and_counted(switchable, tmp_path):
    systems = [[], [], [{"role": "system", "content": "/no_think"}], [{"role": "system", "content": "Be brief."}]]
    rows = (
        {"messages": [*system, {"role": "user", "content": question}], "answer": answer}
        for system, (question, answer) in zip(systems, PUZZLES, strict=False)
    )
    (tmp_path / "chats.jsonl").write_text("\n".join(map(json.dumps, rows)))
    changes = {"tasks": (), "requests": tmp_path / "chats.jsonl", "grader": "number", "latency_questions": 4}
    for budgets in ([0, 24], [0, 6, 24]):
        config = sweep_config(switchable, tmp_path / "out", budgets=budgets, gen_kwargs={"max_gen_toks": 16}, **changes)
        run_sweep(config, thinker=switchable)
    for row in swept_rows(tmp_path / "out").values():
        is_off = "system" in row["doc"]["chat_request"]
        assert (row["did_not_think"], row["thinking_tokens"] > 0) == (is_off, not is_off and row["budget"] > 0)
        assert row["no_answer"] == 0 and row["latency_s"] > 0
    assert "2 of 4 requests did not think" in str(load(tmp_path / "out").warnings)


@pytest.mark.parametrize(
    ("system", "warning"), [(None, None), ("/no_think", "switches thinking off"), ("Be brief.", "opens no thought")]
)
def test_a_thought_that_is_forced_against_the_prompt_is_warned_of(switchable, task_manager, tmp_path, system, warning):
    results = evaluate(switchable, task_manager, limit=2, options={"system_instruction": system}, thinking_budget=5)
    save(results, tmp_path / "run")
    found = load(tmp_path / "run")
    assert [warning in each and "question 0" in each for each in found.warnings] == [True] * bool(warning)
    assert found.scores["thinking_tokens"].tolist() == [5]
