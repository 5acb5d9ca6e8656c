"""An lm-eval model's engine and vocabulary: turns lm-eval's requests into jobs and runs them."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import cache, cached_property, partial
from typing import Any

from jinja2 import Undefined

from tokenbudget.chats.rendering import CHAT, ServedChat
from tokenbudget.harness.identity import Identity, identify
from tokenbudget.harness.tokenizer import vocabulary_for
from tokenbudget.thinking.drafts import ThoughtState
from tokenbudget.thinking.engine import Engine, Request
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.meter import Meter, expected_tokens
from tokenbudget.thinking.opening import OPENING_TOKENS, Opening
from tokenbudget.thinking.reply import Reply
from tokenbudget.thinking.scheduler import request_keys, run_jobs
from tokenbudget.thinking.settings import Settings, derive_seed, parse_settings
from tokenbudget.thinking.template import Chat
from tokenbudget.thinking.timing import time_jobs
from tokenbudget.thinking.vocabulary import Vocabulary

logger = logging.getLogger(__name__)
NO_THINK = "/no_think"  # the switch that Qwen3 and others read in a prompt
# lm-eval's --seed, which it does not pass on to the model.
harness_seed: ContextVar[int] = ContextVar("harness_seed", default=0)


def doc_hash(doc: Mapping[str, Any]) -> str:
    """The hash in lm-eval's sample rows. Unlike the prompt, it does not change with a template that states the date."""
    from lm_eval.utils import handle_non_serializable, hash_string

    digest: str = hash_string(json.dumps(doc, indent=2, default=handle_non_serializable, ensure_ascii=False))
    return digest


def for_question(settings: Settings, request: Any) -> Settings:
    """A gen_prefix may differ from question to question."""
    if settings.as_served:
        return settings
    return settings.model_copy(update={"gen_prefix": request.args[1].get("gen_prefix", settings.gen_prefix)})


def prompt_ids(vocabulary: Vocabulary, text: str, settings: Settings, encode: Callable[[str], list[int]]) -> list[int]:
    if settings.thinking_off:
        return vocabulary.without_thinking(text, settings.forced_text, encode)
    return vocabulary.open_thought(text, encode, settings.as_served)


def run_seed(of_the_harness: int, of_the_model: int | None, of_the_settings: int | None) -> int:
    """Changing any one of the three places that take a seed gives another run."""
    others = (of_the_model, of_the_settings)
    return of_the_harness if others == (None, None) else derive_seed(of_the_harness, *others)


@cache
def say_once(warning: str) -> None:
    logger.warning("%s", warning)


