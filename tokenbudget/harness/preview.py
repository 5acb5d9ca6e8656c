"""A model's prompts and context length from its tokenizer and configuration, without loading its weights."""

from collections.abc import Mapping
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.engines.extras import require_engine
from tokenbudget.harness.enforcement import check_model_args
from tokenbudget.harness.thinker import vocabulary_for
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.settings import Settings


class ModelUnavailableError(TokenBudgetError):
    pass


class Preview:
    def __init__(self, engine: str, model_args: Mapping[str, Any]) -> None:
        check_model_args(dict(model_args))
        try:
            require_engine(engine)
            from lm_eval.models.utils import resolve_max_length
            from transformers import AutoConfig, AutoTokenizer

            source = {key: model_args[key] for key in ("revision", "trust_remote_code") if key in model_args}
            self._tokenizer = AutoTokenizer.from_pretrained(
                model_args.get("tokenizer", model_args["pretrained"]), **source
            )
            config = AutoConfig.from_pretrained(model_args["pretrained"], **source)
        except (OSError, ValueError) as error:
            raise ModelUnavailableError(f"Cannot read the tokenizer of {model_args['pretrained']}: {error}") from error
        if not self._tokenizer.chat_template:
            raise TokenBudgetError(f"{model_args['pretrained']} has no chat template, which a thinking budget needs.")
        self._template_args = dict(model_args.get("chat_template_args") or {})
        if "enable_thinking" in model_args or engine == "vllm":  # there, lm-eval overwrites the template's own
            self._template_args["enable_thinking"] = model_args.get("enable_thinking")
        self._vocabulary = vocabulary_for(self._tokenizer, model_args, frozenset())
        stated = model_args.get("max_model_len") or model_args.get("max_length")
        self.context_length = (
            stated if isinstance(stated, int) and stated > 0 else int(resolve_max_length(config, self._tokenizer))
        )

    def chat_template(self, chat: list[dict[str, str]], add_generation_prompt: bool = True) -> str:
        options = {"tokenize": False, "add_generation_prompt": add_generation_prompt, **self._template_args}
        return str(self._tokenizer.apply_chat_template(chat, **options))

    def check_fits(self, request: Any, settings: Settings, budget: int) -> int:
        """Return the prompt's length in tokens."""
        prompt = self._vocabulary.open_thought(request.args[0], self._tokenizer.encode)
        job = Job(self._vocabulary, settings, prompt, (budget,), seed=0)
        job.check_fits(self.context_length, f"Question {request.doc_id} of {request.task_name}")
        return len(prompt)
