"""An answer belongs to one question, prompt and model, in a sweep and in a folder of lm_eval runs."""

import json
import shutil
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.own_questions import PUZZLES, TASK, at
from tests.support.runs import sweep_config, swept_rows
from tokenbudget import TokenBudgetError, compare, demo, load, solve
from tokenbudget.harness.loading import load_thinker
from tokenbudget.planning import policy
from tokenbudget.sweep.progress import jobs_needed
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out

HALF_WRONG = [(question, "9" if number % 2 else answer) for number, (question, answer) in enumerate(PUZZLES[:20])]
HOT = {"temperature": 2.0}


def thoughts(folder):
    return {(row["question_key"], *key[1:]): row["thought"] for key, row in swept_rows(folder).items()}


def test_corrected_gold_answers_are_graded_again_with_no_model(project, monkeypatch):
    project.write(HALF_WRONG)
    assert at(project.sweep(), 24) == (20, 20, 10)
    project.write(PUZZLES[:20])
    config = project.config()
    assert jobs_needed(config, lay_out(config))
    monkeypatch.delattr("tokenbudget.sweep.workspace.load_thinker")
    run_sweep(config)
    assert (at(load(config.output), 24), load(config.output).warnings) == ((20, 20, 20), ())
    assert not jobs_needed(config, lay_out(config))


def test_a_task_with_its_own_metric_is_graded_again_too(project):
    plain = {"task": "own", "dataset_path": "json", "test_split": "train", "doc_to_text": "question"}
    plain |= {"dataset_kwargs": {"data_files": str(project.folder / "own.jsonl"), "cache_dir": str(project.folder)}}
    plain |= {"doc_to_target": "Answer: {{answer}}", "generation_kwargs": {"until": [], "max_gen_toks": 12}}
    plain["metric_list"] = [{"metric": "exact_match", "aggregation": "mean", "higher_is_better": True}]
    for puzzles, right in ((HALF_WRONG, 10), (PUZZLES[:20], 20)):
        project.write(puzzles, json.dumps(plain))
        assert at(project.sweep(), 24) == (20, 20, right)


def test_a_thought_goes_on_with_its_own_seed_after_its_gold_answer_is_corrected(project):
    project.write(HALF_WRONG)
    for output in ("corrected", "left"):
        project.sweep(output, gen_kwargs=HOT)
    project.sweep("left", gen_kwargs=HOT, budgets=[0, 24, 90])
    project.write(PUZZLES[:20])
    project.sweep("corrected", gen_kwargs=HOT, budgets=[0, 24, 90])
    assert thoughts(project.folder / "corrected") == thoughts(project.folder / "left")


@pytest.mark.parametrize("kind", ["rows", "totals", "rows of an earlier version"])
def test_runs_from_before_and_after_a_correction_are_not_pooled(project, kind):
    for budget, puzzles in ((0, PUZZLES[:20]), (12, PUZZLES[:22]), (24, HALF_WRONG)):
        project.write(puzzles)
        project.lm_eval(f"runs/{budget}", kind != "totals", thinking_budget=budget)
    if "earlier" in kind:
        for path in (project.folder / "runs").rglob("*.json*"):
            path.write_text(path.read_text().replace('"question_key"', '"a"').replace('"questions": {', '"b": {'))
    assert load(project.folder / "runs/0", project.folder / "runs/12").scores["trials"].sum() == 42
    with pytest.raises(TokenBudgetError, match=r"one gold answer in .* and another in .*runs/24"):
        load(project.folder / "runs")


def test_appended_questions_are_asked_and_none_counts_twice(project, requests):
    project.sweep(gen_kwargs=HOT, latency_questions=3)
    before, _ = thoughts(project.folder / "out"), requests.clear()
    project.write(PUZZLES[:26])
    found = project.sweep(gen_kwargs=HOT)
    assert (at(found, 24)[:2], found.warnings, len({request.job for request in requests})) == ((26, 26), (), 6)
    assert before.items() <= thoughts(project.folder / "out").items()
    project.sweep("fresh", gen_kwargs=HOT)
    assert thoughts(project.folder / "out") == thoughts(project.folder / "fresh")
    timed = {row["question_key"] for row in swept_rows(project.folder / "out").values() if row["latency_s"]}
    assert timed == {key for key, _, _ in list(before)[:3]}


