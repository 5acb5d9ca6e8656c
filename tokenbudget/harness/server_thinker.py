"""lm-eval's local-completions under a budget: the tokenizer is here, and the model on a server."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import BaseModel

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.basics.validation import Count, Positive, validate
from tokenbudget.engines.server_client import KEY_VARIABLE, ServerClient, server_root
from tokenbudget.engines.server_engine import ServerEngine
from tokenbudget.harness.fingerprints import fingerprint
from tokenbudget.harness.identity import Identity
from tokenbudget.harness.thinker import Thinker, say_once
from tokenbudget.harness.tokenizer import ModelUnavailableError, load_tokenizer, vocabulary_for
from tokenbudget.thinking.drafts import ThoughtState
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.template import Chat
from tokenbudget.thinking.timing import run_alone
from tokenbudget.thinking.vocabulary import Vocabulary

TIMING_TRIES = 3
_SECRETS = ("api_key", "auth_token", "header")
_SAMPLE = " Wait, naïve 思考:\n\n  def f(x): return 1234567 * \\boxed{0.5}\n"


class ServerArgs(BaseModel):
    """lm-eval's names, with defaults that suit hours of work."""

    model: str
    base_url: str
    num_concurrent: Positive = 32
    max_retries: Count = 6
    timeout: Positive = 300  # seconds of silence
    verify_certificate: bool = True
    ca_cert_path: str | None = None


def server_args(model_args: Mapping[str, Any]) -> ServerArgs:
    if secret := next((key for key in _SECRETS if model_args.get(key)), None):
        raise TokenBudgetError(
            f"model_args are stored with the results, so they may hold no {secret}. Put the key in {KEY_VARIABLE}."
        )
    named = {"model": model_args["pretrained"]} if "pretrained" in model_args else {}
    arguments = validate(ServerArgs, named | dict(model_args), "model_args")
    server_root(arguments.base_url)
    return arguments


def server_engine(lm: Any) -> ServerEngine:
    if any(kind.__name__ in ("OpenAICompletionsAPI", "LocalChatCompletion") for kind in type(lm).__mro__):
        raise TokenBudgetError(f"{type(lm).__name__} cannot enforce a thinking budget. Use --model local-completions.")
    return connect(lm._given_arguments)


def connect(model_args: Mapping[str, Any]) -> ServerEngine:
    given = server_args(model_args)
    verify = given.verify_certificate and (given.ca_cert_path or True)
    client = ServerClient(given.base_url, given.max_retries, given.timeout, verify)
    return ServerEngine(client, given.model, given.num_concurrent)


def with_tokenizer(model_args: Mapping[str, Any]) -> dict[str, Any]:
    """The name that a server goes by may be an alias. Its list of models then says where the tokenizer is."""
    try:
        load_tokenizer(model_args)
    except ModelUnavailableError:
        root = None
        if not model_args.get("tokenizer"):
            with suppress(EngineError):  # a server that is down says nothing
                root = connect({**model_args, "max_retries": 1}).base_card.get("root")
        if not root:
            raise
        load_tokenizer(model_args := {**model_args, "tokenizer": str(root)})
    return dict(model_args)


def _weights(*cards: Mapping[str, Any]) -> str:
    roots = dict.fromkeys(str(card.get("root") or card["id"]) for card in cards)
    return " on ".join(root + (f" ({found})" if (found := fingerprint(Path(root))) else "") for root in roots)


