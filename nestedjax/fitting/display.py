"""A fit as plots and as a page."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.design.design import Design
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.decomposition import shares
from nestedjax.fitting.dependence import is_spatial
from nestedjax.fitting.hypotheses import interval_ends
from nestedjax.methods.variance_names import place
from nestedjax.report import figures, page, plots, summary
from nestedjax.report.output import check_target, write_file
from nestedjax.support.checks import probability
from nestedjax.support.wording import listing, quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nestedjax.fitting.hypotheses import Profile
    from nestedjax.fitting.result import Fit
    from nestedjax.formula.frame import RandomTerm

# A report leaves out a plot that would take more arithmetic than this, about a minute's.
_AFFORDABLE = 1e11
_PROFILE_EVALUATIONS, _DELETION_EVALUATIONS = 5000, 50
_PROFILE_POINTS = 41


def plot(fit: Fit, kind: str, group: str | None, level: float) -> Figure:
    """Return a matplotlib figure. It shows in a notebook; elsewhere, call its `savefig`."""
    figures.require_kind(kind)
    if group not in (None, *fit.groups):
        raise InputError(f"{quoted(group)} is no grouping of this fit. Use {listing(list(fit.groups))}.")
    level = probability("level", level)
    if not figures.can_plot():
        raise InputError(figures.NEEDS_MATPLOTLIB)
    terms = [term for term in fit._design.frame.terms if group in (None, term.group)]
    match kind:
        case "data":
            return _data_plot(fit, *_grouping(fit, terms))
        case "autocorrelation":
            return plots.autocorrelation(fit.diagnostics().autocorrelation(), level)
        case "variogram":
            return plots.variogram(fit.diagnostics().variogram())
        case "residuals":
            return plots.residuals([_row_residuals(fit), *_group_residuals(fit, terms)])
        case "caterpillar":
            if not terms:
                raise InputError("There are no random effects to plot. Try the plot 'residuals'.")
            return plots.caterpillar(_blups_with_margins(fit, terms, level))
        case "influence":
            return plots.influence(dict(_distances(fit, terms, rows=group is None)))
        case "profile":
            names = [
                name
                for name in fit.variances
                if not (group and terms) or place(fit._design, name)[1] == group
            ]
            return plots.profiles(_profile_curves(fit, list(names), level), level)
        case _:
            return plots.shares(shares(fit))


def report(fit: Fit, path: str | os.PathLike[str], level: float, df: str) -> None:
    """Write one self-contained HTML page: the tables, what each variance means, warnings and plots."""
    check_target(path, fit._inputs)
    result = fit.summary(level=level, df=df).to_dict()
    if not figures.can_plot():
        warnings.warn(
            f"The report has tables only. {figures.NEEDS_MATPLOTLIB}", NestedjaxWarning, stacklevel=2
        )
    pictures = _pictures(fit, level) if figures.can_plot() else [page.text(figures.NEEDS_MATPLOTLIB)]
    write_file(path, summary.fit_page(result, pictures), fit._inputs)


def _pictures(fit: Fit, level: float) -> Iterator[str]:
    evaluations = {
        "profile": _PROFILE_EVALUATIONS * len(fit.variances),
        "influence": _DELETION_EVALUATIONS * sum(fit.groups.values()),
    }
    for kind, (heading, caption) in figures.FIT_PLOTS.items():
        if not _belongs_in_report(fit._design, kind):
            continue
        yield page.heading(heading)
        cost = fit._design.cost + (fit.n_obs * (len(fit.coef) + 1) ** 2 if kind == "influence" else 0)
        if evaluations.get(kind, 0) * cost > _AFFORDABLE:
            yield page.text(f"Left out, as slow for a model this large. In Python: fit.plot('{kind}').")
            continue
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", NestedjaxWarning)
                figure = fit.plot(kind, level=level)
        except InputError as refusal:
            yield page.text(f"No plot. {refusal}")
        else:
            yield page.picture(figure, caption)
            yield page.alerts([str(own.message) for own in caught if own.category is NestedjaxWarning])


def _belongs_in_report(design: Design, kind: str) -> bool:
    correlated = design.frame.residual is not None and bool(design.frame.residual.correlations)
    if kind in ("autocorrelation", "variogram"):
        return correlated and (kind == "variogram") == is_spatial(design)
    if kind in ("caterpillar", "shares"):
        return bool(design.terms)
    return kind != "influence" or not design.is_structured


def _grouping(fit: Fit, terms: list[RandomTerm]) -> tuple[str, Sequence[str], np.ndarray]:
    """Return the name, the levels and the codes of the first grouping: a term's, the errors', or a factor."""
    frame = fit._design.frame
    if terms:
        return terms[0].group, terms[0].levels, terms[0].codes
    if frame.residual and frame.residual.groups is not None:
        return str(frame.residual.group), frame.residual.groups.levels, frame.residual.groups.codes
    for name in frame.predictors:
        if isinstance(values := frame.variables[name], Factor):
            return name, values.levels, values.codes
    return "group", ["all rows"], np.zeros(fit.n_obs, int)


def _data_plot(fit: Fit, group: str, levels: Sequence[str], codes: np.ndarray) -> Figure:
    frame, diagnostics = fit._design.frame, fit.diagnostics()
    marginal = fit._y - diagnostics.marginal
    fitted = diagnostics.fitted if frame.terms else None
    rows = plots.Rows(str(frame.response), fit._y, marginal, fitted, group, levels, codes)
    first_rows = np.unique(codes, return_index=True)[1][codes]
    for name in frame.predictors:
        x = frame.variables[name]
        if isinstance(x, np.ndarray) and np.any(x != x[first_rows]):
            # A line is honest only if nothing else moves the fit within a group.
            others = [np.asarray(getattr(v, "codes", v)) for v in frame.variables.values() if v is not x]
            others += [] if frame.offset is None else [frame.offset]
            others = [own for own in others if not np.array_equal(own, fit._y)]
            joined = all(np.array_equal(own, own[first_rows]) for own in others)
            return plots.curves_by_group(rows, x, name, joined)
    return plots.strips_by_group(rows)


def _row_residuals(fit: Fit) -> plots.Residuals:
    diagnostics, weights = fit.diagnostics(), fit._design.frame.weights
    if fit._design.whitening.error_root is not None or fit._design.is_structured:
        return plots.Residuals("rows (whitened)", diagnostics.whitened, diagnostics.fitted, "fitted value")
    left = np.where(diagnostics.leverage < 1 - 1e-9, 1 - diagnostics.leverage, np.nan)
    spread = np.sqrt(fit._solution.working[-1] * left / (1 if weights is None else weights))
    return plots.Residuals("rows", diagnostics.conditional / spread, diagnostics.fitted, "fitted value")


def _group_residuals(fit: Fit, terms: list[RandomTerm]) -> Iterator[plots.Residuals]:
    if not terms:
        return
    blups, marginal = fit.blups(), fit._y - fit.diagnostics().marginal
    for term in terms:
        sizes = np.bincount(term.codes)
        means = np.bincount(term.codes, marginal) / sizes
        against: tuple[np.ndarray, str]
        if np.ptp(means) > 1e-6 * fit._y.std():
            against = (means, "mean of the fixed effects in the level")
        elif np.unique(sizes).size > 3:
            against = (sizes, "rows in the level")
        else:
            against = (np.arange(1, sizes.size + 1), "level, in order")
        for name in term.names:
            own = blups[blups["term"] == name][: sizes.size]
            estimate, se, reliability = own[["estimate", "se", "reliability"]].to_numpy().T
            if np.any(reliability > 1e-9):
                # A BLUP's variance is its effect's less that of its error.
                odds = np.where(reliability > 1e-9, reliability, np.nan) / (1 - reliability)
                yield plots.Residuals(name, estimate / (se * np.sqrt(odds)), *against)


def _blups_with_margins(fit: Fit, terms: list[RandomTerm], level: float) -> dict[str, plots.Effects]:
    reach = NormalDist().inv_cdf((1 + level) / 2)
    return {
        name: plots.Effects(
            list(fit.ranef[name]),
            np.array(list(fit.ranef[name].values())),
            reach * np.array(list(fit.ranef_se[name].values())),
        )
        for term in terms
        for name in term.names
    }


def _distances(fit: Fit, terms: list[RandomTerm], rows: bool) -> Iterator[tuple[str, plots.Effects]]:
    if not fit.coef:
        raise InputError("Cook's distance measures a change in the fixed effects, and this model has none.")
    units = {"rows": (None, [str(row + 1) for row in fit._design.frame.rows])} if rows else {}
    for name, (group, labels) in {
        **units,
        **{f"levels of {term.group}": (term.group, term.levels) for term in terms},
    }.items():
        distances = fit.diagnostics().cooks(group)
        if lost := [labels[unit] for unit in np.flatnonzero(np.isnan(distances)).tolist()]:
            note = f"Among the {name}, {listing(lost)} cannot be left out without losing a coefficient."
            warnings.warn(f"{note} There is no distance to show.", NestedjaxWarning, stacklevel=3)
        yield name, plots.Effects(labels, distances)


def _profile_across(fit: Fit, name: str, level: float) -> Profile:
    """Profile a variance past both ends of its interval. A closed form gives the range, where it can."""
    wider = 1 - (1 - level) / 5
    low, high = interval_ends(
        fit, name, "variance", "wald" if fit._design.is_structured else "mls", wider, {}
    )
    if 0 < high < np.inf:
        values = np.linspace(max(low, 1e-9 * high) ** 0.5, high**0.5, _PROFILE_POINTS) ** 2
        curve = fit.profile(name, of="variance", values=values)
        first, last = curve.deviance[[0, -1]] > NormalDist().inv_cdf((1 + level) / 2) ** 2
        if (first or low == 0) and last:
            return curve
    return fit.profile(name, of="variance", level=wider, points=_PROFILE_POINTS)


def _profile_curves(fit: Fit, names: list[str], level: float) -> dict[str, plots.DevianceCurve]:
    curves, refusals = {}, []
    for name in names:
        try:
            own = _profile_across(fit, name, level)
            curves[name] = plots.DevianceCurve(own.values, own.deviance, own.estimate, own.method)
        except InputError as refusal:
            refusals.append(refusal)
    if not curves:
        raise refusals[0]
    for left_out in refusals:
        warnings.warn(str(left_out), NestedjaxWarning, stacklevel=3)
    return curves
