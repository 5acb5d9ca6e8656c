"""The close: what is written when a thought is forced to end. A sweep and the server both get it from here."""

from dataclasses import dataclass, replace

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.thinking.vocabulary import Vocabulary


@dataclass(frozen=True)
class Close:
    phrase: str  # the user's closing_text
    before: str  # the line break that ends the thought
    marker: str
    after: str  # what stands between the marker and the answer

    @classmethod
    def resolved(
        cls, vocabulary: Vocabulary, closing_text: str = "", as_served: bool = True, bare: bool = False
    ) -> "Close":
        """A server writes the template's own. Before a forced answer, all models of a family get the same."""
        markers = vocabulary.markers
        if held := next((marker for marker in (markers.start, markers.end) if marker in closing_text), None):
            raise TokenBudgetError(f"The closing text may not hold {held}. The close that follows it has the marker.")
        if bare:
            return cls("", "", markers.end, markers.served_end.removeprefix(markers.end))
        usual = markers.line_break, markers.after_end
        before, after = vocabulary.around_the_end if as_served else usual
        return cls(closing_text, before, markers.end, after)

    @property
    def text(self) -> str:
        return self.phrase + self.before + self.marker + self.after

    def ids(self, vocabulary: Vocabulary, answer_prefix: str = "") -> list[int]:
        """The marker is encoded alone, so that it has the tokens that vLLM and its parsers look for."""
        parts = self.phrase + self.before, self.marker, self.after + answer_prefix
        return [token for part in parts if part for token in vocabulary.encode(part)]

    def before_a_grammar(self) -> "Close":
        """A line break after the marker would be part of the answer, and break its format."""
        return self if self.after.strip() else replace(self, after="")
