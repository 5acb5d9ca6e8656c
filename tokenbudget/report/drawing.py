"""Panels laid out as figures, and saved as SVG and PDF."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from tokenbudget.report.plot import Plot

NOTE_CHARACTERS_PER_INCH = 16
Panel = Callable[[Plot], None]
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a task's name is text, whatever dollar signs it has
    "text.usetex": False,
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "tokenbudget",  # with no dates either, the same data gives the same file
    "pdf.fonttype": 42,
}
_NO_DATE = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None, "Creator": None}}


def draw(
    panels: Sequence[Panel], size: tuple[float, float], formats: Sequence[str], note: str | None = None
) -> tuple[dict[str, bytes], list[Plot]]:
    """`size` is one panel's, in inches. `note` goes above, for a figure that will travel without its report."""
    columns = min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    files, plots = {}, []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            axes.locator_params(axis="x", nbins=5)
            plots.append(Plot(axes))
            panel(plots[-1])
        if note:
            figure.suptitle(
                textwrap.fill(note, int(NOTE_CHARACTERS_PER_INCH * size[0] * columns)), fontsize=7.5, color="#5a6472"
            )
        for name in formats:
            figure.savefig(buffer := io.BytesIO(), format=name, metadata=_NO_DATE[name])
            files[name] = buffer.getvalue()
    return files, plots


def as_image(panel: Panel, size: tuple[float, float]) -> str:
    """An SVG in base64, for a page."""
    files, _ = draw([panel], size, ["svg"])
    return base64.b64encode(files["svg"]).decode()
