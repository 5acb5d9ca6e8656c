"""A log's time column as seconds from its first moment, however the times are written."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation, is_numeral, narrow
from tokenbudget.measurements.grid import Grid, column_key

LONGEST_S = 10 * 366 * 86400
_UNIT = r"(?:_(s|secs?|seconds|ms|millis|milliseconds|us|μs|ns))?(?:_(?:utc|gmt|local))?"
# By preference. A bare `time` comes late, since some logs mean a duration by it.
_HEADINGS = [
    re.compile(f"(?:{names}){_UNIT}")
    for names in (
        "(?:request_)?arriv(?:al|als|ed)(?:_?(?:time|timestamp|at))?",
        "(?:request_)?(?:received|sent|submitted|requested|start|started)(?:_?(?:time|timestamp|at))?",
        "@?time_?stamp|date_?time|date/time|ts|created(?:_?at)?|(?:unix|epoch)(?:_?time|_?timestamp)?",
        "time|t|seconds|offset|when",
        "date|[a-z_]{1,30}(?<!end_)(?<!finish_)timestamp",
    )
]
_PER_SECOND = {"ms": 1e3, "millis": 1e3, "milliseconds": 1e3, "us": 1e6, "μs": 1e6, "ns": 1e9}
_CLOCK = re.compile(
    r"(?:(?<=\d{4}):|(?<=\d)t|(?<![\d:]))(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\b\.?)?"
    r"\s*([a-z]{1,5}\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?!\d))?"
)
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_FILLER = re.compile(
    r"\(.*\)|\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of|utc)\b|(?<=\d)(?:st|nd|rd|th)\b|[年月日]"
)
# Hours east of Greenwich. CST, IST and BST are left out: each names more than one zone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

Seconds = NDArray[np.float64]
Refusal = Callable[[int, str], TokenBudgetError]  # from a row's index and a reason


class _Moment(NamedTuple):
    day: str
    seconds: float  # since midnight, less the zone's offset if that is known
    zone: str  # "known", an abbreviation that is not, or nothing


def time_column(headings: list[str]) -> int | None:
    keys = [column_key(heading[:100]) for heading in headings]
    return next((index for pattern in _HEADINGS for index, key in enumerate(keys) if pattern.fullmatch(key)), None)


def read_times(grid: Grid, index: int) -> Seconds:
    """In the rows' order."""
    cells, keys = [narrow(cell) for cell in grid.column(index)], [column_key(heading) for heading in grid.headings]
    if not cells:
        raise TokenBudgetError(f"{grid.place} has a header and no rows.")
    day = next((keys.index(name) for name in ("date", "day") if name in keys), index)
    if day != index and re.match(r"\d\d?:\d\d", cells[0]):
        cells = [
            f"{narrow(days).removesuffix(' 00:00:00')} {cell}"
            for days, cell in zip(grid.column(day), cells, strict=True)
        ]

    def refusal(row: int, reason: str) -> TokenBudgetError:
        return TokenBudgetError(
            f"{grid.where(grid.lines[row][0])}: {grid.headings[index]} is {cells[row]!r:.50}: {reason}."
        )

    if len(longest := max(cells, key=len)) > 100:
        raise refusal(cells.index(longest), "that is not a time")
    if is_numeral(cells[0]) and not re.fullmatch(r"20\d{12}(\.\d+)?|\d\d?\.\d\d?\.\d+", cells[0]):
        unit = re.search(f"{_UNIT}$", f"_{keys[index]}")
        seconds = _numbers(cells, unit[1] if unit else None, grid.decimal_mark, refusal)
    else:
        seconds = _written_dates(cells, refusal) if (usual := _iso_dates(cells)) is None else usual
    if np.ptp(seconds) > LONGEST_S:
        raise refusal(int(np.argmax(abs(seconds - np.median(seconds)))), "that is over ten years from other rows")
    return seconds - seconds.min()


def _numbers(cells: list[str], unit: str | None, decimal_mark: str | None, refusal: Refusal) -> Seconds:
    """Seconds, unless the heading gives a unit or the numbers are as large as Unix time in a smaller one."""
    notation = Notation.of(cells[:2000], (), decimal_mark)
    per_second = _PER_SECOND.get(unit or "", 1.0)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            numbers[row] = notation.read(cell, {"s": per_second, "ms": per_second / 1000})
        except ValueError as error:
            raise refusal(row, str(error)) from None
        if abs(numbers[row]) > 1e20:
            raise refusal(row, "that is too large for a time")
    if unit is None:
        middle = np.median(numbers)
        per_second = next((scale for scale in (1e9, 1e6, 1e3) if middle > 1e8 * scale), 1.0)
        if 36_526 < middle < 55_000 and np.ptp(numbers) < 32 and (numbers % 1).any():
            raise refusal(
                0, "that could be seconds, or a spreadsheet's count of days; write dates, or name the column arrival_s"
            )
    return (numbers - numbers[0]) / per_second


