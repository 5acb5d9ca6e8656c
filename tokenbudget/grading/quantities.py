"""One number as people write it, with its currency, scale and unit."""

import re
from fractions import Fraction

from tokenbudget.grading.arithmetic import worked_out

_SCALES = {"hundred": 100, "thousand": 10**3, "k": 10**3, "million": 10**6, "billion": 10**9}
_SCALES |= {"trillion": 10**12, "千": 10**3, "万": 10**4, "亿": 10**8}

# Every run of digits is bounded, so no response can ask for a huge integer.
_DECIMAL = r"(?:(?:\d{1,3}(?:(?:,[ ]?|[ ])\d{3}(?!\d)){1,8}|\d{1,60})(?:\.\d{1,60})?|\.\d{1,60})(?!\d)"
NUMBER = re.compile(
    rf"""(?<![\w.^])(?P<sign>[-–]|negative\ |minus\ )?(?:\\?[$€£¥₹]\ ?)?(?P<inner_sign>-)?
    (?:(?:(?P<whole>\d{{1,30}})(?:\ |(?=\\)))?
        (?:\\[dt]?frac\{{(?P<top>-?{_DECIMAL})\}}\{{(?P<bottom>{_DECIMAL})\}}
          | (?P<over>{_DECIMAL})\ ?/\ ?(?P<under>{_DECIMAL}))
      | (?P<digits>{_DECIMAL})(?:(?:[eE]|\ ?(?:\\times|\\cdot|×|x)\ ?10\^\{{?)(?P<power>[-+]?\d{{1,2}})\}}?)?
    )(?:(?P<k>k)\b|\ +(?P<scale>(?:hundred|thousand|[mb]illion|trillion)\b|[千万亿]))?""",
    re.VERBOSE,
)
# All that may stand around the number in a box. A letter on its own is a variable, unless it is a unit's symbol.
_CURRENCY = re.compile(r"\\?[$€£¥₹]|\b(?:USD|Rs\.?)")
_UNIT = re.compile(
    r"""(?: [\s./%°℃'"-] | \^\ ?\{?\\circ\}? | \\(?:degree|mu|Omega)\b | ,(?=\ [a-z]{2})
          | \^\{(?:st|nd|rd|th)\} | [ap]\.m\b | a\ (?!half|third|quarter)
          | (?:in|per|for|over|after|every)\ \d+\ (?=[a-z]{2})
          | (?: (?<![\d}])(?!half|squared|cubed|pi\b)[^\W\d_²³π]{2,}+
              | [ckm][mgl]\b | (?:st|nd|rd|th)\b | (?<![\d}])[^\W\d_a-z²³π] | [mgshl]\b )
            (?:\^\{?-?[123]\}?|[²³])? )*+""",
    re.VERBOSE,
)
# A sum or a product left undone may only echo the question. A power or a root is a way to write a number.
_UNDONE = re.compile(r"[\d)}]\s*(?:[-–+*×·÷(]|\\(?:times|cdot|div))")
_NOTATION = re.compile(r"[\^!²³√]|\\(?:sqrt|[dt]?binom)")


def quantity(text: str) -> Fraction | None:
    """The value, if `text` is one number and at most a unit."""
    text = re.sub(r"^([-–]) +|^\+", r"\1", _CURRENCY.sub("", text).strip()).strip()
    number = NUMBER.match(text)
    if number and _UNIT.fullmatch(text, number.end()):
        return value_of(number)
    maths = re.split(r" (?=[a-z]{2}[a-z ]*$)|\^\{?\\circ\}?$|[%°.]$", text, maxsplit=1)[0]
    is_scaled = re.search(r"illion|thousand|hundred|half|third|quarter|squared|cubed| pi\b", text)
    return None if is_scaled or (_UNDONE.search(maths) and not _NOTATION.search(maths)) else worked_out(maths)


def value_of(number: re.Match[str]) -> Fraction | None:
    """The value of a match of NUMBER. None where it divides by zero."""

    def part(*names: str) -> Fraction:
        return Fraction(re.sub("[, ]", "", next((number[name] for name in names if number[name]), "0")))

    if number["digits"]:
        value = part("digits") * Fraction(10) ** int(number["power"] or 0)
    elif part("bottom", "under"):
        value = part("whole") + part("top", "over") / part("bottom", "under")
    else:
        return None
    value *= _SCALES.get(number["k"] or number["scale"], 1)
    return -value if number["sign"] or number["inner_sign"] else value
