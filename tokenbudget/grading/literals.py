"""Python literals, as CRUXEval's outputs are. They are parsed, never run."""

import ast
import re
import warnings
from typing import Any

from tokenbudget.grading.markup import EMOJI, skip
from tokenbudget.grading.reader import HEDGE, Reader, Reading

_DEEPEST = 50
_STRING = r"""[bBrRuU]{0,2}(?:\"\"\"(?s:.)*?\"\"\"|'''(?s:.)*?'''|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')"""
_ATOM = re.compile(rf"{_STRING}|[-+]?(?:\d[\d_]*(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?|True|False|None|set\(\)")
_PIECE = re.compile(rf"{_STRING}|[()\[\]{{}}]")
_LEAD_IN = re.compile(
    rf"(?:```(?:python|py|text)?|[\s:*`${EMOJI}]|\\(?:boxed|text|texttt)\{{|\\[(\[]|assert\b|(?:output|result) ?=)*"
)
# What may follow a literal without making it part of an expression or of a sentence about something else.
_ENDS = re.compile(
    rf"""[ \t]*(?: $ | [\n\r\#`;}}${EMOJI}] | \*\*(?!\s?\d) | [.!](?!\w) | \[/ANSWER | </answer | \\[)\]]
                 | ,?\ (?:which|because|since|as)\b | ,\ [a-z] | (?<=\ )\([a-z]  # a remark
                 | —\ ?[A-Za-z] | [-–]\ [A-Za-z]+\ [a-z] )""",
    re.VERBOSE,
)
_GIVES = re.compile(r"\s*(?:==|=|->|→|returns)")
_EXPLANATION = re.compile(
    r"[*#\s]*(?:Explanation|Reason\w*|Because|Since|The|This|Here|It|We|Step|Each|After|When|First)\b|\[/ANSWER]"
)
_OR = re.compile(r"[\s`*,(]*or\b(?: maybe| possibly| perhaps)?")


class Literal(Reader):
    cues = re.compile(
        r"""(?P<label> \b(?i:output|result|return\ value)\**: | (?=\bassert\ f\() | ^(?=f\() )
        | (?P<claim> \b(?:output|result|return\ value)(?:\ of\ [^\n]{1,200}?)?\ (?:is|will\ be|would\ be)\b
                   | \b(?:returns|will\ return)\b )""",
        re.MULTILINE | re.VERBOSE,
    )

    def gold(self, target: str) -> list[Any]:
        return [reading.value] if (reading := _parse(target, 0)) else []

    def leading(self, text: str) -> Reading | None:
        start = skip(_LEAD_IN, text)
        if text.startswith("f(", start):
            equals = _GIVES.match(text, _extent(text, start + 1) or len(text))
            if not equals:
                return None
            start = skip(_LEAD_IN, text, equals.end())
        end = _extent(text, start)
        if end is None:
            return None
        if text.startswith(",", end):  # a tuple without brackets
            line = text[start:].partition("\n")[0].rstrip("`*. ")
            if reading := _parse(line, start + len(line)):
                return reading
        reading = _parse(text[start:end], end)
        if reading and (joint := _OR.match(text, end)):
            other_start = skip(_LEAD_IN, text, joint.end())
            other = _parse(text[other_start : _extent(text, other_start) or other_start], 0)
            return HEDGE if other and other.value != reading.value else reading
        return reading if _ENDS.match(text, end) else None

    def bare(self, text: str) -> Reading | None:
        """Without a cue, a literal is the answer only if it stands alone or is then explained."""
        reading = self.leading(text)
        below = text[reading.length :].partition("\n")[2].strip("` \n") if reading else ""
        return reading if not below or _EXPLANATION.match(below) else None

    def unbox(self, text: str) -> str:
        return re.sub(r"\\([{}_#%&$])", r"\1", super().unbox(text))


def _extent(text: str, start: int) -> int | None:
    """Where the literal at `start` ends."""
    if atom := _ATOM.match(text, start):
        return atom.end()
    if not text.startswith(("(", "[", "{"), start):
        return None
    depth = 0
    for piece in _PIECE.finditer(text, start):
        depth += (piece[0] in ("(", "[", "{")) - (piece[0] in (")", "]", "}"))
        if depth > _DEEPEST:
            return None
        if depth == 0:
            return piece.end()
    return None


def _parse(source: str, length: int) -> Reading | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes in the model's strings
            return Reading(source, ast.literal_eval(source), length)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError, OverflowError):
        return None
