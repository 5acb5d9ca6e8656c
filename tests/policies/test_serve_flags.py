"""The printed `vllm serve` command, against vLLM's own argument parser and reasoning parsers."""

import shlex

import pytest

from tests.support.engines import ROOT
from tests.support.scripted import tokenizer
from tokenbudget import fit, solve
from tokenbudget.basics.model_args import engine_args
from tokenbudget.basics.provenance import Provenance
from tokenbudget.planning import Policy, policy
from tokenbudget.thinking.markers import _FAMILIES

PLAN = solve("paper")
THINK = "<think>", "</think>"
MODELS = [
    (name, THINK)
    for name in ("Qwen3-8B", "QwQ-32B", "DeepSeek-R1", "DeepSeek-V3.1", "GLM-4.7", "Olmo-3-7B-Think", "SmolLM3-3B")
]
MODELS += [("a-folder", (family.markers.start, family.markers.end)) for family in _FAMILIES]
WHOLE_TOKENS = {"<|channel>thought": ["<|channel>"], "<|channel|>analysis<|message|>": ["<|channel|>", "<|message|>"]}
NEEDED_BY_PARSERS = ["[TOOL_CALLS]", "Ġ</", "</", "think", ">"]


def exported(model, markers, **more):
    return policy(PLAN.model_copy(update={"provenance": Provenance(model=model, markers=markers, **more)}))


@pytest.fixture(scope="module")
def parsed(vllm_installed):
    from vllm.entrypoints.cli.serve import make_arg_parser
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser = make_arg_parser(FlexibleArgumentParser())
    return lambda deployed: parser.parse_args(shlex.split(deployed.serve_command())[3:])


@pytest.mark.parametrize(("model", "markers"), MODELS)
def test_vllm_finds_each_familys_markers_from_the_flags(parsed, monkeypatch, model, markers):
    from vllm.config import ReasoningConfig

    tokens = tokenizer([*WHOLE_TOKENS.get(markers[0], markers[:1]), markers[1], *NEEDED_BY_PARSERS])
    monkeypatch.setattr("vllm.config.reasoning.cached_tokenizer_from_config", lambda model_config: tokens)
    arguments = parsed(deployed := exported(model, markers))
    config = arguments.reasoning_config or ReasoningConfig()
    config.reasoning_parser = arguments.reasoning_parser
    config.initialize_token_ids(None)
    assert config.enabled
    assert tokens.decode(config.reasoning_start_token_ids) == markers[0]
    assert tokens.decode(config.reasoning_end_token_ids).startswith(markers[1])
    assert bool(arguments.reasoning_parser) != ("no reasoning parser" in str(deployed.notes))
    assert (arguments.tokenizer_mode == "hf") == (markers[0] == "[THINK]")


def test_the_command_keeps_what_the_measurements_rest_on(parsed):
    given = {"tensor_parallel_size": 2, "kv_cache_dtype": "fp8", "max_model_len": 8192, "enforce_eager": True}
    assert vars(parsed(exported("m", THINK, engine_args=tuple(given.items())))).items() >= given.items()


def test_the_flags_follow_the_profile_that_the_plan_uses():
    curves = fit(ROOT / "tests/fixtures/format3/focused", 0)
    own, other = (policy(solve(curves, server="batching", **more)) for more in ({}, {"profile": "example"}))
    assert "--dtype float32 --max-model-len 512 --enforce-eager --max-num-seqs 16" in own.command_line
    assert "--dtype float32 --max-num-seqs" in other.command_line
    assert ["how the profiled server was started" in str(each.notes) for each in (own, other)] == [False, True]


@pytest.mark.parametrize("stored", [None, "format1", "format9"])
def test_every_printed_command_lets_a_restart_be_quick(parsed, stored):
    arguments = parsed(Policy.read(ROOT / f"tests/fixtures/{stored}/policy.json") if stored else policy(PLAN))
    assert (arguments.scheduling_policy, arguments.prefix_cache_retention_interval) == ("priority", None)


def test_a_yarn_model_keeps_its_overrides(parsed):
    overrides = {"rope_parameters": {"rope_type": "yarn", "factor": 4.0}}
    measured = engine_args({"pretrained": "m", "hf_overrides": overrides, "max_model_len": 131072})
    arguments = parsed(exported("Qwen3-8B", THINK, engine_args=tuple(measured.items())))
    assert (arguments.hf_overrides, arguments.max_model_len) == (overrides, 131072)
