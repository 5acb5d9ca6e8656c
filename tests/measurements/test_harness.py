import json

import pytest

from tests.support.synthetic import write_run
from tokenbudget import TokenBudgetError, load

LATER = {"stamp": "2026-02-02T00-00-00", "date": 1}


def totals(found):
    return found.scores[["trials", "correct"]].sum().tolist()


@pytest.mark.parametrize("first_logged", [True, False])
@pytest.mark.parametrize("second_logged", [True, False])
def test_a_rerun_counts_once_and_another_seed_adds(tmp_path, first_logged, second_logged):
    write_run(tmp_path, "t", 8, [1, 1], samples=first_logged, latency_s=[1.0])
    write_run(tmp_path, "t", 8, [1, 0, 0, 0], samples=second_logged, latency_s=[2.0], **LATER)
    found = load(tmp_path, tmp_path / ".")
    assert (totals(found), found.timings["latency_s"].tolist()) == ([4, 1], [2.0])
    write_run(tmp_path / "again", "t", 8, [1, 1, 1, 1], seed=5)
    assert totals(load(tmp_path)) == [8, 5]


def test_greedy_runs_are_one_run_whatever_their_seed(tmp_path):
    for seed in (1, 2):
        write_run(tmp_path / str(seed), "t", 8, [1, 0], seed=seed, sampling={"temperature": 0})
    assert totals(load(tmp_path)) == [2, 1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": "other"}, "more than one model"),
        ({"mode": "cap"}, "more than one mode"),
        ({"sampling": {"temperature": 0.6}}, "different temperature"),
        ({"answer_prefix": "So"}, "different answer_prefix"),
        ({"device": "GPU B"}, "different devices"),
        ({"sampling": {"temperature": 0.1, "presence_penalty": 1.5}}, "different presence_penalty"),
        ({"format": 99}, "Upgrade tokenbudget"),
    ],
)
def test_runs_that_differ_are_not_pooled(tmp_path, change, cause):
    write_run(tmp_path / "a", "t", 0, [1], latency_s=[1.0])
    write_run(tmp_path / "b", "t", 8, [1], latency_s=[2.0], **change)
    with pytest.raises(TokenBudgetError, match=cause):
        load(tmp_path)


def test_a_device_can_be_chosen_or_pooled_aloud(tmp_path):
    write_run(tmp_path / "a", "t", 0, [1], latency_s=[1.0], device="NVIDIA A100")
    write_run(tmp_path / "b", "t", 8, [1], latency_s=[2.0], device="NVIDIA H100")
    found = load(tmp_path, device="h100")
    assert (found.timings["latency_s"].tolist(), found.provenance.device, totals(found)) == (
        [2.0],
        "NVIDIA H100",
        [2, 2],
    )
    assert "pooled" in load(tmp_path, device="all").warnings[0]


@pytest.mark.parametrize(
    "cut", [lambda text: text[:-9], lambda text: text.partition("\n")[2]], ids=["in a row", "between rows"]
)
def test_torn_files_are_named_and_nothing_is_made_up(tmp_path, cut):
    write_run(tmp_path / "a", "t", 0, [1, 0, 0])
    write_run(tmp_path / "b", "t", 8, [1, 1, 1])
    for path in (*(tmp_path / "a").glob("samples_*"), *(tmp_path / "b").glob("results_*")):
        path.write_text(cut(path.read_text()))
    found = load(tmp_path)
    assert totals(found) == [3, 1]
    assert [("b/results_" in each, "a/samples_" in each, "torn" in each) for each in found.warnings] == [
        (True, False, True),
        (False, True, True),
    ]


def foreign(folder, gen_kwargs, scores=None, name="results.json", **more):
    results = {
        "results": {
            "gsm8k": scores or {"exact_match,strict": 0.5, "exact_match_stderr,strict": "N/A"},
            "all": {"exact_match,strict": 0.5},
        },
        "group_subtasks": {"all": ["gsm8k"]},
        "n-samples": {"gsm8k": {"effective": 40}},
        "config": {"model_args": "pretrained=m,dtype=auto", "gen_kwargs": gen_kwargs},
    }
    (folder / name).write_text(json.dumps(results | more))


