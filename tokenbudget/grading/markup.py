"""Strips the Markdown and LaTeX that dress an answer."""

import re

_WRAPPER = re.compile(
    r"\\(?:boxed|fbox|text(?:bf|it|tt|rm|normal)?|math(?:bf|rm|it|tt|sf)|mbox|bm|boldsymbol)\s?\{([^{}]*)\}"
)
_DRESSING = re.compile(
    r"```[a-z]*\n|\*\*|__|`|</?(?:answer|b|strong)>|\[/answer\]|\\[()\[\]]|\\(?:left|right|displaystyle)\b|\\!", re.I
)
_SPACE = re.compile(r"\\[,;: ]|\\q?quad\b|[~\u00a0\u2009\u202f]")


def plain(text: str) -> str:
    text = text.replace("{,}", ",").replace("\u2212", "-").replace("\\&", "&").replace("\\%", "%")
    for _ in range(4):
        text = _WRAPPER.sub(r"\1", text)
    return _SPACE.sub(" ", _DRESSING.sub("", text))


def first_line(text: str) -> str:
    """The first line that holds more than dressing."""
    lines = (line.strip(" \t\r:*_$") for line in plain(text).split("\n"))
    return next((line for line in lines if line), "")
