"""The analysis of variance of a fit (Verdooren 1988, ch. 3 to 5; Ülgen 2005, section 2.1)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg, special

from nestedjax.design.design import Design
from nestedjax.design.partitions import orthogonal_lattice
from nestedjax.errors import InputError
from nestedjax.geometry.projections import fixed_columns
from nestedjax.geometry.strata import Stratum, covariance_patterns, strata
from nestedjax.likelihood.problem import Response
from nestedjax.report.table import Table, Tabular
from nestedjax.support.wording import quoted

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit


class AnovaRow(NamedTuple):
    """One line of an analysis of variance.

    Attributes:
        stratum: The random term whose stratum holds the line; None in Henderson's table.
        source: A fixed term, a random term, or `residual`.
        fixed: Whether it is a fixed term, whose expected mean square also has a part from the coefficients.
        df: Its degrees of freedom.
        ss: Its sum of squares, after the lines above it.
        ms: Its mean square.
        ems: The coefficient of each variance in the expected mean square; of a covariance, as `cov(x|a)`.
        f: The F statistic for no effect, where the test is exact; otherwise None.
        p: Its p-value.
    """

    stratum: str | None
    source: str
    fixed: bool
    df: int
    ss: float
    ms: float
    ems: dict[str, float]
    f: float | None = None
    p: float | None = None


@dataclass(frozen=True, repr=False)
class AnovaTable(Tabular):
    """An analysis of variance. It prints as a table, and `table[source]` is a line of it.

    Attributes:
        method: `anova` or `henderson3`.
        rows: The lines. The mean has none.
        slopes: For each stratum, the coefficients that least squares finds in it alone.
        products: For each stratum, the sums of squares and products of those columns and of the response,
            about their means, as `products[stratum][first][second]`.

    Examples:
        >>> anova = nj.fit("y ~ (1 | bull)", nj.example("bulls")).anova()
        >>> anova.to_frame()["source"].tolist()
        ['bull', 'residual']
        >>> plain, csv = anova.to_dict(), anova.table().to_csv()
    """

    method: str
    rows: tuple[AnovaRow, ...]
    slopes: dict[str, dict[str, float]]
    products: dict[str, dict[str, dict[str, float]]]

    def __getitem__(self, key: str | tuple[str, str]) -> AnovaRow:
        """Return the line of a source, or of (stratum, source) where a source is in several strata."""
        found = [row for row in self.rows if key in (row.source, (row.stratum, row.source))]
        if len(found) != 1:
            keys = ", ".join(
                repr((row.stratum, row.source) if row.stratum else row.source) for row in found or self.rows
            )
            raise InputError(f"The table has {len(found)} lines for {key!r}. Choose one of: {keys}.")
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, ready for JSON."""
        rows = [row._asdict() for row in self.rows]
        return {"method": self.method, "rows": rows, "slopes": self.slopes, "products": self.products}

    def to_frame(self) -> pd.DataFrame:
        """Return the lines as a pandas frame."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def table(self) -> Table:
        """Return the table as it prints, to write as CSV, HTML or LaTeX."""
        start = 0 if self.method == "anova" else 1
        columns = ["source", "df", "sum of squares", "mean square", "F", "p", "expected mean square"]
        rows = [
            [row.stratum, row.source, row.df, row.ss, row.ms, row.f, row.p, _expectation(row)][start:]
            for row in self.rows
        ]
        notes = ["F is shown only where its test is exact."]
        if any(row.fixed for row in self.rows):
            notes.append("Q is a quadratic form in the coefficients of a line's term and of later ones.")
        title = "Analysis of variance by " + ("strata" if self.method == "anova" else "fitting of constants")
        return Table(["stratum", *columns][start:], rows, title, [" ".join(notes)], {"p": "p"})


def anova_table(fit: Fit, method: str) -> AnovaTable:
    """Return sequential sums of squares, with their degrees of freedom and expected mean squares."""
    if method not in ("anova", "henderson3"):
        raise InputError(f"There is no table for method {quoted(method)}. Choose 'anova' or 'henderson3'.")
    fit._design.require_linear("An analysis of variance", "For sequential F tests, use term_tests(type=1).")
    return Analysis(fit._design, fit._response).table(method)


class Analysis:
    """Sums of squares of one response."""

    def __init__(self, design: Design, response: Response) -> None:
        compressed = design.compressed
        depth, cells = compressed.x.shape[1:]
        unpadded = response.cells.reshape(depth, -1)[:, :cells].ravel()
        self.design, self.x = design, fixed_columns(compressed)
        self.rest, self.pilot = np.concatenate([unpadded, response.within]), response.pilot
        self.error = float(response.error)

    def table(self, method: str) -> AnovaTable:
        """Return the whole table."""
        own, rows, slopes, products = strata(self.design, method == "henderson3"), [], {}, {}
        if method == "henderson3":
            rows += self._fixed_rows(None, self.x, np.arange(len(self.x)))
        for stratum in own:
            label, left = stratum.name if method == "anova" else None, self._left(stratum)
            rows += self._fixed_rows(label, stratum.fixed, stratum.columns)
            if stratum.df:
                rows.append(self._row(label, stratum.name, False, left, stratum.expectations))
            if label:
                slopes[label], products[label] = self._regression(stratum, left)
        balanced = method == "anova" and _is_balanced(self.design)
        return AnovaTable(method, tuple(_tested(row, rows, balanced) for row in rows), slopes, products)

    def _left(self, stratum: Stratum) -> float:
        (part,) = stratum.part(self.rest[None])
        part = part - (stratum.fixed @ part) @ stratum.fixed
        return float(part @ part) + (self.error if stratum.after is None else 0)

    def _coordinates(self, basis: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the orthonormal X and the whole response on rows that X's columns brought in order."""
        # Exact zeros keep a huge mean out of later lines.
        x = np.where(np.arange(len(self.x))[None] >= columns[:, None], basis @ self.x.T, 0)
        return x, basis @ self.rest + x @ self.pilot

    def _fixed_rows(self, stratum: str | None, basis: np.ndarray, columns: np.ndarray) -> list[AnovaRow]:
        compressed, (_, y), rows = self.design.compressed, self._coordinates(basis, columns), []
        for term, members in self.design.frame.fixed_terms.items():
            own = np.isin(compressed.kept[columns], members)
            if own.any() and term != "Intercept":
                expectations = np.trace(covariance_patterns(compressed, basis[own]))
                rows.append(self._row(stratum, term, True, float(y[own] @ y[own]), expectations))
        return rows

    def _row(
        self, stratum: str | None, source: str, fixed: bool, ss: float, expectations: np.ndarray
    ) -> AnovaRow:
        design, df = self.design, round(expectations[-1])
        # What is a rounding error beside the mean weight of a row is an exact zero.
        scale = sum(own.expectations for own in strata(design, stratum is None)) / design.n
        cleaned = np.where(np.abs(expectations) > 1e-9 * np.abs(scale) * df, expectations, 0)
        names = [*design.variance_names, *(f"cov({name})" for name in design.covariance_names)]
        ems = dict(zip(names, (cleaned @ design.from_user / df).tolist(), strict=True)) | {"residual": 1.0}
        return AnovaRow(stratum, source, fixed, df, ss, ss / df, ems)

    def _regression(
        self, stratum: Stratum, left: float
    ) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
        """Return the slopes in a stratum, and its sums of squares and products."""
        design, (x, y) = self.design, self._coordinates(stratum.fixed, stratum.columns)
        centred = np.array([design.coef_names[j] != "Intercept" for j in stratum.columns], dtype=bool)
        columns, y = stratum.columns[centred], y[centred]
        x = linalg.solve_triangular(design.compressed.basis, x[centred].T, trans="T").T[:, columns]
        names, joined = [design.coef_names[j] for j in columns], np.column_stack([x, y])
        sums = joined.T @ joined
        sums[-1, -1] += left
        labels = [*names, str(design.frame.response)]
        products = {
            name: dict(zip(labels, row, strict=True)) for name, row in zip(labels, sums.tolist(), strict=True)
        }
        return dict(zip(names, linalg.solve_triangular(x, y).tolist(), strict=True)), products


