"""Focus and staggering on real vLLM, with the bundled toy model."""

import argparse
import tempfile
from contextlib import ExitStack
from unittest import mock

import numpy as np

from benchmarks import timed, verdict
from tests.support.engines import VLLM_ARGS
from tests.support.runs import sweep_config
from tokenbudget import demo, fit, solve
from tokenbudget.harness.loading import load_thinker
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.thinking.admission import Admission

GRID, QUESTIONS = (0, 3, 6, 12, 24, 48, 96, 192, 384), 250
NO_CLOSE = {"wait_text": ""}
PLAN = {"arrival_rate": 2, "alpha": 3}


def start(**arguments):
    return load_thinker("vllm", {"pretrained": str(demo.MODEL)} | VLLM_ARGS | arguments)


def to_a_plan():
    markers = {"reasoning_start_str": "<think>", "reasoning_end_str": "</think>"}
    thinker, seconds = start(reasoning_config=markers), {}
    grid = {"tasks": demo.TASKS, "budgets": GRID, "questions": QUESTIONS, "questions_per_shard": QUESTIONS}
    for name, focus in (("focused", PLAN), ("whole grid", None)):
        thinker.lm.model.reset_prefix_cache()
        with tempfile.TemporaryDirectory() as folder:
            config = sweep_config(
                thinker, folder, **grid, gen_kwargs=NO_CLOSE, latency_questions=5, profile_seconds=0, focus=focus
            )
            seconds[name], plan = timed(
                lambda c=config: (run_sweep(c, thinker=thinker), solve(fit(c.output), **PLAN))[1]
            )
        print(f"{name}: {seconds[name]:.0f} s, budgets {plan.budgets}", flush=True)
    peer = sum(peer_run(thinker, budget) for budget in GRID)
    ratios = f"{seconds['whole grid'] / seconds['focused']:.1f}× and {peer / seconds['focused']:.1f}×"
    print(f"the peer: {peer:.0f} s, with no timing and no plan; the focus is {ratios} faster")


def peer_run(thinker, budget):
    """vLLM's own budget on the same prompts. The close is banned as in our runs, so both think equally long."""
    from vllm import SamplingParams

    from tokenbudget.harness.loading import load_tasks

    vocabulary, (close,) = thinker.vocabulary, thinker.vocabulary.encode("</think>")
    prompts = [
        {
            "prompt_token_ids": thinker.job(
                task.request(doc_id, thinker.chat_template), task.settings({}), (0,), 0
            ).prompt
        }
        for task in load_tasks(demo.TASKS)
        for doc_id in task.doc_ids[:QUESTIONS]
    ]
    banned = dict.fromkeys(vocabulary.end_of_thought, -100.0)
    # The line break, the close, "\n\nAnswer:" and the answer, as many as our runs force or generate.
    options = SamplingParams(
        temperature=0.1, thinking_token_budget=budget + 1, max_tokens=budget + 4, logit_bias=banned
    )
    thinker.lm.model.reset_prefix_cache()
    seconds, outputs = timed(lambda: thinker.lm.model.generate(prompts, options, use_tqdm=False))
    assert {list(output.outputs[0].token_ids).index(close) for output in outputs} == {budget}
    return seconds


def staggering():
    thinker, found = start(num_gpu_blocks_override=76), {}
    engine = thinker.lm.model.llm_engine

    def whole_reservations(self, job, needs):
        return sum(need.peak for need in needs) <= thinker.engine.cache_tokens

    for name in ("reserved whole", "staggered"):
        step, batches, prefill = engine.step, [], {}

        def recording(step=step, batches=batches, prefill=prefill):
            batches.append(len(outputs := step()))
            for output in outputs:
                prefill.setdefault(output.request_id, len(output.prompt_token_ids) - output.num_cached_tokens)
            return outputs

        thinker.lm.model.reset_prefix_cache()
        with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
            patches.enter_context(mock.patch.object(engine, "step", recording))
            if name != "staggered":
                patches.enter_context(mock.patch.object(Admission, "_has_room", whole_reservations))
            config = sweep_config(thinker, folder, budgets=[300, 600], questions=48, gen_kwargs=NO_CLOSE)
            seconds, _ = timed(lambda config=config: run_sweep(config, thinker=thinker))
        found[name] = np.mean([size for size in batches if size]), sum(prefill.values())
        print(f"{name}: {found[name][0]:.2f} in flight, {found[name][1]:,} tokens of prefill, {seconds:.0f} s")
    (before, read_before), (after, read_after) = found.values()
    figures = f"{after / before:.2f}× in flight, {read_after / read_before:.2f}× the prefill"
    met = after >= 1.5 * before and read_after <= 1.01 * read_before
    verdict(f"a cache of {thinker.engine.cache_tokens:,} tokens", figures, "1.5×, and no more prefill", met)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (to_a_plan, staggering)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
