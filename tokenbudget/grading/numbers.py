"""Numeric answers, compared by exact value."""

import re
from fractions import Fraction

from tokenbudget.grading.arithmetic import worked_out
from tokenbudget.grading.markup import first_line, plain, skip
from tokenbudget.grading.quantities import NUMBER, quantity, value_of
from tokenbudget.grading.reader import HEDGE, OR_ELSE, REJECTED, Reader, Reading

_SMALL = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen "
    "seventeen eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORDS = {word: value for value, word in enumerate(_SMALL.split())}
_WORDS |= {word: 10 * tens for tens, word in enumerate(_TENS.split(), 2)}
_IN_WORDS = re.compile(
    rf"""({"|".join(_WORDS)})\b (?:[- ]({"|".join(_SMALL.split()[1:10])})\b)?
    (?=\W*$|\ (?!of|hundred|thousand|million|or\b)[a-z]+\W*$)  # then a unit at most, unlike "one of them"
    """,
    re.IGNORECASE | re.VERBOSE | re.ASCII,  # or "ſix" would match, and be no key of _WORDS
)
_LEAD_IN = re.compile(
    r"""(?: [\s*_"'({\[=≈] | \\approx | \$(?![\d.]) | USD | Rs\. | about | approximately | exactly | roughly
          | indeed | therefore | still | actually | probably | equal\ to )*""",
    re.IGNORECASE | re.VERBOSE,
)
_UNKNOWN = re.compile(r"[a-zA-Z\\][\w\\+\-*/^{}() ]{0,24}(?:=(?!=)|\\equiv)")  # "m + n ="
# What turns a number into a part of something else.
_OPERATION = re.compile(
    r"""\)*\s?(?: (?!(?<=\ )–\ \d+\ [a-z]{3})[-–+*/×÷x]\s?[-(\\$]*\d  # 18 + 2, but not a dash and a remark
                | [-+]\s?(?:\\[a-z]|[a-z]\b(?!\ [a-z])) | times\ \d   # 18 + x
                | \^(?!\{?\\circ) | [√π±²³] | \\(?:sqrt|pi|times|cdot|div|pm\b|bmod|[dt]?frac) )
    | \((?![^()]*[a-z]{2})  # 6(4), but not a remark
    | \ \((?![^()]*(?:[a-z]{2}|=|\d\ ?x\ ?\d))[^()]*[a-z]\b[^()]*\)(?<![a-z]\))  # 5 (n + 2)
    | [:.,_]\d | _\{ | \.?\\overline | [a-fnxyz]\b  # 5:30, a repeating decimal, 18x
    | \s?=""",
    re.VERBOSE,
)
_OTHER_NUMBER = re.compile(
    rf"""(?: (?:[^\d.\n]{{0,16}}?|\ if\b[^.\n]{{0,60}}?)(?:{OR_ELSE}|\b(?:to|but)\b)\W*?(?=\d)
           | \s?(?:[,;]|and)\s\\?\$?(?=\d[\d.,]*\W*$) )""",
    re.IGNORECASE | re.VERBOSE,
)
_OPEN_ENDED = re.compile(rf"\W*or (?:more|less|fewer|{'|'.join(_WORDS)})\b")
_INEXACT = re.compile(r"\bor\b|\bthan\W*\d|\bbetween\b|\bat (?:least|most)\b|(?<!-)[<>≤≥≠]|\\[lgn]eq?\b")
_NUMBERED_STEPS = re.compile(r"[\s*]*1\. +[^\n]+\s+2\.")
_NUMBER_AND_UNIT = re.compile(
    r"(?:[a-zA-Z] ?= ?)?(?:[^a-zA-Z\n=]|\\[dt]?frac){1,40}(?: ?[a-zA-Z/]+)?(?: [a-z]+){0,2}\W*"
)
_AMBIGUOUS = re.compile(r"\d[a-df-z]|^\([^-]*\)$|-$")  # 2k may be algebra, and a spreadsheet's (7) or 7- negative
_SPACED_SIGN = re.compile(r"^([ :$*]*(?:\\[(\[] ?)?[-−]) +")  # at the start of a line it would be a bullet
_CIRCUMSTANCE = re.compile(r"(?i)\b(?:after|during|within|in|for|per) $")  # "After 3 days she has 45 apples"
_ASIDE = re.compile(r"\([^()]*[a-z]{3}[^()]*\)|<<[^<>]*>>")


