"""One panel of a figure. It keeps every number that it draws, for the figure's CSV."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tokenbudget.report.rendering import Column, Table

_KEYS = ("panel", "series", "x", "y", "x_low", "x_high", "y_low", "y_high", "x_axis", "y_axis")


class Plot:
    """`series` names a thing in the CSV. It is in the legend only if a `label` is among its style."""

    def __init__(self, axes: Any) -> None:
        self.axes = axes
        self._records: list[dict[str, Any]] = []

    def keep(self, series: str, **columns: ArrayLike) -> None:
        for cells in zip(*(np.atleast_1d(column).tolist() for column in columns.values()), strict=True):
            self._records.append({"series": series} | dict(zip(columns, cells, strict=True)))

    def line(self, series: str, x: ArrayLike, y: ArrayLike, form: str = "-", **style: Any) -> Any:
        self.keep(series, x=x, y=y)
        return self.axes.plot(x, y, form, **style)[0]

    def band(self, series: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, **style: Any) -> None:
        self.keep(series, x=x, y_low=low, y_high=high)
        self.axes.fill_between(x, low, high, linewidth=0, **style)

    def error_bars(
        self, series: str, x: ArrayLike, y: ArrayLike, low: ArrayLike, high: ArrayLike, **style: Any
    ) -> None:
        self.keep(series, x=x, y=y, y_low=low, y_high=high)
        self.axes.errorbar(x, y, np.abs([np.subtract(y, low), np.subtract(high, y)]), **style)

    def vertical(self, series: str, x: float, **style: Any) -> None:
        self.keep(series, x=x)
        self.axes.axvline(x, **style)

    def horizontal(self, series: str, y: float, **style: Any) -> None:
        self.keep(series, y=y)
        self.axes.axhline(y, **style)

    def stretch(self, series: str, low: float, high: float, **style: Any) -> None:
        """A range of x."""
        self.keep(series, x_low=low, x_high=high)
        self.axes.axvspan(low, high, linewidth=0, **style)

    def records(self) -> list[dict[str, Any]]:
        return [each | {"x_axis": self.axes.get_xlabel(), "y_axis": self.axes.get_ylabel()} for each in self._records]


def drawn_table(name: str, panels: Iterable[str], plots: Sequence[Plot]) -> Table:
    records = (each | {"panel": panel} for panel, plot in zip(panels, plots, strict=True) for each in plot.records())
    rows = [[_unless_nan(record.get(key)) for key in _KEYS] for record in records]
    return Table(name, [Column(key, key) for key in _KEYS], rows).without_empty_columns()


def _unless_nan(cell: Any) -> Any:
    return None if isinstance(cell, float) and math.isnan(cell) else cell
