"""The one place that knows the inside of vLLM's server. It was run on 0.32, and read against 0.35.

vLLM takes a thinking budget only when a request starts. So a cut ends the request in the engine's core, and starts
another from the same tokens with a budget that they have spent, so that vLLM forces its own close. The prefix cache
serves those tokens.

The swap is made between the core and the front end, and the second request's outputs get the first one's id. So the
front end sees one request from start to end, and its text, stop strings, logprobs, usage, admission and metrics are
those of any other.
"""

import asyncio
import copy
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from tokenbudget.policies.deadline import Deadline
from tokenbudget.serving.exemptions import Reason
from tokenbudget.serving.thoughts import Generation, MarkerIds, Moment, Thoughts

# Of the HTTP request on whose behalf the engine is being called.
CURRENT_THOUGHTS: ContextVar[Thoughts | None] = ContextVar("tokenbudget_thoughts", default=None)
AHEAD_OF_ALL, FIRST_PRIORITY = 2**32, -(2**63)  # a lower priority is served earlier
GRAMMAR_STEPS = 3  # until a request can take a seat, since its grammar is fetched in another thread
LOOKS = 50  # at the clock within a limit, since the reserve moves while a thought runs


class UnexpectedEngineError(Exception):
    """The message completes "no deadline can be kept, because"."""


@dataclass(eq=False)
class Followed:
    request: Any  # vLLM's EngineCoreRequest, as the front end knows it
    generation: Generation
    thoughts: Thoughts
    id_in_core: str
    came_in_a_pause: bool
    last_token_s: float = -math.inf
    is_due: bool = False
    timer: asyncio.TimerHandle | None = None


class VllmAdapter:
    """Raises UnexpectedEngineError, with nothing changed. A later surprise goes to `on_failure`, and ends all cuts."""

    def __init__(self, engine: Any, deadline: Deadline, on_failure: Callable[[str], None]) -> None:
        self._deadline, self._on_failure = deadline, on_failure
        self._followed: dict[str, Followed] = {}  # by both of its ids
        self._swaps: set[asyncio.Task[None]] = set()
        self._has_failed, self._takes_requests = False, True
        try:
            core, outputs, config = engine.engine_core, engine.output_processor, engine.vllm_config
            self._add, self._abort, self._abort_reply = core.add_request_async, core.abort_requests_async, engine.abort
            self._process, self._markers = outputs.process_outputs, _markers(config.reasoning_config, engine.tokenizer)
            if config.aux_output_config.enable_return_routed_experts:
                raise UnexpectedEngineError("a cut would spoil what --enable-return-routed-experts returns")
            self._constrains_thoughts = config.structured_outputs_config.enable_in_reasoning
            self.has_priorities = config.scheduler_config.policy == "priority"
            # An engine that is draining or paused finishes the requests that it has, and would refuse a restart.
            switches = {"shutdown": False, "pause_generation": False, "resume_generation": True}
            wrapped = {name: self._switching(getattr(engine, name), is_on) for name, is_on in switches.items()}
        except (AttributeError, ImportError, TypeError) as error:
            raise UnexpectedEngineError(f"this vLLM is not built as tokenbudget expects ({error})") from None
        core.add_request_async, core.abort_requests_async = self._add_request, self._abort_requests
        outputs.process_outputs = self._process_outputs
        vars(engine).update(wrapped)

    def _switching(self, method: Callable[..., Any], takes_requests: bool) -> Callable[..., Any]:
        def switched(*arguments: Any, **options: Any) -> Any:
            self._takes_requests = takes_requests
            return method(*arguments, **options)

        return switched

    def _fail(self, error: Exception) -> None:
        if not self._has_failed:
            self._has_failed = True
            self._on_failure(f"this vLLM is not built as tokenbudget expects ({error!r})")

    async def _add_request(self, request: Any, *arguments: Any, **options: Any) -> None:
        followed, thoughts = None, CURRENT_THOUGHTS.get()
        if thoughts and not thoughts.has_ended and not self._has_failed:
            try:
                followed = self._follow(request, thoughts)
            except Exception as error:
                self._fail(error)
        await self._add(request, *arguments, **options)
        if followed and followed.thoughts.has_deadline:
            self._look_at_the_clock(followed)

    def _follow(self, request: Any, thoughts: Thoughts) -> Followed | None:
        sampling = request.sampling_params
        if sampling is None or thoughts.exemption is Reason.BEAM_SEARCH:  # an embedding, or one token of one beam
            return None
        generation = Generation(self._markers, request.prompt_token_ids or (), sampling.thinking_token_budget)
        has_grammar_throughout = self._constrains_thoughts or (request.reasoning_ended and not generation.is_answering)
        if request.mm_features or request.prompt_embeds is not None:  # the core may have let go of the media
            thoughts.exemption = Reason.MULTIMODAL
        elif any(key.endswith("transfer_params") for key in sampling.extra_args or ()):
            thoughts.exemption = Reason.KV_TRANSFER
        elif sampling.structured_outputs is not None and has_grammar_throughout:
            thoughts.exemption = Reason.STRUCTURED_OUTPUT
        thoughts.generations.append(generation)
        followed = Followed(request, generation, thoughts, request.request_id, came_in_a_pause=not self._takes_requests)
        self._followed[request.request_id] = followed
        return followed

    async def _abort_requests(self, ids: list[str], *arguments: Any, **options: Any) -> None:
        ended = [self._followed[each] for each in ids if each in self._followed]
        for followed in ended:
            self._forget(followed)
        await self._abort([*ids, *(each.id_in_core for each in ended if each.generation.cut)], *arguments, **options)

    def _forget(self, followed: Followed) -> None:
        for each in (followed.request.request_id, followed.id_in_core):
            self._followed.pop(each, None)
        if followed.timer:
            followed.timer.cancel()

    def _process_outputs(self, outputs: list[Any], *arguments: Any, **options: Any) -> Any:
        """One step's tokens, on their way to the front end."""
        now, kept, last_step_s = Moment(time.monotonic(), self._deadline.step_s), [], -math.inf
        for output in outputs:
            if followed := self._followed.get(output.request_id):
                if output.request_id != followed.id_in_core:
                    continue  # it was under way at the cut
                last_step_s = max(last_step_s, followed.last_token_s)  # not of a request that was pre-empted
                try:
                    self._read(followed, output, now)
                except Exception as error:
                    self._fail(error)
            kept.append(output)
        if last_step_s > -math.inf:
            self._deadline.note_steps(now.at_s - last_step_s)
        return self._process(kept, *arguments, **options)

    def _read(self, followed: Followed, output: Any, now: Moment) -> None:
        generation = followed.generation
        if generation.cut:
            output.request_id = followed.request.request_id
            if generation.written:  # vLLM's statistics know when it was queued and scheduled
                output.events = None
        generation.read(output.new_token_ids, now)
        followed.last_token_s = now.at_s
        if followed.came_in_a_pause and output.new_token_ids:  # another API process has ended the pause
            followed.came_in_a_pause, self._takes_requests = False, True
        if output.finish_reason is not None:
            self._forget(followed)
        elif followed.is_due:
            self._cut_if_thinking(followed)

    def _look_at_the_clock(self, followed: Followed) -> None:
        thoughts = followed.thoughts
        if followed.id_in_core not in self._followed:
            return
        left_s = (
            thoughts.arrival_s
            + self._deadline.closing_s(*thoughts.limits, len(self._markers.ends[0]))
            - time.monotonic()
        )
        if left_s > 0:
            wait_s = min(left_s, min(thoughts.limits) / LOOKS)
            followed.timer = asyncio.get_running_loop().call_later(wait_s, self._look_at_the_clock, followed)
        else:
            followed.is_due = True
            self._cut_if_thinking(followed)

    def _cut_if_thinking(self, followed: Followed) -> None:
        if self._has_failed or not self._takes_requests or not followed.generation.can_be_cut:
            return
        try:
            rest = _rest_of(followed.request, followed.generation)
        except Exception as error:
            self._fail(error)
            return
        followed.generation.note_cut(Moment(time.monotonic(), self._deadline.step_s))
        followed.id_in_core, followed.last_token_s = rest.request_id, -math.inf
        self._followed[rest.request_id] = followed
        self._swaps.add(swap := asyncio.create_task(self._swap(followed, rest)))
        swap.add_done_callback(self._swaps.discard)

    async def _swap(self, followed: Followed, rest: Any) -> None:
        """The rest is queued first, so that no other request takes the seat that the abort frees."""
        first_id = followed.request.request_id
        try:
            await self._add(rest)
            if rest.sampling_params.structured_outputs is not None and followed.generation.written:
                await asyncio.sleep(GRAMMAR_STEPS * self._deadline.step_s)
            has_left = rest.request_id not in self._followed
            await self._abort([first_id, rest.request_id] if has_left else [first_id])
        except Exception as error:
            self._fail(error)
            await self._abort_reply(first_id, internal=True)  # or its client would wait for ever


