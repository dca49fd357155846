"""The residuals and the leverage of rows whose errors have a structure R = L Lᵀ."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.criteria import eliminate
from nestedjax.likelihood.residuals import root_of_solves
from nestedjax.structures.correlated import Correlated


def decorrelate(structure: Any, rows: Array, ratios: Array) -> tuple[Array, Array, Array]:
    """Return, of marginal residuals r: the conditional ones e = R H⁻¹r, L⁻¹e, and a whitened r.

    The last is (L⁻¹H L⁻ᵀ)^(−1/2) L⁻¹r. A grid's missing plots take their predicted errors.
    """
    errors, n = structure.errors, rows.size
    is_sparse = hasattr(structure, "scaled_solve")
    solved = (
        partial(structure.scaled_solve, rows, ratios)
        if is_sparse
        else _scaled_solver(structure, rows, ratios)
    )

    def conditional(scale: Array) -> Array:
        return errors.covary(ratios, errors.extended(solved(scale)))

    left = whole = conditional(jnp.ones(()))
    if is_sparse or structure.terms:
        whole = root_of_solves(conditional, conditional(jnp.zeros(())))
    return left[:n], errors.whiten(ratios, left)[:n], errors.whiten(ratios, whole)[:n]


def _scaled_solver(structure: Correlated, rows: Array, ratios: Array) -> Callable[[Array], Array]:
    """Return the map from a factor on the random terms' covariances to H⁻¹r."""
    (precisions, log_det), covariances = (
        structure.errors.precisions(ratios),
        structure.term_covariances(ratios),
    )

    def half_square(at: Array, scale: Array) -> Array:
        sums = structure.sums(precisions, structure.reduce(at))
        return structure.eliminate(log_det, sums, [scale * own for own in covariances])[1].yy / 2

    return partial(jax.grad(half_square), rows)


def leverage(structure: Correlated, ratios: Array, n: int) -> Array:
    """Return the diagonal of the matrix that takes y to Xβ̂ + Zû, which is that of I − R P.

    It is half the slope of the restricted likelihood's log determinants in a factor on each row of [Z X].
    """
    errors, columns = structure.errors, structure.columns

    def half_log_dets(growth: Array) -> Array:
        factors = 1 + errors.extended(growth)[None]
        scaled = replace(columns, values=columns.values * factors, dense=columns.dense * factors)
        log_det, gram = replace(structure, columns=scaled, pooled=None).evaluate(0 * factors[0], ratios)
        return (log_det + eliminate(gram, False)[0]) / 2

    return jax.grad(half_log_dets)(jnp.zeros(n, ratios.dtype))
