"""A log's time column as seconds from its first moment, however the times are written."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from enum import Enum
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation, is_numeral, narrow
from tokenbudget.logs.columns import UNKNOWN
from tokenbudget.logs.plain_numbers import plain_pattern
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import BLANK, Grid, column_key
from tokenbudget.rows.workbook import Line

LONGEST_S = 10 * 366 * 86400
_UNIX_DAY = datetime(1970, 1, 1).toordinal()
_COMPACT = re.compile(r"20\d{12}(\.|$)")  # 20240131180000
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
_END = re.compile(
    f"(?:request_|response_)?(?:end|ended|finish|finished|completed|done)(?:_?(?:time|timestamp|at))?{_UNIT}"
)
_PER_SECOND = {"ms": 1e3, "millis": 1e3, "milliseconds": 1e3, "us": 1e6, "μs": 1e6, "ns": 1e9}
_UNKNOWN_CELL = re.compile(r"-1(?:[.,]0*)?")
_SPANS = {"days": 86400, "hours": 3600, "minutes": 60}
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d(?::?\d\d){0,2}(?:\.\d+)?(Z|[-+][\d:]+)?")
_CLOCK = re.compile(
    r"(?:(?<=\d{4}):|(?<=\d)t|(?<![\d:]))(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\b\.?)?"
    r"\s*([a-z]{1,5}\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?!\d))?"
)
_DAY_FORMATS = {  # by the order of day, month and year. A month's name or a long year settles it.
    order: [*own, "%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %d %y"]
    for order, own in {
        "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
        "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y"),
        "ymd": ("%y %m %d", "%y %b %d"),
    }.items()
}
_FILLER = re.compile(
    r"\(.*\)|\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of|utc)\b|(?<=\d)(?:st|nd|rd|th)\b|[年月日]"
)
# Hours east of Greenwich. CST, IST and BST are left out: each names more than one zone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

Refusal = Callable[[int, str], TokenBudgetError]  # from a row's index and a reason


class Clock(Enum):
    """What a file's times count from. Only those on the same clock can be compared."""

    UNIVERSAL = "Unix times or dates with a zone"
    LOCAL = "dates with no zone"
    YEARLESS = "dates with no year and no zone"
    YEARLESS_WITH_A_ZONE = "dates with a zone and no year"
    OWN = "times with no date"
    UNCLEAR = "dates whose day or month could come first"


class Stamps(NamedTuple):
    seconds: Array  # from `zero_s`, which keeps their precision
    zero_s: float  # on the clock
    clock: Clock


class _Moment(NamedTuple):
    day: str
    seconds: float  # since midnight, less the zone's offset if that is known
    zone: str  # "known", an abbreviation that is not, or nothing


def time_column(headings: list[str]) -> int | None:
    keys = [column_key(heading[:100]) for heading in headings]
    return next((index for pattern in _HEADINGS for index, key in enumerate(keys) if pattern.fullmatch(key)), None)


def names_an_arrival(heading: str) -> bool:
    """A bare `timestamp` may be when a request came or when it ended."""
    return any(pattern.fullmatch(column_key(heading[:100])) for pattern in _HEADINGS[:2])


def end_column(headings: list[str]) -> int | None:
    return next((index for index, name in enumerate(headings) if _END.fullmatch(column_key(name[:100]))), None)


