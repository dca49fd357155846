"""The map's figures: a row of panels for each question, and a panel for each degree of imbalance."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch, Rectangle

from experiments.map.grid import ESTIMATORS, LEVEL, Grid
from experiments.map.verdicts import PARAMETERS

# Paul Tol's light palette: black text stays legible, and the colour-blind can tell them apart.
_PALETTE = ("#77AADD", "#EE8866", "#EEDD88", "#FFAABB", "#44BB99", "#BBCC33", "#DDDDDD")
COLOURS = dict(zip(ESTIMATORS, _PALETTE, strict=True))
_STEPS = (50, 80, 85, 90, 92.5, 94, 96, 97.5, 99, 100)
_SHADES = ("#A50F15", "#DE2D26", "#FB6A4A", "#FCAE91", "#FEE5D9", "#F7F7F7", "#DEEBF7", "#BDD7E7", "#8FBFDD")
_COVERAGE = ScalarMappable(BoundaryNorm(_STEPS, len(_SHADES), clip=True), ListedColormap(_SHADES))
_WIDTH, _ROW, _MARGIN = 9.6, 0.98, 0.95


def _cells(
    canvas: Figure | SubFigure, grid: Grid, rows: dict[str, pd.DataFrame]
) -> Iterator[tuple[Axes, int, int, pd.DataFrame]]:
    """Lay out a row of panels for each label, and yield each cell's panel, place and results."""
    axes = canvas.subplots(len(rows), len(grid.sizes), sharex=True, sharey=True, squeeze=False)
    for line, (label, own) in zip(axes, rows.items(), strict=True):
        line[-1].yaxis.set_label_position("right")
        line[-1].set_ylabel(label, rotation=0, ha="left", va="center")
        for (small, large, groups, ratio), cell in own.groupby(["small", "large", "groups", "ratio"]):
            axis = line[grid.sizes.index((small, large))]
            yield axis, grid.ratios.index(ratio), grid.groups.index(groups), cell
    for axis, (small, large) in zip(axes[0], grid.sizes, strict=True):
        axis.set_title(
            f"All groups of {small}" if small == large else f"¾ of size {small}, ¼ of size {large}"
        )
    for axis in axes.flat:
        axis.set(xlim=(0, len(grid.ratios)), ylim=(0, len(grid.groups)))
        axis.set_xticks(np.arange(len(grid.ratios)) + 0.5, [str(Fraction(ratio)) for ratio in grid.ratios])
        axis.set_yticks(np.arange(len(grid.groups)) + 0.5, map(str, grid.groups))
        axis.tick_params(length=0, labelsize=7)
        axis.spines[:].set_visible(False)
    axes[-1, len(grid.sizes) // 2].set_xlabel("True ratio of the variance between groups to that within")
    canvas.supylabel("Groups", fontsize=9)


def _frame(axis: Axes, x: int, y: int, text: str, **style: str) -> None:
    axis.add_patch(Rectangle((x, y), 1, 1, fill=False, edgecolor="white", linewidth=0.8))
    axis.text(x + 0.5, y + 0.47, text, ha="center", va="center", fontsize=6.5, **style)


def draw_leaders(canvas: Figure | SubFigure, grid: Grid, rows: pd.DataFrame, against: str) -> None:
    """Colour each cell by its leaders, and print the least MSE as a percentage of that of `against`."""
    parts = {PARAMETERS[name].capitalize().replace(" ", "\n"): own for name, own in rows.groupby("parameter")}
    for axis, x, y, cell in _cells(canvas, grid, parts):
        leaders = cell.method[cell.leads]
        for place, method in enumerate(leaders):
            share = 1 / len(leaders)
            axis.add_patch(Rectangle((x + place * share, y), share, 1, facecolor=COLOURS[method]))
        _frame(axis, x, y, f"{100 / cell.excess[cell.method == against].item():.0f}")
    shown = [Patch(color=own, label=name) for name, own in COLOURS.items() if name in set(rows.method)]
    canvas.legend(handles=shown, loc="outside lower center", ncols=len(shown))
    canvas.suptitle(f"The estimator with the least MSE, and that MSE in % of {against}'s. Stripes are ties")


def draw_coverage(canvas: Figure | SubFigure, grid: Grid, rows: pd.DataFrame) -> None:
    """Colour each cell by its coverage, which is printed in bold if it falls short."""
    parts = {
        f"{PARAMETERS[name].split()[0].capitalize()}:\n{method}": own
        for (name, method), own in rows.groupby(["parameter", "method"], sort=False)
    }
    for axis, x, y, cell in _cells(canvas, grid, parts):
        percent, weight = 100 * cell.coverage.item(), "bold" if cell.short.item() else "normal"
        axis.add_patch(Rectangle((x, y), 1, 1, facecolor=_COVERAGE.to_rgba(percent)))
        _frame(axis, x, y, f"{percent:.0f}", weight=weight, color="white" if percent < 85 else "black")
    canvas.suptitle(
        f"Coverage of {LEVEL:.0%} intervals, in %. Red is too low and blue too high; bold is clearly short"
    )


def figure(rows: int, sections: int = 1) -> Figure:
    """Return an empty figure for this many rows of panels."""
    return Figure((_WIDTH, rows * _ROW + sections * _MARGIN))


def overview(grid: Grid, leaders: pd.DataFrame, against: str, coverage: pd.DataFrame) -> Figure:
    """Return the leaders above the coverage of a few intervals."""
    rows = [2, coverage.groupby(["parameter", "method"]).ngroups]
    whole = figure(sum(rows), sections=2)
    upper, lower = whole.subfigures(2, height_ratios=[rows[0] + 1.2, rows[1] + 0.8])
    draw_leaders(upper, grid, leaders, against)
    draw_coverage(lower, grid, coverage)
    return whole
