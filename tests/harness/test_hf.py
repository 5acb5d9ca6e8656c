"""The plugin inside real lm-eval, on transformers with the bundled model."""

import json
import shutil

import pytest
import torch
from lm_eval import simple_evaluate
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

from tests.support.runs import (
    check_sweep_equals_separate_runs,
    demo_task,
    evaluate,
    rows_of,
    save,
    sweep_config,
    swept_rows,
)
from tokenbudget import TokenBudgetError, demo, load
from tokenbudget.harness.loading import load_thinker
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.thinking.settings import Settings


@pytest.fixture
def run(hf_thinker, task_manager):
    return lambda *arguments, **options: evaluate(hf_thinker, task_manager, *arguments, **options)


def thoughts(results):
    return [row["thought"] for row in rows_of(results)]


@pytest.fixture
def own_task(tmp_path):
    """A plain lm-eval task, which knows nothing of tokenbudget."""
    rows = [{"q": "+a1b2?", "a": "Answer: 3"}, {"q": "+a4b4c4?", "a": "Answer: 2"}]
    (tmp_path / "own.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return {
        "task": "own",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "own.jsonl")}, "cache_dir": str(tmp_path)},
        "test_split": "test",
        "doc_to_text": "q",
        "doc_to_target": "a",
        "metric_list": [{"metric": "exact_match", "aggregation": "mean", "higher_is_better": True}],
        "generation_kwargs": {"until": ["\n\n"], "do_sample": False, "max_gen_toks": 40},
    }


def test_thinking_helps_and_every_row_has_its_record(run):
    none, plenty = (run(limit=40, thinking_budget=budget, latency_questions=3) for budget in (0, 60))
    assert (
        none["results"]["budget_demo_long"]["acc,none"] < 0.6 < 0.9 < plenty["results"]["budget_demo_long"]["acc,none"]
    )
    rows = rows_of(plenty)
    assert {(row["thinking_tokens"], len(row["thought"]), row["forced_close"], row["cut_off"]) for row in rows} == {
        (60, 60, True, False)
    }
    assert [row["latency_s"] is not None for row in rows] == [True] * 3 + [False] * 37
    record = plenty["tokenbudget"]
    assert (record["demo"], record["engine"], record["tasks"]["budget_demo_long"]["sampling"]["temperature"]) == (
        True,
        "hf",
        0.1,
    )


def test_a_batch_decodes_as_transformers_does_one_by_one(run, hf_thinker):
    lm = hf_thinker.lm
    for row in rows_of(run(thinking_budget=6, temperature=0.0, latency_questions=2)):
        prompt = torch.tensor([lm.tokenizer.encode(row["arguments"][0][0] + "<think>\n")])
        assert (
            lm.tokenizer.decode(lm.model.generate(prompt, max_new_tokens=6, do_sample=False)[0, -6:]) == row["thought"]
        )


def test_requests_are_batched_at_the_default_batch_size(task_manager):
    lm, sizes = HFLM(str(demo.MODEL), device="cpu", think_start_token="<think>"), []
    lm.model.register_forward_pre_hook(lambda _, __, inputs: sizes.append(len(inputs["input_ids"])), with_kwargs=True)
    gen_kwargs = "thinking_budget=4,latency_questions=0"
    simple_evaluate(
        lm,
        tasks=["budget_demo_long"],
        gen_kwargs=gen_kwargs,
        limit=12,
        apply_chat_template=True,
        task_manager=task_manager,
    )
    assert (lm.batch_size, max(sizes)) == (1, 12)


def test_reruns_repeat_and_seeds_repeats_and_temperatures_differ(run):
    hot = {"thinking_budget": 80, "temperature": 2.0}
    first = thoughts(run(**hot))
    assert thoughts(run(**hot, latency_questions=0)) == first
    assert thoughts(run(**hot, options={"random_seed": 1})) != first
    assert thoughts(run(thinking_budget=80)) != first
    rows = rows_of(run(demo_task(repeats=3), **hot))
    assert [row["thought"][0] for row in rows] == first
    assert max(len(set(row["thought"])) for row in rows) == rows[0]["trials"] == 3


