"""Plots and the page of a Monte-Carlo study, from its `to_dict()`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.report import figures, page
from nestedjax.report.figures import GREY, label
from nestedjax.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Record = Mapping[str, Any]

_MOST_PANELS = 24
_Z = 1.96
_SHARES = ("zero", "negative", "coverage", "rejection")
# Methods often agree, so none may cover another whole.
_DASHES = ("-", "--", ":", "-.")
# For each plotted measure: the part of the study that holds it, its name on an axis, and its meaning.
_MEASURES = {
    "bias": ("results", "bias", "The mean estimate less the truth."),
    "mse": ("results", "mean squared error", "The mean squared distance of the estimate from the truth."),
    "zero": ("results", "share at zero", "The share of replicates that estimate a variance at exactly zero."),
    "negative": ("results", "share below zero", "The share of replicates with a negative estimate."),
    "coverage": ("intervals", "coverage", "The share of intervals that hold the truth."),
    "rejection": ("tests", "rejection rate", "A test's size where its hypothesis is true, else its power."),
}


def plot_measure(
    rows: Sequence[Record],
    measure: str,
    x: str | None = None,
    series: str | Sequence[str] = "method",
    panels: Sequence[str] = ("parameter",),
    reference: float | None = None,
) -> Figure:
    """Plot a measure across scenarios, with bars of 1.96 Monte-Carlo standard errors.

    Args:
        rows: One record for each scenario, method and parameter.
        measure: The key to plot.
        x: The key along the horizontal axis. Without one, the series stand side by side.
        series: The keys whose values tell the lines apart.
        panels: The keys whose values tell the panels apart.
        reference: The height of a horizontal line.
    """
    usable = [row for row in rows if row.get(measure) is not None]
    if not usable:
        raise InputError(f"The study has no value of '{measure}' to plot. Choose another measure.")
    by_panel = _grouped(usable, panels)
    series_keys = [series] if isinstance(series, str) else list(series)
    names = list(_grouped(usable, series_keys))
    # The panels of one parameter stand together, and fill a row if they can.
    firsts = [title[:1] for title in by_panel]
    by_panel = dict(sorted(by_panel.items(), key=lambda panel: firsts.index(panel[0][:1])))
    together = firsts.count(firsts[0])
    across = together if 2 <= together <= 4 else 2 if len(by_panel) == 4 else 3
    figure, axes = figures.panels(
        min(len(by_panel), _MOST_PANELS), across, 2.5 if len(by_panel) > 1 else 3.2, sharey=measure in _SHARES
    )
    for axis, (title, own) in zip(axes, by_panel.items(), strict=False):
        if reference is not None:
            axis.axhline(reference, color=GREY, lw=0.8, ls="--")
        _draw(axis, _grouped(own, series_keys), names, measure, x)
        axis.set_title("\n".join(label(part, 100 // across) for part in title), fontsize=9)
    figure.supylabel(
        _MEASURES[measure][1] if measure in _MEASURES else measure.replace("_", " "), fontsize=10
    )
    cut = f" (the first {len(axes)} of {len(by_panel)} panels)" if len(axes) < len(by_panel) else ""
    if x or cut:
        figure.supxlabel(label(x or "", 60) + cut, fontsize=10)
    figures.legend_above(figure, axes)
    return figure


def measure_figure(
    scenarios: Sequence[Record], rows: Sequence[Record], measure: str, x: str | None = None
) -> Figure:
    """Plot some rows of a study, with a layout that suits its scenarios."""
    x, others = _layout(scenarios, x)
    series = ["method"]
    if "procedure" in rows[0]:
        series = ["procedure", *_varying(rows, ["method", "level", "alpha"])]
    # Variances are what the methods differ in, so they come first.
    ordered = sorted(rows, key=lambda row: row["kind"] != "variance")
    titled = [{**row, "parameter": _parameter(row)} for row in ordered]
    return plot_measure(titled, measure, x, series, ["parameter", *others], _reference(rows, measure))


def study_page(study: Record, tables: Sequence[Table]) -> str:
    """Return the report of a study, with these tables of its results."""
    as_given = {name: "g" for scenario in study["scenarios"] for name in scenario["labels"]}
    scenarios = Table.from_records(map(_scenario, study["scenarios"]), formats=as_given)
    blocks = [
        page.text(
            f"Responses were simulated from known parameters (seed {study['seed']}, {study['dtype']}), and "
            "each was analysed by every method. A Monte-Carlo standard error (MCSE) is the uncertainty "
            "that is left by the finite number of replicates."
        ),
        page.alerts(study["warnings"]),
        page.heading("Scenarios"),
        scenarios.to_html(),
        page.bullets(_meanings(study["results"])),
        page.heading("Results"),
        *(table.to_html() for table in tables),
        page.heading("Plots"),
        *(_pictures(study) if figures.can_plot() else [page.text(figures.NEEDS_MATPLOTLIB)]),
    ]
    return page.page("Monte-Carlo study", blocks)


def _scenario(scenario: Record) -> dict[str, Any]:
    groups = ", ".join(f"{name}: {count}" for name, count in scenario["groups"].items())
    distributions = {key: str(scenario[key]) for key in ("effects", "errors") if scenario[key] != "normal"}
    return {
        "scenario": scenario["scenario"],
        **scenario["labels"],
        "formula": scenario["formula"],
        **({"structure of errors": scenario["residual"]} if "residual" in scenario else {}),
        "rows": scenario["n_obs"],
        "levels": groups,
        **distributions,
        "replicates": scenario["replicates"],
    }


def _meanings(results: Sequence[Record]) -> Iterator[str]:
    for name in dict.fromkeys(row["parameter"] for row in results if row["kind"] == "variance"):
        slope, bar, group = name.rpartition("|")
        if name == "residual":
            yield "The residual variance is how much rows differ that share all their groups."
        elif group == "residual":
            yield f"The variance '{name}' is that of the errors at {slope}."
        elif bar:
            yield f"The variance '{name}' is how much the effect of {slope} differs by {group}."
        else:
            yield f"The variance '{name}' is how much the levels of {group} differ from one another."


def _pictures(study: Record) -> Iterator[str]:
    for measure, (part, name, meaning) in _MEASURES.items():
        rows = [row for row in study[part] if row.get(measure) is not None]
        if measure in ("zero", "negative"):
            seen = {row["parameter"] for row in rows if row[measure]}
            rows = [row for row in rows if row["parameter"] in seen]
        if not rows:
            continue
        figure = measure_figure(study["scenarios"], rows, measure)
        nominal = part != "results" and _reference(rows, measure) is not None
        line = " The dashed line is the nominal rate." if nominal else ""
        yield page.picture(figure, f"{name.capitalize()}. {meaning} Bars reach {_Z} MCSE each way.{line}")


def _reference(rows: Sequence[Record], measure: str) -> float | None:
    """Return the value that a measure is judged against, if all rows share one."""
    if measure not in ("coverage", "rejection"):
        return {"bias": 0, "difference": 0, "relative_efficiency": 1}.get(measure)
    levels = {row.get("level", row.get("alpha")) for row in rows}
    return levels.pop() if len(levels) == 1 else None


def _parameter(row: Record) -> str:
    return f"{row['parameter']} (variance)" if row["kind"] == "variance" else row["parameter"]


def _layout(scenarios: Sequence[Record], x: str | None) -> tuple[str | None, list[str]]:
    """Choose the label along the axis (a numeric one with the most values), and those of the panels."""
    labels = [{**scenario["labels"], "scenario": scenario["scenario"]} for scenario in scenarios]

    def kinds(keys: Sequence[str]) -> int:
        return len({tuple(str(own.get(key)) for key in keys) for own in labels})

    keys = _varying(labels, list(dict.fromkeys(key for own in scenarios for key in own["labels"])))
    if x is None and kinds(keys) < len(labels):
        return "scenario", []
    if x is None and keys:
        x = max(keys, key=lambda key: (_are_numbers([own.get(key) for own in labels]), kinds([key])))
    chosen = [x] if x else []
    for key in keys:  # A label that follows from the others, as a design's size does, needs no panels.
        if kinds([*chosen, key]) > kinds(chosen):
            chosen.append(key)
    return x, chosen[1:]


def _varying(rows: Sequence[Record], keys: Sequence[str]) -> list[str]:
    return [key for key in keys if len({str(row.get(key)) for row in rows}) > 1]


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _grouped(rows: Sequence[Record], keys: Sequence[str]) -> dict[tuple[str, ...], list[Record]]:
    groups: dict[tuple[str, ...], list[Record]] = {}
    for row in rows:
        name = tuple(
            str(row[key]) if key in ("parameter", "method", "procedure") else f"{key} = {row[key]}"
            for key in keys
            if row.get(key) is not None
        )
        groups.setdefault(name, []).append(row)
    return groups


def _draw(
    axis: Axes,
    lines: Mapping[tuple[str, ...], Sequence[Record]],
    names: Sequence[tuple[str, ...]],
    measure: str,
    x: str | None,
) -> None:
    values = list(dict.fromkeys(row.get(x or "") for rows in lines.values() for row in rows))
    numeric = x != "scenario" and _are_numbers(values)
    for position, (name, rows) in enumerate(lines.items()):
        # Series at one category stand apart, so that none hides another.
        shift = 0.6 * ((position + 0.5) / len(lines) - 0.5)
        places = [row[x] if x and numeric else values.index(row.get(x or "")) + shift for row in rows]
        order = np.argsort(places)
        axis.errorbar(
            np.take(places, order),
            np.take([row[measure] for row in rows], order),
            np.take([_Z * (row.get(f"{measure}_mcse") or 0) for row in rows], order),
            label=label(", ".join(name), 44),
            ls=_DASHES[names.index(name) % len(_DASHES)] if numeric else "",
            mfc="none",
            lw=1.2,
            ms=5,
            capsize=2,
            alpha=0.9,
            **figures.series(names.index(name)),
        )
    if not numeric:
        ticks = [label(value, 16) for value in values] if x else []
        axis.set_xticks(range(len(ticks)), ticks, rotation=90 if sum(map(len, ticks)) > 26 else 0)
        axis.set_xlim(-0.5, len(values) - 0.5)
    elif 0 < 30 * min(values) < max(values):  # type: ignore[operator, type-var]
        axis.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axis.locator_params(axis="x", integer=True, nbins=6)
