"""Wald's, Satterthwaite's and Kenward and Roger's t and F statistics for contrasts of the coefficients."""

from typing import Any

from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.outcome import Outcome
from nestedjax.inference.uncertainty import Curvature, Uncertainty
from nestedjax.structures.base import pytree, static


def t_statistics(uncertainty: Uncertainty, contrasts: Any) -> tuple[Any, Any, Any]:
    """Return the estimate, the standard error and the degrees of freedom of each row of `contrasts`."""
    xp, rows = backend_of(uncertainty.coef).xp, contrasts @ uncertainty.basis
    se = xp.sqrt(xp.sum(rows @ uncertainty.reported * rows, axis=1))
    return contrasts @ uncertainty.coef, se, _matched_df(uncertainty, rows)


def satterthwaite_df(variance: Any, slopes: Any, spread: Any) -> Any:
    """Match two moments of estimated variances to a χ² (Satterthwaite 1946; Giesbrecht and Burns 1985).

    Their `slopes`, of shape (K, variances), are in K estimates whose covariance is `spread`.
    """
    xp = backend_of(slopes).xp
    relative = slopes / xp.where(variance == 0, 1, variance)[None]
    return _quotient(xp, 2, xp.sum(spread @ relative * relative, axis=0))


def effective_df(parts: Any, df: Any) -> Any:
    """Return the degrees of freedom of a sum of independent multiples of χ²."""
    return satterthwaite_df(parts.sum(keepdims=True), parts[:, None], backend_of(parts).xp.diag(2 / df))[0]


def _matched_df(uncertainty: Uncertainty, rows: Any) -> Any:
    """For one contrast, Kenward and Roger's degrees of freedom are Satterthwaite's."""
    slopes = (rows[None] @ uncertainty.slopes * rows[None]).sum(axis=2)
    return satterthwaite_df((rows @ uncertainty.covariance * rows).sum(axis=1), slopes, uncertainty.spread)


def _quotient(xp: Any, top: Any, bottom: Any) -> Any:
    return xp.where(bottom == 0, xp.inf, top / xp.where(bottom == 0, 1, bottom))


def f_statistic(uncertainty: Uncertainty, contrasts: Any, null: Any) -> tuple[Any, Any]:
    """Return F for the hypothesis that independent contrasts equal `null`, and its denominator df."""
    xp, rows, count = backend_of(uncertainty.coef).xp, contrasts @ uncertainty.basis, len(contrasts)
    # Orthonormal rows state the same hypothesis, whatever the units and the collinearity of X.
    unit, triangle = xp.linalg.qr(rows.T)
    distance = xp.linalg.solve(triangle.T, contrasts @ uncertainty.coef - null)
    statistic = distance @ xp.linalg.solve(unit.T @ uncertainty.reported @ unit, distance) / count
    if uncertainty.method == "wald":
        return statistic, xp.full_like(statistic, xp.inf)
    if uncertainty.method == "kenward-roger":
        scale, df = _kenward_roger(uncertainty, unit.T)
        return scale * statistic, df
    # Fai and Cornelius (1996): match the mean of F to that of a sum of independent squared t statistics.
    root = xp.linalg.cholesky(unit.T @ uncertainty.covariance @ unit)
    directions = xp.linalg.svd(triangle.T @ root)[2] @ xp.linalg.solve(root, unit.T)
    each = _matched_df(uncertainty, directions)
    matched = 2 + _quotient(xp, count, xp.sum(_quotient(xp, 1, each - 2)))
    return statistic, xp.where(xp.min(each) > 2, matched, xp.min(each))


def _kenward_roger(uncertainty: Uncertainty, rows: Any) -> tuple[Any, Any]:
    """Return the factor on F and its denominator degrees of freedom (Kenward and Roger 1997, section 4)."""
    xp, q, spread = backend_of(uncertainty.coef).xp, len(rows), uncertainty.spread
    whitened = xp.linalg.solve(xp.linalg.cholesky(rows @ uncertainty.covariance @ rows.T), rows)
    slopes = whitened[None] @ uncertainty.slopes @ whitened.T[None]
    traces = xp.trace(slopes, axis1=1, axis2=2)
    a1, a2 = traces @ spread @ traces, xp.einsum("ij,iab,jba->", spread, slopes, slopes)
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q + 2 - g))
    # Where F is exact on 2 degrees of freedom, two quotients are 0/0, and both have the limit 1.
    inverse_mean = 1 - a2 / q
    limit = xp.abs(inverse_mean) < xp.finfo(a2.dtype).eps ** 0.5
    variance = xp.where(limit, 1, _quotient(xp, inverse_mean, 1 - c2 * b)) ** 2 * (1 + c1 * b)
    df = 4 + (q + 2) * _quotient(xp, 1 - c3 * b, variance - (1 - c3 * b))
    scale = xp.where(limit, 1, df * _quotient(xp, inverse_mean, df - 2))
    matched = (scale > 0) & (df > 0)
    return xp.where(matched, scale, xp.nan), xp.where(matched, df, xp.nan)


def t_interval(estimate: Any, se: Any, df: Any, level: Any) -> tuple[Any, Any]:
    """Return the central interval of a t distribution."""
    margin = -backend_of(se).t_quantile((1 - level) / 2, df) * se
    return estimate - margin, estimate + margin


def t_outcome(distance: Any, se: Any, df: Any) -> Outcome:
    """Return the two-sided t test."""
    return Outcome(distance / se, df, 2 * backend_of(se).t_sf(abs(distance / se), df))


@pytree
class ContrastInterval:
    """The t interval for one contrast, of shape (1, p)."""

    contrast: Numbers
    level: Numbers
    method: str = static()

    def __call__(self, curvature: Curvature) -> tuple[Any, Any]:
        (estimate,), (se,), (df,) = t_statistics(Uncertainty.of(curvature, self.method), self.contrast)
        return t_interval(estimate, se, df, self.level)


@pytree
class ContrastTest:
    """The t test of one contrast or, if `joint`, the F test of several."""

    contrasts: Numbers
    null: Numbers
    method: str = static()
    joint: bool = static()

    def __call__(self, curvature: Curvature) -> Outcome:
        uncertainty, backend = Uncertainty.of(curvature, self.method), backend_of(curvature.coef)
        if not self.joint:
            (estimate,), (se,), (df,) = t_statistics(uncertainty, self.contrasts)
            return t_outcome(estimate - self.null[0], se, df)
        statistic, df = f_statistic(uncertainty, self.contrasts, self.null)
        count = backend.xp.full_like(df, len(self.contrasts))
        return Outcome(statistic, backend.xp.stack([count, df]), backend.f_sf(statistic, count, df))