@pytest.mark.parametrize(
    "options", [{"temperature": 0.0}, {"temperature": 0.0, "budget_mode": "cap"}, {"temperature": 1.5}]
)
def test_a_sweep_equals_separate_runs(hf_thinker, task_manager, tmp_path, monkeypatch, options):
    check_sweep_equals_separate_runs(
        hf_thinker, task_manager, tmp_path, "budget_demo_medium", [0, 7, 40], 6, monkeypatch, **options
    )


def test_a_users_own_task_gets_the_budget(run, own_task):
    results = run(own_task, thinking_budget=30)
    assert results["results"]["own"]["exact_match,none"] == 1
    assert [row["thinking_tokens"] for row in rows_of(results)] == [30, 30]
    assert thoughts(run(own_task, thinking_budget=200, temperature=2.0)) != thoughts(run(own_task, thinking_budget=200))


@pytest.mark.parametrize(("prefix", "more"), [("Answer:", {}), ("{{a[:7]}}", {}), ("So", {"answer_prefix": "Answer:"})])
def test_a_gen_prefix_follows_the_close_and_is_not_scored(run, own_task, hf_thinker, monkeypatch, prefix, more):
    asked, submit = [], hf_thinker.engine.submit
    monkeypatch.setattr(hf_thinker.engine, "submit", lambda key, request: (asked.append(request), submit(key, request)))
    results = run(own_task | {"gen_prefix": prefix, "doc_to_target": "{{a[7:]}}"}, thinking_budget=30, **more)
    assert [row["resps"] for row in rows_of(results)] == [[[" 3"]], [[" 2"]]]
    assert results["results"]["own"]["exact_match,none"] == 1
    last = hf_thinker.vocabulary.decode(asked[-1].prompt)
    assert (last.count("Answer:"), last.endswith("</think>\n\nAnswer:"), "<|im_start|><think>" in last) == (
        1,
        True,
        True,
    )


def test_the_command_lines_allowance_wins_and_answers_that_run_out_are_named(run, own_task, caplog):
    own_task["generation_kwargs"] |= {"max_new_tokens": 30}
    for name in ("max_gen_toks", "max_tokens"):
        results = run(own_task | {"task": name}, thinking_budget=30, **{name: 3})
        assert [row["answer_tokens"] for row in rows_of(results)] == [3, 3]
        assert f"{name}: most answers ran out of max_gen_toks" in caplog.text


def test_examples_are_given_and_never_the_question_itself(run, tmp_path):
    rows = [{"question": f"+a{digit}?", "target": str(digit)} for digit in range(3)]
    (tmp_path / "few.jsonl").write_text("\n".join(map(json.dumps, rows)))
    files = {"data_files": {"test": str(tmp_path / "few.jsonl")}, "cache_dir": str(tmp_path)}
    task = demo_task(dataset_path="json", dataset_kwargs=files, metadata={"grader": "gsm8k"})
    for row in rows_of(run(task, thinking_budget=0, options={"num_fewshot": 2})):
        assert [row["arguments"][0][0].count(each["question"]) for each in rows] == [1, 1, 1]
    assert rows_of(run(limit=1, thinking_budget=0, options={"num_fewshot": 2}))[0]["arguments"][0][0].count("?") == 3


def test_chosen_questions_keep_their_ids_in_any_order(run):
    rows = rows_of(run(limit=None, thinking_budget=0, options={"samples": {"budget_demo_long": [7, 2, 7, 4]}}))
    assert [(row["doc_id"], row["doc"]["id"]) for row in rows] == [(2, "2"), (4, "4"), (7, "7")]


def test_a_repetition_penalty_decodes_as_transformers_does(run, hf_thinker):
    lm, options = hf_thinker.lm, {"thinking_budget": 6, "temperature": 0.0}
    penalised = run(repetition_penalty=9.0, **options)
    assert thoughts(penalised) != thoughts(run(**options))
    for row in rows_of(penalised):
        prompt = torch.tensor([lm.tokenizer.encode(row["arguments"][0][0] + "<think>\n")])
        written = lm.model.generate(prompt, max_new_tokens=6, do_sample=False, repetition_penalty=9.0)
        assert row["early_closes"] or lm.tokenizer.decode(written[0, prompt.shape[1] :]) == row["thought"]
    assert not all(row["early_closes"] for row in rows_of(penalised))


