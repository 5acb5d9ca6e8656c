"""The exact value of arithmetic on numerals, in LaTeX or plain text. Sizes are bounded, and nothing is run."""

import math
import re
from fractions import Fraction

LONGEST_ARITHMETIC = 200
LARGEST_BITS = 2000
_SPELLINGS = {
    r"\\[dt]frac": r"\\frac",
    r"\\[dt]binom": r"\\binom",
    r"\\times|\\cdot|[×·]": "*",
    r"\\div|÷": "/",
    "–": "-",
    "√": r"\\sqrt ",
    "²": "^2",
    "³": "^3",
    r"(?<=\d),(?=\d{3}(?!\d))": "",
    r"\\frac ?(\d)": r"\\frac{\1}",  # \frac34
    r"(?<![\d.^])(\d+) ?(\\frac ?\{ ?\d+ ?\} ?(?:\{ ?\d+ ?\}|\d))": r"(\1+\2)",  # a mixed number
}
_TOKEN = re.compile(r"[0-9]*\.?[0-9]+|\\[a-z]+|!+|\S")
_CLOSING = {"(": ")", "{": "}"}


def worked_out(text: str) -> Fraction | None:
    """None unless all of `text` is arithmetic with a rational value."""
    if len(text) > LONGEST_ARITHMETIC:
        return None
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    tokens = ["", *reversed(_TOKEN.findall(text))]  # a stack, with the end marked
    try:
        value = _sum(tokens)
    except (ValueError, ArithmeticError, IndexError, RecursionError):
        return None
    return value if tokens == [""] and _bits(value) <= LARGEST_BITS else None


def _sum(tokens: list[str]) -> Fraction:
    value = _product(tokens)
    while tokens[-1] in ("+", "-"):
        value += _product(tokens)
    return value


def _product(tokens: list[str]) -> Fraction:
    value = _power(tokens)
    while tokens[-1] in ("*", "/", "(", "\\sqrt"):
        operator = tokens.pop() if tokens[-1] in ("*", "/") else "*"
        value = value * _power(tokens) if operator == "*" else value / _power(tokens)
    return value


def _power(tokens: list[str]) -> Fraction:
    if tokens[-1] in ("+", "-"):
        return (-1 if tokens.pop() == "-" else 1) * _power(tokens)
    value = _atom(tokens)
    if tokens[-1] == "!":
        tokens.pop()
        value = Fraction(math.factorial(_small(value)))
    if tokens[-1] == "^":
        tokens.pop()
        exponent = _small(_power(tokens))
        if abs(exponent) * (_bits(value) - 1) > LARGEST_BITS:
            raise OverflowError
        value **= exponent
    return value


def _atom(tokens: list[str]) -> Fraction:
    token = tokens.pop()
    if token in _CLOSING:
        value = _sum(tokens)
        if tokens.pop() != _CLOSING[token]:
            raise ValueError
        return value
    if token == "\\frac":
        return _atom(tokens) / _atom(tokens)
    if token == "\\binom":
        return Fraction(math.comb(_small(_atom(tokens)), _small(_atom(tokens))))
    if token == "\\sqrt":
        square = _atom(tokens)
        root = Fraction(math.isqrt(square.numerator), math.isqrt(square.denominator))
        if root**2 != square:
            raise ValueError
        return root
    return Fraction(token)


def _small(value: Fraction) -> int:
    if value.denominator != 1 or abs(value) > 300:
        raise OverflowError
    return int(value)


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())