def _is_balanced(design: Design) -> bool:
    """Tell whether V is a multiple of the identity within each stratum, once the mean is removed."""
    compressed, partitions = design.compressed, design.compressed.partitions
    if not compressed.is_scalar or len(partitions) < len(design.terms):
        return False
    lattice = orthogonal_lattice(partitions, compressed.z[0, 0] ** 2)
    has_mean = design.coef_names[:1] == ("Intercept",) and design.terms[0].z is None
    return lattice is not None and all(
        (has_mean and own.count == 1)
        or any(own.count == term.count and own.refines(term) for term in partitions)
        for own in lattice
    )


def _tested(row: AnovaRow, rows: list[AnovaRow], balanced: bool) -> AnovaRow:
    """Add the F test against the random line that has this one's expectation under the hypothesis."""
    null = [0 if name == row.source and not row.fixed else value for name, value in row.ems.items()]
    for other in rows:
        exact = not other.fixed and (balanced or other.source == "residual") and other.ms > 0
        if exact and np.allclose(null, list(other.ems.values()), rtol=1e-9, atol=0):
            f = row.ms / other.ms
            return row._replace(f=f, p=float(special.fdtrc(row.df, other.df, f)))
    return row


def _expectation(row: AnovaRow) -> str:
    terms = sorted((value, name) for name, value in row.ems.items() if value and name != "residual")
    parts = ["residual", *(f"{value:.4g} {name}" for value, name in terms), *["Q"] * row.fixed]
    return " + ".join(parts).replace("+ -", "- ")
