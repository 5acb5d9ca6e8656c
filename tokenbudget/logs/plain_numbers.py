"""A short cut for the plain numbers that fill a large log. `Notation` would take most of a minute over them."""

import re
from collections.abc import Iterable

from tokenbudget.basics.numerals import Notation

_SHAPE = str.maketrans("23456789", "11111111")
_WHOLE = re.compile(r"[0-9]{1,19}")
_DECIMAL = re.compile(r"[0-9]{1,19}(\.[0-9]{1,20})?")
_SURELY_DECIMAL = re.compile(rf"(?![1-9][0-9]{{0,2}}\.[0-9]{{3}}$){_DECIMAL.pattern}")  # 1.234 may be a thousand


def notation_of(cells: Iterable[str], default_mark: str | None) -> Notation:
    """Only a number's shape shows its notation, and a million numbers have few shapes."""
    return Notation.of({cell.translate(_SHAPE) for cell in cells}, (), default_mark)


def plain_pattern(notation: Notation, whole: bool = False) -> re.Pattern[str]:
    """Matches cells that `float` reads as the notation does."""
    return _WHOLE if whole else _DECIMAL if notation.decimal_mark == "." else _SURELY_DECIMAL
