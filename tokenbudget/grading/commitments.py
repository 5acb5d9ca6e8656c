"""The places where a response states its answer. The last one that holds an answer decides.

One pass finds the cues; only a bounded stretch after the last few is read, so time stays linear.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

STRETCH = 4000
CUES_READ = 64


@dataclass(frozen=True)
class Reading:
    text: str | None
    value: Any = None
    length: int = 0  # how much of the stretch it took, where cues inside it are no cues


HEDGE = Reading(None)


class Reader:
    """One kind of answer."""

    cues: re.Pattern[str] | None = None  # of its own, besides the common ones

    def gold(self, target: str) -> list[Any]:
        reading = self.leading(target)
        return [reading.value] if reading and reading.text is not None else []

    def leading(self, text: str) -> Reading | None:
        """The answer that `text` starts with."""
        raise NotImplementedError

    def stated(self, sentence: str) -> Reading | None:
        """The answer that a plain sentence concludes with."""
        return None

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


_CLOSES = re.compile(r"</think>|\[/THINK\]|<\|channel\|>final<\|message\|>")
_OPENS = re.compile(r"<think>|\[THINK\]|<\|channel\|>analysis")
_CUES = re.compile(
    r"""
      (?P<box>\\(?:boxed|fbox|framebox)\s{0,3}\{)
    | (?P<label>
          \banswer[*_\s]{0,4}[:：=](?!=) | <answer> | \[answer\] | ^\#{4}(?=[ ]?[-$\d][\d,.]{0,30}[ ]{0,3}$)
        | ^[\#*\ ]{0,8}(?:final\ )?answer[*\ ]{0,4}$
        | \b(?:correct|best|final)\ (?:option|choice)[*\s]{0,4}: )
    | (?P<claim>
          \b(?:answer(?:\ to\ (?:the|this|your)\ (?:question|problem))?|(?:correct|best|right|final)\ (?:option|choice))
          [*_]{0,2}\ (?:is|would\ be|should\ be|must\ be|will\ be)\b
        | \bI(?:'ll|\ will|\ would|'d)?\ (?:choose|pick|select|go\ with)\b )
    | (?P<correction>
          \b(?:wait|actually|oops|sorry|correction|on\ second\ thought)\b
          (?:[^\n]{0,80}?\b(?:it(?:'s|’s|\ is)|should\ be|I\ mean[t]?|make\ that)\b
            | [,:!\ ]{1,3}(?:no[,:!\ ]{1,3})?(?=[^\s]{1,16}\s{0,4}\Z)) )
    """,
    re.IGNORECASE | re.VERBOSE | re.MULTILINE,
)
_NOT_A_CLAIM = re.compile(
    r"\b(?:if|whether|suppose|assume|assuming|unless|not think|n't think|doubt|not sure)\b(?: that)?(?: the| my)?"
    r"(?: final| correct)? ?$|\b(?:wrong|incorrect|previous|earlier|initial|original|tempting|naive|that|this) ?$",
    re.IGNORECASE,
)
_ALTERNATIVE = re.compile(r"[\W_]*(?:or|and)\b(?:[\W_]|maybe|possibly|perhaps|else)*|[\s$]*[,/][\s$]*", re.IGNORECASE)
_RETRACTION = re.compile(r"\b(?:that|this|which)(?: answer)?(?: is|'s| was) (?:wrong|incorrect|not right)\W*$", re.I)
_UNSETTLED = re.compile(
    r"\b(?:let(?:'s| me| us)|need|first|next|step|if|whether|not|cannot|unable|unsure|maybe|perhaps|might|either|"
    r"wait|hmm|consider|suppose|try|given|start\w*|begin\w*|question|problem|wrong|incorrect)\b|n't\b|\?",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z])|\n")
_CONCLUDES = re.compile(r"\W*(?:so|therefore|thus|hence|in total|altogether|in conclusion)\b", re.IGNORECASE)
_DISPLAY_MATHS = re.compile(r"\s*(\$\$|\\\[|\\\])\s*")


def after_thought(response: str) -> str:
    """The last stretch that lies outside every thought and is not blank."""
    parts = _CLOSES.split(response)
    outside = (_OPENS.split(part, maxsplit=1)[0] for part in reversed(parts[1:] or parts))
    return next((part for part in outside if part.strip()), "")


def committed(text: str, reader: Reader) -> Reading | None:
    text = text.strip()
    last: Reading | None = None
    read_to, box_end = 0, None
    for cue in _last_cues(text, reader):
        if cue.start() < read_to or (cue.lastgroup == "correction" and last is None):
            continue
        stretch = text[cue.end() : cue.end() + STRETCH]
        if cue.lastgroup == "box":
            inside = reader.unbox(stretch)
            reading = reader.leading(inside) or reader.stated(inside)
            beside = box_end is not None and _ALTERNATIVE.fullmatch(text[box_end : cue.start()][:80])
            if beside and reading and last and last.value != reading.value:
                reading = HEDGE
            box_end = cue.end() + len(inside) + 1
            if reading and reading.text and (offered := _offered_besides(text[box_end : box_end + 80], reader)):
                reading = reading if offered.value == reading.value else HEDGE
        elif _NOT_A_CLAIM.search(text[max(0, cue.start() - 40) : cue.start()]):
            continue
        else:
            reading = reader.leading(stretch)
            if reading is None and cue.lastgroup == "label":
                reading = _concluded(stretch, reader, first=True)
        if reading:
            last, read_to = reading, cue.end() + reading.length
    if last:
        return HEDGE if _RETRACTION.search(text[max(read_to, len(text) - 60) :]) and len(text) - read_to < 60 else last
    return _uncued(text, reader)


def _last_cues(text: str, reader: Reader) -> list[re.Match[str]]:
    found = [
        *deque(_CUES.finditer(text), CUES_READ),
        *deque(reader.cues.finditer(text) if reader.cues else (), CUES_READ),
    ]
    return sorted(found, key=lambda cue: cue.start())


def _offered_besides(text: str, reader: Reader) -> Reading | None:
    joint = re.match(r"[\s$*)\]\\,(]*or\b(?: maybe| possibly| perhaps)?", text)
    return reader.leading(text[joint.end() :]) if joint and "boxed" not in text else None


def _uncued(text: str, reader: Reader) -> Reading | None:
    if len(text) <= STRETCH and (reading := reader.bare(text)):
        return reading
    ending = text[-STRETCH:]
    for candidate in _standing_alone(ending):
        if reading := reader.bare(candidate):
            return reading
    return _concluded(ending, reader, first=False)


def _standing_alone(text: str) -> Iterator[str]:
    fences = text.split("```")
    if len(fences) >= 3 and not fences[-1].strip():
        yield f"```{fences[-2]}```"
    lines = [line for line in text.splitlines() if re.search(r"[^\s$\\\[\]]|\[\]", line)]
    # The last of a list of options is not a choice among them.
    if lines and not all(re.match(r"\W*[A-Z][).:] ", line) for line in lines[-2:]):
        yield lines[-1]


def _concluded(text: str, reader: Reader, first: bool) -> Reading | None:
    sentences = [part for part in _SENTENCE_END.split(_DISPLAY_MATHS.sub(r" \1 ", text).strip()) if part.strip()]
    if not sentences:
        return None
    last = sentences[-1].strip()
    # A sentence that was cut off concludes nothing, and nor does one more displayed line of working.
    finished = len(sentences) == 1 or last.endswith((".", "!", "*", "$", "\\]", "\\)"))
    if len(sentences) > 1 and _DISPLAY_MATHS.search(last) and not _CONCLUDES.match(last):
        finished = False
    if first:
        last, finished = (last, True) if finished and _CONCLUDES.match(last) else (sentences[0], len(sentences) == 1)
    return reader.stated(last) if finished and not _UNSETTLED.search(last) else None
