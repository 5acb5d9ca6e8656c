"""The reasoning parser that a model's name calls for, by the names that vLLM 0.35 registers."""

import pytest

from tokenbudget.basics.provenance import Provenance
from tokenbudget.policies.serve_flags import server_flags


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
