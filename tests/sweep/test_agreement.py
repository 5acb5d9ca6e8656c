"""Sweeps of a file of questions alone."""

import random

import pytest

from tests.support.runs import evaluate, sweep_config, swept_rows
from tokenbudget import TokenBudgetError, load
from tokenbudget.demo.puzzles import draw_puzzle
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out

PUZZLES = {each.question: each.answer for each in (draw_puzzle("demo_long", random.Random(n)) for n in range(12))}


@pytest.fixture
def config(hf_thinker, tmp_path):
    def make(output="results", score=", score: agreement", **changes):
        (tmp_path / "own.csv").write_text("\n".join(["question", *PUZZLES]))
        (tmp_path / "own.yaml").write_text(
            "task: own\nclass: !function tokenbudget.harness.task.BudgetTask\ndoc_to_text: question\n"
            f"metadata: {{questions: own.csv, grader: number{score}}}\n"
            "generation_kwargs: {answer_prefix: 'Answer:', max_gen_toks: 4}"
        )
        usual = {"tasks": ["own"], "include_path": tmp_path, "repeats": 3, "budgets": [0, 6, 72], "questions": 12}
        return sweep_config(hf_thinker, tmp_path / output, **usual | {"questions_per_shard": 6} | changes)

    return make


def scores(config):
    return {key: row["acc"] for key, row in swept_rows(config.output).items()}


def test_agreement_follows_the_gold_answers_in_any_order_of_work(config, hf_thinker):
    run_sweep(whole := config(), thinker=hf_thinker)
    rows = swept_rows(whole.output).values()
    assert sum(row["acc"] == (row["answer"] == PUZZLES[row["doc"]["question"]]) for row in rows) > 0.85 * len(rows)
    assert (load(whole.output).provenance.score_name, load(whole.output).warnings) == ("agreement", ())

    run_sweep(in_steps := config("steps", budgets=[0, 6], questions=9), thinker=hf_thinker)
    assert any("were still cut at the largest budget, 6" in each for each in load(in_steps.output).warnings)
    for shard in (1, 0):
        run_sweep(config("steps"), shard, thinker=hf_thinker)
    assert scores(in_steps) == scores(whole) and len(scores(whole)) == 12 * 3 * 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"repeats": 2}, "own is scored by agreement, which needs at least 3 repeats"),
        ({"focus": {}, "latency_questions": 1}, "own is scored by agreement, .* Remove the focus"),
        ({"gen_kwargs": {"temperature": 0}}, "temperature above 0"),
        ({"score": ""}, "needs a header with question, answer.*score: agreement"),
        ({"score": ", score: vote"}, "must be gold or agreement"),
    ],
)
def test_what_agreement_cannot_do_is_refused(config, changes, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        lay_out(config(**changes))


def test_a_plain_run_points_to_the_sweep(config, hf_thinker):
    from lm_eval.tasks import TaskManager

    manager = TaskManager(include_path=config().include_path, include_defaults=False)
    with pytest.raises(TokenBudgetError, match="tokenbudget sweep"):
        evaluate(hf_thinker, manager, "own", thinking_budget=3)


def test_sweeps_with_different_references_are_warned_of(config, hf_thinker):
    run_sweep(short := config("short", budgets=[0, 6], questions=2), thinker=hf_thinker)
    run_sweep(long := config("long", budgets=[24, 72], questions=2), thinker=hf_thinker)
    assert "a budget of 6, and others against those at 72" in str(load(short.output, long.output).warnings)
    assert "not comparable" not in str(load(long.output).warnings)
