"""lm-eval's own features under a budget: each is honoured, or refused with its cause."""

import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from lm_eval import simple_evaluate
from lm_eval.api.instance import Instance
from lm_eval.api.task import ConfigurableTask
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

from tests.support.own_questions import PUZZLES, TASK, Project
from tests.support.plain_tasks import SELF_CONSISTENCY, run_and_save, write_group, write_task
from tests.support.runs import evaluate, rows_of, sweep_config, swept_rows
from tokenbudget import TokenBudgetError, demo, fit, load, solve
from tokenbudget.basics.votes import replies_needed
from tokenbudget.harness.enforcement import check_model_class
from tokenbudget.harness.loading import load_tasks
from tokenbudget.measurements.sharing import share
from tokenbudget.replay.questions import Questions
from tokenbudget.replay.stream import replay
from tokenbudget.sweep.runner import run_sweep


def sweep(thinker, folder, task="plain", **changes):
    run_sweep(sweep_config(thinker, folder / "out", tasks=[task], include_path=folder, **changes), thinker=thinker)
    return folder / "out"


def test_a_task_that_executes_replies_needs_consent(hf_thinker, tmp_path, monkeypatch, caplog):
    write_task(tmp_path, unsafe_code=True)
    keyboard, terminal = pty.openpty()
    with monkeypatch.context() as patch, os.fdopen(terminal) as stdin:
        patch.setattr(sys, "stdin", stdin)
        os.write(keyboard, b"\ny\n")
        for consent in (False, None):
            with pytest.raises(TokenBudgetError, match=r"executes the model's replies.*refused"):
                sweep(hf_thinker, tmp_path, confirm_run_unsafe_code=consent)
        assert not (tmp_path / "out").exists()
        plan = solve(sweep(hf_thinker, tmp_path, latency_questions=1))
        sweep(hf_thinker, tmp_path, confirm_run_unsafe_code=True)
    os.close(keyboard)
    assert "UNSAFE" not in caplog.text
    sweep(hf_thinker, tmp_path)
    assert "UNSAFE CODE" in caplog.text
    with pytest.raises(TokenBudgetError, match="--confirm-run-unsafe-code"):
        replay(plan, "http://127.0.0.1:9", include_path=tmp_path, confirm_run_unsafe_code=False)


def test_a_class_with_its_own_way_of_generating_is_refused(hf_thinker, task_manager):
    options = {"tasks": ["budget_demo_long"], "apply_chat_template": True, "task_manager": task_manager}
    with pytest.raises(TokenBudgetError, match=r"SteeredModel cannot .* its own _model_generate"):
        simple_evaluate("steered", "pretrained=never-loaded", gen_kwargs={"thinking_budget": 6}, **options)
    steered = type("Steered", (HFLM,), {"_model_generate": lambda *arguments: None})(**demo.model_args("hf"))
    with pytest.raises(TokenBudgetError, match="its own _model_generate"):
        simple_evaluate(steered, gen_kwargs={"thinking_budget": 6}, **options)
    check_model_class(type("LoadsDifferently", (HFLM,), {"_create_model": lambda *arguments: None}))


def test_a_group_entry_or_an_include_changes_only_the_settings_that_it_names(hf_thinker, tmp_path):
    Project(tmp_path, hf_thinker).write(PUZZLES[:3])
    (tmp_path / "copy.yaml").write_text("include: own.yaml\ntask: copy\ngeneration_kwargs: {thinking_budget: 3}")
    entry = {"task": "budget_demo_long", "generation_kwargs": {"thinking_budget": 6, "latency_questions": 0}}
    write_task(tmp_path, generation_kwargs={"until": ["Q:"], "answer_prefix": "So", "max_gen_toks": 5})
    write_group(tmp_path, "plan", [entry, "copy", entry | {"task": "plain"}], metric="acc")
    manager = TaskManager(include_path=tmp_path)
    results = evaluate(hf_thinker, manager, "plan", 3)
    records, plain = results["tokenbudget"]["tasks"], results["configs"]["plain"]["generation_kwargs"]
    assert (plain["until"], records["plain"]["answer_prefix"], records["plain"]["max_gen_toks"]) == (["Q:"], "So", 5)
    usual = evaluate(hf_thinker, manager, limit=3, thinking_budget=6, latency_questions=0)["tokenbudget"]["tasks"]
    assert records["budget_demo_long"] == usual["budget_demo_long"]
    assert [records["copy"][key] for key in ("budget", "answer_prefix", "max_gen_toks")] == [3, "Answer:", 4]