def read_spans(grid: Grid, start: int, end: int, notes: list[str]) -> Array:
    """The seconds from each row's start to its end. NaN where it has no end."""
    starts, ends = (
        [(number, [cell]) for number, cell in zip(grid.numbers, grid.column(index), strict=True)]
        for index in (start, end)
    )
    is_unknown = np.array([bool(_UNKNOWN_CELL.fullmatch(cells[0])) for _, cells in ends])
    if is_unknown.any():
        notes.append(f"{grid.place}: {grid.headings[end]} is -1 in {is_unknown.sum():,} rows, which have no latency.")
    has_ended = np.array([cells[0].casefold() not in BLANK for _, cells in ends]) & ~is_unknown
    ends = list(compress(ends, has_ended))
    spans, headings = np.full(len(starts), np.nan), (grid.headings[start], grid.headings[end])
    if not ends:
        return spans
    if is_numeral(starts[0][1][0]) and is_numeral(ends[0][1][0]) and _have_own_units(headings, starts[0], ends[0]):
        came, left = (
            read_stamps(replace(grid, headings=[heading], lines=lines), 0, [])
            for heading, lines in zip(headings, (starts, ends), strict=True)
        )
        spans[has_ended] = left.seconds - came.seconds[has_ended] + (left.zero_s - came.zero_s)
    else:  # read as one column, so that both get the same unit and the same order of day and month
        if is_numeral(ends[0][1][0]) and _has_unit(headings[0]) != _has_unit(headings[1]):
            notes.append(
                f"{grid.place}: {' and '.join(headings)} are read in the same unit. If they differ, name both units."
            )
        both = read_times(replace(grid, headings=[max(reversed(headings), key=_has_unit)], lines=starts + ends), 0, [])
        spans[has_ended] = both[len(starts) :] - both[: len(starts)][has_ended]
    return np.where(spans > 0, spans, np.nan)


def _have_own_units(headings: tuple[str, str], *firsts: Line) -> bool:
    """A heading may name one, and the size of a Unix time tells one."""
    pairs = zip(headings, firsts, strict=True)
    return all(_has_unit(heading) or re.match(r"\d{10}", cells[0]) for heading, (_, cells) in pairs)


def _has_unit(heading: str) -> bool:
    return _unit_of(column_key(heading)) is not None


def _unit_of(key: str) -> str | None:
    return found[1] if (found := re.search(f"{_UNIT}$", f"_{key}")) else None


def read_times(grid: Grid, index: int, notes: list[str]) -> Array:
    """Each row's time in seconds from the earliest. `notes` gains what was assumed."""
    return read_stamps(grid, index, notes).seconds


def read_stamps(grid: Grid, index: int, notes: list[str]) -> Stamps:
    keys = [column_key(heading) for heading in grid.headings]
    cells = [f"{cell[:8]}T{cell[8:]}" if _COMPACT.match(cell) else cell for cell in map(narrow, grid.column(index))]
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
    if is_numeral(cells[0]) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", cells[0]):
        stamps, assumed = _numbers(cells, _unit_of(keys[index]), grid.decimal_mark, refusal)
        if assumed and keys[index] != "seconds":
            notes.append(
                f"{grid.place}: {grid.headings[index]} has no unit, so it is read as seconds. The log then spans "
                f"{_in_words(np.ptp(stamps.seconds))}. If that is wrong, name the column arrival_s or arrival_ms."
            )
    else:
        stamps = _iso_dates(cells) or _written_dates(cells, refusal)
    seconds = stamps.seconds
    if np.ptp(seconds) > LONGEST_S:
        raise refusal(int(np.argmax(abs(seconds - np.median(seconds)))), "that is over ten years from other rows")
    return Stamps(seconds - seconds.min(), stamps.zero_s + seconds.min(), stamps.clock)


def _numbers(cells: list[str], unit: str | None, decimal_mark: str | None, refusal: Refusal) -> tuple[Stamps, bool]:
    """The times in seconds, and whether that unit was merely assumed. The size of a Unix time tells its unit."""
    notation = Notation.of(cells[:2000], (), decimal_mark)
    per_second = _PER_SECOND.get(unit or "", 1.0)
    numbers, is_plain = np.empty(len(cells)), plain_pattern(notation).fullmatch
    for row, cell in enumerate(cells):
        if is_plain(cell):
            numbers[row] = float(cell)
            continue
        try:
            numbers[row] = notation.read(cell, {"s": per_second, "ms": per_second / 1000})
        except ValueError as error:
            raise refusal(row, str(error)) from None
        if abs(numbers[row]) > 1e20:
            raise refusal(row, "that is too large for a time")
    counts_up_from_it = numbers[0] == UNKNOWN and len(numbers) > 1 and UNKNOWN < numbers[1:].min() <= 1
    if numbers.min() == UNKNOWN and not counts_up_from_it:
        raise refusal(int(numbers.argmin()), "that usually means a time that is not known; remove such rows")
    if unit is None:
        middle = np.median(numbers)
        per_second = next((scale for scale in (1e9, 1e6, 1e3) if middle > 1e8 * scale), 1.0)
        if 36_526 < middle < 55_000 and np.ptp(numbers) < 32 and (numbers % 1).any():
            raise refusal(
                0, "that could be seconds, or a spreadsheet's count of days; write dates, or name the column arrival_s"
            )
    is_assumed = not unit and not cells[0].endswith("s") and bool(np.median(numbers) < 1e8)
    clock = Clock.UNIVERSAL if np.median(numbers) / per_second > 1e8 else Clock.OWN
    return Stamps((numbers - numbers[0]) / per_second, numbers[0] / per_second, clock), is_assumed


