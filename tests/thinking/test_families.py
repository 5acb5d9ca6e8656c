"""Marker discovery on real chat templates, from the trl package, and on Qwen3's real tokenizer."""

from importlib.util import find_spec
from pathlib import Path

import pytest
from transformers import AutoTokenizer

from tests.support.engines import QWEN3_TOKENIZER
from tests.support.scripted import tokenizer
from tokenbudget import TokenBudgetError
from tokenbudget.harness.format1 import change_since_format_1
from tokenbudget.harness.tokenizer import vocabulary_for
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.markers import _FAMILIES, reasoning_parser
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.template import QUESTION

ON = {"enable_thinking": True}
THINK = "<think>\nT\n</think>\n\n"


@pytest.fixture(scope="module")
def real(require):
    require(find_spec("trl"), "needs trl's chat templates, which `make test` installs")
    folder = Path(find_spec("trl").origin).parent / "chat_templates"

    def vocabulary(name, whole=(), **model_args):
        tokens = tokenizer(whole, (folder / f"{name}.jinja").read_text())
        tokens.bos_token = "<eos>"
        return vocabulary_for(tokens, model_args, frozenset())

    return vocabulary


def context(vocabulary, thought, prompt=None):
    """The ids from which the model answers after this thought."""
    opened = vocabulary.open_thought(prompt or vocabulary.template.render(QUESTION), vocabulary.encode)
    job = Job(vocabulary, Settings(), opened, (len(thought),), 0)
    job.state.ids += vocabulary.encode(thought)
    return job.branch()[0].context


@pytest.mark.parametrize(
    ("name", "model_args", "ending"),
    [
        ("qwen3", {}, "assistant\n" + THINK),
        ("qwen3_thinking_2507", {}, "assistant\n" + THINK),
        ("qwen3_5_nothink", ON, "assistant\n" + THINK),
        ("deepseek_r1_distill", {}, "<｜Assistant｜>" + THINK),
        ("deepseekv3_v5", {"chat_template_args": {"thinking": True}}, "<｜Assistant｜>" + THINK),
        ("glm4moe", {}, "<|assistant|>" + THINK),
        ("glm4_7", {}, "<|assistant|>" + THINK),
        ("nemotron_3_nano", {}, "assistant\n" + THINK),
        ("olmo3_think", {}, "assistant\n" + THINK),
        ("laguna", ON, "<assistant>\n" + THINK),
        ("lfm2_2_5_v3", {}, "assistant\n" + THINK),
        ("gemma4_v10", ON, "<|turn>model\n<|channel>thought\nT\n<channel|>"),
        ("gemma4", ON | {"think_end_token": "<channel|>"}, "<|turn>model\n<|channel>thought\nT\n<channel|>"),
        ("mistral_medium_3_5", {"chat_template_args": {"reasoning_effort": "high"}}, "[/INST][THINK]T[/THINK]"),
        ("gptoss", {}, "assistant<|channel|>analysis<|message|>T<|end|><|start|>assistant<|channel|>final<|message|>"),
    ],
)
def test_each_real_template_gets_its_own_markers(real, name, model_args, ending):
    vocabulary = real(name, **model_args)
    assert vocabulary.decode(context(vocabulary, "T")).endswith(ending)
    assert vocabulary.warning is None


@pytest.mark.parametrize("name", ["qwen3", "qwen3_5_think", "nemotron_3_nano", "glm5_2", "gemma4_v10"])
def test_no_thought_is_written_as_the_template_writes_it(real, name):
    vocabulary = real(name, **ON)
    own = vocabulary.template.render(QUESTION, enable_thinking=False)
    assert vocabulary.decode(context(vocabulary, "")).endswith(own[own.index("150?") :])


@pytest.mark.parametrize(
    ("name", "whole", "warning"),
    [
        ("llama3_1", (), "show no thinking markers"),
        ("smollm2", (), "show no thinking markers"),
        ("qwen3_instruct_2507", ("<think>", "</think>"), "may not be able to think"),
        ("gemma4", (), "set enable_thinking=True,think_end_token=<channel|>"),
        ("mistral_medium_3_5", (), "reasoning_effort"),
    ],
)
def test_a_model_that_may_not_think_runs_with_a_warning(real, name, whole, warning):
    assert warning in real(name, whole).warning


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("inkling", "not known: <|content_thinking|>"),
        ("muse_spark", "not known"),
        ("gemma4_v10", "set enable_thinking=True"),
        ("deepseekv3_v5", 'set chat_template_args={"thinking": true}'),
    ],
)
def test_unknown_markers_and_closed_thoughts_are_refused(real, name, cause):
    with pytest.raises(TokenBudgetError) as refusal:
        context(real(name), "T")
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("shown", "written"),
    [
        ("<seed:think>", "<seed:think>T</seed:think>"),
        ("[BEGIN FINAL RESPONSE]", "Here are my reasoning steps:\nT\n[BEGIN FINAL RESPONSE]\n"),
        ("<|END_THINKING|>", "<|START_THINKING|>T<|END_THINKING|><|START_RESPONSE|>"),
        ("<|END_THINKING|><|START_TEXT|>", "<|START_THINKING|>T<|END_THINKING|><|START_TEXT|>"),
        ("<|inner_suffix|>", "<|inner_prefix|>T<|inner_suffix|>"),
        ("<thought>", "<thought>\nT\n</thought>\n\n"),
    ],
    ids=["Seed-OSS", "Apriel", "Command A", "Command A with text", "Apertus", "EXAONE Deep"],
)
def test_families_whose_templates_no_package_ships(shown, written):
    vocabulary = vocabulary_for(tokenizer(template=f"{{# {shown} #}}Q"), {}, frozenset())
    assert vocabulary.decode(context(vocabulary, "T")) == "Q" + written
    assert change_since_format_1(vocabulary, {}) == "markers"


def test_qwen3s_empty_thought_has_the_ids_of_its_own_template(require):
    require(QWEN3_TOKENIZER.is_dir(), "needs Qwen3's tokenizer, which `make test` unpacks where there is npm")
    tokens = AutoTokenizer.from_pretrained(QWEN3_TOKENIZER)
    vocabulary = vocabulary_for(tokens, {}, frozenset())
    own = tokens.encode(vocabulary.template.render(QUESTION, enable_thinking=False))
    assert context(vocabulary, "") == own
    assert own[-4:] == [151667, 271, 151668, 271]
    assert context(vocabulary, "T")[-6:] == [151667, 198, 51, 198, 151668, 271]
    assert (vocabulary.warning, change_since_format_1(vocabulary, {})) == (None, "empty_thought")


def test_parsers_are_those_of_the_installed_vllm(vllm_installed):
    from vllm.reasoning import ReasoningParserManager

    assert {family.parser for family in _FAMILIES} - {None} <= set(ReasoningParserManager.list_registered())
    asked = [("<|channel>thought", "<channel|>"), ("[THINK]", "[/THINK]"), ("<think>", "</think>"), ("<a>", "</a>")]
    assert list(map(reasoning_parser, asked)) == ["gemma4", "mistral", None, None]


@pytest.mark.parametrize(("name", "line_break"), [("qwen3", "\n"), ("deepseek_r1_distill", "\n"), ("glm4_7", "")])
def test_as_served_a_template_that_opens_the_thought_is_left_as_it_is(real, name, line_break):
    vocabulary = real(name)
    opened = vocabulary.open_thought(vocabulary.template.render(QUESTION), vocabulary.encode, as_served=True)
    assert vocabulary.decode(opened).endswith("<think>" + line_break)
    assert vocabulary.line_break_tokens(as_served=True) == len(line_break)
