"""Strips the Markdown and LaTeX that dress an answer."""

import re

TICKS = "✅✔✓☑"
EMOJI = TICKS + "\ufe0f\U0001f300-\U0001faff"  # for use in a character class

_WRAPPER = re.compile(
    r"\\(?:boxed|fbox|text(?:bf|it|tt|rm|normal)?|math(?:bf|rm|it|tt|sf)|mbox|bm|boldsymbol)\s?\{([^{}]*)\}"
)
_DRESSING = re.compile(
    rf"""~~[^~\n]{{1,80}}~~  # struck out, so it goes with what it holds
    | ```[a-z]*\n | \*\* | __ | ` | [{EMOJI}]
    | </?(?:answer|b|strong)> | \[/answer\]
    | \\[()\[\]!] | \\(?:left|right|displaystyle)\b""",
    re.IGNORECASE | re.VERBOSE,
)
_SPACE = re.compile(r"\\[,;: ]|\\q?quad\b|[~\u00a0\u2009\u202f]")


def plain(text: str) -> str:
    text = text.replace("{,}", ",").replace("\u2212", "-").replace("\\&", "&").replace("\\%", "%")
    for _ in range(4):  # wrappers nest, but a fixed depth keeps time linear
        text = _WRAPPER.sub(r"\1", text)
    return _SPACE.sub(" ", _DRESSING.sub("", text))


def first_line(text: str) -> str:
    """The first line that holds more than dressing."""
    lines = (line.strip(" \t\r:*_$") for line in plain(text).split("\n"))
    return next((line for line in lines if line), "")


def skip(pattern: re.Pattern[str], text: str, start: int = 0) -> int:
    """Where `text` goes on after any `pattern` at `start`."""
    return found.end() if (found := pattern.match(text, start)) else start
