"""A name or a short phrase, compared without regard to case, spacing, an article or the punctuation around it."""

import re
import unicodedata
from collections.abc import Callable

from tokenbudget.grading.markup import first_line, is_formula, plain
from tokenbudget.grading.reader import HEDGE, Reader, Reading

MOST_BARE_WORDS = 5
_REMARK = re.compile(r"[.!;] |,? (?:because|since|which)\b|, (?:as|the|an?) | \(| [-–] | ?—")
_OFFERS_ANOTHER = re.compile(r"\W*(?:or|maybe|perhaps|possibly)\b", re.IGNORECASE)
_COPULA = re.compile(r"\b(?:is|are|was|were|be|it's)\b:? |: ", re.IGNORECASE)


class Phrase(Reader):
    def __init__(self, target: str) -> None:
        self._gold = _folded(plain(target))

    def gold(self, target: str) -> list[str]:
        return [self._gold] if self._gold and "\n" not in target and not is_formula(plain(target)) else []

    def whole(self, inside: str) -> Reading | None:
        phrase = _folded(plain(inside))
        return Reading(phrase, phrase) if phrase else None

    def leading(self, text: str) -> Reading | None:
        """The line up to a remark. "St. Louis" holds what looks like one, so the gold phrase is let through."""
        line = first_line(text)
        ends = [*(remark.start() for remark in _REMARK.finditer(line, 0, 2 * len(self._gold) + 200)), len(line)]
        end = next((end for end in ends if _folded(line[:end]) == self._gold), ends[0])
        if _OFFERS_ANOTHER.match(line, end):
            return HEDGE
        phrase = _folded(line[:end])
        is_sentence = phrase != self._gold and _COPULA.search(phrase)
        return Reading(phrase, phrase) if phrase and not is_sentence else None

    def bare(self, text: str) -> Reading | None:
        """Prose is a phrase too, so a bare one stands alone and is about as short as the gold one."""
        if _folded(plain(opening := text.strip().partition("\n\n")[0])) == self._gold:
            return self.whole(opening)
        if not self._gold:  # answers are compared with each other, so the start of some prose must not pass for one
            is_short = not re.search(r"[\n!?]", text.strip()) and len(text.split()) <= MOST_BARE_WORDS
            return self.whole(text) if is_short and not _COPULA.search(text) else None
        is_prose = "\n" in text.strip() or (_REMARK.search(text) and _COPULA.search(text))
        reading = None if is_prose else self.leading(text)
        return reading if reading and len((reading.text or "").split()) <= len(self._gold.split()) + 1 else None

    def anywhere(self) -> tuple[Callable[[str], Reading | None], ...]:
        return (self.stated,)

    def stated(self, sentence: str) -> Reading | None:
        parts = sentence.split("**")
        if len(parts) == 3 and not re.search(r"\bor\b", parts[0] + parts[2]) and ":" not in parts[1][-1:]:
            return self.whole(parts[1])
        named = _COPULA.split(plain(sentence), maxsplit=1)
        if len(named) < 2:
            return None
        return self.whole(named[0]) if _folded(named[0]) == self._gold else self.leading(named[1])


def _folded(text: str) -> str:
    words = " ".join(unicodedata.normalize("NFKC", text).casefold().replace("’", "'").split())
    return re.sub(r"^(?:the|an?) (?=\w\w)", "", words.lstrip(" \"'“‘«*$").rstrip(" .,;!\"'”»*$"))