@pytest.mark.parametrize("log_samples", [True, False])
def test_a_run_after_questions_were_appended_counts_each_once(project, log_samples):
    for count in (20, 26):
        project.write(PUZZLES[:count])
        project.lm_eval("runs", log_samples, thinking_budget=24)
    assert at(load(project.folder / "runs"), 24)[0] == 26


def test_a_question_is_asked_again_when_its_examples_change(project, requests):
    project.write(PUZZLES[:3], TASK + "num_fewshot: 2")
    project.sweep()
    project.write([(PUZZLES[0][0], "77"), *PUZZLES[1:3]], TASK + "num_fewshot: 2")
    requests.clear()
    assert at(project.sweep(), 24)[:2] == (3, 3)
    prompts = [row["arguments"]["gen_args_0"]["arg_0"] for row in swept_rows(project.folder / "out").values()]
    assert (sum("77" in prompt for prompt in prompts), len({request.job for request in requests})) == (4, 2)


def test_copies_are_repeats_of_one_question(project, caplog):
    project.write(PUZZLES[:10])
    alone = {row["question_key"]: row["thought"] for row in project.lm_eval("alone", thinking_budget=90, **HOT)}
    project.write([puzzle for puzzle in PUZZLES[:10] for _ in range(8)])
    assert at(project.sweep(questions=25, repeats=2), 24)[:2] == (20, 10)
    assert "80 rows hold 10 different questions" in caplog.text
    rows = project.lm_eval("runs", limit=30, thinking_budget=90, **HOT)
    assert at(load(project.folder / "runs"), 90)[:2] == (30, 10)
    assert {row["question_key"]: row["thought"] for row in rows if row["repeat"] == 0} == alone
    assert len({(row["question_key"], row["thought"]) for row in rows}) > 20


def test_copies_with_different_gold_answers_are_named(project, caplog):
    project.write([("+a1b2?", "3"), ("+a1b2?", "4")])
    assert at(project.sweep(), 24) == (1, 1, 1)
    assert "gives copies of a question different gold answers" in caplog.text


@pytest.mark.parametrize("copied", ["", "question-*", "timings.jsonl"], ids=["whole", "answers", "timings"])
def test_a_journal_from_a_sweep_at_another_temperature_is_refused(project, copied):
    project.sweep("hot", gen_kwargs=HOT, latency_questions=1)
    project.sweep(only=1)
    theirs, ours = (project.folder / name / "own/shard-000/journal" for name in ("hot", "out"))
    ours.mkdir(parents=True)
    for path in theirs.glob(copied or "*"):
        shutil.copy(path, ours)
    with pytest.raises(TokenBudgetError, match=r"shard-000/journal/.* temperature is 2.0 there and 0.1 here"):
        project.sweep()
    shutil.rmtree(ours)
    assert at(project.sweep(), 24) == (20, 20, 20)


def test_a_copy_of_an_answers_file_counts_once(project):
    project.sweep()
    unit = next(project.folder.rglob("question-*"))
    shutil.copy(unit, unit.with_name(f"{unit.stem} (1).jsonl"))
    found = project.sweep(budgets=[0, 6, 24])
    assert [at(found, budget)[:2] for budget in (0, 6, 24)] == [(20, 20)] * 3


def test_a_dropped_shard_leaves_the_results_and_comes_back_graded_anew(project, requests):
    project.write(HALF_WRONG)
    project.sweep()
    project.write(PUZZLES[:20])
    requests.clear()
    assert (at(found := project.sweep(questions=8), 24), found.warnings) == ((8, 8, 8), ())
    assert (at(project.sweep(), 24), requests) == ((20, 20, 20), [])


def test_a_dropped_shard_keeps_no_old_reference_for_agreement(project):
    project.write(PUZZLES[:12], TASK.replace("number", "number, score: agreement"))
    project.sweep(repeats=3, budgets=[0, 3])
    found = project.sweep(repeats=3, budgets=[0, 3, 24], questions=8)
    assert found.scores.equals(project.sweep("fresh", repeats=3, budgets=[0, 3, 24], questions=8).scores)


