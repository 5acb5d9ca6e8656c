"""Real vLLM with the bundled model, which does close its thoughts."""

import shutil

import pytest
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

from tests.support.runs import check_sweep_equals_separate_runs, demo_task, evaluate, rows_of, sweep_config
from tokenbudget import demo, fit, solve
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.thinking.drafts import Draft

BEYOND = 270


@pytest.fixture(scope="module")
def thinker(start_vllm, tmp_path_factory):
    """Altered to prefer an id beyond the vocabulary wherever it would write "b"."""
    folder = shutil.copytree(demo.MODEL, tmp_path_factory.mktemp("model"), dirs_exist_ok=True)
    weights = load_file(folder / "model.safetensors")
    embeddings = weights["model.embed_tokens.weight"]
    embeddings[BEYOND] = 1.02 * embeddings[AutoTokenizer.from_pretrained(folder).convert_tokens_to_ids("b")]
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    small = {"num_gpu_blocks_override": 80, "max_num_batched_tokens": 384, "max_num_seqs": 32}
    return start_vllm(folder, think_start_token="<think>", **small)


@pytest.fixture
def cached(thinker, monkeypatch):
    """For each request, its length and how much of it vLLM found in its cache."""
    engine, seen = thinker.lm.model.llm_engine, {}
    step = engine.step

    def recording():
        outputs = step()
        for output in outputs:
            seen.setdefault(output.request_id, (len(output.prompt_token_ids), output.num_cached_tokens))
        return outputs

    monkeypatch.setattr(engine, "step", recording)
    return seen


@pytest.mark.parametrize("options", [{}, {"budget_mode": "cap"}, {"wait_text": ""}])
def test_a_sweep_equals_separate_runs(thinker, task_manager, tmp_path, monkeypatch, options):
    budgets = [0, 1, 2, 9, 33, 70]
    rows = check_sweep_equals_separate_runs(
        thinker, task_manager, tmp_path, "budget_demo_long", budgets, 10, monkeypatch, temperature=0.0, **options
    )
    longest = {row["thinking_tokens"] for row in rows.values() if row["budget"] == 70}
    assert max(longest) < 70 if "budget_mode" in options else longest == {70}


@pytest.mark.parametrize("penalty", [{}, {"repetition_penalty": 9}, {"presence_penalty": 2, "frequency_penalty": 2}])
def test_both_engines_give_the_same_tokens(thinker, hf_thinker, task_manager, penalty):
    runs = [
        rows_of(evaluate(each, task_manager, thinking_budget=40, temperature=0.0, **penalty))
        for each in (thinker, hf_thinker)
    ]
    assert [(row["thought"], row["resps"]) for row in runs[0]] == [(row["thought"], row["resps"]) for row in runs[1]]


def test_a_template_that_thinks_by_default_is_not_told_otherwise(thinker, task_manager, monkeypatch):
    closes = "{% if enable_thinking is defined and not enable_thinking %}<think></think>{% endif %}"
    monkeypatch.setattr(thinker.lm, "hf_chat_template", "<|im_start|>{{ messages[0].content }}" + closes)
    assert thinker.lm.apply_chat_template([{"content": "Q"}]).endswith("</think>")
    assert rows_of(evaluate(thinker, task_manager, limit=1, thinking_budget=3))[0]["thinking_tokens"] == 3


def test_states_are_kept_to_branch_from(thinker):
    assert thinker.lm.model.llm_engine.vllm_config.cache_config.prefix_cache_retention_interval is None


def test_sampling_is_seeded_and_survives_ids_beyond_the_vocabulary(thinker, task_manager, monkeypatch):
    redrawn, redraw = [], Draft._redraw_from
    monkeypatch.setattr(
        Draft, "_redraw_from", lambda self, index: (redrawn.append(self.ids[index]), redraw(self, index))
    )

    def thoughts(**options):
        rows = rows_of(
            evaluate(thinker, task_manager, options=options, thinking_budget=120, temperature=2.0, latency_questions=0)
        )
        assert {row["thinking_tokens"] for row in rows} == {120}
        return [row["thought"] for row in rows]

    assert thoughts() == thoughts() != thoughts(random_seed=1)
    assert BEYOND in redrawn


def test_sampled_prompts_may_outnumber_one_steps_tokens(thinker, task_manager):
    task = demo_task(description="z" * 20)
    rows = rows_of(evaluate(thinker, task_manager, task, 40, thinking_budget=2, latency_questions=0))
    assert sum(row["prompt_tokens"] for row in rows[:20]) > 384
    assert [row["thinking_tokens"] for row in rows] == [2] * 40


def test_a_timed_request_gets_no_help_from_the_cache(thinker, task_manager, cached):
    long_prompt = demo_task(description="a" * 100)
    evaluate(thinker, task_manager, long_prompt, 3, thinking_budget=0, latency_questions=0)
    evaluate(thinker, task_manager, long_prompt, 3, thinking_budget=0, latency_questions=0)
    assert any(found for _, found in cached.values())
    cached.clear()
    evaluate(thinker, task_manager, long_prompt, 3, thinking_budget=0, latency_questions=3)
    assert {found for _, found in cached.values()} == {0}


def test_branches_reuse_the_cache_although_the_thoughts_do_not_all_fit(thinker, tmp_path, cached):
    options = {"budgets": [300, 600], "questions": 16, "gen_kwargs": {"wait_text": "", "temperature": 2.0}}
    assert thinker.engine.cache_tokens < 5 * 600
    run_sweep(sweep_config(thinker, tmp_path, **options), thinker=thinker)
    assert max(length - found for length, found in cached.values()) < 3 * thinker.engine.block_tokens


def test_a_sweep_measures_the_profile_that_a_batching_plan_then_uses(thinker, tmp_path):
    run_sweep(sweep_config(thinker, tmp_path, latency_questions=2, profile_seconds=10), thinker=thinker)
    curves = fit(tmp_path, resamples=0)
    assert 0 <= curves.batch_slowdown < 1
    assert (curves.profile.max_batch, curves.profile.cache_tokens) == (32, thinker.engine.cache_tokens)
    plan = solve(curves, server="batching", max_budget=24)
    assert (plan.options.profile, plan.options.batch_slowdown) == (curves.profile, None)
    assert 0.3 < curves.profile.step_s / curves.tasks["demo_long"].c < 3
    assert "tokens, so" not in str(plan.warnings)
    assert solve(curves, server="batching", batch_slowdown=0.1).options.profile is None
