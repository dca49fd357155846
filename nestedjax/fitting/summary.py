"""A fit as text, tables and plain data."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.fitting.hypotheses import InferenceMethods
from nestedjax.inference.contrasts import t_interval, t_outcome, t_statistics
from nestedjax.methods import procedures, targets
from nestedjax.methods.catalogue import METHODS
from nestedjax.methods.targets import Variance
from nestedjax.report.output import plain
from nestedjax.report.summary import Summary
from nestedjax.support import checks

if TYPE_CHECKING:
    import pandas as pd


class SummaryMethods(InferenceMethods):
    """A fit as text, tables and plain data."""

    def summary(self, *, level: float = 0.95, df: str = "satterthwaite") -> Summary:
        """Return the tables that `print(fit)` shows.

        Args:
            level: The coverage of the intervals.
            df: The coefficients' degrees of freedom: `satterthwaite`, `kenward-roger` after REML, or `wald`
                for none.
        """
        key = repr((level, df))
        if key not in self._summaries:
            self._summaries[key] = Summary(self._described(level, df))
        return self._summaries[key]

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as plain data, as `nestedjax fit --json` prints it."""
        return self.summary().to_dict()

    def to_frame(self) -> "pd.DataFrame":
        """Return a tidy frame, with a row for each coefficient, variance, covariance and ICC."""
        return self.summary().table().to_frame()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _summaries(self) -> dict[str, Summary]:
        return {}

    def _described(self, level: float, df: str) -> dict[str, Any]:
        level, frame = checks.probability("level", level), self._design.frame
        of_variances = procedures.default_interval(self._design, Variance("residual", "variance"))
        return plain(
            {
                "format": "nestedjax-fit",
                "version": 1,
                "formula": self.formula,
                "response": frame.response,
                "method": self.method,
                "n_obs": self.n_obs,
                "n_dropped": self.n_dropped,
                "groups": self.groups,
                "weighted": frame.weights is not None,
                "known_covariances": list(self._design.covariances),
                "coef": self._described_coef(level, df),
                "variances": {
                    name: {"estimate": value, **self._ends(name, "variance", level), **place}
                    for (name, value), place in zip(self.variances.items(), self._places(), strict=True)
                },
                "covariances": self._described_covariances(),
                "icc": self._described_icc(level),
                "shares": self._shares(),
                "level": level,
                "inference": {"coef": df, "variances": of_variances},
                "likelihood": METHODS[self.method].likelihood or "reml",
                "loglik": self.loglik,
                "aic": self.aic,
                "bic": self.bic,
                "converged": self.converged,
                "boundary": self.boundary,
                "singular": self.singular,
                "aliased": self.aliased,
                "warnings": self.warnings,
            }
        )

    def _described_coef(self, level: float, method: str) -> dict[str, dict[str, float]]:
        if method == "kenward-roger" and self.method != "reml":
            raise InputError(
                f"Kenward and Roger's errors are those of the REML coefficients, and this fit is by "
                f"'{self.method}'. Fit by 'reml', or choose the degrees of freedom 'satterthwaite'."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate, se, df = t_statistics(self._uncertainty(method), np.eye(len(self.coef)))
            (t, _, p), (low, high) = t_outcome(estimate, se, df), t_interval(estimate, se, df, level)
        columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": p, "low": low, "high": high}
        return {
            name: {key: float(own[k]) for key, own in columns.items()} for k, name in enumerate(self.coef)
        }

    def _described_icc(self, level: float) -> dict[str, dict[str, float]]:
        design, components = self._design, self._solution.working
        return {
            name: {
                "estimate": float(targets.quantity(design, Variance(name, "icc")).at(components)),
                **self._ends(name, "icc", level),
            }
            for name in (design.variance_names[:-1] if targets.has_icc(design) else ())
        }

    def _ends(self, name: str, of: str, level: float) -> dict[str, float]:
        """Return the default interval. One that cannot be had is NaN."""
        low, high = self._interval(name, of, None, level, {})
        return {"low": float(low), "high": float(high)}

    def _places(self) -> list[dict[str, str | None]]:
        """Return each variance's grouping, and the effect that varies."""
        places: list[dict[str, str | None]] = [
            {
                "group": term.group,
                "effect": "Intercept" if name == term.group else name[: -len(term.group) - 1],
            }
            for term in self._design.frame.terms
            for name in term.names
        ]
        return [*places, {"group": None, "effect": None}]

    def _described_covariances(self) -> dict[str, dict[str, Any]]:
        pairs = [
            [term.names[j], name]
            for term in self._design.frame.terms
            for i, name in enumerate(term.names)
            for j in range(i)
        ]
        correlations = self.correlations
        return {
            name: {"estimate": value, "correlation": correlations[name], "between": pair}
            for (name, value), pair in zip(self.covariances.items(), pairs, strict=True)
        }

    def _shares(self) -> dict[str, float]:
        """Split the mean variance of a row among the groupings and the residual (Johnson 2014)."""
        design, components = self._design, self._solution.working
        parts = dict.fromkeys(self.groups, 0.0)
        for term in design.terms:
            z = term.columns()
            of_rows = np.sum(z * (components[np.array(term.slots)] @ z), axis=0)
            scale = np.diag(term.known.matrix)[term.partition.codes] if term.known else 1
            parts[term.source.group] += max(float(np.mean(of_rows * scale)), 0)
        root, weights = design.whitening.error_root, design.frame.weights
        errors = (1 if root is None else np.sum(root**2, axis=1)) / (1 if weights is None else weights)
        parts["residual"] = max(float(components[-1] * np.mean(errors)), 0)
        total = sum(parts.values())
        return {name: part / total for name, part in parts.items()} if total > 0 else {}
