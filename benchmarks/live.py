"""Plans from a probed profile against a real `vllm serve` on loopback, with the bundled toy model."""

import os
import shutil

import numpy as np

from benchmarks import run_parts, verdict
from tests.support.engines import vllm_server
from tokenbudget import demo, fit, solve
from tokenbudget.basics.provenance import Provenance
from tokenbudget.planning import policy
from tokenbudget.policies.policy import MARKER_TOKENS, MIDDLEWARE
from tokenbudget.queueing.profile import token_steps
from tokenbudget.queueing.servers import Batching
from tokenbudget.replay.probing import probe_url
from tokenbudget.replay.stream import replay
from tokenbudget.report.rendering import show

SECONDS, PROMPT_TOKENS, ANSWER_TOKENS = 70, 18, 2
COLD = Provenance(sampling=(("temperature", 0.1),))  # at a higher one, the model would still draw its close


def never_closing(folder):
    """The toy model stops after some 50 tokens. This copy cannot say a close or an end, so it thinks to every cap."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    shutil.copytree(demo.MODEL, folder)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    head = model.lm_head.weight.detach().clone()
    special = tokenizer.added_tokens_decoder.keys() - {tokenizer.convert_tokens_to_ids("<think>")}
    head[[*special, *range(len(tokenizer), len(head))]] = 0
    model.config.tie_word_embeddings, model.lm_head.weight = False, type(model.lm_head.weight)(head)
    model.save_pretrained(folder)
    return folder


def probed(url, max_batch, seconds):
    found = probe_url(url, max_batch=max_batch, seconds=seconds)
    print(found.profile.to_json(), *found.notes, sep="\n", flush=True)
    return found.profile


def long_thoughts(folder):
    (table := folder / "t.csv").write_text("task,A,b,D,t0,c\ndemo_short,1,0.02,0,0,1\ndemo_long,1,0.001,0,0,1\n")
    flags = ["--reasoning-parser", "qwen3", "--max-num-seqs", 64]
    with vllm_server(never_closing(folder / "model"), flags, folder / "long.log") as url:
        profile = probed(url, 64, 70)
        options = {
            "server": "batching",
            "profile": profile,
            "alpha": 500,
            "max_budget": 1500,
            "mix": {"demo_short": 1, "demo_long": 2},
        }
        options |= {"prompt_tokens": PROMPT_TOKENS, "answer_tokens": ANSWER_TOKENS + MARKER_TOKENS}
        idle = solve(table, arrival_rate=1e-3, **options)
        for load in (0.15, 0.3, 0.45):
            plan = solve(table, arrival_rate=1e-3 * load / idle.utilisation, **options)
            plan = plan.model_copy(update={"provenance": COLD})
            sent = round(SECONDS * plan.options.arrival_rate)
            result = replay(plan, url, requests=sent, answer_tokens=ANSWER_TOKENS, timeout=120)
            assert result.answered == sent, result.warnings
            assert result.thinking_tokens.measured > 0.85 * result.thinking_tokens.predicted, result.thinking_tokens
            outputs = np.array([task.budget + task.answer_tokens for task in plan.tasks.values()])
            share, latency = plan.traffic().share, result.mean_system_time_s
            context = profile.context_token_s * share @ token_steps(PROMPT_TOKENS, outputs)
            each = profile.request_s + profile.context_token_s * (PROMPT_TOKENS + 24)  # as version 0.1 measured it
            old = Batching(plan.options.arrival_rate, each / (profile.step_s + each))
            by_kappa = old.system_time(share @ outputs * (profile.step_s + each), 0)
            error, (low, high) = latency.measured / latency.predicted - 1, latency.interval
            figures = (
                f"{latency.measured:.2f} s ({low:.2f} to {high:.2f}) against {latency.predicted:.2f} s, {error:+.0%}; "
                f"for these arrivals {result.same_arrivals_mean_s:.2f} s; κ gives {by_kappa:.2f} s; {sent} requests, "
                f"{result.thinking_tokens.measured:.0f} thinking tokens, budgets {list(plan.budgets.values())}; "
                "the context is "
                f"{context / (share @ profile.work_s(PROMPT_TOKENS, outputs)):.0%} of the shared work"
            )
            met = abs(error) <= 0.1 or low <= latency.predicted <= high
            verdict(f"{plan.options.arrival_rate:.2f} a second", figures, "within 10%, or the interval", met)


def bursts(folder):
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.runner import run_sweep

    as_served = {"as_served": True, "gen_kwargs": {"max_gen_toks": 16}, "latency_questions": 0}
    run_sweep(Config(**demo.sweep_settings("hf", folder / "sweep") | as_served))
    curves, path = fit(folder / "sweep"), folder / "policy.json"
    path.write_text(policy(solve("paper")).to_json())
    os.environ["TOKENBUDGET_POLICY"] = str(path)
    flags = ["--reasoning-parser", "qwen3", "--max-num-seqs", 2, "--middleware", MIDDLEWARE]
    with vllm_server(demo.MODEL, flags, folder / "bursts.log") as url:
        options = {"server": "batching", "profile": probed(url, 2, 20), "alpha": 2}
        capacity = 0.1 / solve(curves, arrival_rate=0.1, **options).utilisation
        # Each 20 s: 14 s at four tenths of what the fixed plan can carry, and 6 s at twice that capacity.
        rng, rates = np.random.default_rng(0), np.tile(np.repeat([0.4 * capacity, 2 * capacity], [14, 6]), 6)
        times = np.concatenate([second + rng.random(count) for second, count in enumerate(rng.poisson(rates))])
        (trace := folder / "trace.csv").write_text("\n".join(["time", *map(str, times)]))
        results = {}
        for name in ("fixed", "following"):
            plan = solve(curves, arrival_rate=0.4 * capacity, follow_load=name == "following", **options)
            path.write_text(policy(plan).to_json())
            results[name] = result = replay(plan, url, arrivals=trace, header_only=True)
            assert result.answered == result.sent and not result.over_budget, result.warnings
            measures = {"J": result.objective, "accuracy": result.accuracy, "latency": result.mean_system_time_s}
            for what, each in measures.items():
                measured = f"{each.measured:.3f} ({show(each.interval, '.3f')})"
                print(f"{name}, {what}: {measured}, predicted {each.predicted:.3f}")
    fixed, following = (each.objective for each in results.values())
    figures = (
        f"J {following.measured:.2f} against {fixed.measured:.2f}; {len(times)} requests, capacity {capacity:.1f}/s"
    )
    verdict(
        "following the load", figures, "ahead by more than the intervals", following.interval[0] > fixed.interval[1]
    )


if __name__ == "__main__":
    run_parts(__doc__, long_thoughts, bursts)