def test_a_project_can_move_with_its_requests_and_its_model(hf_thinker, tmp_path):
    def sweep(folder, questions):
        changes = {"tasks": (), "requests": folder / "chats.jsonl", "grader": "number", "questions_per_shard": 2}
        changes |= {"model_args": {"pretrained": str(folder / "model"), "device": "cpu"}, "questions": questions}
        run_sweep(sweep_config(hf_thinker, folder / "out", gen_kwargs={"max_gen_toks": 12}, **changes))
        return load(folder / "out")

    shutil.copytree(demo.MODEL, tmp_path / "here/model")
    rows = ({"messages": [{"role": "user", "content": question}], "answer": answer} for question, answer in PUZZLES[:6])
    (tmp_path / "here/chats.jsonl").write_text("\n".join(map(json.dumps, rows)))
    sweep(tmp_path / "here", 4)
    found = sweep((tmp_path / "here").rename(tmp_path / "there"), 6)
    assert (at(found, 24), found.warnings) == ((6, 6, 6), ())
    assert found.provenance.request_files == (("chats", str(tmp_path / "there/chats.jsonl"), "number"),)


def test_runs_on_another_file_of_questions_are_not_pooled_unless_it_has_only_moved(project, tmp_path):
    def run(folder, puzzles, budget):
        project.folder = tmp_path / folder
        project.write(puzzles, TASK.replace("own.jsonl", str(project.folder / "own.jsonl")))
        project.lm_eval(f"../runs/{folder}", thinking_budget=budget)

    run("first", PUZZLES[:20], 0)
    run("moved", PUZZLES[:20], 12)
    assert load(tmp_path / "runs").scores["question"].nunique() == 20
    run("other", PUZZLES[20:30], 24)
    with pytest.raises(TokenBudgetError, match=r"different metadata\.questions"):
        load(tmp_path / "runs")


def test_each_task_is_served_with_the_template_arguments_that_it_was_measured_with(hf_thinker, tmp_path):
    high = load_thinker("hf", demo.model_args("hf") | {"chat_template_args": {"reasoning_effort": "high"}})
    for thinker, task in ((high, "demo_long"), (hf_thinker, "demo_short")):
        run_sweep(sweep_config(thinker, tmp_path / task, tasks=[task], latency_questions=2), thinker=thinker)
    served = policy(solve(load(tmp_path), alpha=300, max_budget=24))
    assert [served.fields(task).get("chat_template_kwargs") for task in ("demo_long", "demo_short", None)] == [
        {"reasoning_effort": "high"},
        None,
        None,
    ]


@pytest.mark.parametrize("kind", ["task", "requests"])
def test_a_sweep_keeps_the_date_that_it_began_on(hf_thinker, smollm3_tokenizer, tmp_path, monkeypatch, kind):
    model = shutil.copytree(demo.MODEL, tmp_path / "model")
    shutil.copy(smollm3_tokenizer / "chat_template.jinja", model)
    thinker = load_thinker("hf", {"pretrained": str(model), "device": "cpu"})
    changes = {"budgets": [0, 2], "gen_kwargs": {"max_gen_toks": 2}}
    if kind == "requests":
        rows = (json.dumps({"prompt": question, "answer": answer}) for question, answer in PUZZLES[:2])
        (tmp_path / "chats.jsonl").write_text("\n".join(rows))
        changes |= {"tasks": (), "requests": tmp_path / "chats.jsonl", "grader": "number"}

    def sweep(folder, day, questions):
        today = type("Today", (datetime,), {"now": staticmethod(lambda: datetime(2031, 3, day))})
        monkeypatch.setattr("tokenbudget.sweep.manifest.datetime", today)
        run_sweep(sweep_config(thinker, tmp_path / folder, questions=questions, **changes), thinker=thinker)
        return swept_rows(tmp_path / folder).values()

    sweep("out", 4, questions=1)
    resumed, later = sweep("out", 5, questions=2), sweep("later", 5, questions=2)
    for rows, date in ((resumed, "04 March 2031"), (later, "05 March 2031")):
        assert [date in row["arguments"]["gen_args_0"]["arg_0"] for row in rows] == [True] * 4
    assert [row["question_key"] for row in resumed] == [row["question_key"] for row in later]
    record = json.loads(next(Path(tmp_path / "out").rglob("results_*")).read_text())["tokenbudget"]
    assert (record["template_date"], load(tmp_path / "out", tmp_path / "later").provenance.template_args) == (
        "2031-03-04",
        (),
    )


