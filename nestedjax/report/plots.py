"""Plots of a fit, and power curves, from plain arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nestedjax.report.figures import BLUE, GREY, RED, label, legend_above, panels, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_NAMED = 24, 40
# Past this many points a plot draws them as pixels, which keeps a page small.
_MOST_VECTORS = 1500
_MOST_POINTS = 20_000


class Rows(NamedTuple):
    """The rows of a fit, under one grouping.

    Attributes:
        y: The response.
        marginal: The fitted fixed effects.
        conditional: Those and the BLUPs, if there are random terms.
        codes: Each row's position among `levels`.
    """

    response: str
    y: np.ndarray
    marginal: np.ndarray
    conditional: np.ndarray | None
    group: str
    levels: Sequence[str]
    codes: np.ndarray


class Residuals(NamedTuple):
    """The standardised residuals of one level of a model, and what to plot them against."""

    name: str
    values: np.ndarray
    against: np.ndarray
    against_name: str


class Effects(NamedTuple):
    """A number for each level of a grouping, with the half-width of its interval if it has one."""

    levels: Sequence[str]
    values: np.ndarray
    margins: np.ndarray | None = None


class DevianceCurve(NamedTuple):
    """Twice the drop of the log-likelihood, with one variance held at each of `values`."""

    values: np.ndarray
    drops: np.ndarray
    estimate: float
    likelihood: str


def curves_by_group(rows: Rows, x: np.ndarray, x_name: str, joined: bool) -> Figure:
    """Plot the response against a covariate, a panel for each group. `joined` draws the fit as lines."""
    shown = _spread(len(rows.levels), _MOST_PANELS)
    figure, axes = panels(len(shown), 6, 1.7 if len(shown) > 6 else 2.8, sharex=True, sharey=True)
    for axis, code in zip(axes, shown, strict=True):
        own = np.flatnonzero(rows.codes == code)
        own = own[np.argsort(x[own], kind="stable")][_spread(own.size, _MOST_POINTS // len(shown))]
        lines = joined and np.ptp(x[own]) > 0
        style: dict[str, Any] = {"lw": 1.3} if lines else {"ls": "", "marker": "_", "ms": 7, "mew": 1.3}
        style["rasterized"] = dense = rows.y.size > _MOST_VECTORS
        axis.plot(x[own], rows.marginal[own], color=GREY, label="fixed effects alone", **style)
        if rows.conditional is not None:
            axis.plot(x[own], rows.conditional[own], color=RED, label="with the random effects", **style)
        axis.plot(x[own], rows.y[own], "o", ms=3, color=BLUE, alpha=0.7, label="data", rasterized=dense)
        axis.set_title(label(rows.levels[code], 16), fontsize=9)
        axis.locator_params(nbins=4)
    _tick_wholes(axes[0], x)
    legend_above(figure, axes)
    which = _selection(rows.group, len(shown), len(rows.levels))
    figure.supxlabel(label(x_name) + f", for each {which}" * (len(rows.levels) > 1), fontsize=10)
    figure.supylabel(label(rows.response), fontsize=10)
    return figure


def strips_by_group(rows: Rows) -> Figure:
    """Plot the response in each group, with the group's mean fitted value."""
    shown = _spread(len(rows.levels), _MOST_NAMED)
    figure, (axis,) = panels(1, 1, 3.4)
    kept = np.flatnonzero(np.isin(rows.codes, shown))
    kept = kept[_spread(kept.size, _MOST_POINTS)]
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, kept.size)
    _scatter(axis, np.searchsorted(shown, rows.codes[kept]) + jitter, rows.y[kept], label="data")
    places, sizes = np.arange(len(shown)), np.bincount(rows.codes)
    for fitted, colour, name in (
        (rows.marginal, GREY, "fixed effects alone"),
        (rows.conditional, RED, "with the random effects"),
    ):
        if fitted is None:
            continue
        means = (np.bincount(rows.codes, fitted) / sizes)[shown]
        axis.hlines(means, places - 0.35, places + 0.35, color=colour, label=name)
    _name_levels(axis, [rows.levels[code] for code in shown])
    axis.set(xlabel=_selection(rows.group, len(shown), len(rows.levels)), ylabel=label(rows.response))
    legend_above(figure, [axis])
    return figure


def residuals(levels: Sequence[Residuals]) -> Figure:
    """For each level, plot its residuals, and their quantiles against the normal distribution's."""
    figure, axes = panels(2 * len(levels), 2, 2.6, sharey="row")
    for level, left, right in zip(levels, axes[::2], axes[1::2], strict=True):
        order = np.flatnonzero(np.isfinite(level.values))
        order = order[np.argsort(level.values[order])]
        ranks = _with_tails(order.size)
        values = level.values[order[ranks]]
        left.axhline(0, color=GREY, lw=0.8)
        _scatter(left, level.against[order[ranks]], values)
        left.set(xlabel=level.against_name, ylabel="standardised residual")
        _tick_wholes(left, level.against)
        left.set_title(label(level.name, 44), fontsize=10, loc="left")
        quantiles = np.array([NormalDist().inv_cdf((rank + 0.5) / order.size) for rank in ranks])
        right.axline((0, 0), slope=1, color=GREY, lw=0.8)
        _scatter(right, quantiles, values)
        right.set_xlabel("normal quantile")
    return figure


