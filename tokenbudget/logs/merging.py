"""Several files as one log: each request once, in one table and on one clock."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.logs.columns import number_columns, text_column
from tokenbudget.logs.log_file import LogFile
from tokenbudget.logs.times import LONGEST_S, Clock, end_column
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import Grid, PackedLines, check_size, column_key
from tokenbudget.rows.workbook import Line

SEAM = 0.5  # rotated files overlap a little, as a line is written when its request ends: up to this share of the time
LONG_PAUSE_S, HALF_A_YEAR_S = 60, 183 * 86400


@dataclass(frozen=True)
class MergedGrid(Grid):
    """Its lines are numbered on from one file to the next, and their cells stay in the files' own grids."""

    files: Sequence[Grid] = ()
    offsets: Sequence[int] = ()  # what is added to each file's numbers

    def where(self, number: int) -> str:
        index = bisect_left(self.offsets, number) - 1
        return self.files[index].where(number - self.offsets[index])

    def column(self, index: int) -> list[str]:
        """A row is blank in the columns that its file lacks."""
        cells: list[str] = []
        for file in self.files:
            cells += text_column(file, self.headings[index]) or [""] * len(file.lines)
        return cells


def merged_grid(grids: list[Grid], place: str) -> Grid:
    if len(grids) == 1:
        return grids[0]
    keys, offsets = _all_keys(grids), [0]
    check_size(place, len(keys), sum(len(grid.lines) for grid in grids))
    numbers: list[int] = []
    for grid in grids:
        numbers += (offsets[-1] + number for number in grid.numbers)
        offsets.append(numbers[-1])
    return MergedGrid(place, keys, PackedLines(numbers, [[]] * len(numbers)), files=grids, offsets=offsets)


def _all_keys(grids: list[Grid]) -> list[str]:
    return list(dict.fromkeys(column_key(heading) for grid in grids for heading in grid.headings))


def _under(keys: list[str], grid: Grid) -> Iterator[Line]:
    if (own := list(map(column_key, grid.headings))) == keys:
        return iter(grid.lines)
    places = [own.index(key) if key in own else None for key in keys]
    return ((number, ["" if place is None else cells[place] for place in places]) for number, cells in grid.lines)


def without_repeats(grids: list[Grid], warnings: list[str]) -> list[Grid]:
    """Leaves out the rows that another file has too. Equal rows within one file are requests of their own."""
    if len(grids) == 1:
        return grids
    keys, kept = _all_keys(grids), list(grids)
    seen: Counter[str] = Counter()
    for index, grid in sorted(enumerate(grids), key=lambda each: -len(each[1].lines)):  # a whole before its part
        own: Counter[str] = Counter()
        is_repeat = np.zeros(len(grid.lines), dtype=bool)
        for row, (_, cells) in enumerate(_under(keys, grid)):
            own[text := "\0".join(cells)] += 1
            is_repeat[row] = own[text] <= seen.get(text, 0)
        seen |= own
        if "latency_s" not in number_columns(grid.headings) and end_column(grid.headings) is None:
            # Rows with so little in them may be equal by chance, so only a run at either end is an overlap.
            is_repeat = np.logical_and.accumulate(is_repeat) | np.logical_and.accumulate(is_repeat[::-1])[::-1]
        if is_repeat.any():
            warnings.append(f"{grid.place}: {is_repeat.sum():,} of its rows are in another file too, and count once.")
            kept[index] = replace(grid, lines=list(compress(grid.lines, ~is_repeat)))
    return kept


@dataclass(frozen=True)
class _Period:
    place: str
    first_s: float
    last_s: float

    def runs_beside(self, other: "_Period") -> bool:
        shared = min(self.last_s, other.last_s) - max(self.first_s, other.first_s)
        return shared > SEAM * min(self.last_s - self.first_s, other.last_s - other.first_s)


def merged_arrivals(files: list[LogFile], warnings: list[str]) -> Array:
    """Each row's seconds from the first request of all files."""
    zero_s = files[0].arrivals.zero_s
    times = [file.arrivals.seconds + (file.arrivals.zero_s - zero_s) for file in files]
    if len(files) > 1:
        periods = [_Period(file.grid.place, own.min(), own.max()) for file, own in zip(files, times, strict=True)]
        periods.sort(key=lambda period: period.first_s)
        clock = _the_clock(files)
        if (
            clock in (Clock.YEARLESS, Clock.YEARLESS_WITH_A_ZONE)
            and periods[-1].first_s - periods[0].first_s > HALF_A_YEAR_S
        ):
            raise TokenBudgetError(
                f"{periods[0].place} and {periods[-1].place} have {clock.value}, and may lie on either side of New "
                "Year or of a leap day. Join them into one file, or add the year."
            )
        _check_overlap(periods, clock, warnings)
        _check_pauses(periods, sum(map(len, times)), warnings)
    seconds = np.concatenate(times)
    return seconds - seconds.min()


def _the_clock(files: list[LogFile]) -> Clock:
    first, clock = files[0].grid.place, files[0].arrivals.clock
    for file in files:
        if file.arrivals.clock is Clock.UNCLEAR:
            raise TokenBudgetError(
                f"{file.grid.place} has {Clock.UNCLEAR.value}, so it cannot be merged. Write them as 2024-01-31."
            )
        if file.arrivals.clock is not clock:
            raise TokenBudgetError(
                f"{first} has {clock.value}, and {file.grid.place} has {file.arrivals.clock.value}, so they cannot "
                f"be merged. Give both {Clock.UNIVERSAL.value}."
            )
    return clock


def _check_overlap(periods: list[_Period], clock: Clock, warnings: list[str]) -> None:
    pairs = (f"{one.place} and {other.place}" for one, other in combinations(periods, 2) if one.runs_beside(other))
    both = next(pairs, None)
    if both and clock is Clock.OWN:
        raise TokenBudgetError(
            f"{both} have {clock.value}, and each seems to count from its own start. Merging would lay one over the "
            f"other and add up their load. Give one file, or {Clock.UNIVERSAL.value}."
        )
    if both:
        warnings.append(
            f"{both} cover the same time, and are read as one server's requests. If they are from replicas, fit a "
            "profile to one replica's log, and plan with that --profile and --replicas."
        )
    elif clock is Clock.OWN:
        warnings.append(
            f"{periods[0].place} and {periods[1].place} have {clock.value}, which are taken to count from one start."
        )


def _check_pauses(periods: list[_Period], requests: int, warnings: list[str]) -> None:
    """A file that is missing in the middle looks like a time with no traffic."""
    covered_s, before = sum(period.last_s - period.first_s for period in periods), periods[0]
    for period in periods[1:]:
        pause_s = period.first_s - before.last_s
        if pause_s > LONGEST_S:
            raise TokenBudgetError(f"{before.place} and {period.place} are over ten years apart.")
        if pause_s > max(LONG_PAUSE_S, covered_s / 10, 20 * covered_s / requests):
            warnings.append(
                f"No request came for {pause_s / 60:,.0f} minutes between {before.place} and {period.place}. That "
                "time counts as idle, and lowers the mean rate. Is a file missing?"
            )
        before = max(before, period, key=lambda each: each.last_s)