def _in_words(seconds: float) -> str:
    unit, size = next((each for each in _SPANS.items() if seconds >= 2 * each[1]), ("seconds", 1))
    return f"{seconds / size:,.1f} {unit}"


def _iso_dates(cells: list[str]) -> Stamps | None:
    """Reads the usual form quickly. None if a row is written another way, or only some have a zone."""
    have_zones = {found and bool(found[1]) for found in map(_ISO.fullmatch, cells)}
    if len(have_zones) > 1 or None in have_zones:
        return None
    moments = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if moments.hasnans:
        return None
    seconds = np.array((moments - moments[0]) / pd.Timedelta(seconds=1))
    return Stamps(seconds, moments[0].timestamp(), Clock.UNIVERSAL if True in have_zones else Clock.LOCAL)


def _written_dates(cells: list[str], refusal: Refusal) -> Stamps:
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
        return Stamps(clock, 0.0, Clock.OWN)
    readings, failures, is_yearless = [], [], all(len(day.split()) == 2 for day in set(days))
    for order in ("dmy", "mdy") if is_yearless else ("dmy", "mdy", "ymd"):
        ordinals = (
            _without_a_year(set(days), order) if is_yearless else {day: _ordinal(day, order) for day in set(days)}
        )
        if unread := [row for row, day in enumerate(days) if not ordinals[day]]:
            failures.append(unread[0])
        else:
            seconds = clock + 86400.0 * np.array([ordinals[day] - ordinals[days[0]] for day in days])
            readings.append((seconds, ordinals[days[0]]))
    if not readings:
        raise refusal(max(failures), "that is no date, or not written like the others; write it as 2024-01-31 18:00:00")
    # With years of two digits, one reading may make each new day a new year.
    readings = [each for each in readings if np.ptp(each[0]) < 364 * 86400] or readings
    if (differs := np.ptp([seconds for seconds, _ in readings], axis=0) > 1e-3).any():
        raise refusal(int(differs.argmax()), "the day or the month could come first; write dates as 2024-01-31")
    seconds, first_day = readings[0]
    kinds = (Clock.YEARLESS, Clock.YEARLESS_WITH_A_ZONE) if is_yearless else (Clock.LOCAL, Clock.UNIVERSAL)
    kind = kinds[moments[0].zone == "known"]
    is_clear = all(day == first_day for _, day in readings)
    return Stamps(seconds, 86400.0 * (first_day - _UNIX_DAY), kind if is_clear else Clock.UNCLEAR)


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


def _without_a_year(days: set[str], order: str) -> dict[str, int]:
    """The days' numbers, in the years that put them closest together. So a log may pass New Year, or 29 February."""
    for year in (2001, 2004):
        ordinals = {day: _ordinal(f"{day} {year}", order) for day in days}
        if all(ordinals.values()):
            known = np.unique(list(ordinals.values()))
            first = known[np.diff(known, prepend=known[-1] - 365).argmax()]
            leap_day = datetime(2004, 2, 29).toordinal()
            # The year that gets a leap day must be the one on whose side of New Year that day lies.
            before, after = (year - 1, year) if year == 2004 and leap_day < first else (year, year + 1)
            return {day: _ordinal(f"{day} {before if ordinals[day] >= first else after}", order) for day in days}
    return ordinals


def _ordinal(day: str, order: str) -> int:
    """The day's number if its parts can stand in this order, or else 0."""
    day = re.sub(r"([a-z]{3})[a-z]+", r"\1", day)
    for day_format in _DAY_FORMATS[order]:
        with suppress(ValueError):
            return datetime.strptime(day, day_format).toordinal()
    return 0
