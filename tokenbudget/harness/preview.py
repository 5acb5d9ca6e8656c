"""A model's prompts and context length from its tokenizer and configuration, without loading its weights."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.engines.extras import SERVER_ENGINE, require_engine
from tokenbudget.harness.enforcement import check_model_args
from tokenbudget.harness.thinker import for_question, prompt_ids
from tokenbudget.harness.tokenizer import ModelUnavailableError, hub_options, load_tokenizer, vocabulary_for
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.settings import Settings


class Preview:
    def __init__(self, engine: str, model_args: Mapping[str, Any]) -> None:
        check_model_args(dict(model_args), engine)
        try:
            require_engine(engine)
        except TokenBudgetError as error:
            raise ModelUnavailableError(str(error)) from error
        if engine == SERVER_ENGINE:
            from tokenbudget.harness.server_thinker import with_tokenizer

            model_args = with_tokenizer(model_args)
        self._engine, self._model_args = engine, model_args
        self._tokenizer = load_tokenizer(model_args)
        self.vocabulary = vocabulary_for(self._tokenizer, model_args, frozenset())

    @cached_property
    def context_length(self) -> int:
        from lm_eval.models.utils import resolve_max_length
        from transformers import AutoConfig

        arguments = self._model_args
        if self._engine == SERVER_ENGINE:
            from tokenbudget.harness.server_thinker import connect

            try:
                return connect({**arguments, "max_retries": 0}).context_length
            except EngineError as error:
                raise ModelUnavailableError(str(error)) from error
        stated = arguments.get("max_model_len") or arguments.get("max_length")
        try:
            config = AutoConfig.from_pretrained(arguments["pretrained"], **hub_options(arguments))
        except (OSError, ValueError) as error:
            raise ModelUnavailableError(
                f"Cannot read the configuration of {arguments['pretrained']}: {error}"
            ) from error
        return stated if isinstance(stated, int) and stated > 0 else int(resolve_max_length(config, self._tokenizer))

    def template_for(self, settings: Settings) -> Callable[..., str]:
        template = self.vocabulary.template
        return partial(template.render, **template.off_switch() if settings.thinking_off else {})

    def check_fits(self, request: Any, settings: Settings, budget: int) -> int:
        """Return the prompt's length in tokens."""
        prompt = prompt_ids(self.vocabulary, request.args[0], for_question(settings, request), self._tokenizer.encode)
        job = Job(self.vocabulary, for_question(settings, request), prompt, (budget,), seed=0)
        job.check_fits(self.context_length, f"Question {request.doc_id} of {request.task_name}")
        return len(prompt)