@pytest.mark.parametrize(
    ("task", "options", "cause"),
    [
        ({}, {"system_instruction": "Be brief."}, "system instruction"),
        ({}, {"num_fewshot": 1}, "num_fewshot"),
        ({"doc_to_text": "So {{question}}"}, {}, "doc_to_text"),
        ({"metadata": {"questions": "demo_long", "grader": "cruxeval"}}, {}, "metadata.grader"),
    ],
)
def test_runs_with_other_prompts_or_scores_are_not_pooled(run, hf_thinker, tmp_path, task, options, cause):
    run_sweep(sweep_config(hf_thinker, tmp_path / "swept", budgets=[0], questions=2), thinker=hf_thinker)
    save(run(limit=2, thinking_budget=8), tmp_path / "plain")
    assert set(load(tmp_path).scores["budget"]) == {0, 8}
    save(run(demo_task(**task), 2, options, thinking_budget=8), tmp_path / "changed")
    with pytest.raises(TokenBudgetError, match=f"different {cause}"):
        load(tmp_path)


def test_what_a_policy_and_a_server_need_reaches_the_measurements(task_manager, own_task, tmp_path):
    arguments = {"enable_thinking": True, "think_end_token": "</think>", "chat_template_args": {"effort": "low"}}
    thinker = load_thinker("hf", demo.model_args("hf") | arguments)
    penalties = {"presence_penalty": 1.5, "repetition_penalty": 1.0}
    save(evaluate(thinker, task_manager, own_task, thinking_budget=30, **penalties), tmp_path / "totals")
    run_sweep(sweep_config(thinker, tmp_path / "rows", gen_kwargs=penalties), thinker=thinker)
    shutil.copytree(tmp_path / "rows", tmp_path / "no rows", ignore=shutil.ignore_patterns("samples_*"))
    for found in (load(tmp_path / name) for name in ("totals", "rows", "no rows")):
        assert found.provenance.template_args == (("effort", "low"), ("enable_thinking", True))
        assert found.provenance.markers == ("<think>", "</think>")
        assert [pair for pair in found.provenance.sampling if "penalty" in pair[0]] == [("presence_penalty", 1.5)]
        assert ["inexact" in warning for warning in found.warnings] == [True]
        assert (found.scores[["prompt_tokens", "answer_tokens"]] > 0).all(axis=None)
    plain = load_thinker("hf", demo.model_args("hf"))
    save(evaluate(plain, task_manager, own_task, thinking_budget=3, **penalties), tmp_path / "totals/plain")
    with pytest.raises(TokenBudgetError, match="different template arguments"):
        load(tmp_path / "totals")


@pytest.mark.parametrize(("ending", "thinks"), [("", True), ("<think>\n</think>\n\nAnswer:", False)])
def test_a_model_is_asked_whether_it_thinks_where_its_template_does_not_tell(tmp_path, ending, thinks):
    folder = shutil.copytree(demo.MODEL, tmp_path / "model")
    (folder / "chat_template.jinja").write_text("{# </think> #}<|im_start|>+a1b2?<|im_end|><|im_start|>" + ending)
    warnings = load_thinker("hf", {"pretrained": str(folder), "device": "cpu"}).warnings(Settings())
    assert ["did not open a thought" in warning for warning in warnings] == [True] * (not thinks)


def test_without_a_budget_a_task_takes_lm_evals_own_path(run, own_task):
    results = run(own_task)
    assert "tokenbudget" not in results
    assert rows_of(results)[0]["resps"][0][0].startswith("<think>")


