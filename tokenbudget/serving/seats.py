"""The server's queue as the adapter sees it: who waits for a seat, and whose thought must make way."""

import math
from collections.abc import Iterable
from itertools import dropwhile
from operator import attrgetter

from tokenbudget.policies.deadline import LONGEST_STEP, MARGIN, Deadline
from tokenbudget.policies.turns import ADMISSION_STEPS, Prefill, thoughts_to_cut
from tokenbudget.serving.vllm_request import EngineRequest


class Seats:
    def __init__(self, deadline: Deadline, tokens_per_step: int, engines: int, marker_tokens: int) -> None:
        self._deadline, self._engines, self._marker_tokens = deadline, engines, marker_tokens
        self._prefill = Prefill(tokens_per_step * engines)
        self._waiting: set[EngineRequest] = set()
        self._next_look_step = 0.0

    @property
    def _step(self) -> float:
        return self._deadline.steps / self._engines

    def arrive(self, request: EngineRequest) -> None:
        prompt_tokens = len(request.generation.ids)
        request.expected_step = self._prefill.step_of_first_token(self._step, prompt_tokens, bool(self._waiting))
        self._waiting.add(request)

    def stop_waiting(self, request: EngineRequest) -> None:
        self._waiting.discard(request)

    def to_free(
        self, requests: Iterable[EngineRequest], now_s: float
    ) -> tuple[list[EngineRequest], list[EngineRequest]]:
        """The thoughts to suspend for requests with tighter limits, and those to cut since they have had their turn."""
        if not self._waiting or self._step < self._next_look_step:
            return [], []
        self._next_look_step = self._step + ADMISSION_STEPS
        queue = sorted(self._waiting, key=attrgetter("place"))
        seated = [each for each in set(requests) if self._has_a_seat(each, now_s)]
        thinking = [each for each in seated if each.generation.can_be_cut and each.generation.thinking_tokens]
        suspended = self._to_suspend(queue, [each for each in thinking if not each.thoughts.exemption])
        uncut = (each for each in queue if not each.generation.cut)
        held_up = list(dropwhile(lambda each: not self._is_held_up(each, now_s), uncut))
        thinking = [each for each in thinking if each.thoughts.has_deadline and each not in suspended]
        return suspended, self._to_cut(held_up, seated, thinking, now_s) if held_up and thinking else []

    def _has_a_seat(self, request: EngineRequest, now_s: float) -> bool:
        """A thought that has fallen silent was pre-empted or suspended. An answer keeps its seat through a restart."""
        is_writing = now_s - request.last_token_s <= LONGEST_STEP * self._deadline.step_s
        return request.has_had_output and (is_writing or _is_past_thinking(request))

    def _is_held_up(self, request: EngineRequest, now_s: float) -> bool:
        thoughts = request.thoughts
        least_wait_s = MARGIN * min(thoughts.limits) if thoughts.has_deadline else 0.0
        return self._step > request.expected_step and now_s - thoughts.arrival_s > least_wait_s

    def _to_suspend(self, queue: list[EngineRequest], thinking: list[EngineRequest]) -> list[EngineRequest]:
        """Those that are due last make way."""
        candidates, suspended = sorted(thinking, key=attrgetter("place")), []
        for tight in (each for each in queue if each.thoughts.head_start_s):
            if not candidates or tight.place >= candidates[-1].place:
                break
            is_tighter = tight.thoughts.head_start_s > candidates[-1].thoughts.head_start_s
            if is_tighter and self._step > tight.expected_step:
                suspended.append(candidates.pop())
                tight.expected_step = self._step + ADMISSION_STEPS + self._prefill.steps_for(len(tight.generation.ids))
        return suspended

    def _to_cut(
        self, queue: list[EngineRequest], seated: list[EngineRequest], thinking: list[EngineRequest], now_s: float
    ) -> list[EngineRequest]:
        kinds = {each.thoughts.limits for each in queue}
        closing_s = {limits: self._deadline.closing_s(*limits, self._marker_tokens) for limits in kinds}
        oldest_first = sorted(thinking, key=attrgetter("first_token_s"))
        cuts = thoughts_to_cut(
            [now_s - each.first_token_s for each in oldest_first],
            [
                waiting.arrival_s + closing_s[waiting.limits] - now_s if waiting.has_deadline else math.inf
                for waiting in (each.thoughts for each in queue)
            ],
            seats=len(seated),
            answering=sum(map(_is_past_thinking, seated)),
            answer_s=self._deadline.usual_answer_s,
        )
        return oldest_first[:cuts]


def _is_past_thinking(request: EngineRequest) -> bool:
    return bool(request.generation.is_answering or request.generation.cut or request.unsent_close)
