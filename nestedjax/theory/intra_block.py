"""The exact efficiency of estimators that combine intra- and inter-block information."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nestedjax.design.arguments import design_of
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.geometry.canonical import Target, targets
from nestedjax.geometry.projections import random_columns
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

# The integrands are analytic in a strip about the real line of log u, so the trapezoid rule converges
# geometrically. They fall at least as fast as u towards zero, and as 1/u towards infinity.
_STEP = 0.2
_MARGIN = 40.0


class IntraBlock:
    """One coefficient of a model with two variances, in canonical form (Olsen, Seely and Birkes 1976).

    T is the unbiased estimator that is best when the blocks dominate: in a one-way model, the unweighted mean
    of the group means. The contrasts U between blocks, of mean zero, can improve it. At an intraclass
    correlation γ and a total variance of one, Var(Uᵢ) = 1 − γ + γdᵢ and Cov(Uᵢ, T) = (1 − γ)Cᵢ.

    Attributes:
        eigenvalues: The distinct dᵢ, smallest first.
        multiplicities: How many contrasts have each.
        loadings: For each, the length of those contrasts' Cᵢ.
        error_df: The degrees of freedom within blocks.
        maximin_icc: The γ at which generalised least squares has the best worst-case efficiency.
        g: The default constant of method `combined`: the sum of all dᵢ over `error_df`. None if that is zero.
    """

    def __init__(self, design: Design, target: Target) -> None:
        self._design, self._target = design, target
        values = target.values[::-1]
        codes = np.cumsum(np.diff(values, prepend=values[0]) > 1e-11 * values[-1])
        self._codes = codes[::-1]
        self.multiplicities = np.bincount(self._codes)
        self.eigenvalues = np.bincount(self._codes, target.values) / self.multiplicities
        lengths = np.sqrt(np.bincount(self._codes, target.loadings**2))
        self.loadings = np.where(lengths > 1e-10 * np.linalg.norm(target.ols), lengths, 0)
        self.error_df = design.n - len(design.coef_names) - values.size
        self.maximin_icc = target.maximin_icc()
        self.g = float(values.sum() / self.error_df) if self.error_df else None

    def __repr__(self) -> str:
        shown = ("eigenvalues", "multiplicities", "loadings", "error_df", "maximin_icc")
        return f"IntraBlock({', '.join(f'{name}={np.round(getattr(self, name), 4)}' for name in shown)})"

    @property
    def eigenvalue_bounds(self) -> np.ndarray:
        """(contrasts, 2) bounds on each dᵢ, smallest first, from the sizes of the blocks alone.

        In a one-way model each lies between two successive sizes (LaMotte 1976). Each further fixed effect
        widens that by one place.
        """
        (z,) = random_columns(self._design.compressed)
        dense = isinstance(z, np.ndarray)
        sizes = np.linalg.svd(z, compute_uv=False) ** 2 if dense else np.sort((z * z).sum(axis=1))[::-1]
        p, places = len(self._design.coef_names), np.arange(self._codes.size)[::-1]
        return np.column_stack([np.append(sizes, np.zeros(p))[places + p], sizes[places]])

    @property
    def dominance_bound(self) -> float:
        """The g below which `combined` is sure to have less variance than T at every γ < 1.

        It is sufficient and far from necessary. With fewer than three contrasts it is zero.
        """
        s, q, (least, most) = self._codes.size, self.error_df, self.eigenvalues[[0, -1]]
        if s < 3 or q == 0:
            return 0.0
        above, below = max(1, most), min(1, least)
        limit = 2 * (least * below) ** 2 * s * (s - 2) / (above * (q + 2) * (q + s + 2))
        return float(min(limit / (most * above), np.sqrt(limit)))  # Solves g·max(g, most·above) = limit.

    def variance(self, icc: Any, method: str = "combined", *, g: float | None = None) -> Any:
        """Return the exact variance of an estimator for a normal response whose two variances add up to one.

        Args:
            icc: The true intraclass correlation, from 0 up to but not including 1; or an array of them.
            method: `combined`, `maximin`, `ols`, `unweighted` for T, or `gls` at the true correlation.
            g: The constant of `combined`.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))
            >>> round(float(nj.intra_block(model).variance(0.5, "maximin")), 3)
            0.102
        """
        target, factors = self._target, self._factors(method, g)
        try:
            iccs = np.asarray(icc, dtype=float)
        except (TypeError, ValueError):
            iccs = np.array(np.nan)
        if not np.all((iccs >= 0) & (iccs < 1)):
            raise InputError(f"icc must be at least 0 and below 1. It is {quoted(icc)}.")
        return np.reshape([target.variance(own, *factors(own)) for own in iccs.ravel()], iccs.shape)[()]

    def efficiency(self, icc: Any, method: str = "combined", *, g: float | None = None) -> Any:
        """Return the variance of generalised least squares at the true correlation, over the estimator's.

        Args:
            icc: As for `variance`.
            method: As for `variance`.
            g: As for `variance`.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))
            >>> round(float(nj.intra_block(model).efficiency(0.5, "ols")), 2)
            0.92
        """
        return self.variance(icc, "gls") / self.variance(icc, method, g=g)

    def _factors(self, method: str, g: float | None) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
        """Return the means of the shrinkage factors and of their squares, as a function of the truth."""
        assumed = {"maximin": self.maximin_icc, "ols": 0.0, "unweighted": 1.0}
        if method not in ("combined", "gls", *assumed):
            raise InputError(
                f"Unknown method {quoted(method)}. Choose one of: combined, gls, {', '.join(assumed)}."
            )
        if method == "combined":
            if self.g is None:
                raise InputError(
                    "Method 'combined' needs degrees of freedom within the blocks, and this design has none. "
                    "Use method 'maximin'."
                )
            constant = self.g if g is None else checks.number("g", g, above=0)
            return lambda icc: self._integrals(icc, constant)
        if g is not None:
            raise InputError(f"Method '{method}' has no option 'g', which is the constant of 'combined'.")

        def fixed(icc: float) -> tuple[np.ndarray, np.ndarray]:
            shrinkage = self._target.shrinkage(assumed.get(method, icc))
            return shrinkage, shrinkage**2

        return fixed

    def _integrals(self, icc: float, g: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of φᵢ = gR/(gR + dᵢW) and of its square, each weighted by Uᵢ².

        With 1/x as the integral of exp(−ux), each is one integral of moment-generating functions.
        """
        q, spreads = self.error_df, 1 - icc + icc * self.eigenvalues
        means, squares = np.zeros((2, self.eigenvalues.size))
        for i in np.flatnonzero(self.loadings):
            rates = self.eigenvalues[i] * spreads / (g * (1 - icc))
            # In these units the errors' generating function is (1 + u)^(−q/2).
            first = -np.log(q + rates @ self.multiplicities) - _MARGIN
            u = np.exp(np.arange(first, _MARGIN - np.log(min(1, rates.min())), _STEP))
            logs = q / 2 * np.log1p(u) + self.multiplicities / 2 @ np.log1p(np.outer(rates, u))
            density, share = _STEP * np.exp(-logs) / (1 + rates[i] * u), u / (1 + u)
            means[i], squares[i] = q / 2 * density @ share, q * (q + 2) / 4 * density @ share**2
        return means[self._codes], squares[self._codes]


def intra_block(model: Any, coefficient: str = "Intercept") -> IntraBlock:
    """Return the canonical form of a coefficient, which gives the exact efficiency of its estimators.

    Args:
        model: A `Model` or a fit, with one variance besides the residual's.
        coefficient: Its name.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))
        >>> nj.intra_block(model).error_df
        29
    """
    design = design_of(model)
    design.require_linear("The intra-block theory", "Compare estimators with monte_carlo.")
    if len(design.variance_names) != 2:
        raise InputError(
            f"The intra-block theory needs one variance besides the residual's, and this model has "
            f"{len(design.variance_names) - 1}. Compare estimators on it with monte_carlo."
        )
    if coefficient not in design.coef_names:
        raise InputError(
            f"There is no coefficient {quoted(coefficient)}. "
            f"The model has {listing(design.coef_names) or 'none'}."
        )
    return IntraBlock(design, targets(design)[design.coef_names.index(coefficient)])