@pytest.mark.parametrize(
    "gen_kwargs",
    [
        "max_gen_toks=9,max_tokens_thinking=500",
        {"thinking_token_budget": 500},
        {"max_tokens_thinking": "500"},
        "{'thinking_token_budget': 500}",
    ],
)
def test_other_peoples_budget_runs(tmp_path, gen_kwargs):
    foreign(tmp_path, gen_kwargs)
    found = load(tmp_path)
    assert found.scores[["task", "budget", "trials", "correct"]].to_numpy().tolist() == [["gsm8k", 500, 40, 20]]
    assert (found.provenance.mode, found.provenance.model, found.warnings) == ("cap", "m", ())


def test_other_peoples_settings_reach_the_provenance(tmp_path):
    sampling = {"top_p": 0.95, "presence_penalty": 1.5, "repetition_penalty": 1.0, "thinking_token_budget": 5}
    foreign(tmp_path, None, config={"model_args": "pretrained=m,enable_thinking=True", "gen_kwargs": sampling})
    found = load(tmp_path).provenance
    assert (dict(found.sampling), found.template_args) == (
        {"top_p": 0.95, "presence_penalty": 1.5},
        (("enable_thinking", True),),
    )


@pytest.mark.parametrize(("change", "budgets"), [(None, [0, 4, 8]), ("empty_thought", [4, 8]), ("markers", [8])])
def test_runs_on_tokens_that_have_since_changed_are_left_out(tmp_path, change, budgets):
    for budget in (0, 4, 8):
        write_run(tmp_path / str(budget), "t", budget, [1])
    results = json.loads((path := next((tmp_path / "8").glob("results_*"))).read_text())
    results["tokenbudget"] |= {"format": 2, "changed_since_format_1": change}
    path.write_text(json.dumps(results))
    found = load(tmp_path)
    assert (sorted(found.scores["budget"]), len(found.warnings)) == (budgets, 3 - len(budgets))


def test_early_files_give_their_count_away_by_the_standard_error(tmp_path):
    scores = {"exact_match,get": 0.7520849128127369, "exact_match_stderr,get": 0.011893980214826173}
    foreign(tmp_path, "max_tokens_thinking=5", scores, **{"n-samples": None})
    assert totals(load(tmp_path))[0] == 1319


def test_a_choice_among_metrics_is_said_and_can_be_changed(tmp_path):
    foreign(tmp_path, "max_tokens_thinking=5", {"exact_match,strict": 0.25, "exact_match,flexible": 0.5})
    assert "--metric" in load(tmp_path).warnings[0]
    assert (totals(load(tmp_path)), totals(load(tmp_path, metric="flexible"))) == ([40, 10], [40, 20])


@pytest.mark.parametrize(
    ("gen_kwargs", "scores", "cause"),
    [
        ("max_tokens_thinking=auto", None, "its budget is 'auto'"),
        ("max_tokens_thinking=5", {"bypass,none": -1}, "only predicted"),
        ("max_tokens_thinking=5", {"exact_match,none": -1}, "only predicted"),
        ("max_tokens_thinking=5", {"bleu,none": 31.0}, "no accuracy"),
        ("thinking_budget=5", None, "no record that tokenbudget enforced it"),
    ],
)
def test_unusable_runs_are_named_and_left_out(tmp_path, gen_kwargs, scores, cause):
    foreign(tmp_path, gen_kwargs, scores)
    foreign(tmp_path, "max_tokens_thinking=9", name="results_good.json")
    found = load(tmp_path)
    assert found.scores["budget"].tolist() == [9]
    assert cause in found.warnings[0]


def test_real_runs_with_no_budget_are_named(reference_data):
    with pytest.raises(TokenBudgetError) as refusal:
        load(reference_data / "harness_outputs")
    assert str(refusal.value).count("no thinking budget") == 3


def test_tasks_with_other_sampling_settings_are_told_that_a_policy_sets_none(tmp_path):
    for task, temperature in (("t", 0.6), ("u", 0.1)):
        write_run(tmp_path / task, task, 8, [1, 0], sampling={"temperature": temperature})
    assert ["a policy sets none" in warning for warning in load(tmp_path).warnings] == [True]


