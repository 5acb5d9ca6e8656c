"""Real vLLM with a model that does not reason, and whose markers are several tokens."""

import pytest

from tests.support.runs import check_sweep_equals_separate_runs, evaluate, rows_of


@pytest.fixture(scope="module")
def thinker(start_vllm, smollm2):
    return start_vllm(smollm2)


def test_all_six_tasks_run(thinker, task_manager, datasets):
    results = evaluate(thinker, task_manager, "budget", 2, thinking_budget=5, max_gen_toks=6, latency_questions=0)
    assert len(results["tokenbudget"]["tasks"]) == 6
    assert [row["thinking_tokens"] for row in rows_of(results)] == [5] * 12
    assert 0 <= results["groups"]["budget"]["acc,none"] <= 1
    assert results["samples"]["budget_bbh"][0]["doc"]["subtask"] == "boolean_expressions"


@pytest.mark.parametrize("mode", ["exact", "cap"])
def test_a_sweep_equals_separate_runs(thinker, task_manager, datasets, tmp_path, monkeypatch, mode):
    options = {"temperature": 0.0, "budget_mode": mode, "max_gen_toks": 4}
    check_sweep_equals_separate_runs(
        thinker, task_manager, tmp_path, "budget_gsm8k", [0, 1, 20], 3, monkeypatch, **options
    )
