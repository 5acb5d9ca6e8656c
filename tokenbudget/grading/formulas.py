"""Mathematical answers in LaTeX. We find the answer; Math-Verify only says whether it equals the gold one."""

import re

from tokenbudget.grading import verifier
from tokenbudget.grading.arithmetic import worked_out
from tokenbudget.grading.markup import plain, spelled_fractions
from tokenbudget.grading.reader import HEDGE, REJECTED, Reader, Reading

LONGEST_FORMULA = 1000  # characters; past that a model is repeating itself
_SPAN = re.compile(r"(?<!\\)\$\$?((?:\\.|[^$\\])+)\$\$?|\\\((.+?)\\\)|(?<!\\)\\\[(.+?)\\\]", re.DOTALL)
_LEAD_IN = re.compile(r"(?:[\s:*`]|</?answer>|\b(?:therefore|thus|exactly|indeed|simply|equal to)\b,?)*")
_JOINT = re.compile(r"[\s*]*(?:,? ?\(?(?:or|and)\b(?: maybe| possibly| perhaps)?|,)[\s*]*")
_CLAUSE_END = re.compile(
    r"\n|\.(?:\s|$)|。|\*\*(?!\d)|`|</answer>|,? (?:because|since|which|as|so|when|where)\b| \([a-z]{3,} "
)
_WORD = re.compile(
    r"(?<![\\a-zA-Z{])(?!(?:sqrt|sin|cos|tan|cot|sec|csc|log|exp|and)\b)[a-zA-Z]{3,}|\b(?:is|[Ii]t|[Ww]e|of)\b"
)
_ONE_BOX = re.compile(r"\\(?:boxed|fbox)\s?\{(.*)\}", re.DOTALL)
_TEXT = re.compile(r"\\(?:text\w*|mbox)\s?\{[^{}]*\}")
# What models type, and Math-Verify does not read.
_AS_LATEX = {
    "−": "-",
    "π|(?<![\\\\a-z])pi\\b": r"\\pi ",
    "∞": r"\\infty ",
    "∪": r"\\cup ",
    "±": r"\\pm ",
    "[×·]": r"\\cdot ",
    "°": r"^\\circ",
    r"^(-?\d+) (\d+)/(\d+)$": r"\1\\frac{\2}{\3}",
    "²": "^2",
    "³": "^3",
    r"(?:√|(?<![\\a-z])sqrt) ?(\d+|[a-z])": r"\\sqrt{\1}",
    r"\{,\}|,\\! ?|(?<=\d)\\,(?=\d{3})": ",",
    r"\\\\ ?\[\d+(?:\.\d+)?(?:pt|mm|ex|em)\]": r"\\\\",  # a matrix row's spacing
}
_ROOT_IN_BRACKETS = re.compile(
    r"(?:√|\\sqrt|(?<![a-z])sqrt)(\[\d\])? ?(?:\\left)?\(((?:[^()]|\([^()]*\))*?)(?:\\right)?\)"
)
# Math-Verify's own rule for units would take 2h for 2, and 3 million for 3.
_UNIT = re.compile(
    r"""(?<=\S) (?: (?:\\[,;:\ ]|[~\ /])*+ \\(?:text\w*|mbox|mathrm(?!\{[ie]\}))\ ?\{[^{}\d]*\} (?:\^\{?[23]\}?)?
                  | (?<![-+=,/*(])\ (?:(?!sin|cos|tan|cot|sec\b|csc|log)[a-z]{3,}|[ckm]m|kg|ft) (?:\^[23])? ){1,3}$""",
    re.VERBOSE,
)
_NO_UNIT = re.compile(r"illion|thousand|hundred|half|squared|cubed|\b(?:or|not)\b")
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3])(?::([0-5][0-9])(?::([0-5][0-9]))?)?(?:([ap])\.?m\.?)?")
_BASE = re.compile(r"\(?(\w+?)\)?_\{? ?(\d+) ?\}?")