class Number(Reader):
    cues = re.compile(r"(?P<label>^A:)(?=[^\n]{1,60}\Z)", re.MULTILINE)

    def gold(self, target: str) -> list[Fraction]:
        """One AIME question accepts two answers: "080 or 081 (both were accepted)"."""
        parts = plain(_ASIDE.sub("", target)).split(" or ")
        values = [None if _AMBIGUOUS.search(part) else quantity(part) for part in parts]
        return [] if None in values else [value for value in values if value is not None]

    def whole(self, inside: str) -> Reading | None:
        """One number with its unit, perhaps after "=". Other maths is an answer too, and equals no gold number."""
        text = _ASIDE.sub("", " ".join(plain(inside).split()))[:400].strip()
        reading = self.leading(text)
        if not re.search(r"\d", text) or re.match(r"[^\W\d]{2,}:? [^=]*$", text):  # words, or a sentence
            return reading
        if reading is HEDGE or _INEXACT.search(text) or re.search(r"=.*(?:[,;]|\band\b).*=", text):
            return HEDGE
        return _result(re.split(r"\. (?=[A-Z])", text, maxsplit=1)[0])

    def leading(self, text: str) -> Reading | None:
        if _NUMBERED_STEPS.match(text):
            return None
        line = first_line(_SPACED_SIGN.sub(r"\1", text))[:400]
        line = line[skip(_LEAD_IN, line) :]
        if unknown := _UNKNOWN.match(line):
            return None if re.search(r"[a-z]{3} [a-z]{2}", unknown[0]) else self.leading(line[unknown.end() :])
        if words := _IN_WORDS.match(line):
            total = sum(_WORDS[word.lower()] for word in words.groups() if word)
            return Reading(str(total), Fraction(total))
        number = NUMBER.match(line)
        if number is None:
            is_maths = re.match(r"-?\\(?:[dt]?frac|sqrt|pi|[dt]?binom)", line)
            return _expression(line, self) if is_maths else HEDGE if re.match(r"(?i)either\W+\d", line) else None
        rest = line[number.end() :]
        if _OPERATION.match(rest):
            return _expression(line, self)
        if _OPEN_ENDED.match(rest) or REJECTED.match(rest):
            return HEDGE
        value = value_of(number)
        joint = _OTHER_NUMBER.match(rest)
        other = joint and NUMBER.match(rest[joint.end() :])
        # "120 minutes, or 2 hours" restates the answer in another unit.
        if other and joint and value_of(other) != value and not _other_unit(rest, rest[joint.end() + other.end() :]):
            return HEDGE
        return _reading(number[0], value)

    def bare(self, text: str) -> Reading | None:
        line = plain(text).strip().strip("$").strip()
        is_short = _NUMBER_AND_UNIT.fullmatch(line[:200]) and not text.lstrip().startswith("- ")
        return self.leading(line) if (is_short or _IN_WORDS.fullmatch(line.rstrip("."))) and "?" not in line else None

    def stated(self, sentence: str) -> Reading | None:
        bold = [part for part in sentence.split("**")[1::2] if re.search(r"\d", part)]
        text = _ASIDE.sub("", plain(bold[0] if len(bold) == 1 else sentence))
        if "=" in text:
            return self.leading(text.rpartition("=")[2])
        numbers = list(NUMBER.finditer(text))
        if len(numbers) > 1:
            priced = [number for number in numbers if re.search(r"[$€£]", number[0])]
            named = [number for number in numbers[-1:] if re.search(r"\b(?:is|are|be):? \W*$", text[: number.start()])]
            main = [number for number in numbers if not _CIRCUMSTANCE.search(text[: number.start()][-12:])]
            numbers = named or priced or main
        if len(numbers) != 1 or _INEXACT.search(text):
            return None
        return self.leading(text[numbers[0].start() :])


def _expression(line: str, reader: Number) -> Reading | None:
    """The result after "=", or else the expression itself."""
    clause = re.split(r"\.\s|[,;] ", line, maxsplit=1)[0]
    return reader.leading(_ASIDE.sub("", clause).rpartition("=")[2]) if "=" in clause else _result(clause)


def _result(text: str) -> Reading:
    """The last side of an equation, or the first where the rest is its working: 12 = 3 × 4."""
    sides = re.split(r"=|≈|\\approx", text)
    value = quantity(sides[-1])
    if value is None and quantity(sides[0]) == worked_out(sides[-1]):
        value = quantity(sides[0])
    return _reading(text, value)


def _reading(text: str, value: Fraction | None) -> Reading:
    return Reading(text) if value is None else Reading(_written(value), value)


def _other_unit(*texts: str) -> bool:
    units = [re.match(r"\s*(?!or\b|to\b|but\b)([a-z]+)", text) for text in texts]
    return all(units) and len({unit[1] for unit in units if unit}) > 1


def _written(value: Fraction) -> str:
    decimal = f"{float(value):.12g}" if abs(value) < 10**12 else "0"
    return decimal if value.denominator > 1 and Fraction(decimal) == value else str(value)
