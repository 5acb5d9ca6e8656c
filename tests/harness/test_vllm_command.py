"""The main job, as typed: lm_eval on real vLLM with SmolLM2 and real GSM8K questions, through to a report."""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from transformers import AutoTokenizer

from tests.support.engines import FEWER_PROCESSES, process_group

BUDGETS, QUESTIONS = (0, 2, 24), 4
MODEL_CARD = "temperature=0.6,top_p=0.95,top_k=20,min_p=0,presence_penalty=1.5"  # Qwen3's


def test_three_budgets_are_enforced_and_become_a_report(vllm_installed, smollm2, datasets, tmp_path, cli):
    def command(budget):
        return [
            *(Path(sys.executable).with_name("lm_eval"), "--model", "vllm", "--tasks", "budget_gsm8k"),
            *("--model_args", f"pretrained={smollm2},dtype=float32,enforce_eager=True,max_model_len=1024"),
            *("--gen_kwargs", f"thinking_budget={budget},latency_questions=2,max_gen_toks=8,{MODEL_CARD}"),
            "--apply_chat_template",
            *("--limit", QUESTIONS, "--log_samples", "--output_path", tmp_path / "runs"),
        ]

    with ExitStack() as stack:
        runs = []
        for budget in BUDGETS:  # the largest runs with vLLM's defaults
            own = {"SPY_LOG": str(tmp_path / f"{budget}.log")} | (FEWER_PROCESSES if budget < max(BUDGETS) else {})
            runs.append(stack.enter_context(process_group(command(budget), env=os.environ | own)))
        assert [run.wait(900) for run in runs] == [0, 0, 0]

    tokenizer = AutoTokenizer.from_pretrained(smollm2)
    rows = [
        json.loads(line) for path in (tmp_path / "runs").rglob("samples_*") for line in path.read_text().splitlines()
    ]
    assert sorted(row["thinking_tokens"] for row in rows) == sorted(BUDGETS * QUESTIONS)
    closing = tokenizer.encode("\n</think>") + tokenizer.encode("\n\nAnswer: \\boxed{")
    for row in rows:
        opened = tokenizer.encode(row["arguments"]["gen_args_0"]["arg_0"] + "<think>\n")
        given = map(json.loads, (tmp_path / f"{row['budget']}.log").read_text().splitlines())
        *_, last = (ids for ids in given if ids[: len(opened)] == opened and ids[-len(closing) :] == closing)
        thought = last[len(opened) : -len(closing)]
        assert (len(thought), tokenizer.decode(thought)) == (row["budget"], row["thought"])

    cli("report", tmp_path / "runs", "--output", tmp_path / "report", "--arrival-rate", 0.001)
    plan = json.loads((tmp_path / "report/plan.json").read_text())
    assert list(plan["tasks"]) == ["gsm8k"]
    assert plan["tasks"]["gsm8k"]["service_time_s"] > 0
    assert dict(plan["provenance"]["sampling"])["presence_penalty"] == 1.5
    page = (tmp_path / "report/report.html").read_text()
    assert "SmolLM2" in page
    for said in (" ".join(plan["warnings"]), page):
        assert "show no thinking markers" in said
