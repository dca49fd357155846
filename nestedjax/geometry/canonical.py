"""Linear unbiased estimators in a model with two variances, in canonical form.

Write Var(y) = π[(1 − γ)I + γZZᵀ], with γ the intraclass correlation. T is the estimator of a coefficient
that is best at γ = 1. Every other one worth having is T − Σ φᵢCᵢUᵢ, where the contrasts Uᵢ are uncorrelated,
with variances π(1 − γ + γdᵢ), and Cov(Uᵢ, T) = π(1 − γ)Cᵢ (Olsen, Seely and Birkes 1976).
"""

from dataclasses import dataclass

import numpy as np

from nestedjax.design.arguments import per_design
from nestedjax.design.design import Design
from nestedjax.geometry import projections

# A sum of squares below this share of its scale is rounding error.
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Target:
    """One coefficient in canonical form.

    Attributes:
        values: (s,) the dᵢ, largest first.
        contrasts: (s, M) give the Uᵢ.
        ols: (M,) gives the estimate of ordinary least squares, which has every φᵢ = 1.
        loadings: (s,) the Cᵢ.
        block_variance: Var(T) at γ = 1 and π = 1.
    """

    values: np.ndarray
    contrasts: np.ndarray
    ols: np.ndarray
    loadings: np.ndarray
    block_variance: float

    def shrinkage(self, icc: float) -> np.ndarray:
        """Return the φᵢ of generalised least squares at an intraclass correlation."""
        return (1 - icc) / (1 - icc + icc * self.values)

    def weights(self, icc: float) -> np.ndarray:
        """Return its (M,) weights on the coordinates."""
        return self.ols + ((1 - self.shrinkage(icc)) * self.loadings) @ self.contrasts

    def variance(self, icc: float, mean: np.ndarray, square: np.ndarray) -> float:
        """Return Var(T − Σ φᵢCᵢUᵢ) at π = 1, given the means of φᵢ and φᵢ², each weighted by Uᵢ²."""
        squares, own = self.loadings**2, 1 - icc + icc * self.values
        of_t = (1 - icc) * (self.ols @ self.ols + squares.sum()) + icc * self.block_variance
        return float(of_t - squares @ (2 * (1 - icc) * mean - own * square))

    def maximin_icc(self) -> float:
        """Return the γ whose GLS is as efficient at 0 as at 1 (Birkes, Seely and Azzam 1981)."""
        from scipy.optimize import brentq

        squares, least = self.loadings**2, self.ols @ self.ols
        if squares.sum() <= _ROUNDING * least:
            return 0.0  # Every γ gives the same estimator.
        if self.block_variance <= _ROUNDING * least * self.values[0]:
            return 1.0  # T is free of the blocks, so at γ = 1 any other estimator has no efficiency at all.

        def imbalance(icc: float) -> float:
            shrinkage = self.shrinkage(icc)
            loss_at_one = squares @ (shrinkage**2 * self.values) / self.block_variance
            return squares @ (1 - shrinkage) ** 2 / least - loss_at_one

        return brentq(imbalance, 0, 1, xtol=1e-300)


@per_design
def targets(design: Design) -> list[Target]:
    """Return the canonical form of each coefficient, in a design with one random variance."""
    compressed = design.compressed
    form = projections.canonical(compressed, 0, projections.span(compressed))
    (z,) = projections.random_columns(compressed)
    ols = compressed.basis @ projections.fixed_columns(compressed)
    loadings = -(form.contrasts @ (z.T @ (z @ ols.T))).T / form.values
    of_blocks = np.sum((z @ (ols + loadings @ form.contrasts).T) ** 2, axis=0)
    return [Target(form.values, form.contrasts, *own) for own in zip(ols, loadings, of_blocks, strict=True)]
