"""A tokenizer seen through the thinking markers. Text is encoded only where we write it, never after the model."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.thinking.markers import NAME_BOTH, find_markers, shown_in
from tokenbudget.thinking.template import ChatTemplate

_END_OF_TEXT = re.compile(r"(?i)end.?of.?(text|sentence|turn)|im_end|^<(/s|eos|pad)>$")


class Vocabulary:
    def __init__(
        self,
        tokenizer: Any,
        end_of_turn: Iterable[int],
        start: str | None = None,
        end: str | None = None,
        template: ChatTemplate | None = None,
    ) -> None:
        self._tokenizer = tokenizer
        self._token_ids: dict[str, int] = tokenizer.get_vocab()
        self._encoded: dict[str, list[int]] = {}
        self.size = max(self._token_ids.values()) + 1
        self.template = template or ChatTemplate(tokenizer)
        self.markers = find_markers(self._token_ids, self.template.text, start, end)
        self.warning = self._warning(is_named=(start, end) != (None, None))
        self._empty_thought = self.template.empty_thought(self.markers)
        self.end_of_turn = frozenset(end_of_turn)
        close = self.encode(self.markers.end)
        self.end_of_thought = self.end_of_turn.union(close if len(close) == 1 else ())
        added = getattr(tokenizer, "added_tokens_decoder", {})
        self.special = {token: each.content for token, each in added.items() if each.special}
        self.end_of_answer = self.end_of_turn | {
            token for token, text in self.special.items() if _END_OF_TEXT.search(text)
        }

    @cached_property
    def around_the_end(self) -> tuple[str, str]:
        return self.template.around_the_end(self.markers)

    @cached_property
    def turn_starts(self) -> frozenset[int]:
        """The tokens with which a reply would begin a turn of its own invention."""
        added = {each.content: token for token, each in getattr(self._tokenizer, "added_tokens_decoder", {}).items()}
        of_replies = (self.markers.start, self.markers.end, self.markers.answer_end)
        tokens = [text for text, token in added.items() if token not in self.end_of_answer and text.strip()]
        found = self.template.turn_starts([text for text in tokens if not any(text in each for each in of_replies)])
        return frozenset(added[text] for text in found)

    def _warning(self, is_named: bool) -> str | None:
        """Why what stands between the markers may be no thought."""
        markers, so = self.markers, "so the tokens counted as thinking may be ordinary answer text"
        if switch := self._switch():
            return f"The chat template has thinking switched off, {so}. In model_args, set {switch}."
        if shown_in(self.template.text) or markers.end in self.template.text:
            return None
        if not is_named and self.template.writes_thoughts():
            raise TokenBudgetError(f"The chat template writes thoughts between markers that are not known. {NAME_BOTH}")
        if shown_in(self._token_ids) == markers:
            return f"The chat template never mentions {markers.start}: the model may not be able to think, {so}."
        if is_named and markers.end in self._token_ids:
            return None
        return (
            f"The tokenizer and chat template show no thinking markers. {markers.start} and {markers.end} were used, "
            f"{so}. If the model has others, set think_start_token and think_end_token in model_args."
        )

    def _switch(self) -> str | None:
        switch = self.template.switch_left_off()
        return f"{switch},think_end_token={self.markers.end}" if switch == "enable_thinking=True" else switch

    def encode(self, text: str) -> list[int]:
        """The ids of a piece that follows other text."""
        if text not in self._encoded:
            self._encoded[text] = self._encode(text)
        return self._encoded[text]

    def _encode(self, text: str) -> list[int]:
        if text in self._token_ids and self.decode([self._token_ids[text]]) == text:
            return [self._token_ids[text]]
        ids: list[int] = self._tokenizer.encode(text, add_special_tokens=False)
        anchor = self._tokenizer.encode("\n", add_special_tokens=False)
        if self.decode(anchor + ids) == self.decode(anchor) + text:
            return ids
        # SentencePiece puts a space before any text that it is given alone.
        joined: list[int] = self._tokenizer.encode("\n" + text, add_special_tokens=False)
        return joined[len(anchor) :] if joined[: len(anchor)] == anchor else ids

    def encode_rendered(self, prompt: str) -> list[int]:
        """The template writes the special tokens, as on the server's chat route."""
        return list(self._tokenizer.encode(prompt, add_special_tokens=False))

    def decode(self, ids: Sequence[int]) -> str:
        return self._tokenizer.decode([token for token in ids if token < self.size], skip_special_tokens=False)

    def open_thought(
        self, prompt: str, encode_prompt: Callable[[str], list[int]], as_served: bool = False
    ) -> list[int]:
        """The templated prompt's ids, ending where the first thinking token goes.

        Where one request has switched thinking off, its empty thought is opened again.
        """
        markers, ending = self.markers, prompt.rstrip()
        if self.closes_the_thought(prompt) and self._thinks_by_default and markers.start in ending:
            prompt = ending = "".join(ending.rpartition(markers.start)[:2])
        if ending.endswith(markers.end):
            switch = self._switch() or f"enable_thinking=True,think_end_token={markers.end}"
            raise TokenBudgetError(
                f"The chat template closes the thought before it starts. In model_args, set {switch}; "
                "for no thinking, use thinking_budget=0."
            )
        if ending.endswith(markers.start):
            return encode_prompt(prompt if as_served else ending + markers.line_break)
        return encode_prompt(prompt) + self.encode(markers.start) + self.encode(markers.line_break)

    def without_thinking(self, prompt: str, forced_text: str, encode_prompt: Callable[[str], list[int]]) -> list[int]:
        """The ids of a prompt that the template wrote with thinking switched off, and the start of its answer."""
        if self.opens_the_thought(prompt):
            raise TokenBudgetError("thinking_off is set, but a request's own template arguments open a thought.")
        return encode_prompt(prompt + forced_text)

    def opens_the_thought(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self.markers.start)

    def closes_the_thought(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self.markers.end)

    @cached_property
    def _thinks_by_default(self) -> bool:
        return bool(usual := self.template.trial()) and not self.closes_the_thought(usual)

    def line_break_tokens(self, as_served: bool = False) -> int:
        """How many tokens `open_thought` leaves after the opening marker. A server counts them toward its budget."""
        _, opened, rest = self.template.trial().rpartition(self.markers.start)
        is_the_templates = as_served and opened and not rest.strip()
        return len(self.encode(rest if is_the_templates else self.markers.line_break))

    def without_thought(self, prompt: list[int], answer_prefix: str) -> list[int] | None:
        """The opened prompt, closed at once. It is encoded whole, as a template's is: "\\n\\n" may be one token.

        None if the prompt's last tokens do not show the marker.
        """
        index = self.find(self.markers.start + self.markers.line_break, prompt)
        if index is None:
            return None
        before = self.decode(prompt[index:]).partition(self.markers.start)[0]
        return prompt[:index] + self.encode(before + self._empty_thought + answer_prefix)

    def find(self, text: str, ids: Sequence[int]) -> int | None:
        """If the last of `ids` completes `text`, however it is split, the index of the token where it starts."""
        first = max(0, len(ids) - len(text.encode()) - 1)
        if text not in self.decode(ids[first:]):
            return None
        return next(index for index in range(len(ids) - 1, first - 1, -1) if text in self.decode(ids[index:]))

    def may_be_closing(self, ids: Sequence[int]) -> bool:
        """Whether `ids` end in what may turn out to be the first part of the closing marker."""
        end = self.markers.end
        tail = self.decode(ids[-len(end.encode()) :])
        inside_a_character = tail.endswith("\ufffd") and not end.isascii()
        return inside_a_character or any(tail.endswith(end[:length]) for length in range(1, len(end)))
