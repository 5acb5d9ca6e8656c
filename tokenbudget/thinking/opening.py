"""The start of a reply whose prompt opens no thought. On a server the model then decides whether it thinks."""

from tokenbudget.thinking.vocabulary import Vocabulary

OPENING_TOKENS = 24  # within which a model that thinks by itself has opened its thought


class Opening:
    """It is over after the opening marker and its line break, or once it is clear that no marker comes."""

    def __init__(self, vocabulary: Vocabulary, ids: list[int]) -> None:
        """`ids` is empty, or holds a whole opening that was stored."""
        self._vocabulary, self.ids = vocabulary, ids
        self._line_break_tokens = len(vocabulary.encode(vocabulary.markers.line_break))
        self._marker_ends_at: int | None = None
        if vocabulary.markers.start in vocabulary.decode(ids):
            self._marker_ends_at, self._line_break_tokens = len(ids), 0

    @property
    def opens_a_thought(self) -> bool:
        return self._marker_ends_at is not None

    @property
    def tokens_left(self) -> int:
        """How many to ask for. At first no more than a marker takes, since the thought has a seed of its own."""
        if self._marker_ends_at is not None:
            return self._marker_ends_at + self._line_break_tokens - len(self.ids)
        if not self.ids:
            return len(self._vocabulary.encode(self._vocabulary.markers.start)) + self._line_break_tokens
        return 0 if self.ids[-1] in self._vocabulary.end_of_answer else OPENING_TOKENS - len(self.ids)

    def accept(self, token: int) -> bool:
        """False if the token is not the opening's, since it ends the thought in place of a line break."""
        vocabulary = self._vocabulary
        if self.opens_a_thought and token in vocabulary.end_of_thought:
            self._line_break_tokens = 0
            return False
        self.ids.append(token)
        if not self.opens_a_thought and vocabulary.find(vocabulary.markers.start, self.ids) is not None:
            self._marker_ends_at = len(self.ids)
        return True
