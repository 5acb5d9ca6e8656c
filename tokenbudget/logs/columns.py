"""A request log's token counts and latencies, under the headings that tools give them."""

import re
from functools import cache, cached_property

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation
from tokenbudget.logs.plain_numbers import notation_of, plain_pattern
from tokenbudget.queueing.demand import Array
from tokenbudget.rows.grid import BLANK, Grid, column_key

_COUNT = "_?(tokens|toks|len|length|sequence_length(_tokens)?)"
_HEADINGS = {
    "prompt_tokens": re.compile(f"(num_|n_)?(prompt|input|context|prefill){_COUNT}"),
    "output_tokens": re.compile(f"(num_|n_)?(output|completion|generated|generation|decode){_COUNT}"),
    "thinking_tokens": re.compile("(thinking|reasoning)_tokens"),
    "closing_tokens": re.compile("closing_tokens"),
    "budget": re.compile("budget"),
    "budget_cap": re.compile("budget_cap"),
    "choices": re.compile("choices|n"),
    "max_tokens": re.compile("max_(completion_|output_)?tokens"),
    "latency_s": re.compile(
        "((e2e_|request_|total_)?(latency|duration)|e2el?|elapsed|response_time)_?(?P<unit>s|sec|seconds|ms|us|ns)?"
    ),
}
_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNKNOWN = -1  # what many tools write for a number that they lack
MOST_KINDS_OF_N = 12  # clients choose among a few
SLOWEST_TOKEN_S = 2  # a log whose fastest requests seem slower than this counts milliseconds


def number_columns(headings: list[str]) -> dict[str, int]:
    keys, found = [column_key(heading) for heading in headings], {}
    for name, pattern in _HEADINGS.items():
        if matches := [index for index, key in enumerate(keys) if pattern.fullmatch(key)]:
            found[name] = keys.index(name) if name in keys else matches[0]
    return found


def text_column(grid: Grid, *names: str) -> list[str] | None:
    """The cells under the first of `names` that the log has."""
    keys = [column_key(heading) for heading in grid.headings]
    return next((grid.column(keys.index(name)) for name in names if name in keys), None)


def _counts_rows(numbers: Array) -> bool:
    """A counter has many values, or mostly steps by one. It may start again, as after a restart."""
    counts = np.unique(numbers, return_counts=True)[1]
    has_a_usual_value = counts.max() > len(numbers) / 2
    steps_by_one = len(numbers) > 1 and max(np.mean(np.diff(numbers) == step) for step in (1, -1)) > 0.6
    return not has_a_usual_value and bool(len(counts) > MOST_KINDS_OF_N or len(counts) == len(numbers) or steps_by_one)


class NumberColumns:
    """Reads each column once, and only when it is asked for, so that a flaw in another does no harm."""

    def __init__(self, grid: Grid, warnings: list[str]) -> None:
        self._grid, self._places, self._warnings = grid, number_columns(grid.headings), warnings
        self.counts = cache(self._counts)

    @cached_property
    def _notation(self) -> Notation:
        cells = {cell for index in self._places.values() for cell in self._grid.column(index)}
        return notation_of(cells, self._grid.decimal_mark)

    def _counts(self, name: str) -> Array | None:
        """Each row's count under a name in _HEADINGS. NaN where a row has none."""
        if name not in self._places:
            return None
        counts = self._numbers(self._places[name], {})
        if column_key(self._grid.headings[self._places[name]]) != "n" or not (counts > 1).any():
            return counts
        if _counts_rows(counts[~np.isnan(counts)]):
            self._warnings.append(
                f"{self._grid.place}: n seems to count rows, and is not used. If it is the number of choices that each "
                "request asked for, name the column choices."
            )
            return None
        self._warnings.append(
            f"{self._grid.place}: n is read as the number of choices that each request asked for, "
            f"{np.nanmean(counts):.3g} on average. If it is not that, rename the column."
        )
        return counts

    def latencies(self) -> Array | None:
        """Each row's latency in seconds. NaN where its cell is blank or 0."""
        if (index := self._places.get("latency_s")) is None:
            return None
        heading, outputs = self._grid.headings[index], self.counts("output_tokens")
        named = _HEADINGS["latency_s"].fullmatch(column_key(heading))
        scale = _SECONDS.get(unit := (named and named["unit"]) or "", 1.0)
        seconds = scale * self._numbers(index, {"s": 1 / scale, "ms": 0.001 / scale})
        seconds[seconds == 0] = np.nan
        if not unit and outputs is not None and (is_long := (outputs >= 8) & (seconds > 0)).any():
            has_bare_cells = not any(cell.endswith("s") for cell in self._grid.column(index))
            if has_bare_cells and np.quantile(seconds[is_long] / outputs[is_long], 0.05) > SLOWEST_TOKEN_S:
                seconds /= 1000
                self._warnings.append(
                    f"{self._grid.place}: {heading} has no unit, and is too large for seconds, so it is read as "
                    f"milliseconds: a mean of {np.nanmean(seconds):.3g} s. If that is wrong, name the column latency_s."
                )
        return seconds

    def _numbers(self, index: int, units: dict[str, float]) -> Array:
        """A column without `units` must hold whole numbers."""
        grid, cells = self._grid, self._grid.column(index)
        is_plain = plain_pattern(self._notation, whole=not units).fullmatch
        values = dict.fromkeys(cells, np.nan)
        for cell in values:
            try:
                if is_plain(cell):
                    values[cell] = float(cell)
                elif cell.casefold() not in BLANK:
                    values[cell] = self._notation.read(cell, units, not units)
                if values[cell] == UNKNOWN:
                    values[cell] = np.nan
                    self._warnings.append(
                        f"{grid.place}: {grid.headings[index]} is {cell} in {cells.count(cell):,} rows, where it "
                        "counts as not known."
                    )
                if values[cell] < 0:
                    raise ValueError("that is below 0")
            except ValueError as error:
                problem = f"{grid.headings[index]} is {cell!r:.40}: {error}"
                raise TokenBudgetError(f"{grid.where(grid.lines[cells.index(cell)][0])}: {problem}.") from None
        return np.array([values[cell] for cell in cells], dtype=np.float64)
