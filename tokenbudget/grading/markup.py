"""Strips the Markdown and LaTeX that dress an answer."""

import re
import unicodedata

TICKS = "✅✔✓☑"
EMOJI = TICKS + "\ufe0f\U0001f300-\U0001faff"  # for use in a character class

_WRAPPER = re.compile(
    r"\\(?:boxed|fbox|text(?:bf|it|tt|rm|normal)?|math(?:bf|rm|it|tt|sf)|mbox|bm|boldsymbol|underline|(?:text)?color\{\w+\})\s?\{([^{}]*)\}"
)
_DRESSING = re.compile(
    rf"""~~[^~\n]{{1,80}}~~  # struck out, so it goes with what it holds
    | ```[a-z]*\n | \*\* | __ | ` | [{EMOJI}]
    | </?(?:answer|b|strong)> | \[/answer\]
    | \\[()\[\]!] | \\(?:left|right|displaystyle)\b""",
    re.IGNORECASE | re.VERBOSE,
)
_UNIT_STARTS = re.compile(r"(?<=[\d}])(?=\\(?:text|mathrm|mbox)\{[A-Za-z])")  # 12\text{cm}, unlike 12ab
_SPACE = re.compile(r"\\[,;: ]|\\q?quad\b|[~\u00a0\u2009\u202f]")
_FORMULA = re.compile(
    r"""(?<![:\w])\\[a-zA-Z] | \d\\[a-z] | [\^=] | \d_ | ^[(\[][-\d\s.]+,  # LaTeX, an equation, a base, a tuple
    | (?:\b[a-z]|\d[a-z]?) (?:\ ?[+*]\ ?|\ -\ ) (?:\d|[a-z]\b)  # 2k + 2""",
    re.VERBOSE,
)
# Chinese and Japanese put no space around a letter or a number, and have wide forms of both.
_NARROW = {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)} | {
    ord("。"): ". ",
    ord("，"): ", ",
    ord("、"): ", ",
}
_FRACTION_SIGN = re.compile(r"(?:([0-9])[ \u2009\u202f]?)?([¼-¾⅐-⅞]|[⁰¹²³⁴-⁹]{1,3}\u2044[₀-₉]{1,3})")
_PARTS = {"a half": " 1/2", "a third": " 1/3", "a quarter": " 1/4", "three quarters": " 3/4"}
_AND_A_PART = re.compile(rf"(?<=\d) and ({'|'.join(_PARTS)})\b(?!-| of\b)")  # 2 and a half
_EXPONENT = re.compile(r"(?<=[0-9)])[⁺⁻]?[⁰¹²³⁴-⁹]{1,6}")
_CJK = "[\u3040-\u9fff\uac00-\ud7af]"
_SCRIPT_CHANGE = re.compile(rf"(?<={_CJK})(?=[-A-Za-z0-9])|(?<=[A-Za-z0-9])(?={_CJK})")


def plain(text: str) -> str:
    if not text.isascii():
        text = spelled_fractions(text, "{whole} {top}/{bottom}")
        text = _EXPONENT.sub(_spelled_exponent, text)
        text = _SCRIPT_CHANGE.sub(" ", text.translate(_NARROW)).replace("或者", " or ").replace("或", " or ")
    text = text.replace("{,}", ",").replace("\u2212", "-").replace("\\&", "&").replace("\\%", "%")
    text = _AND_A_PART.sub(lambda found: _PARTS[found[1]], text)
    text = _UNIT_STARTS.sub(" ", text)
    for _ in range(4):  # wrappers nest, but a fixed depth keeps time linear
        text = _WRAPPER.sub(r"\1", text)
    return _SPACE.sub(" ", _DRESSING.sub("", text))


def _spelled_exponent(raised: re.Match[str]) -> str:
    return "^{" + unicodedata.normalize("NFKC", raised[0]) + "}"


def spelled_fractions(text: str, form: str) -> str:
    """Fractions such as 2½ and 2¹⁄₂ in `form`, which has the fields whole, top and bottom."""

    def spelled(found: re.Match[str]) -> str:
        top, bottom = unicodedata.normalize("NFKC", found[2]).split("\u2044")
        return form.format(whole=found[1] or "", top=top, bottom=bottom).strip()

    return _FRACTION_SIGN.sub(spelled, text).replace("\u2044", "/")


def first_line(text: str) -> str:
    """The first line that holds more than dressing."""
    lines = (line.strip(" \t\r:*_$") for line in plain(text).split("\n"))
    return next((line for line in lines if line), "")


def is_formula(text: str) -> bool:
    """Whether `text` is maths, which can be written in too many ways to be compared as words."""
    return bool(_FORMULA.search(text))


def skip(pattern: re.Pattern[str], text: str, start: int = 0) -> int:
    """Where `text` goes on after any `pattern` at `start`."""
    return found.end() if (found := pattern.match(text, start)) else start
