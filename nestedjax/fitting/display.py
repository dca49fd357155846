"""A fit as plots and as a page."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.diagnostics import DiagnosticMethods
from nestedjax.fitting.prediction.predict import PredictionMethods
from nestedjax.fitting.summary import SummaryMethods
from nestedjax.report import figures, page, plots, summary
from nestedjax.report.output import check_target, write_file
from nestedjax.support.checks import probability
from nestedjax.support.wording import listing, quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nestedjax.fitting.hypotheses import Profile
    from nestedjax.formula.frame import RandomTerm

# A report leaves out a plot that would take more arithmetic than this, about a minute's.
_AFFORDABLE = 1e11
_PROFILE_EVALUATIONS, _DELETION_EVALUATIONS = 5000, 50
_PROFILE_POINTS = 41


class DisplayMethods(SummaryMethods, DiagnosticMethods, PredictionMethods):
    """A fit as plots and as a page."""

    _inputs: tuple[Any, ...] = ()  # The files that were read, which a report must not overwrite.

    def plot(self, kind: str = "data", *, group: str | None = None, level: float = 0.95) -> Figure:
        """Return a matplotlib figure. It shows in a notebook; elsewhere, call its `savefig`.

        Args:
            kind: `data`, `residuals`, `caterpillar`, `influence`, `profile` or `shares`.
            group: Keep to this grouping. By default `data` takes the first, and the others all.
            level: The coverage of the intervals in `caterpillar` and `profile`.
        """
        figures.require_kind(kind)
        if group not in (None, *self.groups):
            raise InputError(f"{quoted(group)} is no grouping of this fit. Use {listing(list(self.groups))}.")
        level = probability("level", level)
        if not figures.can_plot():
            raise InputError(figures.NEEDS_MATPLOTLIB)
        terms = [term for term in self._design.frame.terms if group in (None, term.group)]
        match kind:
            case "data":
                return self._data_plot(terms[0])
            case "residuals":
                return plots.residuals([self._row_residuals(), *self._group_residuals(terms)])
            case "caterpillar":
                return plots.caterpillar(self._blups_with_margins(terms, level))
            case "influence":
                return plots.influence(dict(self._distances(terms, rows=group is None)))
            case "profile":
                names = [name for term in terms for name in term.names] if group else self.variances
                return plots.profiles(self._profile_curves(list(names), level), level)
            case _:
                return plots.shares(self._shares())

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95, df: str = "satterthwaite") -> None:
        """Write one self-contained HTML page: the tables, what each variance means, warnings and plots.

        Args:
            path: The file to write.
            level: As for `summary`.
            df: As for `summary`.
        """
        check_target(path, self._inputs)
        result = self.summary(level=level, df=df).to_dict()
        if not figures.can_plot():
            warnings.warn(
                f"The report has tables only. {figures.NEEDS_MATPLOTLIB}", NestedjaxWarning, stacklevel=2
            )
        pictures = self._pictures(level) if figures.can_plot() else [page.text(figures.NEEDS_MATPLOTLIB)]
        write_file(path, summary.fit_page(result, pictures), self._inputs)

    def _pictures(self, level: float) -> Iterator[str]:
        evaluations = {
            "profile": _PROFILE_EVALUATIONS * len(self.variances),
            "influence": _DELETION_EVALUATIONS * sum(self.groups.values()),
        }
        for kind, (heading, caption) in figures.FIT_PLOTS.items():
            yield page.heading(heading)
            cost = self._design.cost + (self.n_obs * (len(self.coef) + 1) ** 2 if kind == "influence" else 0)
            if evaluations.get(kind, 0) * cost > _AFFORDABLE:
                yield page.text(f"Left out, as slow for a model this large. In Python: fit.plot('{kind}').")
                continue
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", NestedjaxWarning)
                    figure = self.plot(kind, level=level)
            except InputError as refusal:
                yield page.text(f"No plot. {refusal}")
            else:
                yield page.picture(figure, caption)
                yield page.alerts([str(own.message) for own in caught if own.category is NestedjaxWarning])

    def _data_plot(self, term: RandomTerm) -> Figure:
        frame, diagnostics = self._design.frame, self.diagnostics()
        marginal = self._y - diagnostics.marginal
        rows = plots.Rows(
            str(frame.response), self._y, marginal, diagnostics.fitted, term.group, term.levels, term.codes
        )
        first_rows = np.unique(term.codes, return_index=True)[1][term.codes]
        for name in frame.predictors:
            x = frame.variables[name]
            if isinstance(x, np.ndarray) and np.any(x != x[first_rows]):
                # A line is honest only if nothing else moves the fit within a group.
                others = [np.asarray(getattr(v, "codes", v)) for v in frame.variables.values() if v is not x]
                others += [] if frame.offset is None else [frame.offset]
                others = [own for own in others if not np.array_equal(own, self._y)]
                joined = all(np.array_equal(own, own[first_rows]) for own in others)
                return plots.curves_by_group(rows, x, name, joined)
        return plots.strips_by_group(rows)

    def _row_residuals(self) -> plots.Residuals:
        diagnostics, weights = self.diagnostics(), self._design.frame.weights
        if self._design.whitening.error_root is not None:
            return plots.Residuals(
                "rows (whitened)", diagnostics.whitened, diagnostics.fitted, "fitted value"
            )
        left = np.where(diagnostics.leverage < 1 - 1e-9, 1 - diagnostics.leverage, np.nan)
        spread = np.sqrt(self._solution.working[-1] * left / (1 if weights is None else weights))
        return plots.Residuals("rows", diagnostics.conditional / spread, diagnostics.fitted, "fitted value")

    def _group_residuals(self, terms: list[RandomTerm]) -> Iterator[plots.Residuals]:
        blups, marginal = self.blups(), self._y - self.diagnostics().marginal
        for term in terms:
            sizes = np.bincount(term.codes)
            means = np.bincount(term.codes, marginal) / sizes
            against: tuple[np.ndarray, str]
            if np.ptp(means) > 1e-6 * self._y.std():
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

    def _blups_with_margins(self, terms: list[RandomTerm], level: float) -> dict[str, plots.Effects]:
        reach = NormalDist().inv_cdf((1 + level) / 2)
        return {
            name: plots.Effects(
                list(self.ranef[name]),
                np.array(list(self.ranef[name].values())),
                reach * np.array(list(self.ranef_se[name].values())),
            )
            for term in terms
            for name in term.names
        }

    def _distances(self, terms: list[RandomTerm], rows: bool) -> Iterator[tuple[str, plots.Effects]]:
        if not self.coef:
            raise InputError(
                "Cook's distance measures a change in the fixed effects, and this model has none."
            )
        units = {"rows": (None, [str(row + 1) for row in self._design.frame.rows])} if rows else {}
        for name, (group, labels) in {
            **units,
            **{f"levels of {term.group}": (term.group, term.levels) for term in terms},
        }.items():
            distances = self.diagnostics().cooks(group)
            if lost := [labels[unit] for unit in np.flatnonzero(np.isnan(distances)).tolist()]:
                note = f"Among the {name}, {listing(lost)} cannot be left out without losing a coefficient."
                warnings.warn(f"{note} There is no distance to show.", NestedjaxWarning, stacklevel=3)
            yield name, plots.Effects(labels, distances)

    def _profile_across(self, name: str, level: float) -> Profile:
        """Profile a variance past both ends of its interval. A closed form gives the range, where it can."""
        wider = 1 - (1 - level) / 5
        low, high = self.interval(name, of="variance", method="mls", level=wider)
        if 0 < high < np.inf:
            values = np.linspace(max(low, 1e-9 * high) ** 0.5, high**0.5, _PROFILE_POINTS) ** 2
            curve = self.profile(name, of="variance", values=values)
            first, last = curve.deviance[[0, -1]] > NormalDist().inv_cdf((1 + level) / 2) ** 2
            if (first or low == 0) and last:
                return curve
        return self.profile(name, of="variance", level=wider, points=_PROFILE_POINTS)

    def _profile_curves(self, names: list[str], level: float) -> dict[str, plots.DevianceCurve]:
        curves, refusals = {}, []
        for name in names:
            try:
                own = self._profile_across(name, level)
                curves[name] = plots.DevianceCurve(own.values, own.deviance, own.estimate, own.method)
            except InputError as refusal:
                refusals.append(refusal)
        if not curves:
            raise refusals[0]
        for left_out in refusals:
            warnings.warn(str(left_out), NestedjaxWarning, stacklevel=3)
        return curves