def test_caches_replay_neither_another_budget_nor_another_model(run, task_manager, tmp_path, monkeypatch):
    monkeypatch.setattr("lm_eval.caching.cache.PATH", str(tmp_path))
    caches = {"use_cache": str(tmp_path / "db"), "cache_requests": True}
    for budget in (3, 9):
        results = run(thinking_budget=budget, temperature=0.0, options=caches)
        assert set(map(len, thoughts(results))) == {budget}
    other = HFLM(str(shutil.copytree(demo.MODEL, tmp_path / "other")), device="cpu")
    other.model.model.norm.weight.data.neg_()
    again = evaluate(
        type("Holder", (), {"lm": other}), task_manager, thinking_budget=9, temperature=0.0, options=caches
    )
    assert thoughts(again) != thoughts(results)


def test_without_samples_the_results_still_hold_the_timings(run):
    results = run(thinking_budget=3, options={"log_samples": False})
    assert "samples" not in results
    assert len(results["tokenbudget"]["tasks"]["budget_demo_long"]["timings"]) == 5


def test_predict_only_is_not_scored(run):
    assert list(
        run(thinking_budget=3, options={"predict_only": True})["results"]["budget_demo_long"].keys()
        & {"acc,none", "bypass,none"}
    ) == ["bypass,none"]


def test_runs_that_could_not_be_enforced_stop(run, task_manager, own_task):
    with pytest.raises(TokenBudgetError, match="thinking_budget=N"):
        run()
    with pytest.raises(TokenBudgetError, match="thinking_budget=N"):
        run(demo_task())
    with pytest.raises(TokenBudgetError, match="--apply_chat_template"):
        run(thinking_budget=3, options={"apply_chat_template": False})
    with pytest.raises(TokenBudgetError, match=r"thinking budget 40960 .* the context holds 40960"):
        run(thinking_budget=40960)
    options = {
        "tasks": ["budget_demo_long"],
        "gen_kwargs": "thinking_budget=3",
        "apply_chat_template": True,
        "task_manager": task_manager,
    }
    with pytest.raises(TokenBudgetError, match="DummyLM cannot enforce"):
        simple_evaluate("dummy", **options)
    with pytest.raises(TokenBudgetError, match="enable_thinking"):
        simple_evaluate("budget_hf", f"pretrained={demo.MODEL},enable_thinking=False", device="cpu", **options)


def test_a_users_task_of_the_same_name_wins(tmp_path):
    (tmp_path / "mine.yaml").write_text("task: budget_gsm8k\n")
    manager = TaskManager(include_path=tmp_path)
    assert manager.task_index["budget_gsm8k"].yaml_path == tmp_path / "mine.yaml"
    assert manager.all_tasks.count("budget_gsm8k") == 1
    assert "budget" in manager.all_groups
    assert TaskManager(include_path=tmp_path, include_defaults=False).all_tasks == ["budget_gsm8k"]


def test_a_hub_models_commit_is_recorded(tmp_path, monkeypatch, task_manager):
    repository, commit = tmp_path / "models--lab--toy", "ab" * 20
    shutil.copytree(demo.MODEL, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    results = evaluate(load_thinker("hf", {"pretrained": "lab/toy"}), task_manager, limit=1, thinking_budget=1)
    assert (results["tokenbudget"]["model"], results["tokenbudget"]["revision"]) == ("lab/toy", commit)


def test_a_thought_is_read_once_however_often_it_stops_or_branches(hf_thinker, tmp_path):
    fed = []
    with hf_thinker.lm.model.register_forward_pre_hook(
        lambda _, __, inputs: fed.append(inputs["input_ids"].numel()), with_kwargs=True
    ):
        run_sweep(sweep_config(hf_thinker, tmp_path, budgets=[100, 200, 300], questions=1, seed=7), thinker=hf_thinker)
    assert swept_rows(tmp_path)[0, 300, 0]["early_closes"] > 10
    assert sum(fed) < 500


def test_tasks_that_would_quietly_do_something_else_stop(run, own_task):
    choices = {key: own_task[key] for key in own_task.keys() - {"generation_kwargs", "metric_list"}}
    with pytest.raises(TokenBudgetError, match="not a generative task"):
        run(choices | {"output_type": "loglikelihood"}, thinking_budget=3)
    with pytest.raises(TokenBudgetError, match="Remove filter_list"):
        run(demo_task(filter_list=[]), thinking_budget=3)