def _markers(reasoning: Any, tokenizer: Any) -> MarkerIds:
    if reasoning is None or not reasoning.enabled:
        raise UnexpectedEngineError(
            "vLLM does not know how this model marks its thoughts. Start it with --reasoning-parser, and for a parser "
            "that states no markers, such as openai_gptoss, with --reasoning-config too"
        )
    if getattr(tokenizer, "IS_MISTRAL_TOKENIZER", False):
        raise UnexpectedEngineError("Mistral's own tokenizer reads the markers as text. Add --tokenizer-mode hf")
    ends = [reasoning.reasoning_end_token_ids, reasoning.natural_reasoning_end_token_ids]
    if reasoning.reasoning_parser:
        from vllm.reasoning import ReasoningParserManager

        parser = ReasoningParserManager.get_reasoning_parser(reasoning.reasoning_parser)(tokenizer)
        ends += [[token] for token in getattr(parser, "implicit_reasoning_end_token_ids", ())]  # a tool call's start
    return MarkerIds(list(reasoning.reasoning_start_token_ids), [list(end) for end in ends])


def _rest_of(request: Any, generation: Generation) -> Any:
    """The request that goes on from the tokens so far. It keeps its adapter, its cache salt and its arrival time."""
    rest, sampling = copy.copy(request), copy.copy(request.sampling_params)
    sampling.thinking_token_budget = generation.budget_that_closes_now
    sampling.max_tokens -= generation.written
    sampling.min_tokens = max(0, sampling.min_tokens - generation.written)
    if generation.written:  # the prompt's logprobs came with the first token
        for name in ("prompt_logprobs", "prompt_logprob_token_ids", "prompt_logprob_start"):
            if hasattr(sampling, name):
                setattr(sampling, name, None)
        sampling.skip_reading_prefix_cache = False
    rest.request_id, rest.sampling_params = f"{request.request_id}-cut", sampling
    rest.prompt_token_ids = list(generation.ids)
    rest.priority = max(request.priority - AHEAD_OF_ALL, FIRST_PRIORITY)
    return rest