def with_model_args(folder, budget, more):
    folder.mkdir()
    foreign(folder, None, config={"model_args": f"pretrained=m,{more}", "gen_kwargs": {"max_tokens_thinking": budget}})


@pytest.mark.parametrize("other", ["gguf_file=q4.gguf", "subfolder=step-2", "kv_cache_dtype=fp8", "load_in_4bit=True"])
def test_runs_of_other_weights_under_one_name_are_not_pooled(tmp_path, other):
    with_model_args(tmp_path / "a", 5, "dtype=auto")
    with_model_args(tmp_path / "b", 5, other)
    with pytest.raises(TokenBudgetError, match=f"different {other.partition('=')[0]}"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ("dtype=float16", ["dtype"]),
        ("think_end_token=</think>,tokenizer_revision=v2", ["tokenizer_revision", "think_end_token"]),
        ("a_new_option=1,add_bos_token=False", ["a_new_option", "add_bos_token"]),
        ("kv_cache_dtype=auto,load_in_4bit=False,max_model_len=99,gpu_memory_utilization=0.5,seed=3", []),
    ],
)
def test_other_differences_get_a_warning_unless_they_are_known_to_be_harmless(tmp_path, other, named):
    with_model_args(tmp_path / "a", 5, "dtype=auto")
    with_model_args(tmp_path / "b", 9, other)
    assert [warning.partition("different ")[2].partition(":")[0] for warning in load(tmp_path).warnings] == named


def test_a_table_beside_the_runs_leaves_their_template_arguments(tmp_path):
    config = {"model_args": "pretrained=m,enable_thinking=True", "gen_kwargs": "max_tokens_thinking=5"}
    foreign(tmp_path, None, config=config)
    (tmp_path / "t.csv").write_text("task,budget,latency_s,mode\ngsm8k,5,1.0,cap\n")
    assert load(tmp_path, tmp_path / "t.csv").provenance.template_args == (("enable_thinking", True),)


def test_a_folder_named_paper_is_not_silently_taken_for_the_built_in_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load("paper").warnings == ()
    write_run(tmp_path / "paper", "t", 8, [1, 0])
    assert "write ./paper" in load("paper").warnings[0]
    assert totals(load("./paper")) == [2, 1]


@pytest.mark.parametrize("place", [lambda seed: {"seed": seed}, lambda seed: {"extra_body": {"seed": seed}}])
def test_another_tools_seeds_in_gen_kwargs_add_trials_and_a_repeated_seed_is_named(tmp_path, place):
    def write(number, seed, accuracy, **more):
        gen_kwargs = {"thinking_token_budget": 64, "temperature": 0.6} | place(seed) | more
        results = {"results": {"t": {"exact_match,none": accuracy, "sample_len": 30}}, "date": number}
        (tmp_path / f"results_{number}.json").write_text(json.dumps(results | {"config": {"gen_kwargs": gen_kwargs}}))

    for seed, accuracy in enumerate((0.4, 0.5, 0.9)):
        write(seed, seed, accuracy)
    assert (totals(load(tmp_path)), load(tmp_path).warnings) == ([90, pytest.approx(54)], ())
    write(3, 2, 0.9)
    found = load(tmp_path)
    assert totals(found) == [90, pytest.approx(54)] and "30 answers repeat a question" in found.warnings[0]
    for seed in range(4):
        write(seed, seed, 0.5, do_sample=False)
    assert totals(load(tmp_path)) == [30, 15]


def test_runs_on_other_data_files_are_warned_of(tmp_path):
    for name, budget in (("a", 0), ("b", 8)):
        write_run(tmp_path / name, "t", budget, [1, 0])
        [path] = (tmp_path / name).rglob("results_*.json")
        results = json.loads(path.read_text())
        results.setdefault("configs", {}).setdefault("t", {})["dataset_kwargs"] = {"data_files": f"{name}.jsonl"}
        path.write_text(json.dumps(results))
    assert ["different dataset_kwargs" in warning for warning in load(tmp_path).warnings] == [True]