class ServerThinker(Thinker):
    engine: ServerEngine

    def _vocabulary(self) -> Vocabulary:
        self._tokenizer = load_tokenizer(with_tokenizer(self.model_args))
        self._uncapped_to = 0
        self._first_weights = _weights(self.engine.card, self.engine.base_card)
        ends = self._model_file("generation_config.json").get("eos_token_id")
        vocabulary = vocabulary_for(
            self._tokenizer, self.model_args, frozenset([ends] if isinstance(ends, int) else ends or ())
        )
        self._check_tokenizer(vocabulary)
        return vocabulary

    def _model_file(self, name: str) -> dict[str, Any]:
        from transformers.utils import cached_file

        try:
            path = cached_file(self._tokenizer.name_or_path, name, revision=self.model_args.get("revision"))
        except OSError:  # a folder with the tokenizer alone
            return {}
        return dict(json.loads(Path(path).read_text())) if path else {}

    def _check_tokenizer(self, vocabulary: Vocabulary) -> None:
        """Compares our tokens with the server's on the template, the markers, and a spread of the vocabulary."""
        spread = [
            token for token in range(0, vocabulary.size, vocabulary.size // 32 + 1) if token not in vocabulary.special
        ]
        markers = vocabulary.markers
        text = vocabulary.template.trial() + markers.start + _SAMPLE + vocabulary.decode(spread) + markers.end
        if self.engine.ask(text)[0] != self._tokenizer.encode(text, add_special_tokens=False):
            raise TokenBudgetError(
                f"The tokenizer of the server at {self.engine.client.root} differs from {self._tokenizer.name_or_path}"
                ", so it would read other text than was meant. Set tokenizer in model_args to the server's."
            )

    def identity(self) -> Identity:
        """The server names the folder or hub id that it loaded. Where the weights are not in sight, that must do."""

        def revision(card: Mapping[str, Any]) -> str:
            root = str(card.get("root") or card["id"])
            return (Path(root).is_dir() and fingerprint(Path(root))) or f"served from {PurePosixPath(root).name}"

        engine = self.engine
        return Identity(
            model=engine.model,
            revision=revision(engine.base_card),
            adapter=None if engine.card is engine.base_card else revision(engine.card),
            demo=bool(self._model_file("config.json").get("tokenbudget_demo")),
        )

    def architecture(self) -> str:
        return str(self._model_file("config.json").get("model_type", ""))

    def check_same_model(self) -> None:
        """A server can be restarted between two requests, and then no request fails."""
        now = _weights(*self.engine.ask_for_cards())
        if now != self._first_weights:
            raise EngineError(
                f"The server at {self.engine.client.root} began this run with {self._first_weights}, and now has "
                f"{now}. Nothing was scored since that changed. Serve the first weights again, or choose another "
                "output."
            )

    def encode_prompt(self, text: str) -> list[int]:
        """The template writes the special tokens, as on the server's own chat route."""
        return list(self._tokenizer.encode(text, add_special_tokens=bool(self.model_args.get("add_bos_token"))))

    def chat_template(self, chat: Chat, add_generation_prompt: bool = True, **more: Any) -> str:
        return self.vocabulary.template.render(chat, add_generation_prompt, **more)

    def prepare(self, settings: Settings, largest_budget: int) -> None:
        if largest_budget > self._uncapped_to:
            self._check_uncapped(largest_budget)
            self._uncapped_to = largest_budget
        super().prepare(settings, largest_budget)

    def _check_uncapped(self, budget: int) -> None:
        """vLLM's cap counts the thought in the prompt too, so one prefill shows whether it forces a close."""
        vocabulary, tokens = self.vocabulary, 4
        opened = vocabulary.open_thought(vocabulary.template.trial(), self.encode_prompt)
        filler = vocabulary.encode("x")[-1]
        thought = [filler] * min(budget, self.engine.context_length - len(opened) - tokens)
        written = self.engine.ask(opened + thought, tokens, only=filler)[1]
        if set(written) != {filler} and (
            vocabulary.markers.end in vocabulary.decode(written) or self.engine.ask(opened, only=filler)[1] == [filler]
        ):
            raise TokenBudgetError(
                f"The server at {self.engine.client.root} caps thoughts itself: it closed one of {len(thought)} "
                "tokens. Start it without a default thinking_token_budget."
            )

    def time(self, jobs: Iterable[Job]) -> Iterator[Job]:
        """A timing that a failure fell into is taken again, and each notes whether the server worked for others."""
        engine = self.engine
        for number, job in enumerate(jobs):
            if number == 0:
                run_alone(engine, replace(job, budgets=(0,), state=ThoughtState()))  # to warm up
            for _ in range(TIMING_TRIES):
                timed, before = replace(job, state=ThoughtState()), engine.tokens_for_others()
                failures, received = engine.client.failures, engine.tokens_received
                run_alone(engine, timed)
                if engine.client.failures == failures:
                    break
            else:
                raise EngineError(
                    f"The server at {engine.client.root} failed during each of {TIMING_TRIES} tries to time a "
                    "question. Try again later, or set latency_questions to 0."
                )
            after = engine.tokens_for_others()
            # A few tokens of our own go uncounted whenever a request is cancelled.
            slack = (engine.tokens_received - received) / 4 + 4 * (1 + len(timed.state.early_closes))
            busy = None if before is None or after is None else after - before > slack
            timed.conditions |= {"server": engine.client.root, "busy": busy}
            if busy is not False:
                say_once("The server is busy, or hides its metrics: latencies may be longer than service times.")
            yield timed