def caterpillar(terms: Mapping[str, Effects]) -> Figure:
    """Plot each term's BLUPs in order of size, with their intervals."""
    figure, axes = panels(len(terms), 1, 2.6)
    for axis, (name, (levels, values, margins)) in zip(axes, terms.items(), strict=True):
        assert margins is not None
        ranks = _spread(values.size, _MOST_VECTORS)
        order, named = np.argsort(values, kind="stable")[ranks], values.size <= _MOST_NAMED
        axis.axhline(0, color=GREY, lw=0.8)
        low, high = (values - margins)[order], (values + margins)[order]
        dense, places = values.size > _MOST_VECTORS / 5, ranks + (not named)
        axis.vlines(places, low, high, color=BLUE, lw=0.6 if dense else 1.2, alpha=0.5, rasterized=dense)
        axis.plot(places, values[order], "o", ms=4 if named else 2, color=BLUE, rasterized=dense)
        if named:
            _name_levels(axis, [levels[i] for i in order])
        else:
            axis.set_xlabel(f"rank among {values.size:,} levels")
        why = "" if margins.any() else ": all are zero, as is the estimated variance"
        axis.set_title(label(name, 60) + why, fontsize=10, loc="left")
        axis.set_ylabel("BLUP")
    return figure


def influence(units: Mapping[str, Effects]) -> Figure:
    """Plot Cook's distance of each row or group, and name the largest."""
    figure, axes = panels(len(units), 1, 2.2)
    for axis, (name, (levels, distances, _)) in zip(axes, units.items(), strict=True):
        finite = np.flatnonzero(np.isfinite(distances))
        largest = finite[np.argsort(-distances[finite], kind="stable")][:_MOST_POINTS]
        named = distances.size <= _MOST_NAMED
        dense = largest.size > _MOST_VECTORS
        axis.vlines(largest, 0, distances[largest], color=BLUE, lw=4 if named else 1, rasterized=dense)
        if named:
            _name_levels(axis, levels)
        else:
            axis.set_xticks([])
            axis.set_xlabel(f"{distances.size:,} in order, with the largest named")
            _name_peaks(axis, [(i, distances[i], levels[i]) for i in largest[:3]], distances.size)
        axis.margins(y=0.15)
        axis.set_ylim(bottom=0)
        axis.set_title(label(name, 60), fontsize=10, loc="left")
        axis.set_ylabel("Cook's distance")
    return figure


def autocorrelation(table: Any, level: float) -> Figure:
    """Plot residuals' autocorrelation along each direction, with the band of independent ones."""
    directions = dict(list(table.groupby("along", sort=False)))
    figure, axes = panels(len(directions), 2, 2.8, sharey=True)
    for axis, (name, own) in zip(axes, directions.items(), strict=True):
        lags, reach = (
            own["lag"].to_numpy(),
            NormalDist().inv_cdf((1 + level) / 2) / own["pairs"].to_numpy() ** 0.5,
        )
        width = np.diff(lags, prepend=0).min()
        band = f"{100 * level:g}% band for independence"
        axis.bar(lags, 2 * reach, width, bottom=-reach, color=BLUE, alpha=0.12, label=band)
        axis.use_sticky_edges = False
        axis.axhline(0, color=GREY, lw=0.8)
        _before_and_after(axis, lags, own)
        axis.set_xlabel(f"lag in {label(name)}")
    axes[0].set_ylabel("autocorrelation")
    legend_above(figure, axes)
    return figure


def variogram(table: Any) -> Figure:
    """Plot residuals' semivariance against distance."""
    figure, (axis,) = panels(1, 1, 3.0)
    axis.axhline(1, color=GREY, lw=0.8, ls="--")
    _before_and_after(axis, table["distance"].to_numpy(), table)
    axis.set(xlabel=f"distance in {label(table['along'][0], 60)}", ylabel="semivariance", xlim=0)
    axis.set_ylim(0, 1.1 * max(1, table[["standardised", "whitened"]].to_numpy().max()))
    legend_above(figure, [axis])
    return figure


def _before_and_after(axis: Axes, x: np.ndarray, table: Any) -> None:
    axis.plot(x, table["standardised"], "s:", ms=4, color=GREY, label="standardised residuals")
    axis.plot(x, table["whitened"], "o-", ms=5, color=BLUE, label="whitened residuals")
    _tick_wholes(axis, x)


