"""The middleware's close on a real `vllm serve`: what its restart costs, and what a reasoning model makes of it."""

import asyncio
import json
import os
import time
import uuid
from pathlib import Path
from statistics import fmean, median

import httpx
import pandas as pd

from benchmarks import run_parts, verdict
from tests.support.engines import SMOLLM2, vllm_server
from tests.support.readme import readme_command
from tokenbudget import grade, load
from tokenbudget.harness.questions import load_questions
from tokenbudget.policies.policy import MIDDLEWARE

BATCH, BUDGET, TOKENS, ROUNDS = 16, 64, 128, 3
# No server here transfers its cache, but the middleware leaves such a request's close to vLLM.
LEFT_TO_VLLM = {"kv_transfer_params": {"do_remote_decode": False}}
REAL_MODEL, MOST_TOKENS, BURSTS = "HuggingFaceTB/SmolLM3-3B", 600, 4
# A limit that cuts most thoughts, at the speed of the faster type on two cores.
DTYPE, LIMIT_S = ("bfloat16", 150) if "avx512_bf16" in Path("/proc/cpuinfo").read_text() else ("float32", 300)


def at_once(url, route, bodies):
    """Each reply's first choice, and its seconds."""

    async def one(client, body):
        began = time.monotonic()
        reply = (await client.post(route, json=body)).raise_for_status()
        return reply.json()["choices"][0], time.monotonic() - began

    async def every():
        async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=3600) as client:
            return await asyncio.gather(*(one(client, body) for body in bodies))

    return asyncio.run(every())


def restart(folder):
    """SmolLM2 never opens a thought, so each prompt does."""
    os.environ["TOKENBUDGET_CLOSING_TEXT"] = ""
    markers = json.dumps({"reasoning_start_str": "<think>", "reasoning_end_str": "</think>"})
    flags = ["--reasoning-config", markers, "--scheduling-policy", "priority", "--middleware", MIDDLEWARE]
    turn = "<|im_start|>user\n{}<|im_end|>\n<|im_start|>assistant\n<think>\n"
    prompts = [turn.format(each["question"]) for each in load_questions("gsm8k")[:BATCH]]
    usual = {"model": str(SMOLLM2), "temperature": 0, "ignore_eos": True, "return_token_ids": True}

    def mean_s(url, more, tokens=TOKENS):
        body = usual | more | {"thinking_token_budget": min(BUDGET, tokens // 2), "max_tokens": tokens}
        replies = at_once(
            url, "/v1/completions", [body | {"prompt": each, "cache_salt": uuid.uuid4().hex} for each in prompts]
        )
        assert all(len(choice["token_ids"]) == tokens and "</think>" in choice["text"] for choice, _ in replies)
        assert all("\n</think>\n\n" in choice["text"] for choice, _ in replies) == (not more)
        return fmean(seconds for _, seconds in replies)

    with vllm_server(SMOLLM2, [*flags, "--max-num-seqs", BATCH], folder / "server.log") as url:
        mean_s(url, {}, tokens=24)  # to warm up
        ours, vllms = map(
            fmean, zip(*((mean_s(url, {}), mean_s(url, LEFT_TO_VLLM)) for _ in range(ROUNDS)), strict=True)
        )
    del os.environ["TOKENBUDGET_CLOSING_TEXT"]
    figures = f"{ours / vllms:.3f}× ({ours:.1f} s against {vllms:.1f} s)"
    verdict("a full batch that budgets end, against vLLM's own close", figures, "1.10× at most", ours <= 1.1 * vllms)


def real_model(folder):
    """It needs SmolLM3-3B in the hub's cache, and 18 GB of memory."""
    setting, _, _, _, *flags = readme_command("TOKENBUDGET_MAX_P95=30 vllm serve")
    os.environ.update({setting.partition("=")[0]: str(LIMIT_S), "TOKENBUDGET_LOG": str(folder / "requests.jsonl")})
    os.environ["VLLM_CPU_NUM_OF_RESERVED_CPU"] = "0"
    with vllm_server(REAL_MODEL, [*flags, "--dtype", DTYPE], folder / "server.log") as url:
        for burst in range(BURSTS):
            print(f"Burst {burst + 1}, after {burst * BATCH} replies:")
            under_the_deadline(url, folder, load_questions("gsm8k")[burst * BATCH :][:BATCH])
        with_the_bare_close(url, folder)


def under_the_deadline(url, folder, questions):
    usual = {"model": REAL_MODEL, "temperature": 0.6, "top_p": 0.95, "max_tokens": MOST_TOKENS}
    usual["skip_special_tokens"] = False  # so that an invented turn shows
    bodies = [usual | {"messages": [{"role": "user", "content": each["question"]}]} for each in questions]
    choices, seconds = zip(*at_once(url, "/v1/chat/completions", bodies), strict=True)
    answers = [choice["message"]["content"] or "" for choice in choices]
    time.sleep(1)  # for the log's last line
    log = pd.read_json(folder / "requests.jsonl", lines=True).tail(BATCH)
    cut = log[log["closed_by"] == "deadline"]
    thought = median(cut["thinking_tokens"] - cut["closing_tokens"]) if len(cut) else 0
    verdict(
        "thoughts cut",
        f"{len(cut)} of {BATCH}, at a median of {thought:g} tokens",
        "most, at 48 or more",
        2 * len(cut) > BATCH and thought >= 48,
    )
    invented = sum("<|im_start|>" in answer for answer in answers)
    verdict(
        "invented turns",
        f"{invented}; the log counts {log['broken_close'].sum()} broken closes",
        "1 at most",
        invented <= 1,
    )
    in_time = sum(each <= LIMIT_S for each in seconds)
    spread = f"{min(seconds):.0f} to {max(seconds):.0f} s, with a median of {median(seconds):.0f}"
    figures = f"{in_time} of {BATCH} within {LIMIT_S} s; {spread}"
    verdict("replies in time", figures, "95%", in_time >= 0.95 * BATCH)
    right = sum(grade("gsm8k", answer, each["target"]).correct for answer, each in zip(answers, questions, strict=True))
    answer_tokens, capped = (
        median(log["output_tokens"] - log["thinking_tokens"]),
        sum(each["finish_reason"] == "length" for each in choices),
    )
    print(f"right: {right} of {BATCH}; answers have a median of {answer_tokens:g} tokens, and {capped} hit max_tokens")


def with_the_bare_close(url, folder):
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.runner import run_sweep

    served = {"model": "local-completions", "model_args": {"model": REAL_MODEL, "base_url": url, "timeout": 900}}
    grid = {"tasks": ["gsm8k"], "budgets": [BUDGET], "questions": 8, "repeats": 1, "latency_questions": 0}
    gen_kwargs = {"temperature": 0.6, "top_p": 0.95, "bare_close": True, "max_gen_toks": 128}
    run_sweep(Config(**served, **grid, as_served=True, gen_kwargs=gen_kwargs, output=folder / "bare"))
    warnings = load(folder / "bare").warnings
    verdict(
        "a sweep with the bare close", " ".join(warnings), "a warning", any("new turn" in each for each in warnings)
    )


if __name__ == "__main__":
    run_parts(__doc__, restart, real_model)
