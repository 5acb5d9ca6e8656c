"""Follows a request's thoughts token by token: whether one is open, and what closed it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from tokenbudget.serving.exemptions import Reason
from tokenbudget.serving.time_limits import UNLIMITED, TimeLimits

BLANK_TOKENS = 3  # at most, that a template puts after a closing marker


class ClosedBy(StrEnum):
    """From the gentlest end to the harshest."""

    MODEL = "model"
    BUDGET = "budget"
    DEADLINE = "deadline"


class MarkerIds(NamedTuple):
    start: list[int]
    ends: list[list[int]]  # the one that vLLM forces comes first
    tool_calls: Sequence[list[int]] = ()  # their starts end a thought too
    turn_starts: frozenset[int] = frozenset()

    @property
    def all_ends(self) -> list[list[int]]:
        return [*self.ends, *self.tool_calls]


class Moment(NamedTuple):
    at_s: float
    step_s: float  # how long the engine's steps took then


class Generation:
    """One choice of one request. Once its thought has closed, all is answer, even a marker that it quotes."""

    def __init__(self, markers: MarkerIds, prompt: Sequence[int], budget: int | None) -> None:
        self._markers, self.budget = markers, budget
        self._last_ids = {marker[-1] for marker in (markers.start, *markers.all_ends)} | markers.turn_starts
        self.ids, self._prompt_length = list(prompt), len(prompt)
        opened_at = _end_of_the_last(markers.start, self.ids)
        closed_at = max(_end_of_the_last(end, self.ids) for end in markers.all_ends)
        # vLLM takes an opening marker that an earlier turn only mentions for the start of a thought. We do not.
        self.has_stray_marker = opened_at > closed_at and not markers.turn_starts.isdisjoint(self.ids[opened_at:])
        self._opened_at = opened_at if opened_at > closed_at and not self.has_stray_marker else None
        # A template that switches thinking off ends on a closed thought. A model may still open one at once.
        is_switched_off = closed_at > opened_at and len(prompt) - closed_at <= BLANK_TOKENS
        self.is_answering = is_switched_off and markers.turn_starts.isdisjoint(self.ids[closed_at:])
        self.closed_by: ClosedBy | None = None
        self.closed: Moment | None = None
        self.cut: Moment | None = None  # by the deadline
        self.tokens_when_cut = 0
        self.closing_tokens = 0  # that the middleware wrote before the closing marker
        self.why_bare: Reason | None = None  # why the close is left to vLLM
        self.least_tokens = 0  # that the client makes the model write, even past the end of its turn
        self.has_broken_close: bool | None = False  # None where that hides what the close did
        self.prompt_number = 0  # among its request's prompts
        self.has_stop_strings = False
        self._written_when_closed = 0

    @property
    def written(self) -> int:
        return len(self.ids) - self._prompt_length

    @property
    def thinking_tokens(self) -> int:
        """Of the thought that is open."""
        return 0 if self._opened_at is None else len(self.ids) - self._opened_at

    @property
    def written_thought(self) -> int:
        """The tokens of its thought, open or closed, that were not in its prompt."""
        return self._written_when_closed if self.closed else min(self.thinking_tokens, self.written)

    def read(self, new_ids: Sequence[int], now: Moment) -> None:
        markers = self._markers
        for token in new_ids:
            self.ids.append(token)
            if token not in self._last_ids:
                continue
            if self.closed:
                if self.has_broken_close is False:
                    has_marker = any(map(self._ends_with, (markers.start, *markers.ends)))
                    self.has_broken_close = has_marker or token in markers.turn_starts
            elif self._opened_at is None and self._ends_with(markers.start):  # another inside the thought is part of it
                if not self.is_answering or self.written <= len(markers.start) + BLANK_TOKENS:
                    self._opened_at, self.is_answering = len(self.ids), False
            elif self._opened_at is not None and (ends := list(filter(self._ends_with, markers.all_ends))):
                self._close(self.thinking_tokens - min(map(len, ends)), now)

    def _ends_with(self, marker: list[int]) -> bool:
        return self.ids[-len(marker) :] == marker

    def _close(self, tokens: int, now: Moment) -> None:
        if self.cut and self.budget != 0:
            self.closed_by = ClosedBy.DEADLINE
        else:
            self.closed_by = ClosedBy.BUDGET if self._spends_the_budget(tokens) else ClosedBy.MODEL
        self._written_when_closed = max(0, tokens - max(0, self.thinking_tokens - self.written))
        self._opened_at, self.closed, self.is_answering = None, now, True
        if self.written < self.least_tokens:
            self.has_broken_close = None

    def _spends_the_budget(self, tokens: int) -> bool:
        return self.budget is not None and tokens >= self.budget

    @property
    def must_close(self) -> bool:
        """Whether a thought is open that may have no more tokens."""
        return self._opened_at is not None and (self.cut is not None or self._spends_the_budget(self.thinking_tokens))

    @property
    def can_be_cut(self) -> bool:
        """While it waits or thinks, and never while it answers."""
        if self.cut or self.is_answering:
            return False
        if not self.written:
            return True
        if self._opened_at is None or self._spends_the_budget(self.thinking_tokens):
            return False
        return not self.rest_of_its_own_close

    @property
    def rest_of_its_own_close(self) -> list[int]:
        """If the model has begun a closing marker of several tokens, the others."""
        parts = ((end, part) for end in self._markers.ends for part in range(len(end) - 1, 0, -1))
        return next((end[part:] for end, part in parts if self._ends_with(end[:part])), [])

    @property
    def budget_that_closes_now(self) -> int:
        """vLLM counts the thought in a prompt too, so this gives the very reply that such a budget would have given."""
        return self.thinking_tokens if self.written else 0

    def note_cut(self, now: Moment) -> None:
        self.cut, self.tokens_when_cut = now, self.thinking_tokens


def _end_of_the_last(marker: list[int], ids: list[int]) -> int:
    """The index that follows the marker's last occurrence, or 0."""
    backwards, wanted, place = ids[::-1], marker[::-1], -1
    with suppress(ValueError):
        while True:
            place = backwards.index(wanted[0], place + 1)
            if backwards[place : place + len(wanted)] == wanted:
                return len(ids) - place
    return 0


