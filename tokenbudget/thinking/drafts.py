"""The budget rule: a thought and an answer, each growing token by token and taking back what it may not hold.

A draft asks for tokens with `request` and is fed them through `accept`, until it is `done`.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.thinking.answer_end import HoldsAnswer, answer_length
from tokenbudget.thinking.close import Close
from tokenbudget.thinking.engine import Request
from tokenbudget.thinking.opening import Opening
from tokenbudget.thinking.settings import Settings, derive_seed
from tokenbudget.thinking.vocabulary import Vocabulary


class Draft:
    def __init__(self, vocabulary: Vocabulary, settings: Settings, context: list[int], seed: int) -> None:
        self.vocabulary = vocabulary
        self.settings = settings
        self.context = context
        self.seed = seed
        self.ids: list[int] = []
        self._refused: defaultdict[int, set[int]] = defaultdict(set)

    @property
    def done(self) -> bool:
        raise NotImplementedError

    def request(self) -> Request:
        raise NotImplementedError

    def accept(self, token: int) -> bool:
        """Take one sampled token. False means that the rest of this request's tokens no longer apply."""
        raise NotImplementedError

    def _request(self, max_tokens: int, stop: frozenset[int], banned: frozenset[int] = frozenset()) -> Request:
        refused = self._refused.get(len(self.ids), set())
        # The seed depends on the position and not on the budget, so a short thought starts a longer one.
        seed = derive_seed(self.seed, len(self.ids), len(refused))
        return Request(
            self.context + self.ids, 1 if refused else max_tokens, self.settings, seed, stop, banned | refused
        )

    def _redraw_from(self, index: int) -> None:
        if self.ids[index] in self._refused[index]:
            raise EngineError(f"The engine sampled token {self.ids[index]} although it was banned.")
        self._refused[index].add(self.ids[index])
        del self.ids[index:]


@dataclass
class ThoughtState:
    """All that is needed to carry on with a thought later."""

    ids: list[int] = field(default_factory=list)
    closed: bool = False  # in cap mode: the model ended the thought itself, after `ids`
    early_closes: list[int] = field(default_factory=list)  # in exact mode: where the model tried to
    ended_turn: bool = False  # it closed by ending its turn, after which a server gives no answer
    opening: list[int] | None = None  # what the model wrote before the thought, or in its place; None if we opened it


def close_for(vocabulary: Vocabulary, settings: Settings) -> Close:
    return Close.resolved(vocabulary, settings.closing_text, settings.as_served, settings.bare_close)


class Thought(Draft):
    """Thinks until its first `budget` tokens are settled; any smaller budget is a cut of the same thought.

    If `state.opening` is not None, the prompt has not opened the thought, and the model may or may not do so.
    """

    def __init__(
        self, vocabulary: Vocabulary, settings: Settings, prompt: list[int], seed: int, budget: int, state: ThoughtState
    ) -> None:
        super().__init__(vocabulary, settings, prompt, derive_seed(seed, "thought"))
        self.budget = budget
        self.state = state
        self.ids = state.ids
        self._prompt = prompt
        self._opening = None if state.opening is None or settings.thinking_off else Opening(vocabulary, state.opening)
        self.context = prompt + (state.opening or [])
        self._wait = vocabulary.encode(settings.wait_text)
        if vocabulary.markers.end in settings.wait_text or vocabulary.may_be_closing(self._wait):
            raise TokenBudgetError(f"wait_text may not hold {vocabulary.markers.end}, or end in a part of it.")

    @property
    def is_absent(self) -> bool:
        """Whether the model answered without opening a thought."""
        return self.settings.thinking_off or (self._opening is not None and not self._opening.opens_a_thought)

    @property
    def done(self) -> bool:
        if self._opening and self._opening.tokens_left:
            return False
        if (
            self.is_absent
            or self.state.closed
            or len(self.ids) >= self.budget + len(self.vocabulary.markers.end.encode())
        ):
            return True
        # A marker of several tokens may straddle the budget: look ahead until that is known.
        return len(self.ids) >= self.budget and not self.vocabulary.may_be_closing(self.ids)

    def request(self) -> Request:
        ends = self.vocabulary.end_of_thought
        if self._opening and (tokens := self._opening.tokens_left):
            seed = derive_seed(self.seed, "opening", len(self._opening.ids))
            return Request(self.context, tokens, self.settings, seed, self.vocabulary.end_of_answer)
        ban = self.settings.budget_mode == "exact" and not self._wait
        return self._request(max(1, self.budget - len(self.ids)), ends, ends if ban else frozenset())

    def accept(self, token: int) -> bool:
        if self._opening and self._opening.tokens_left and self._opening.accept(token):
            self.context = self._prompt + self._opening.ids
            return self._opening.tokens_left > 0
        self.ids.append(token)
        last = len(self.ids) - 1
        if token >= self.vocabulary.size:  # a padding row of the embedding, which is no token
            self._redraw_from(last)
            return False
        is_an_end = token in self.vocabulary.end_of_thought
        close = last if is_an_end else self.vocabulary.find(self.vocabulary.markers.end, self.ids)
        if close is None:
            return True
        if self.settings.budget_mode == "cap":
            del self.ids[close:]
            self.state.closed, self.state.ended_turn = True, token in self.vocabulary.end_of_turn
        elif self._wait:
            self.ids[close:] = self._wait
            self.state.early_closes.append(close)
        else:
            self._redraw_from(close)
        return False

    def cut(self, budget: int) -> tuple[list[int], bool]:
        """The thought under `budget`, and whether the budget is what ended it."""
        if self.is_absent:
            return [], False
        if not (self.state.closed and len(self.ids) < budget):
            return self.ids[:budget], True
        line_break = self.vocabulary.encode(self.vocabulary.markers.line_break)
        has_own_break = bool(line_break) and self.ids[-len(line_break) :] == line_break
        return self.ids[: -len(line_break)] if has_own_break else self.ids[:], False


