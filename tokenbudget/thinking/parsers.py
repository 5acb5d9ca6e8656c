"""vLLM's reasoning parser for a model that writes <think>, which a dozen parsers share."""

import re

# By the start of the architecture's name, which is model_type in config.json. The first match holds.
_BY_ARCHITECTURE = {
    "qwen3_vl": None,  # Holo2 has it too
    "qwen3": "qwen3",
    "smollm3": "qwen3",
    "deepseek_v4": "deepseek_v4",
    "glm": "glm45",
    "olmo": "olmo3",
    "kimi_k2": "kimi_k2",
    "minimax_m2": "minimax_m2",
    "ernie4_5": "ernie45",
    "mimo_v2": "mimo",
    "step3p5": "step3p5",
    "hy_v3": "hy_v3",
}
# Where only the name is known: by the start of a word in it. A model that was tuned to write <think> may still bear
# the name of a family with other markers, so those count only where the markers are not known.
_WITH_OTHER_MARKERS = {
    "gpt-oss": "openai_gptoss",
    "(mi|mini|magi|dev)stral": "mistral",
    r"granite-3\.2": "granite",
    "gemma-4": "gemma4",
    "seed-oss": "seed_oss",
    "minimax-m3": "minimax_m3",
    "kimi-k3": "kimi_k3",
}
_BY_NAME = {
    r"deepseek-(\w+-)?r1|r1-distill|qwq": "deepseek_r1",
    "deepseek-v3": "deepseek_v3",
    "glm": "glm45",
    "olmo": "olmo3",
    "qwen|smollm": "qwen3",  # a Qwen that was distilled from one of the others keeps its own template
    r"deepseek-v4\.1": "deepseek_v41",
    "deepseek-v4": "deepseek_v4",
    "kimi-k2": "kimi_k2",
    "minimax-m2": "minimax_m2",
    "nemotron-3": "nemotron_v3",
    "ernie": "ernie45",
    "mimo-v2": "mimo",
    r"step-3\.5": "step3p5",
    r"^step3\b": "step3",  # elsewhere in a name it numbers a checkpoint
    "ling-3": "ling3",
    "holo2": "holo2",
    "hy3": "hy_v3",
    r"(tiny|deepseek)?r1\b": "deepseek_r1",  # last, since it may only number a run
}


def parser_by_template(architecture: str, template: str, has_switch: bool, opens_the_thought: bool) -> str | None:
    """None where these do not tell. A model that was distilled from R1 has R1's template on another architecture."""
    if "<｜Assistant｜>" in template and not architecture.startswith("deepseek_v4"):
        return "deepseek_v3" if has_switch else "deepseek_r1"
    if architecture == "qwen2" and opens_the_thought and not has_switch:  # QwQ
        return "deepseek_r1"
    return next((parser for start, parser in _BY_ARCHITECTURE.items() if architecture.startswith(start)), None)


def think_parser(by_template: str | None, model: str, writes_think: bool) -> str:
    """The name decides for tables, other tools' runs and earlier versions', which say nothing of the template."""
    name = model.partition(" + ")[0].lower().rstrip("/").rpartition("/")[2].replace("_", "-")
    signs = _BY_NAME if writes_think else _WITH_OTHER_MARKERS | _BY_NAME
    named = next((parser for sign, parser in signs.items() if re.search(rf"\b(?:{sign})", name)), "qwen3")
    return named if named.startswith(by_template or "") else str(by_template)  # the name may tell a later version