def test_copies_in_a_run_with_no_samples_are_repeats_too(project):
    project.write(PUZZLES[:4] * 8)
    project.lm_eval("runs", log_samples=False, thinking_budget=0)
    assert load(project.folder / "runs").repeats == 8


def test_rows_that_share_one_column_of_their_prompt_are_sampled_fairly(project):
    rows = [{"context": n, "question": "Why?" if n < 900 else f"Why {n}?", "answer": 1, "id": n} for n in range(1000)]
    project.write([], TASK.replace("doc_to_text: question", "doc_to_text: '{{context}} {{question}}'"))
    (project.folder / "own.jsonl").write_text("\n".join(map(json.dumps, rows)))
    [shard] = lay_out(project.config(questions=100, questions_per_shard=100))
    assert 80 < sum(shard.task.messages(each)[0]["content"].endswith("Why?") for each in shard.doc_ids) < 98


def test_a_new_task_brings_no_other_weights_into_a_sweep(hf_thinker, tmp_path, monkeypatch):
    run_sweep(sweep_config(hf_thinker, tmp_path, tasks=["demo_long"]), thinker=hf_thinker)
    monkeypatch.setattr("tokenbudget.harness.identity.fingerprint", lambda folder: "weights-other")
    with pytest.raises(TokenBudgetError, match="for budget_demo_long, revision was"):
        run_sweep(sweep_config(hf_thinker, tmp_path, tasks=["demo_short"]), thinker=hf_thinker)


def test_a_renamed_task_is_named_until_its_folder_is_removed(project):
    project.sweep(only=0)
    project.write(PUZZLES[:20], TASK.replace("task: own", "task: renamed"))
    [warning] = project.sweep(tasks=["renamed"]).warnings
    assert "also holds own, which its configuration no longer has; own has 16 of 40 answers" in warning
    shutil.rmtree(project.folder / "out/own")
    assert load(project.folder / "out").warnings == ()


def test_a_dropped_budget_leaves_the_results_whole(project, requests):
    project.sweep(budgets=[0, 6, 24])
    assert set(project.sweep().scores["budget"]) == {0, 24}
    requests.clear()
    assert (at(project.sweep(budgets=[0, 6, 24]), 6)[0], requests) == (20, [])


def test_a_subclass_that_scores_in_its_own_way_also_grades_again(project):
    own = TASK.replace("tokenbudget.harness.task.BudgetTask", "lenient.Lenient")
    project.write(PUZZLES[:4], own)
    (project.folder / "lenient.py").write_text(
        "from tokenbudget.harness.task import BudgetTask\n"
        "class Lenient(BudgetTask):\n"
        "    def process_results(self, doc, results):\n"
        "        return super().process_results(doc, results) | {'acc': float(len(results[0].stats.thought) > 3)}\n"
    )
    first = project.sweep()
    project.write([(question, "9") for question, _ in PUZZLES[:4]], own)
    for found in (first, project.sweep()):
        assert (at(found, 0), at(found, 24)) == ((4, 4, 0), (4, 4, 4))


def test_a_comparison_warns_of_candidates_with_different_gold_answers(project):
    def warnings():
        ranking = compare({name: project.folder / name for name in ("old", "new")})
        return [each for each in ranking.warnings if "different gold answers in own" in each]

    grid = {"budgets": [0, 6, 24], "latency_questions": 1}
    project.write(HALF_WRONG[:4])
    project.sweep("old", **grid)
    project.write(PUZZLES[:4])
    project.sweep("new", **grid)
    assert len(warnings()) == 1
    project.sweep("old", **grid)
    assert not warnings()