@pytest.mark.parametrize(
    ("metric", "steps", "needed"),
    [
        ("exact_match", None, 1),
        ("exact_match", ["regex", "take_first"], 1),
        ("exact_match", ["regex", "majority_vote", "take_first"], 16),
        ("exact_match", ["custom", "take_first"], 16),
        ("pass@1", ["custom"], 1),
        ("pass@4", ["custom"], 4),
        ("avg@16", ["regex"], 1),
    ],
)
def test_the_replies_that_a_score_needs(metric, steps, needed):
    filters = steps and [{"name": "f", "filter": [{"function": step} for step in steps]}]
    assert replies_needed({"repeats": 16, "filter_list": filters}, f"{metric},f") == needed


def test_a_vote_is_charged_all_its_replies(hf_thinker, tmp_path):
    write_task(tmp_path, puzzles=PUZZLES[:2], **SELF_CONSISTENCY)
    for budget in (0, 6, 24):
        run_and_save(hf_thinker, tmp_path, "plain", thinking_budget=budget, latency_questions=2)
    share(tmp_path / "runs", tmp_path / "copy")
    one = load(tmp_path / "runs", metric="first").timings["latency_s"]
    for folder, name, replies in [("runs", "maj@8", 8), ("runs", "maj@4", 4), ("copy", "maj@4", 4)]:
        found = load(tmp_path / folder, metric=name)
        assert found.timings["latency_s"].tolist() == pytest.approx((replies * one).tolist())
        assert any(f"needs {replies} replies" in warning for warning in found.warnings)
    plan = solve(curves := fit(found, 0), arrival_rate=1e-3)
    assert (plan.provenance.metric_of("plain"), plan.provenance.replies_of("plain")) == ("exact_match,maj@4", 4)
    with pytest.raises(TokenBudgetError, match="needs 4 replies"):
        solve(curves, server="batching", profile="example")
    with pytest.raises(TokenBudgetError, match="needs 4 replies"):
        Questions(plan, None, tmp_path)


def test_a_sweep_leaves_votes_out_and_says_so(hf_thinker, tmp_path, caplog):
    write_task(tmp_path, **SELF_CONSISTENCY)
    assert {row["filter"] for row in swept_rows(sweep(hf_thinker, tmp_path)).values()} == {"first"}
    assert "maj@8, which needs 8 replies" in caplog.text
    write_task(tmp_path, "voted", repeats=8, filter_list=SELF_CONSISTENCY["filter_list"][1:])
    with pytest.raises(TokenBudgetError, match="run lm_eval once for each budget"):
        sweep(hf_thinker, tmp_path, "voted")


def pass_at_k(references, predictions, k):
    """Like those of lm-eval's code tasks."""
    return {f"pass@{each}": float(len(predictions[0]) < each or references[0] in predictions[0]) for each in k}


def test_pass_at_k_is_swept_and_replayed_only_for_one_reply(hf_thinker, tmp_path):
    for k in (1, 5):
        metric = f"{{metric: !function {__name__}.pass_at_k, aggregation: mean, higher_is_better: true, k: [{k}]}}"
        filters = [{"name": "all", "filter": [{"function": "regex", "regex_pattern": r"(\d)"}]}]
        write_task(tmp_path, f"at{k}", extra_lines=f"metric_list: [{metric}]\n", repeats=5, filter_list=filters)
    with pytest.raises(TokenBudgetError, match="filter all, which needs 5 replies"):
        sweep(hf_thinker, tmp_path, "at5")
    plan = solve(sweep(hf_thinker, tmp_path, "at1", latency_questions=1))
    question = next(Questions(plan, None, tmp_path).drawn("at1", 1, np.random.default_rng(0)))
    assert (question.metric, question.score("It is 9")) == ("pass@1,all", 0)


def test_a_replay_scores_by_the_plans_filter(hf_thinker, tmp_path):
    filters = [
        {"name": name, "filter": [{"function": "regex", "regex_pattern": pattern}, {"function": "take_first"}]}
        for name, pattern in (("strict", r"#### (\d)"), ("loose", r"(\d)"))
    ]
    write_task(tmp_path, puzzles=PUZZLES[:1], filter_list=filters)
    output = sweep(hf_thinker, tmp_path, latency_questions=1)
    for name, score in (("strict", 0), ("loose", 1)):
        questions = Questions(solve(fit(load(output, metric=name), 0)), None, tmp_path)
        assert next(questions.drawn("plain", 1, np.random.default_rng())).score(f"It is {PUZZLES[0][1]}") == score


