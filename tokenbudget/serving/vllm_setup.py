"""What the adapter reads from a vLLM server as it starts: how its model marks thoughts, and what a restart costs."""

import logging
import sys
from typing import Any

from tokenbudget.serving.thoughts import MarkerIds
from tokenbudget.thinking.template import ChatTemplate
from tokenbudget.thinking.vocabulary import Vocabulary


class UnexpectedEngineError(Exception):
    """The message completes "no deadline can be kept, because"."""


def show_our_messages(engine: Any) -> None:
    """A package that vLLM imports raises the root logger and its handlers to ERROR, so we need a handler of our own."""
    ours = logging.getLogger("tokenbudget")
    if type(engine).__module__.startswith("vllm.") and not ours.handlers:
        ours.addHandler(handler := logging.StreamHandler(sys.stderr))
        handler.setFormatter(logging.Formatter("%(levelname)s %(asctime)s %(message)s", "%m-%d %H:%M:%S"))
        ours.setLevel(logging.INFO)
        ours.propagate = False


def markers_of(engine: Any) -> MarkerIds:
    reasoning, tokenizer = engine.vllm_config.reasoning_config, engine.tokenizer
    if reasoning is None or not reasoning.enabled:
        raise UnexpectedEngineError(
            "vLLM does not know how this model marks its thoughts. Start it with --reasoning-parser, and for a parser "
            "that states no markers, such as openai_gptoss, with --reasoning-config too"
        )
    if getattr(tokenizer, "IS_MISTRAL_TOKENIZER", False):
        raise UnexpectedEngineError("Mistral's own tokenizer reads the markers as text. Add --tokenizer-mode hf")
    ends = [list(reasoning.reasoning_end_token_ids), list(reasoning.natural_reasoning_end_token_ids)]
    tool_calls = [[token] for token in getattr(_parser(engine), "implicit_reasoning_end_token_ids", ())]
    return MarkerIds(list(reasoning.reasoning_start_token_ids), ends, tool_calls)


def vocabulary_of(engine: Any, arguments: Any) -> Vocabulary:
    """`arguments` are those of `vllm serve`, which may name another template than the tokenizer's."""
    reasoning, tokenizer, source = engine.vllm_config.reasoning_config, engine.tokenizer, None
    if getattr(arguments, "chat_template", None):
        from vllm.entrypoints.chat_utils import load_chat_template

        source = load_chat_template(arguments.chat_template)
    template = ChatTemplate(tokenizer, getattr(arguments, "default_chat_template_kwargs", None) or {}, source)
    start, end = map(tokenizer.decode, (reasoning.reasoning_start_token_ids, reasoning.natural_reasoning_end_token_ids))
    model = getattr(engine.vllm_config, "model_config", None)
    ends = model.try_get_generation_config().get("eos_token_id") if model else None
    end_of_turn = {tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])} - {None}
    return Vocabulary(tokenizer, end_of_turn, start, end, template)


def operators_close(engine: Any, vocabulary: Vocabulary) -> str | None:
    """The end string of --reasoning-config, unless it only names the marker for a parser that states none."""
    given: str = getattr(engine.vllm_config.reasoning_config, "reasoning_end_str", "")
    names_the_marker = given == vocabulary.markers.served_end and not getattr(
        _parser(engine), "reasoning_end_str", None
    )
    return given if given and not names_the_marker else None


def why_restarts_are_slow(config: Any) -> str | None:
    """What the operator must change so that a restart finds its thought in the prefix cache."""
    cache, model = getattr(config, "cache_config", None), getattr(config, "model_config", None)
    if cache is None or model is None:
        return None
    if not cache.enable_prefix_caching:
        return "prefix caching is off. Add --enable-prefix-caching"
    keeps_part = model.get_sliding_window() or model.is_hybrid or model.is_attention_free
    if keeps_part and getattr(cache, "prefix_cache_retention_interval", None) is not None:
        return "this model has sliding-window or Mamba layers. Add --prefix-cache-retention-interval None"
    return None


def _parser(engine: Any) -> Any:
    if not (name := engine.vllm_config.reasoning_config.reasoning_parser):
        return None
    from vllm.reasoning import ReasoningParserManager

    return ReasoningParserManager.get_reasoning_parser(name)(engine.tokenizer)
