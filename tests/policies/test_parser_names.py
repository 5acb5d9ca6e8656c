"""The reasoning parser that a model calls for, by the names that vLLM 0.35 registers."""

from copy import copy
from importlib.util import find_spec
from pathlib import Path

import pytest

from tokenbudget.basics.provenance import Provenance
from tokenbudget.harness.records import model_record
from tokenbudget.harness.tokenizer import vocabulary_for
from tokenbudget.policies.serve_flags import server_flags
from tokenbudget.thinking.settings import Settings


@pytest.mark.parametrize("markers", [None, ("<think>", "</think>")])
@pytest.mark.parametrize(
    ("model", "parser"),
    [
        ("deepseek-ai/DeepSeek-V4-Flash", "deepseek_v4"),
        ("deepseek-ai/DeepSeek-V4.1", "deepseek_v41"),
        ("moonshotai/Kimi-K2-Thinking", "kimi_k2"),
        ("MiniMaxAI/MiniMax-M2.5", "minimax_m2"),
        ("nvidia/NVIDIA-Nemotron-3-Nano-30B-A3B-BF16", "nemotron_v3"),
        ("baidu/ERNIE-4.5-21B-A3B-Thinking", "ernie45"),
        ("stepfun-ai/Step-3.5-Flash", "step3p5"),
        ("/models/kimi_k2/", "kimi_k2"),
        ("/models/DeepSeek-R1/ + my-adapter", "deepseek_r1"),
        ("deepseek-ai/DeepSeek-R1-0528-Qwen3-8B", "deepseek_r1"),
        ("someone/Qwen3-8B-Kimi-K2-Distill", "qwen3"),
        ("someone/Starling-3B", "qwen3"),
    ],
)
def test_each_family_gets_its_own_parser(model, parser, markers):
    flags, _ = server_flags(Provenance(model=model, markers=markers), None, is_profiled=False)
    assert flags == ["--reasoning-parser", parser]


@pytest.mark.parametrize(
    "model",
    ["Qwen3-8B-lr1e-5", "runs/Qwen3-8B-r1", "orchestral-7b", "my-layer12-model", "SmolLM3-3B-r1", "tuned-step3000"],
)
def test_a_chance_part_of_a_name_chooses_nothing(model):
    assert server_flags(Provenance(model=model), None, is_profiled=False)[0] == ["--reasoning-parser", "qwen3"]


@pytest.mark.parametrize(
    ("template", "architecture", "parser"),
    [
        ("qwen3", "qwen3", "qwen3"),
        ("qwen3_thinking_2507", "qwen3_moe", "qwen3"),
        ("deepseek_r1_distill", "llama", "deepseek_r1"),
        ("deepseek_r1_distill", "qwen3", "deepseek_r1"),
        ("glm4moe", "glm4_moe", "glm45"),
        ("olmo3_think", "olmo3", "olmo3"),
    ],
)
def test_the_template_and_the_architecture_win_over_the_name(hf_thinker, require, template, architecture, parser):
    require(trl := find_spec("trl"), "needs trl's chat templates")
    text = (Path(trl.origin).parent / f"chat_templates/{template}.jinja").read_text()
    thinker = copy(hf_thinker)
    thinker.vocabulary = vocabulary_for(hf_thinker.lm.tokenizer, {}, frozenset(), text)
    thinker.architecture = lambda: architecture
    found = model_record(thinker, Settings())["reasoning_parser"]
    measured = Provenance(model="tuned-on-kimi-k2-data", markers=("<think>", "</think>"), reasoning_parser=found)
    assert server_flags(measured, None, is_profiled=False)[0] == ["--reasoning-parser", parser]
