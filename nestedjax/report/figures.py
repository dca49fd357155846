"""What all plots share: their look, and their way into files, pages and notebooks."""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Iterable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nestedjax.errors import InputError
from nestedjax.report.output import check_target, write_file
from nestedjax.report.table import visible
from nestedjax.support.wording import listing, quoted, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#777777"
NEEDS_MATPLOTLIB = "Plots need matplotlib. Install the `plot` extra, or: pip install matplotlib"
WIDTH = 8.6  # inches
# Each plot's heading in a report, and how to read it.
FIT_PLOTS = {
    "shares": (
        "Where the variance lies",
        "Each source's share of the variance of a row about the fixed effects, averaged over the rows.",
    ),
    "data": ("The data and the fit", "The response by group, and what the model fits to it."),
    "caterpillar": (
        "Random effects",
        "Each level's predicted effect (BLUP), with its normal interval at the estimated variances. Levels "
        "with few rows are drawn towards zero.",
    ),
    "residuals": (
        "Residuals at each level",
        "Residuals and BLUPs, each over its own standard deviation. On the left they should form an even "
        "band; on the right, normal ones follow the line.",
    ),
    "autocorrelation": (
        "Autocorrelation",
        "The correlation of residuals some steps apart in one group. If the errors' structure fits, that of "
        "the whitened residuals stays within the band, but for one lag in twenty.",
    ),
    "variogram": (
        "Variogram",
        "Half the mean squared difference of residuals, by their distance. If the errors' structure fits, "
        "that of the whitened residuals is flat, near one.",
    ),
    "influence": (
        "Influence",
        "How far the coefficients move when one row or one group is left out. Check those that stand far "
        "above the rest. Rows are counted from 1, below the header.",
    ),
    "profile": (
        "Profile likelihood",
        "How the fit worsens as one variance leaves its estimate and the rest are refitted. A curve that "
        "stays low means that the data say little about that variance.",
    ),
}
_MARKERS = "osD^v<>PX"
_FORMATS = ("png", "svg", "pdf")
_LONGEST_LABEL = 28


def can_plot() -> bool:
    """Tell whether the `plot` extra is installed."""
    return find_spec("matplotlib") is not None


def require_kind(kind: Any) -> None:
    """Refuse a name that is no plot of a fit."""
    if not isinstance(kind, str) or kind not in FIT_PLOTS:
        raise InputError(
            f"Unknown plot {quoted(kind)}.{suggestion(str(kind), FIT_PLOTS)} Use {listing(list(FIT_PLOTS))}."
        )


def panels(count: int, across: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure that pyplot does not know of, and its axes, in rows of this height in inches."""
    if not can_plot():
        raise InputError(NEEDS_MATPLOTLIB)
    from matplotlib.figure import Figure

    across = min(count, across)
    down = math.ceil(count / across)
    figure = Figure(figsize=(WIDTH, height * down + 0.6), layout="constrained")
    # A notebook shows a figure by itself only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(render, figure, "png")
    axes = list(figure.subplots(down, across, squeeze=False, **sharing).flat)
    for index in range(count, len(axes)):
        axes[index].remove()
        axes[index - across].tick_params(labelbottom=True)
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8.5)
    return figure, axes[:count]


def series(index: int) -> dict[str, Any]:
    """Return the colour and marker of one of several series."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def label(text: object, longest: int = _LONGEST_LABEL) -> str:
    """Keep a user's text short, and from being read as mathematics or left out of a legend."""
    plain = visible(text)
    if len(plain) > longest:
        plain = f"{plain[: longest // 2]}…{plain[-(longest // 2) + 1 :]}"
    return (" " + plain if plain.startswith("_") else plain).replace("$", r"\$")


def legend_above(figure: Figure, axes: Iterable[Axes]) -> None:
    """Put one legend for all the axes above them."""
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, names = axis.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    across = max(1, min(len(entries), 100 // (8 + max(map(len, entries), default=0))))
    above: Any = "outside upper center"  # Matplotlib's annotations lack this place.
    figure.legend(entries.values(), entries, loc=above, ncols=across, frameon=False)


def render(figure: Figure, kind: str) -> bytes:
    """Return a figure as the content of a file."""
    import matplotlib

    buffer = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nestedjax"}),
        warnings.catch_warnings(),
    ):
        if kind == "svg":  # The browser sets the text, in fonts of its own.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def check_plot_target(path: str | os.PathLike[str], inputs: Iterable[Any] = ()) -> str:
    """Refuse a file that a plot cannot go to, and return its format. Call it before long work."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot tell the format of the plot '{path}'. End its name in .png, .svg or .pdf.")
    if not can_plot():
        raise InputError(NEEDS_MATPLOTLIB)
    check_target(path, inputs)
    return kind


def save(figure: Figure, path: str | os.PathLike[str], inputs: Iterable[Any] = ()) -> None:
    """Write a figure atomically, in the format that the file's name says."""
    write_file(path, render(figure, check_plot_target(path)), inputs)