@dataclass
class Thoughts:
    """Those of one HTTP request, which has a generation for each choice, prompt and turn of a tool loop."""

    arrival_s: float
    limits: TimeLimits = UNLIMITED
    exemption: Reason | None = None  # why its limits cannot be kept
    tighter_by_s: float = 0.0  # than the server's own limits
    generations: list[Generation] = field(default_factory=list)
    has_ended: bool = False

    @property
    def has_deadline(self) -> bool:
        return self.limits != UNLIMITED and self.exemption is None

    @property
    def head_start_s(self) -> float:
        """It queues as if it had come this much earlier, so that the request that is due first is seated first."""
        return self.tighter_by_s if self.has_deadline else 0.0

    def notes(self, choice: int | None = None) -> dict[str, str]:
        """What the client is told, of the whole reply or of one choice."""
        in_order = sorted(self.generations, key=lambda each: each.prompt_number)
        closed_by = in_order[choice].closed_by if choice is not None and 0 <= choice < len(in_order) else self.closed_by
        notes = {"thought_closed_by": closed_by, "no_deadline": self.exemption if self.limits != UNLIMITED else None}
        return {name: value.value for name, value in notes.items() if value}

    @property
    def closed_by(self) -> ClosedBy | None:
        """The harshest end among them."""
        ends = {each.closed_by for each in self.generations}
        return next((end for end in reversed(ClosedBy) if end in ends), None)

    @property
    def thinking_s(self) -> float | None:
        return max((each.closed.at_s - self.arrival_s for each in self.generations if each.closed), default=None)

    @property
    def tokens_when_cut(self) -> int | None:
        """None if the deadline cut none of them."""
        return min((each.tokens_when_cut for each in self.generations if each.cut), default=None)

    @property
    def answer_began(self) -> Moment | None:
        """When the last thought was closed or cut. None if one is still open, or if there was none."""
        if any(each.thinking_tokens and not each.cut for each in self.generations):
            return None
        return max(filter(None, (each.cut or each.closed for each in self.generations)), default=None)