def profiles(variances: Mapping[str, DevianceCurve], level: float) -> Figure:
    """Plot each variance's profile likelihood, with the line that cuts out its interval."""
    figure, axes = panels(len(variances), 2 if len(variances) == 4 else 3, 2.5, sharey=True)
    cut = NormalDist().inv_cdf((1 + level) / 2) ** 2
    for axis, (name, profile) in zip(axes, variances.items(), strict=True):
        low = np.flatnonzero(profile.drops <= max(2 * cut, profile.drops.min()))
        shown = slice(max(low[0] - 1, 0), low[-1] + 2)  # Up to where the curve leaves the plot.
        axis.plot(profile.values[shown], profile.drops[shown], color=BLUE)
        axis.plot(profile.estimate, 0, "o", color=BLUE, clip_on=False, label="estimate")
        axis.axhline(cut, color=RED, lw=0.9, ls="--", label=f"limit of the {100 * level:g}% profile interval")
        axis.set(ylim=(0, 2 * cut), xlabel=f"variance of {label(name)}")
        axis.locator_params(axis="x", nbins=5)
    figure.supylabel(f"2 × drop in {profile.likelihood.upper()} log-likelihood", fontsize=10)
    legend_above(figure, axes)
    return figure


def shares(parts: Mapping[str, float]) -> Figure:
    """Plot each source's share of the variance."""
    figure, (axis,) = panels(1, 1, 0.38 * len(parts))
    percent = 100 * np.array(list(parts.values()))
    colours = [GREY if name == "residual" else BLUE for name in parts]
    bars = axis.barh(range(len(parts)), percent, height=0.65, color=colours)
    axis.bar_label(bars, fmt="%.1f%%", padding=4, fontsize=9)
    axis.set_yticks(range(len(parts)), map(label, parts), fontsize=10)
    axis.set(xlim=(0, 108), xlabel="share of the variance that the fixed effects leave (%)")
    axis.invert_yaxis()
    return figure


def power_curves(curves: Mapping[str, tuple[Any, ...]], xlabel: str, target: float | None = None) -> Figure:
    """Plot power against a size or an effect, a curve for each label. Two more arrays make its intervals."""
    figure, (axis,) = panels(1, 1, 3.8)
    for index, (name, (xs, powers, *ends)) in enumerate(curves.items()):
        axis.plot(xs, powers, ms=4 if len(xs) <= 20 else 0, label=label(name, 60), **series(index))
        if ends:
            margins = np.abs(np.subtract(ends, powers))
            axis.errorbar(xs, powers, margins, fmt="none", lw=1, capsize=3, color=series(index)["color"])
    _tick_wholes(axis, np.concatenate([xs for xs, *_ in curves.values()]))
    if target is not None:
        axis.axhline(target, color=GREY, lw=0.9, ls="--", label=f"target, {target:g}")
    axis.set(xlabel=label(xlabel, 80), ylabel="power", ylim=(0, 1.02))
    axis.grid(color="#eeeeee")
    legend_above(figure, [axis])
    return figure


def _spread(count: int, most: int) -> np.ndarray:
    """Return all positions, or `most` that are evenly spread and include both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _with_tails(count: int) -> np.ndarray:
    """Thin sorted positions out, but keep both tails whole: that is where the outliers are."""
    tail = np.arange(min(count, _MOST_POINTS // 20))
    return np.unique(np.concatenate([tail, _spread(count, _MOST_POINTS), count - 1 - tail]))


def _scatter(axis: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    dense = x.size > _MOST_VECTORS
    size, alpha = (2, 0.35) if dense else (4, 0.65)
    axis.plot(x, y, "o", ms=size, mew=0, color=BLUE, alpha=alpha, rasterized=dense, **style)


def _tick_wholes(axis: Axes, x: np.ndarray) -> None:
    if np.all(x % 1 == 0):
        axis.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])


def _name_levels(axis: Axes, levels: Sequence[str]) -> None:
    names = [label(level, 14) for level in levels]
    crowded = len(names) * (max(map(len, names)) + 1) > 100
    axis.set_xticks(range(len(names)), names, rotation=90 if crowded else 0)


def _name_peaks(axis: Axes, peaks: Sequence[tuple[int, float, str]], count: int) -> None:
    """Name peaks, from the highest, unless a higher one's name is in the way."""
    for rank, (place, height, name) in enumerate(peaks):
        higher = peaks[:rank]
        if not any(abs(place - p) < 0.05 * count and h - height < 0.1 * peaks[0][1] for p, h, _ in higher):
            offset: dict[str, Any] = {"xytext": (0, 2), "textcoords": "offset points"}
            axis.annotate(label(name, 14), (place, height), ha="center", fontsize=8, **offset)


def _selection(group: str, shown: int, count: int) -> str:
    return label(group) + ("" if shown == count else f" ({shown} of {count:,} shown)")