class Answer(Draft):
    """Ends at the end of the turn, a stop string or a marker: what follows a marker is thinking off the budget.

    With `stop_at_answer`, a forced answer also ends as soon as it is given. A server lets a reply go on past a marker,
    so `as_served` does too.
    """

    def __init__(self, thought: Thought, budget: int, holds_answer: HoldsAnswer | None = None) -> None:
        vocabulary, settings = thought.vocabulary, thought.settings
        self.thought_ids, self.forced_close = thought.cut(budget)
        self.closing = self._closing(thought)
        begun = thought.state.opening if thought.is_absent and thought.state.opening else []
        context = thought.context[: len(thought.context) - len(begun)] + self.thought_ids + self.closing
        if not (
            self.thought_ids
            or settings.as_served
            or settings.thinking_off
            or (self.forced_close and settings.closing_text)
        ):
            context = vocabulary.without_thought(thought.context, settings.forced_text) or context
        seed = derive_seed(thought.seed, "answer", len(self.thought_ids))
        super().__init__(vocabulary, settings, context, seed)
        self._markers = () if settings.as_served else (vocabulary.markers.start, vocabulary.markers.end)
        self._stops = tuple(filter(None, (*self._markers, vocabulary.markers.answer_end, *settings.until)))
        self._never_comes = settings.as_served and thought.state.ended_turn and not self.forced_close
        self._holds_answer = holds_answer
        self._characters: int | None = None  # of the answer, where its last token holds more than that
        self.ended = False
        for token in begun:  # what showed that no thought comes is the start of the answer
            if not self.done:
                self.accept(token)

    def _closing(self, thought: Thought) -> list[int]:
        vocabulary, settings = thought.vocabulary, thought.settings
        if thought.is_absent:
            return []
        if self.forced_close:
            return close_for(vocabulary, settings).ids(vocabulary, settings.forced_text)
        own_break = thought.ids[len(self.thought_ids) :]
        if settings.as_served:  # the model's own close, after which it goes on as it likes
            return own_break + Close.resolved(vocabulary, bare=True).ids(vocabulary)
        close = Close.resolved(vocabulary, as_served=False)
        # A token such as ".\n" already holds the line break of the model's own close.
        if not own_break and vocabulary.decode(self.thought_ids[-1:]).endswith("\n"):
            close = replace(close, before="")
        return close.ids(vocabulary, settings.forced_text)

    @property
    def has_broken_close(self) -> bool:
        """Whether it thinks on, or begins a turn of its own invention."""
        vocabulary = self.vocabulary
        written = vocabulary.decode(self.ids) if self.settings.as_served else ""  # any other answer ends at a marker
        has_marker = vocabulary.markers.start in written or vocabulary.markers.end in written
        return has_marker or not vocabulary.turn_starts.isdisjoint(self.ids)

    @property
    def done(self) -> bool:
        return self.ended or len(self.ids) >= self.settings.max_gen_toks

    def request(self) -> Request:
        return self._request(self.settings.max_gen_toks - len(self.ids), self.vocabulary.end_of_answer)

    def accept(self, token: int) -> bool:
        if token in self.vocabulary.end_of_answer or self._never_comes:
            self.ended = True
            return False
        self.ids.append(token)
        if token >= self.vocabulary.size:
            self._redraw_from(len(self.ids) - 1)
            return False
        for stop in self._stops:
            if (index := self.vocabulary.find(stop, self.ids)) is None or stop not in self._written()[1]:
                continue
            if stop in self._markers and not self.vocabulary.decode(self.ids[:index]).strip():
                self._redraw_from(index)  # ending here would score an answer that never began
            else:
                self.ended = True
            return False
        self.ended = self._is_given()
        return not self.ended

    def _is_given(self) -> bool:
        settings = self.settings
        if settings.stops_at_answer and {"}", "\n"} & set(self.vocabulary.decode(self.ids[-1:])):
            self._characters = answer_length(settings.forced_text, self.vocabulary.decode(self.ids), self._holds_answer)
        return self._characters is not None

    def _written(self) -> tuple[str, str]:
        """The blank space before the answer, where no stop string counts, and the rest."""
        written = self.vocabulary.decode(self.ids)[: self._characters]
        rest = written if self.settings.gen_prefix else written.lstrip()
        return written.removesuffix(rest), rest

    def text(self) -> str:
        blank, written = self._written()
        for stop in self._stops:
            written = written.partition(stop)[0]
        for token in self.vocabulary.special.keys() & self.ids:
            written = written.replace(self.vocabulary.special[token], "")
        if self.settings.as_served:  # the model has written this itself
            written = written.removeprefix(self.vocabulary.markers.after_end)
        # A task with a gen_prefix scores what follows it, which may be indented code.
        return written if self.settings.gen_prefix else (self.settings.answer_prefix + blank + written).lstrip()