class Thinker:
    def __init__(self, lm: Any, engine: Engine, model_args: Mapping[str, Any]) -> None:
        self.lm = lm
        self.engine = engine
        self.model_args = model_args
        self.vocabulary = self._vocabulary()
        self.prompt_warnings: dict[str, list[str]] = {}  # by task, of the last call to `generate`
        self._opens_a_thought = cache(self._ask_whether_it_opens_a_thought)

    def _vocabulary(self) -> Vocabulary:
        source = getattr(self.lm, "hf_chat_template", None)
        return vocabulary_for(self.lm.tokenizer, self.model_args, self.engine.end_of_turn, source)

    def identity(self) -> Identity:
        return identify(self.model_args, self.lm._config)

    def architecture(self) -> str:
        return str(getattr(self.lm._config, "model_type", ""))

    def check_same_model(self) -> None:
        """Raises if the engine may no longer run the weights that it started with. Only a server's can change."""

    def encode_prompt(self, text: str) -> list[int]:
        return list(self.lm.tok_encode(text))

    def chat_template(self, chat: Chat, add_generation_prompt: bool = True, **more: Any) -> str:
        """lm-eval's, except that on vLLM it would pass enable_thinking=None, which some templates read as off."""
        if isinstance(chat, ServedChat):
            return self.vocabulary.template.render(chat, **more)
        stock = self.lm.enable_thinking, self.lm.chat_template_args
        self.lm.chat_template_args = arguments = (self.lm.chat_template_args or {}) | more
        if hasattr(self.lm, "hf_chat_template"):  # lm-eval's vLLM, which passes the switch beside the other arguments
            switch = self.vocabulary.template.arguments.get("enable_thinking", Undefined())
            self.lm.enable_thinking = arguments.pop("enable_thinking", switch)
        try:
            return str(self.lm.apply_chat_template(chat, add_generation_prompt=add_generation_prompt))
        finally:
            self.lm.enable_thinking, self.lm.chat_template_args = stock

    def template_for(self, settings: Settings, **more: Any) -> Callable[..., str]:
        return partial(
            self.chat_template, **more, **self.vocabulary.template.off_switch() if settings.thinking_off else {}
        )

    def prepare(self, settings: Settings, largest_budget: int) -> None:
        """Checks and warnings that come before the first token of a run."""
        for warning in self.warnings(settings):
            say_once(warning)

    def warnings(self, settings: Settings) -> list[str]:
        """What a reader of the numbers must know. It is stored with them."""
        found = [] if settings.thinking_off else [self.vocabulary.warning or self._does_not_think]
        if settings.presence_penalty or settings.frequency_penalty:
            found.append(
                "Presence and frequency penalties are inexact under a budget: they forget the tokens before a restart, "
                "which comes at each wait_text and at the close. A server counts them over the whole reply."
            )
        return [warning for warning in found if warning]

    @cached_property
    def _does_not_think(self) -> str | None:
        """A template that neither opens a thought nor has a switch may belong to a model that never thinks: ask it."""
        template, start = self.vocabulary.template, self.vocabulary.markers.start
        prompt = template.trial()
        if not prompt or prompt.rstrip().endswith(start) or template.has_switch():
            return None
        if self._opens_a_thought(tuple(self.encode_prompt(prompt))):
            return None
        return (
            f"Asked a question, the model did not open a thought with {start}: it may not be able to think, so the "
            "tokens counted as thinking may be ordinary answer text."
        )

    def check_prompts(self, requests: Sequence[Any], settings: Settings) -> list[str]:
        """Warns if the prompts of one task switch off a thought that we then force."""
        if settings.as_served or settings.thinking_off or self.vocabulary.warning or self._does_not_think:
            return []
        if not (cause := self._why_no_thought_is_due(requests)):
            return []
        warning = (
            f"{requests[0].task_name}: {cause}. A thought is forced all the same, so these numbers are not what a "
            "server gives. To measure that, set as_served."
        )
        say_once(warning)
        return [warning]

    def _why_no_thought_is_due(self, requests: Sequence[Any]) -> str | None:
        vocabulary, first = self.vocabulary, requests[0]
        for request in requests:
            if vocabulary.closes_the_thought(request.args[0]) or NO_THINK in request.args[0]:
                return f"the prompt of question {request.doc_id} switches thinking off"
        # What comes before the question may replace the model's instruction to think. Only the model can tell.
        is_usual = vocabulary.opens_the_thought(first.args[0]) or first.args[0].startswith(
            vocabulary.template.heading()
        )
        if is_usual or self._opens_a_thought(tuple(self._encoder(first)(first.args[0]))):
            return None
        return f"the model opens no thought for question {first.doc_id}, perhaps because of its system message"

    def _ask_whether_it_opens_a_thought(self, prompt: tuple[int, ...]) -> bool:
        if len(prompt) + OPENING_TOKENS > self.engine.context_length:
            return True
        opening, greedy = Opening(self.vocabulary, []), Settings(temperature=0)
        while opening.tokens_left and not opening.opens_a_thought:
            request = Request([*prompt, *opening.ids], opening.tokens_left, greedy, 0, self.vocabulary.end_of_answer)
            for token in self._complete(request):
                opening.accept(token)
        return opening.opens_a_thought

    def _complete(self, request: Request) -> list[int]:
        self.engine.submit(key := next(request_keys), request)
        tokens: list[int] = []
        while True:
            for update in (update for update in self.engine.step() if update.key == key):
                tokens += update.tokens
                if update.finished:
                    return tokens

    def _encoder(self, request: Any) -> Callable[[str], list[int]]:
        return self.vocabulary.encode_rendered if CHAT in (request.doc or ()) else self.encode_prompt

    def time(self, jobs: Iterable[Job]) -> Iterator[Job]:
        """Each job, or a copy of it, after it ran alone."""
        return time_jobs(self.engine, jobs)

    def run_seed(self, settings: Settings) -> int:
        return run_seed(harness_seed.get(), self.model_args.get("seed"), settings.seed)

    def job(
        self,
        request: Any,
        settings: Settings,
        budgets: tuple[int, ...],
        repeat: int,
        state: ThoughtState | None = None,
        seeded_by: str | None = None,
    ) -> Job:
        """`seeded_by` is the doc_hash that a stored thought began with. A corrected gold answer changes that hash."""
        context, encode = request.args[0], self._encoder(request)
        settings = for_question(settings, request)
        prompt = prompt_ids(self.vocabulary, context, settings, encode)
        seeded_by = seeded_by or (doc_hash(request.doc) if request.doc else context)
        seed = derive_seed(self.run_seed(settings), seeded_by, repeat)
        # A state with no opening of the model's is from a sweep of version 0.4 or earlier, where we open the thought.
        we_open = state is not None and state.opening is None and not self.vocabulary.closes_the_thought(context)
        is_opened = we_open or self.vocabulary.opens_the_thought(context)
        unopened = encode(context) if settings.as_served and not (is_opened or settings.thinking_off) else None
        job = Job(self.vocabulary, settings, prompt, budgets, seed, state or ThoughtState(), unopened)
        job.holds_answer = getattr(request, "holds_answer", None)
        job.check_fits(self.engine.context_length, f"Question {request.doc_id} of {request.task_name}")
        return job

    def generate(self, requests: list[Any], disable_tqdm: bool = False) -> list[Reply]:
        jobs, timed = [], []
        repeats: Counter[int] = Counter()  # lm-eval repeats a request by passing the same object again
        timed_in: Counter[str] = Counter()
        for request in requests:
            settings = parse_settings(request.args[1])
            repeat = getattr(request, "first_repeat", 0) + repeats[id(request)]
            jobs.append(self.job(request, settings, (settings.thinking_budget,), repeat))
            if not repeat and timed_in[request.task_name] < settings.latency_questions:
                timed_in[request.task_name] += 1
                timed.append(jobs[-1])
            repeats[id(request)] += 1
        largest = max((job.budgets[0] for job in jobs), default=0)
        for each in {job.settings for job in jobs}:
            self.prepare(each, largest)
        for name in dict.fromkeys(request.task_name for request in requests):
            own = [request for request in requests if request.task_name == name]
            self.prompt_warnings[name] = self.check_prompts(own, parse_settings(own[0].args[1]))
        is_quiet, alone = disable_tqdm or self.lm.rank != 0, {}
        # A token takes far longer alone than in a batch, so each part has its own bar and its own time to go.
        with Meter("Timing", _expected(timed), is_quiet) as meter:
            for job, finished in zip(timed, self.time(map(meter.watch, timed)), strict=True):
                alone[job] = finished
                meter.finish(job)
        batched = [job for job in jobs if job not in alone]
        with Meter("Thinking under a budget", _expected(batched), is_quiet) as meter:
            for job in run_jobs(self.engine, map(meter.watch, batched)):
                meter.finish(job)
        self.check_same_model()
        return [alone.get(job, job).reply(job.budgets[0], timed=job in alone) for job in jobs]


def _expected(jobs: Iterable[Job]) -> int:
    return sum(expected_tokens(job.settings, job.budgets) for job in jobs)
