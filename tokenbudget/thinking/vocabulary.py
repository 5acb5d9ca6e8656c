"""A tokenizer seen through the thinking markers. Text is encoded only where we write it, never after the model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.thinking.markers import find_markers


class Vocabulary:
    def __init__(
        self, tokenizer: Any, end_of_turn: Iterable[int], start: str | None = None, end: str | None = None
    ) -> None:
        self._tokenizer = tokenizer
        self._token_ids: dict[str, int] = tokenizer.get_vocab()
        self._encoded: dict[str, list[int]] = {}
        self.size = max(self._token_ids.values()) + 1
        self.markers = find_markers(self._token_ids, str(getattr(tokenizer, "chat_template", "")), start, end)
        self.end_of_turn = frozenset(end_of_turn)
        close = self.encode(self.markers.end)
        self.end_of_thought = self.end_of_turn.union(close if len(close) == 1 else ())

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

    def decode(self, ids: Sequence[int]) -> str:
        return self._tokenizer.decode([token for token in ids if token < self.size], skip_special_tokens=False)

    def open_thought(self, prompt: str, encode_prompt: Callable[[str], list[int]]) -> list[int]:
        """The templated prompt's ids, ending where the first thinking token goes."""
        markers, ending = self.markers, prompt.rstrip()
        if ending.endswith(markers.end):
            raise TokenBudgetError(
                "The chat template closes the thought before it starts. In model_args, set "
                f"enable_thinking=True,think_end_token={markers.end}; for no thinking, use thinking_budget=0."
            )
        if ending.endswith(markers.start):
            return encode_prompt(ending + markers.line_break)
        return encode_prompt(prompt) + self.encode(markers.start) + self.encode(markers.line_break)

    def closing(self, answer_prefix: str, line_break: bool = True) -> list[int]:
        markers = self.markers
        before = self.encode(markers.line_break) if line_break else []
        return before + self.encode(markers.end) + self.encode(markers.after_end + answer_prefix)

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
