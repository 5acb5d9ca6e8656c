"""A model's tokenizer and vocabulary, as model_args describe them."""

from collections.abc import Mapping
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.model_args import template_args
from tokenbudget.thinking.template import ChatTemplate
from tokenbudget.thinking.vocabulary import Vocabulary


class ModelUnavailableError(TokenBudgetError):
    pass


def load_tokenizer(model_args: Mapping[str, Any]) -> Any:
    from transformers import AutoTokenizer

    name = model_args.get("tokenizer") or model_args.get("model") or model_args["pretrained"]
    try:
        tokenizer = AutoTokenizer.from_pretrained(name, **hub_options(model_args))
    except (OSError, ValueError) as error:
        raise ModelUnavailableError(
            f"Cannot read the tokenizer of {name}; `tokenizer` in model_args may name another place. {error}"
        ) from error
    if not tokenizer.chat_template:
        raise TokenBudgetError(f"{name} has no chat template, which a thinking budget needs.")
    return tokenizer


def hub_options(model_args: Mapping[str, Any]) -> dict[str, Any]:
    return {key: model_args[key] for key in ("revision", "trust_remote_code") if key in model_args}


def vocabulary_for(
    tokenizer: Any, model_args: Mapping[str, Any], end_of_turn: frozenset[int], template_source: str | None = None
) -> Vocabulary:
    if getattr(tokenizer, "IS_MISTRAL_TOKENIZER", False):
        raise TokenBudgetError(
            "Mistral's own tokenizer would read the chat template's control tokens as plain text. "
            "Add tokenizer_mode=hf to model_args."
        )
    start, end = (
        tokenizer.decode([marker]) if isinstance(marker := model_args.get(key), int) else marker
        for key in ("think_start_token", "think_end_token")
    )
    template = ChatTemplate(tokenizer, template_args(model_args), template_source)
    return Vocabulary(tokenizer, (end_of_turn | {tokenizer.eos_token_id}) - {None}, start, end, template)
