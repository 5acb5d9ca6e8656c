"""The server's queue as the adapter sees it: who waits for a seat, and whose thought must make way."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import dropwhile
from operator import attrgetter

from tokenbudget.policies.deadline import LONGEST_STEP, MARGIN, Deadline
from tokenbudget.policies.turns import ADMISSION_STEPS, Prefill, thoughts_to_cut
from tokenbudget.serving.thoughts import Thoughts
from tokenbudget.serving.time_limits import UNLIMITED, TimeLimits
from tokenbudget.serving.vllm_request import EngineRequest

LONGEST_OTHER_WAIT = 0.25  # of its limit, that a request is taken to wait for a grammar or a LoRA


class Seats:
    def __init__(
        self, deadline: Deadline, tokens_per_step: int, batch_limit: int, engines: int, marker_tokens: int
    ) -> None:
        self._deadline, self._engines, self._marker_tokens = deadline, engines, marker_tokens
        self._prefills = {has_head_start: Prefill(tokens_per_step * engines) for has_head_start in (False, True)}
        self._latest: dict[bool, EngineRequest] = {}
        self._batch_limit = batch_limit * engines
        self._waiting: set[EngineRequest] = set()
        self._next_look_step = 0.0
        self._closing_s: dict[TimeLimits, float] = {}  # as of this look

    @property
    def _step(self) -> float:
        return self._deadline.steps / self._engines

    def arrive(self, request: EngineRequest) -> None:
        """Requests with a head start pass the other prompts that wait, so their prefill is reckoned apart."""
        has_head_start = request.thoughts.head_start_s > 0
        before, self._latest[has_head_start] = self._latest.get(has_head_start), request
        is_behind_it = before is not None and before in self._waiting and before.place <= request.place
        prefill = self._prefills[has_head_start]
        request.expected_step = prefill.step_of_first_token(self._step, len(request.generation.ids), is_behind_it)
        self._waiting.add(request)

    def stop_waiting(self, request: EngineRequest) -> None:
        self._waiting.discard(request)

    def to_free(
        self, requests: Iterable[EngineRequest], now_s: float
    ) -> tuple[list[EngineRequest], list[EngineRequest]]:
        """The thoughts to suspend for requests with tighter limits, and those to cut."""
        if not self._waiting or self._step < self._next_look_step:
            return [], []
        self._next_look_step, self._closing_s = self._step + ADMISSION_STEPS, {}
        queue = sorted(self._waiting, key=attrgetter("place"))
        seated = [each for each in set(requests) if self._has_a_seat(each, now_s)]
        thinking = [each for each in seated if each.generation.can_be_cut and each.generation.thinking_tokens]
        is_held_up = partial(self._is_held_up, now_s=now_s, batch_has_room=len(seated) < self._batch_limit / 2)
        tight = [each for each in queue if each.thoughts.head_start_s and is_held_up(each)]
        suspended = self._to_suspend(tight, [each for each in thinking if not each.thoughts.exemption])
        uncut = (each for each in queue if not each.generation.cut)
        held_up = list(dropwhile(lambda each: not is_held_up(each), uncut))
        thinking = [each for each in thinking if each.thoughts.has_deadline and each not in suspended]
        return suspended, self._have_had_their_turn(held_up, seated, thinking, now_s) if held_up and thinking else []

    def _has_a_seat(self, request: EngineRequest, now_s: float) -> bool:
        """A thought that has fallen silent was pre-empted or suspended. An answer keeps its seat through a restart."""
        is_writing = now_s - request.last_token_s <= LONGEST_STEP * self._deadline.step_s
        return request.has_had_output and (is_writing or _is_past_thinking(request))

    def _is_held_up(self, request: EngineRequest, now_s: float, batch_has_room: bool) -> bool:
        """Whether it waits for a seat. Even a batch with room has none to give if the KV cache is full."""
        thoughts = request.thoughts
        share = LONGEST_OTHER_WAIT if batch_has_room and request.may_wait_for_more else MARGIN
        least_wait_s = share * min(thoughts.limits) if thoughts.limits != UNLIMITED else math.inf
        return self._step > request.expected_step and now_s - thoughts.arrival_s > least_wait_s

    def _to_suspend(self, tight: list[EngineRequest], thinking: list[EngineRequest]) -> list[EngineRequest]:
        """The thought that is due last makes way, if it will be back by its closing time. Otherwise they take turns."""
        candidates, suspended = sorted(thinking, key=attrgetter("place")), []
        for request in tight:
            if not candidates or request.place >= candidates[-1].place:
                break
            if request.thoughts.arrival_s + min(request.thoughts.limits) < self._closes_s(candidates[-1].thoughts):
                suspended.append(candidates.pop())
                # If this seat does not help, the request waits for something else, so each further try comes later.
                request.seats_freed_for_it += 1
                patience = ADMISSION_STEPS * 2**request.seats_freed_for_it
                request.expected_step = (
                    self._step + self._prefills[True].steps_for(len(request.generation.ids)) + patience
                )
        return suspended

    def _closes_s(self, thoughts: Thoughts) -> float:
        if thoughts.limits not in self._closing_s:
            self._closing_s[thoughts.limits] = self._deadline.closing_s(*thoughts.limits, self._marker_tokens)
        return thoughts.arrival_s + self._closing_s[thoughts.limits] if thoughts.has_deadline else math.inf

    def _have_had_their_turn(
        self, queue: list[EngineRequest], seated: list[EngineRequest], thinking: list[EngineRequest], now_s: float
    ) -> list[EngineRequest]:
        oldest_first = sorted(thinking, key=attrgetter("first_token_s"))
        cuts = thoughts_to_cut(
            [now_s - each.first_token_s for each in oldest_first],
            [self._closes_s(each.thoughts) - now_s for each in queue],
            seats=len(seated),
            answering=sum(map(_is_past_thinking, seated)),
            answer_s=self._deadline.usual_answer_s,
        )
        return oldest_first[:cuts]


def _is_past_thinking(request: EngineRequest) -> bool:
    return bool(request.generation.is_answering or request.generation.cut or request.unsent_close)