class Formula(Reader):
    def gold(self, target: str) -> list[str]:
        span = _SPAN.fullmatch(target)
        gold = _latex(_within(span) if span else target)
        if _time_of_day(gold):
            return [gold]
        is_prose = len(_WORD.findall(_TEXT.sub("", gold))) > 2
        return [gold] if 0 < len(gold) <= LONGEST_FORMULA and not is_prose and _is_readable(_without_unit(gold)) else []

    def matches(self, value: str, accepted: list[str]) -> bool | None:
        if (due := _time_of_day(accepted[0])) and (given := _time_of_day(value) or _time_of_day(_without_unit(value))):
            return not due.isdisjoint(given)  # Math-Verify would see two ratios
        gold, value = _without_unit(accepted[0]), _without_unit(value)
        if value == gold:
            return True
        ours, theirs = worked_out(gold), worked_out(value)
        if ours is not None and theirs is not None and (ours == theirs or abs(ours - theirs) > abs(ours) / 10**4):
            return ours == theirs
        bases = [found[2] for side in (gold, value) if (found := _BASE.fullmatch(side))]
        return len(set(bases)) < 2 and verifier.equal(gold, value)  # Math-Verify drops a numeral's base

    def whole(self, inside: str) -> Reading | None:
        latex = _latex(inside)
        return HEDGE if len(latex) > LONGEST_FORMULA else Reading(latex, latex) if latex else None

    def together(self, first: Reading, second: Reading) -> Reading:
        """A list, as of an equation's roots. It equals no single value, so a hedge gains nothing."""
        return (first.text and second.text and self.whole(f"{first.text}, {second.text}")) or HEDGE

    def leading(self, text: str) -> Reading | None:
        text = _LEAD_IN.sub("", text, count=1)
        if span := _SPAN.match(text):
            parts = [_within(span)]
            while (joint := _JOINT.match(text, span.end())) and (other := _SPAN.match(text, joint.end())):
                parts.append(_within(span := other))
            if REJECTED.match(text, span.end()) or re.match(r"\W*or\b", text[span.end() :]):
                return HEDGE
            found = ", ".join(parts)
        else:
            found = _CLAUSE_END.split(text, maxsplit=1)[0].replace(" or ", ", ")
            if REJECTED.search(found):
                return HEDGE
            if _WORD.search(_TEXT.sub("", _without_unit(found))) or not re.search(r"[\d\\πa-z]", found):
                return None
        return None if "\\boxed" in found else self.whole(found)  # a box is read in its own turn

    def bare(self, text: str) -> Reading | None:
        text = text.strip().rstrip(".")
        is_prose = re.search(r"\n|\?|[a-z]{2} [a-z]{2}|^- ", text)
        return self.leading(text) if _SPAN.fullmatch(text) or not is_prose else None

    def stated(self, sentence: str) -> Reading | None:
        """What follows the sentence's last "is", or else its only formula."""
        verbs = list(re.finditer(r"\b(?:is|are|equals|be|get|gives)\b", sentence))
        spans = list(_SPAN.finditer(sentence))
        named = self.leading(sentence[verbs[-1].end() :]) if verbs else None
        is_bound = re.search(r"\b(?:than|between|at least|at most)\b", sentence)
        return named or (self.leading(sentence[spans[0].start() :]) if len(spans) == 1 and not is_bound else None)


def _time_of_day(latex: str) -> set[int]:
    """The seconds since midnight that it may mean. 4:30 may be either half of the day."""
    found = _CLOCK.fullmatch(plain(latex[:80]).rpartition("=")[2].replace("{:}", ":").replace(" ", "").lower())
    if not found or not (found[2] or found[4]):
        return set()
    hours, rest = int(found[1]), 60 * int(found[2] or 0) + int(found[3] or 0)
    halves = {"a": [0], "p": [12]}.get(found[4], [0, 12])
    return {3600 * each + rest for each in ([hours % 12 + half for half in halves] if 0 < hours <= 12 else [hours])}


def _is_readable(gold: str) -> bool:
    return worked_out(gold) is not None or verifier.readable(gold)


def _without_unit(latex: str) -> str:
    unit = _UNIT.search(latex, max(0, len(latex) - 80))
    is_unit = unit and not _NO_UNIT.search(unit[0]) and re.search(r"[\d\\]", latex[: unit.start()])
    return latex[: unit.start()] if unit and is_unit else latex


def _within(span: re.Match[str]) -> str:
    return next(filter(None, span.groups()))


def _latex(text: str) -> str:
    text = spelled_fractions(" ".join(text.split()), r"{whole}\frac{{{top}}}{{{bottom}}}")
    if (box := _ONE_BOX.fullmatch(text)) and text.count("\\boxed") < 2:
        text = box[1]
    for typed, latex in _AS_LATEX.items():
        text = re.sub(typed, latex, text)
    for _ in range(2):  # a root may hold another
        text = _ROOT_IN_BRACKETS.sub(r"\\sqrt\1{\2}", text)
    text = re.sub(r"(?<!\\)\$", "", text).strip().removesuffix(".")
    # Math-Verify reads \text{5} as a name, where a model only chose a font.
    return plain(text).strip() if _TEXT.fullmatch(text) else text
