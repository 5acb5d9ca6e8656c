"""BBH's other answers: one of two opposite words, a row of brackets, and a list of words."""

import re

from tokenbudget.grading.markup import first_line, is_formula, plain, skip
from tokenbudget.grading.reader import HEDGE, Reader, Reading

_AFFIRMS = ("yes", "true", "valid", "plausible")
_DENIES = ("no", "false", "invalid", "implausible")
_EITHER = "|".join(_AFFIRMS + _DENIES)
_POLAR = re.compile(rf"(?i)\b(not )?(?:deductively )?({_EITHER})\b")
# "Yes or no" and "Yes if he knew, no otherwise", but not "Yes, and no one minds".
_BOTH = re.compile(
    rf"""\W*(?:or|/)\W*(?:maybe\ |perhaps\ |possibly\ )?(?:not|{_EITHER})\b
    | (?:\W*and|\?|\ if\b[^.]*,)\W*(?:{_EITHER})\b(?!\ (?!otherwise|if)[a-z])""",
    re.IGNORECASE | re.VERBOSE,
)
_EVALUATED = re.compile(r"(?:True|False|not|and|or|[() ])+=(?= ?(?:True|False))")
_NO_AS_ADJECTIVE = re.compile(r" (?!(?:because|since|as|it|he|she|they|the|this|that)\b)[a-z]")  # "no idea"
_WORD_ALONE = re.compile(r"\W*(?:not )?\w+\W*?(?:[.,:;!—–]| -|$)")
_POLAR_CONCLUSION = re.compile(
    rf"(?i)(?:\b(?:is|to|so|thus|therefore),?|:) \W*((?:not )?(?:deductively )?(?:{_EITHER}))(?:\W*$|,? because\b)"
)

_BRACKET_DRESSING = re.compile(r"</?answer>|\\(?:right|,|;| )|` `|,(?= ?[)\]}>])")
_BRACKET_ROW = re.compile(r"(?:```[a-z]*\n|[\s:*`\"'$])*([()\[\]{}<>][()\[\]{}<> ]*)(.{0,20})")

_BULLET = r"(?:\d+[.)]|[-*•]) +"
_WORD_PER_LINE = re.compile(rf"[\s:]*+((?:[ \t]*+(?:{_BULLET}[^\n]++|[a-z'&.]++ *+$)\n?){{2,}})", re.MULTILINE)
_AROUND_WORDS = re.compile(r"^[^:.]*:|\s\([^()]*\)\W*$|→|->")  # an introduction, a closing remark, arrows


class Polar(Reader):
    """Yes or no, true or false, valid or invalid."""

    def __init__(self, target: str) -> None:
        # "No" to "valid or invalid?" picks neither, but "true" does answer a yes-or-no question.
        word = target.lower()
        self._words = {"valid", "invalid"} if "valid" in word else {*_AFFIRMS, *_DENIES} - {"valid", "invalid"}

    @staticmethod
    def fits(target: str) -> bool:
        return target.lower() in _AFFIRMS + _DENIES

    def leading(self, text: str) -> Reading | None:
        line = first_line(text)[:400].lstrip("\"'(-{ ")
        line = line[skip(_EVALUATED, line) :].lstrip()
        found = _POLAR.match(line)
        if not found or found[2].lower() not in self._words:
            return HEDGE if re.match(r"(?i)either\b", line) else None
        rest = line[found.end() :]
        if _BOTH.match(rest):
            return HEDGE
        if found[2].lower() == "no" and _NO_AS_ADJECTIVE.match(rest):
            return None
        return Reading(found[0], (found[2].lower() in _AFFIRMS) != bool(found[1]))

    def bare(self, text: str) -> Reading | None:
        line = first_line(text)
        return self.leading(text) if _WORD_ALONE.match(line[:400]) and "?" not in line else None

    def stated(self, sentence: str) -> Reading | None:
        last = _POLAR_CONCLUSION.search(plain(sentence)[-400:])
        return self.leading(last[1]) if last else None


class Brackets(Reader):
    def leading(self, text: str) -> Reading | None:
        text = re.sub(r"\\([{}])", r"\1", _BRACKET_DRESSING.sub("", text))
        text = text.replace("\\rangle", ">").replace("\\langle", "<").replace("&gt;", ">")
        found = _BRACKET_ROW.match(text)
        if not found:
            return None
        if re.match(r"[\s*`\"',]*or\b", found[2]):
            return HEDGE
        row = found[1]
        if re.match(r"\w", found[2]):  # the last bracket opens a remark
            row = row.rstrip("(")
        brackets = row.replace(" ", "")
        return Reading(" ".join(brackets), brackets) if brackets else None

    def bare(self, text: str) -> Reading | None:
        return None if re.search(r"\w", plain(text)) else self.leading(text)

    def stated(self, sentence: str) -> Reading | None:
        return self.bare(sentence.rpartition(":")[2])

    def unbox(self, text: str) -> str:
        """Braces may be the answer itself, so the box ends at the line's last one."""
        line = text.partition("\n")[0]
        inside = line[: line.rfind("}")] if "}" in line else line
        return re.sub(r"^\s*\\text(?:tt)?\{(.*)\}\s*$", r"\1", inside)


class Words(Reader):
    def __init__(self, target: str) -> None:
        self._gold = _split(target)

    def gold(self, target: str) -> list[tuple[str, ...]]:
        has_word = re.search(r"(?<!\d)[^\W\d_]", target)
        return [self._gold] if has_word and not is_formula(target) else []

    def leading(self, text: str) -> Reading | None:
        listed = _WORD_PER_LINE.match(plain(text))
        line = re.sub(rf"(?m)^[ \t]*{_BULLET}", "", listed[1]) if listed else _AROUND_WORDS.sub(" ", first_line(text))
        if "and" not in self._gold:
            line = line.replace(", and ", " ")
        words = _split(line if any("." in word for word in self._gold) else re.split(r"\.\s", line, maxsplit=1)[0])
        return Reading(" ".join(words), words) if words else None

    def bare(self, text: str) -> Reading | None:
        """Prose is words too, so a bare list must be made of the gold words."""
        reading = self.leading(text)
        return reading if reading and set(reading.value) <= set(self._gold) else None

    def stated(self, sentence: str) -> Reading | None:
        return self.bare(sentence.rpartition(":")[2])


def _split(text: str) -> tuple[str, ...]:
    words = (word.strip(".\"'[]()") for word in re.split(r"[\s,;]+", text.casefold().replace("’", "'")))
    return tuple(filter(None, words))
