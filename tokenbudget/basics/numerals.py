"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[.,]?)(e[-+]?\d{1,3})?(%|k|ms|s)?")
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # not NFKC, which would make 10² into 102


def narrow(text: str) -> str:
    """The text with full-width digits, letters and signs in their ASCII forms."""
    return text if text.isascii() else text.translate(_NARROW)


def is_numeral(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(text)))


def _tidy(text: str) -> str:
    if len(text) > 400:  # longer than any float, and slow to search
        return ""
    text = narrow(text).strip().lower().replace("\u2212", "-").removeprefix("'")
    return re.sub(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))|(?<!\s)\s+(?=%|k$|m?s$)", "", text)


@dataclass(frozen=True)
class Notation:
    """How one file writes numbers, as far as its own cells show."""

    decimal_mark: str | None
    thousand: int | None  # what the k in 1k stands for

    @classmethod
    def of(cls, cells: Iterable[str], budgets: Iterable[str], default_mark: str | None = None) -> "Notation":
        marks = set()
        for found in filter(None, (_NUMBER.fullmatch(_tidy(cell)) for cell in cells)):
            digits = found[1].lstrip("+-")
            last = max(".,", key=digits.rfind)
            if last in digits and (found[2] or not re.fullmatch(_GROUPED % re.escape(last), digits)):
                marks.add(last)
        plain = [int(text) for text in map(_tidy, budgets) if text.isdecimal() and len(text) < 10 and int(text) >= 32]
        binary = all(budget % 16 == 0 for budget in plain)
        decimal = all(budget % 25 == 0 or budget % 10 == 0 for budget in plain)
        thousand = None if binary == decimal else 1024 if binary else 1000
        return cls(marks.pop() if len(marks) == 1 else None if marks else default_mark, thousand)

    def read(self, text: str, units: dict[str, float] | None = None, whole: bool = False) -> float:
        """Raises ValueError with the reason. `units` are the suffixes allowed, with their factors."""
        found = _NUMBER.fullmatch(_tidy(text))
        if not found or (found[3] and found[3] not in (units or {}) and not (whole and found[3] == "k")):
            raise ValueError("that is not a number")
        value = float(self._with_point(found[1], whole and not found[3], bool(found[2])) + (found[2] or ""))
        if found[3] == "k":
            if not (thousand := (units or {}).get("k", self.thousand)):
                raise ValueError("k could mean 1000 or 1024, and the other budgets do not show which; write it out")
            value *= thousand
        elif found[3]:
            value = float(f"{value * (units or {})[found[3]]:.15g}")
        if not math.isfinite(value) or (whole and abs(value - round(value)) > 1e-6):
            raise ValueError("a whole number is needed" if whole else "that is too large")
        return round(value) if whole else value

    def _with_point(self, digits: str, whole: bool, has_exponent: bool) -> str:
        last = max(".,", key=digits.rfind)
        other = "." if last == "," else ","
        if not has_exponent and re.fullmatch(_GROUPED % re.escape(last), digits.lstrip("+-")):
            if (
                digits.count(last) > 1
                or self.decimal_mark == other
                or (whole and self.decimal_mark is None and last == ",")
            ):
                return digits.replace(last, "")
            if self.decimal_mark is None:
                raise ValueError(
                    f"the {last!r} could mark decimals or thousands; write it without a thousands separator"
                )
            return digits.replace(last, ".")
        before, mark, after = digits.rpartition(last)
        if last in before or (other in before and not re.fullmatch(_GROUPED % re.escape(other), before.lstrip("+-"))):
            raise ValueError("that is not a number")
        return f"{before.replace(other, '')}.{after}" if mark else digits