def _iso_dates(cells: list[str]) -> Seconds | None:
    """The usual case, quickly. None if a row is written another way, or only some have a zone."""
    try:
        moments = [datetime.fromisoformat(re.sub(r"^(\d{8})(?=\d{6})", r"\1T", cell)) for cell in cells]
        if min(map(len, cells)) <= len("2024-01-31"):
            return None
        first = moments[0].astimezone(UTC) if moments[0].tzinfo else moments[0]
        return np.array([(moment - first).total_seconds() for moment in moments])
    except (ValueError, TypeError, OverflowError):
        return None


def _written_dates(cells: list[str], refusal: Refusal) -> Seconds:
    moments = []
    for row, cell in enumerate(cells):
        try:
            moments.append(_moment(cell.lower()))
        except ValueError as error:
            raise refusal(row, str(error)) from None
        if moments[row].zone != moments[0].zone:
            raise refusal(
                row, f"its zone cannot be compared with that of {cells[0]!r}; give each an offset such as +01:00"
            )
    clock = np.array([moment.seconds for moment in moments])
    days = [moment.day for moment in moments]
    if not any(days):
        if np.diff(np.sort(clock)).max(initial=0) > 12 * 3600:
            raise refusal(int(clock.argmin()), "that could be before or after the other rows; add the dates")
        return clock
    readings, failures = [], []
    for order in ("dmy", "mdy", "ymd"):
        ordinals = {day: _ordinal(day, order) for day in set(days)}
        if unread := [row for row, day in enumerate(days) if not ordinals[day]]:
            failures.append(unread[0])
        else:
            seconds = clock + 86400.0 * np.array([ordinals[day] - ordinals[days[0]] for day in days])
            readings.append(seconds)
    if not readings:
        raise refusal(max(failures), "that is no date, or not written like the others; write it as 2024-01-31 18:00:00")
    # With years of two digits, one reading may make each new day a new year.
    readings = [seconds for seconds in readings if np.ptp(seconds) < 364 * 86400] or readings
    if (differs := np.ptp(readings, axis=0) > 1e-3).any():
        raise refusal(int(differs.argmax()), "the day or the month could come first; write dates as 2024-01-31")
    return readings[0]


def _moment(text: str) -> _Moment:
    if not (found := _CLOCK.search(text)):
        raise ValueError("a number of seconds is needed in every row, or a date with its time of day")
    hours, minutes, seconds = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if hours > (12 if found[4] else 23) or minutes > 59 or seconds >= 61:
        raise ValueError("that is no time of day")
    if found[4]:
        hours = hours % 12 + 12 * (found[4] == "p")
    zone, offset = found[5] or "", 0
    if found[6]:
        zone, offset = "known", int(f"{found[6]}1") * (60 * int(found[7]) + int(found[8] or 0))
    elif zone in _ZONES:
        zone, offset = "known", 60 * _ZONES[zone]
    day = _FILLER.sub(" ", f"{text[: found.start()]} {text[found.end() :]}")
    return _Moment(" ".join(re.findall(r"\d+|[^\W\d]+", day)), 3600 * hours + 60 * (minutes - offset) + seconds, zone)


def _ordinal(day: str, order: str) -> int:
    """The day's number if its parts can stand in this order, or else 0. A month's name or a long year settles it."""
    parts = day.split()
    if len(parts) == 1 and len(day) == 8:
        parts = [day[:4], day[4:6], day[6:]]
    fields = {"y": 2001} if len(parts) == 2 else {}
    for part in list(parts):
        months = [number for number, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part)]
        if months or (len(part) == 4 and part.isdecimal()):
            order = "ymd" if not months and day.startswith(part) else order if months else order.replace("ymd", "")
            fields["m" if months else "y"] = months[0] if months else int(part)
            parts.remove(part)
    try:
        fields |= zip([field for field in order if field not in fields], map(int, parts), strict=True)
        return date(fields["y"] + 2000 * (fields["y"] < 100), fields["m"], fields["d"]).toordinal()
    except (ValueError, KeyError, OverflowError):
        return 0