@pytest.mark.parametrize(
    ("name", "score", "expected", "warns"),
    [("by_text", "'nine' in results[0]", 1, False), ("by_stats", "results[0].stats.budget > 0", 0, True)],
)
def test_a_replay_scores_as_a_subclass_does_or_warns(hf_thinker, tmp_path, name, score, expected, warns):
    project = Project(tmp_path, hf_thinker)
    project.write(PUZZLES[:2], TASK.replace("tokenbudget.harness.task.BudgetTask", f"{name}.Own"))
    (project.folder / f"{name}.py").write_text(
        "from tokenbudget.harness.task import BudgetTask\n"
        "class Own(BudgetTask):\n"
        "    def process_results(self, doc, results):\n"
        f"        return super().process_results(doc, results) | {{'acc': float({score})}}\n"
    )
    plan = solve(fit(project.sweep(budgets=[0, 6, 24], latency_questions=1), 0))
    questions = Questions(plan, None, project.folder)
    assert next(questions.drawn("own", 1, np.random.default_rng(0))).score("It is nine") == expected
    assert any("Its grader scored the replay" in each for each in questions.warnings()) == warns


@pytest.mark.parametrize("sampler", ["first_n", "default"])
def test_no_question_is_among_its_own_examples(hf_thinker, tmp_path, sampler):
    project = Project(tmp_path, hf_thinker)
    project.write(PUZZLES[:8] + PUZZLES[:2], TASK + f"num_fewshot: 4\nfewshot_config: {{sampler: {sampler}}}\n")
    (task,) = load_tasks(["own"], tmp_path)
    for doc_id in task.doc_ids:
        *examples, asked = (turn["content"] for turn in task.messages(doc_id) if turn["role"] == "user")
        assert len(examples) == 4 and asked not in examples
    project.write(PUZZLES[:4], TASK + f"num_fewshot: 2\nfewshot_config: {{sampler: {sampler}}}\n")
    for row in project.lm_eval("runs", thinking_budget=0):
        assert row["arguments"]["gen_args_0"]["arg_0"].count(row["doc"]["question"]) == 1


def test_the_allowance_in_model_args_holds_where_a_task_has_none(hf_thinker, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(hf_thinker, "model_args", {**hf_thinker.model_args, "max_gen_toks": 3})
    write_task(tmp_path, generation_kwargs={"until": []})
    assert {
        row["answer_tokens"] for row in rows_of(run_and_save(hf_thinker, tmp_path, "plain", thinking_budget=6))
    } == {3}
    assert {row["answer_tokens"] for row in swept_rows(sweep(hf_thinker, tmp_path)).values()} == {3}
    write_task(tmp_path, "allowing")
    results = run_and_save(hf_thinker, tmp_path, "allowing", thinking_budget=6)
    assert results["tokenbudget"]["tasks"]["allowing"]["max_gen_toks"] == 12 and "wins over" in caplog.text


class HardCoded(ConfigurableTask):
    """Like lm-eval's fda."""

    def __init__(self, config):
        super().__init__(config={key: value for key, value in config.items() if key != "class"})

    def construct_requests(self, doc, ctx, chat_template=None, apply_chat_template=False, **options):
        return [Instance("generate_until", doc, (ctx, {"until": ["\n"], "max_gen_toks": 48}), 0, **options)]


def test_a_task_that_hard_codes_its_request_is_refused_before_any_token(hf_thinker, tmp_path, monkeypatch):
    write_task(tmp_path, extra_lines=f"class: !function {__name__}.HardCoded\n")
    monkeypatch.setattr(hf_thinker.lm, "_model_generate", None)
    with pytest.raises(TokenBudgetError, match="plain hard-codes its requests"):
        run_and_save(hf_thinker, tmp_path, "plain", thinking_budget=6)
    with pytest.raises(TokenBudgetError, match="plain hard-codes its requests"):
        sweep(hf_thinker, tmp_path)


def test_a_task_given_by_its_path_runs_and_no_token_is_stored(hf_thinker, tmp_path):
    Project(tmp_path / "mine", hf_thinker).write(PUZZLES[:2])
    model = ["--model", "hf", "--model_args", f"pretrained={demo.MODEL},token=hf_secret", "--device", "cpu"]
    budget = ["--gen_kwargs", "thinking_budget=6", "--apply_chat_template", "--output_path", "runs", "--log_samples"]
    subprocess.run(
        [sys.executable, "-m", "lm_eval", *model, "--tasks", "mine/own.yaml", *budget], cwd=tmp_path, check=True
    )
    assert len(load(tmp_path / "runs").scores) == 2
    assert not [path for path in (tmp_path / "runs").rglob("*.json*") if "hf_secret" in path.read_text()]
