"""With the other `vllm_` modules, all that knows the inside of vLLM's server. Run on 0.32, and read against 0.35.

vLLM takes a thinking budget only when a request starts, and forces nothing but the end marker. So to end a thought we
end the request in the engine's core, and start another from the same tokens and our close. The prefix cache serves
those tokens. The first request keeps its budget, so that vLLM's own close stands wherever a restart is not safe.

The swap is made between the core and the front end. The second request's outputs get the first one's id, and the close
is put before the first of them. So the front end sees one request from start to end, and its text, stop strings, usage,
admission and metrics are those of any other.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from tokenbudget.policies.deadline import Deadline
from tokenbudget.serving import vllm_setup
from tokenbudget.serving.closer import Closer
from tokenbudget.serving.exemptions import Reason, why_a_restart_is_unsafe
from tokenbudget.serving.seats import Seats
from tokenbudget.serving.thoughts import Generation, Moment, Thoughts
from tokenbudget.serving.vllm_edits import (
    ahead_of_all,
    keep_first,
    prompt_number,
    put_before,
    rest_of,
    with_budget_in_core,
    with_head_start,
)
from tokenbudget.serving.vllm_pauses import Pauses
from tokenbudget.serving.vllm_request import EngineRequest
from tokenbudget.serving.vllm_setup import UnexpectedEngineError

logger = logging.getLogger(__name__)
# Of the HTTP request on whose behalf the engine is being called.
CURRENT_THOUGHTS: ContextVar[Thoughts | None] = ContextVar("tokenbudget_thoughts", default=None)
GRAMMAR_STEPS = 3  # until a request can take a seat, since its grammar is fetched in another thread
USUAL_TOKENS_PER_STEP = 2048
LOOKS = 50  # at the clock within a limit, since the reserve moves while a thought runs


class VllmAdapter:
    """Raises UnexpectedEngineError, with nothing changed. A later surprise goes to `on_failure`, and ends all cuts."""

    def __init__(
        self, engine: Any, arguments: Any, deadline: Deadline, closer: Closer, on_failure: Callable[[str], None]
    ) -> None:
        self._deadline, self._closer, self._on_failure = deadline, closer, on_failure
        self._requests: dict[str, EngineRequest] = {}  # by each of its ids
        self._swaps: set[asyncio.Task[None]] = set()
        self._has_failed, self._pauses = False, Pauses(self._swaps)
        self._step_began, self._step_stamp, self._is_step_counted = Moment(0.0, 0.0), None, False
        try:
            self._core, outputs, config = engine.engine_core, engine.output_processor, engine.vllm_config
            self._add, self._abort = self._core.add_request_async, self._core.abort_requests_async
            self._abort_reply, self._process = engine.abort, outputs.process_outputs
            self._markers = vllm_setup.markers_of(engine)
            if config.aux_output_config.enable_return_routed_experts:
                raise UnexpectedEngineError("a cut would spoil what --enable-return-routed-experts returns")
            self._constrains_thoughts = config.structured_outputs_config.enable_in_reasoning
            self.has_priorities = config.scheduler_config.policy == "priority"
            self.why_restarts_are_slow = vllm_setup.why_restarts_are_slow(config)
            self._model_config = getattr(config, "model_config", None)
            self._seats = Seats(
                deadline,
                tokens_per_step=getattr(config.scheduler_config, "max_num_batched_tokens", USUAL_TOKENS_PER_STEP),
                batch_limit=getattr(config.scheduler_config, "max_num_seqs", 0),
                engines=len(getattr(self._core, "core_engines", ())) or 1,
                marker_tokens=len(self._markers.ends[0]),
            )
            watched = self._pauses.watching(engine)
        except (AttributeError, ImportError, TypeError) as error:
            raise UnexpectedEngineError(f"this vLLM is not built as tokenbudget expects ({error})") from None
        self._read_the_template(engine, arguments)
        self._core.add_request_async, self._core.abort_requests_async = self._add_request, self._abort_requests
        outputs.process_outputs = self._process_outputs
        vars(engine).update(watched)

    def _read_the_template(self, engine: Any, arguments: Any) -> None:
        try:
            vocabulary = vllm_setup.vocabulary_of(engine, arguments)
            end_string, turn_starts = vllm_setup.operators_close(engine, vocabulary), vocabulary.turn_starts
        except Exception as error:  # a tokenizer may be of any kind, and the deadline can do without it
            logger.error("tokenbudget cannot read the model's template (%r), so vLLM's bare close stands.", error)
        else:
            self._closer.attach(vocabulary, end_string)
            self._markers = self._markers._replace(turn_starts=turn_starts)

    def _fail(self, error: Exception) -> None:
        if not self._has_failed:
            self._has_failed = True
            self._on_failure(f"this vLLM is not built as tokenbudget expects ({error!r})")

    async def _add_request(self, request: Any, *arguments: Any, **options: Any) -> None:
        tracked, thoughts = None, CURRENT_THOUGHTS.get()
        # A background response reaches the engine after its HTTP request has ended.
        if thoughts and (not thoughts.has_ended or thoughts.exemption is Reason.BACKGROUND) and not self._has_failed:
            try:
                tracked = self._track(request, thoughts)
                if tracked and self.has_priorities and (thoughts.head_start_s or tracked.generation.has_stray_marker):
                    request = with_head_start(
                        with_budget_in_core(request, _budget_in_core(tracked)), thoughts.head_start_s
                    )
            except Exception as error:
                self._fail(error)
        await self._add(request, *arguments, **options)
        if tracked and tracked.thoughts.has_deadline:
            self._look_at_the_clock(tracked)

    def _track(self, request: Any, thoughts: Thoughts) -> EngineRequest | None:
        sampling = request.sampling_params
        if sampling is None or thoughts.exemption is Reason.BEAM_SEARCH:  # an embedding, or one token of one beam
            return None
        generation = Generation(self._markers, request.prompt_token_ids or (), sampling.thinking_token_budget)
        generation.prompt_number = prompt_number(request)
        generation.least_tokens = sampling.max_tokens if sampling.ignore_eos else sampling.min_tokens
        generation.has_stop_strings = bool(getattr(sampling, "stop", None))
        tracked = EngineRequest(
            request, generation, thoughts, [request.request_id], self._pauses.has_taken_hold, request.priority
        )
        tracked.may_wait_for_more = sampling.structured_outputs is not None or bool(
            getattr(request, "lora_request", None)
        )
        unsafe = self._why_a_restart_is_unsafe(request, generation)
        thoughts.exemption = unsafe or thoughts.exemption
        close = self._closer.ids(before_a_grammar=sampling.structured_outputs is not None)
        if not self._closer.end_string and close != self._markers.ends[0]:  # otherwise vLLM forces the very same
            generation.why_bare = unsafe or self._why_we_cannot_write(close, sampling)
            tracked.close = [] if generation.why_bare else close
            tracked.tokens_before_the_marker = self._closer.tokens_before_the_marker
        thoughts.generations.append(generation)
        self._requests[request.request_id] = tracked
        self._seats.arrive(tracked)
        return tracked

    def _why_a_restart_is_unsafe(self, request: Any, generation: Generation) -> Reason | None:
        sampling = request.sampling_params
        starts_in_the_answer = request.reasoning_ended and not generation.is_answering
        has_grammar = sampling.structured_outputs is not None
        return why_a_restart_is_unsafe(
            has_media=bool(request.mm_features) or request.prompt_embeds is not None,
            has_kv_transfer=any(key.endswith("transfer_params") for key in sampling.extra_args or ()),
            has_grammar_throughout=has_grammar and (self._constrains_thoughts or starts_in_the_answer),
        )

    def _why_we_cannot_write(self, close: list[int], sampling: Any) -> Reason | None:
        if not close or getattr(self._model_config, "return_sampling_mask", False):  # our tokens would have no mask
            return Reason.ENGINE
        stop_ids, stop_strings = (getattr(sampling, name, None) or () for name in ("stop_token_ids", "stop"))
        has_grammar = sampling.structured_outputs is not None
        would_stop = set(close) & set(stop_ids) or self._closer.holds(stop_strings, has_grammar)
        return Reason.STOP_TOKEN if would_stop else None

    async def _abort_requests(self, ids: list[str], *arguments: Any, **options: Any) -> None:
        ended = [self._requests[each] for each in ids if each in self._requests]
        for tracked in ended:
            self._forget(tracked)
        await self._abort([*ids, *(rest for each in ended for rest in each.ids_in_core[1:])], *arguments, **options)

    def _forget(self, tracked: EngineRequest) -> None:
        for each in tracked.ids_in_core:
            self._requests.pop(each, None)
        self._seats.stop_waiting(tracked)
        if tracked.timer:
            tracked.timer.cancel()

    def _process_outputs(self, outputs: list[Any], *arguments: Any, **options: Any) -> Any:
        """Tokens on their way to the front end. One step's may come in several calls, which share a timestamp."""
        stamp = arguments[0] if arguments else options.get("engine_core_timestamp")
        if stamp is None or stamp != self._step_stamp:
            self._step_began = Moment(time.monotonic(), self._deadline.step_s)
            self._step_stamp, self._is_step_counted = stamp, False
        now, kept, last_step_s = self._step_began, [], -math.inf
        for output in outputs:
            if tracked := self._requests.get(output.request_id):
                if output.request_id != tracked.ids_in_core[-1]:
                    continue  # it was under way at the restart
                last_step_s = max(last_step_s, tracked.last_token_s)  # not of a request that was pre-empted
                try:
                    self._read(tracked, output, now)
                except Exception as error:
                    self._fail(error)
            kept.append(output)
        if last_step_s > -math.inf and not self._is_step_counted:
            self._is_step_counted = True
            self._deadline.note_steps(now.at_s - last_step_s)
            self._share_the_seats(now.at_s)
        return self._process(kept, *arguments, **options)

    def _share_the_seats(self, now_s: float) -> None:
        """Without priorities a restart would join the end of the queue, so no seat is worth freeing."""
        if self._has_failed or self._pauses.is_paused or not self.has_priorities:
            return
        try:
            to_suspend, to_cut = self._seats.to_free(self._requests.values(), now_s)
            for tracked in to_suspend:  # it waits in its old place, and then thinks on
                self._restart(tracked, _rest(tracked, _budget_in_core(tracked)))
            for tracked in to_cut:
                self._cut_if_thinking(tracked)
        except Exception as error:
            self._fail(error)

    def _read(self, tracked: EngineRequest, output: Any, now: Moment) -> None:
        if output.request_id != tracked.original.request_id:
            output.request_id = tracked.original.request_id
            if tracked.has_had_output:  # vLLM's statistics know when it was queued and scheduled
                output.events = None
        if tracked.unsent_close and output.new_token_ids:  # an abort or an error brings none
            put_before(output, tracked.unsent_close)
            tracked.unsent_close = []
        if not tracked.has_had_output:
            tracked.first_token_s = now.at_s
            self._seats.stop_waiting(tracked)
        tracked.last_token_s = now.at_s
        if tracked.came_in_a_pause and output.new_token_ids:
            tracked.came_in_a_pause = False
            self._pauses.note_that_the_engine_runs()
        self._read_up_to_the_close(tracked, output, now)
        if output.finish_reason is not None:
            self._forget(tracked)
        elif tracked.is_due:
            self._cut_if_thinking(tracked)

    def _read_up_to_the_close(self, tracked: EngineRequest, output: Any, now: Moment) -> None:
        generation, tokens = tracked.generation, output.new_token_ids
        for count, token in enumerate(tokens):
            if tracked.close and generation.must_close and self._write_the_close(tracked):
                keep_first(output, count)
                return
            generation.read([token], now)
        if tracked.close and generation.must_close and output.finish_reason is None:
            self._write_the_close(tracked)

    def _write_the_close(self, tracked: EngineRequest) -> bool:
        """Returns False if it is left to vLLM after all."""
        generation, close, tracked.close = tracked.generation, tracked.close, []
        before_the_marker = tracked.tokens_before_the_marker
        if generation.rest_of_its_own_close:
            close, before_the_marker = generation.rest_of_its_own_close, 0
        context = getattr(self._model_config, "max_model_len", math.inf)
        room = min(tracked.original.sampling_params.max_tokens - generation.written, context - len(generation.ids))
        if self._has_failed or self._pauses.is_paused:
            generation.why_bare = Reason.ENGINE if self._has_failed else Reason.PAUSED
        elif not (self.has_priorities or generation.cut):  # the deadline needs its restart in any case
            generation.why_bare = Reason.NO_PRIORITIES
        elif len(close) >= room:
            generation.why_bare = Reason.MAX_TOKENS
        else:
            # A second thought inside the answer may be as long as the first.
            rest = ahead_of_all(_rest(tracked, generation.thinking_tokens, close))
            rest.reasoning_ended = True  # so a grammar holds from its first token
            self._restart(tracked, rest)
            tracked.unsent_close, generation.closing_tokens = close, before_the_marker
        return generation.why_bare is None

    def _look_at_the_clock(self, tracked: EngineRequest) -> None:
        thoughts = tracked.thoughts
        if tracked.original.request_id not in self._requests:
            return
        left_s = (
            thoughts.arrival_s
            + self._deadline.closing_s(*thoughts.limits, len(self._markers.ends[0]))
            - time.monotonic()
        )
        if left_s > 0:
            wait_s = min(left_s, min(thoughts.limits) / LOOKS)
            tracked.timer = asyncio.get_running_loop().call_later(wait_s, self._look_at_the_clock, tracked)
        else:
            tracked.is_due = True
            self._cut_if_thinking(tracked)

    def _cut_if_thinking(self, tracked: EngineRequest) -> None:
        generation = tracked.generation
        if self._has_failed or self._pauses.is_paused or tracked.unsent_close or not generation.can_be_cut:
            return
        try:
            generation.note_cut(Moment(time.monotonic(), self._deadline.step_s))
            if tracked.close and generation.written and self._write_the_close(tracked):
                return
            # vLLM forces its close. A request that still waits goes to the front, and gets ours once it has a thought.
            budget = None if tracked.close and generation.has_stray_marker else generation.budget_that_closes_now
            self._restart(tracked, ahead_of_all(_rest(tracked, budget)))
        except Exception as error:
            generation.cut = None
            self._fail(error)

    def _restart(self, tracked: EngineRequest, rest: Any) -> None:
        running = tracked.ids_in_core[-1]
        rest.request_id = f"{tracked.ids_in_core[0]}-cut{len(tracked.ids_in_core)}"
        # A data-parallel server would balance it like any new request, and most engines do not hold its thought.
        if (engine := getattr(self._core, "reqs_in_flight", {}).get(running)) is not None:
            rest.data_parallel_rank = self._core.core_engines.index(engine)
        tracked.ids_in_core.append(rest.request_id)
        tracked.last_token_s, self._requests[rest.request_id] = -math.inf, tracked
        self._swaps.add(swap := asyncio.create_task(self._swap(tracked, running, rest)))
        swap.add_done_callback(self._swaps.discard)

    async def _swap(self, tracked: EngineRequest, running: str, rest: Any) -> None:
        """The rest is queued first, so that no other request takes the seat that the abort frees."""
        try:
            await self._add(rest)
            if rest.sampling_params.structured_outputs is not None and tracked.has_had_output:
                await asyncio.sleep(GRAMMAR_STEPS * self._deadline.step_s)
            has_left = rest.request_id not in self._requests
            await self._abort([running, rest.request_id] if has_left else [running])
        except Exception as error:
            self._fail(error)
            await self._abort_reply(tracked.original.request_id, internal=True)  # or its client would wait for ever


def _budget_in_core(tracked: EngineRequest) -> int | None:
    """After a stray marker vLLM would spend the budget on the prompt and close too early, so only we count."""
    return None if tracked.close and tracked.generation.has_stray_marker else tracked.generation.budget


def _rest(tracked: EngineRequest, budget: int | None, close: Sequence[int] = ()) -> Any:
    rest = rest_of(tracked.original, [*tracked.generation.ids, *close], budget, tracked.has_had_output)
    return with_head_start(rest, tracked.thoughts.head_start_s)
