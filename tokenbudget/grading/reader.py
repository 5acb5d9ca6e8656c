"""What each kind of answer must be able to do."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reading:
    text: str | None
    value: Any = None
    length: int = 0  # how much of the stretch it took, where cues inside it are no cues


HEDGE = Reading(None)
# Joins a second answer to the first: "or maybe", ", though it could also be", "? Not sure,".
OR_ELSE = r"""
    (?: \b(?:or|otherwise|alternatively|maybe|perhaps|possibly)\b | \b(?:could|might)\ (?:also\ )?be\b | \? )
    (?: [\s,.:] | \b(?:maybe|possibly|perhaps|not\ sure|option|it|could|might|also|be)\b )*+
"""
REJECTED = re.compile(r" (?:is|was|seems) (?:wrong|incorrect|not (?:right|correct|the answer))\b")
OPTION_LINE = re.compile(r"\W*([A-Z])[).:] ")


class Reader:
    """One kind of answer."""

    cues: re.Pattern[str] | None = None  # of its own, besides the common ones

    def gold(self, target: str) -> list[Any]:
        """The values that are right; none if `target` is not this kind of answer."""
        reading = self.leading(target)
        return [reading.value] if reading and reading.text is not None else []

    def matches(self, value: Any, accepted: list[Any]) -> bool | None:
        """None if that could not be decided."""
        return value in accepted

    def whole(self, inside: str) -> Reading | None:
        """The answer that a box holds."""
        return self.leading(inside)

    def together(self, first: Reading, second: Reading) -> Reading:
        """What two different answers side by side amount to."""
        return HEDGE

    def leading(self, text: str) -> Reading | None:
        """The answer that `text` starts with."""
        raise NotImplementedError

    def stated(self, sentence: str) -> Reading | None:
        """The answer that a plain sentence concludes with."""
        return None

    def anywhere(self) -> tuple[Callable[[str], Reading | None], ...]:
        """How a sentence before the last can give the answer, surest first. Working is too full of numbers for any."""
        return ()

    def bare(self, text: str) -> Reading | None:
        """The answer, if `text` is that and little else."""
        return self.leading(text)

    def unbox(self, text: str) -> str:
        """What a box holds, given the text after its opening brace."""
        depth = 1
        for brace in re.finditer(r"\\.|[{}]", text):
            depth += {"{": 1, "}": -1}.get(brace[0], 0)
            if depth == 0:
                return text[: brace.start()]
        return text.partition("\n")[0]
