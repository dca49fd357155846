"""A problem with other covariates or weights, which may be traced.

The problem must be rowwise and unpadded, so that each row is its own cell.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.problem import Problem
from nestedjax.structures.base import Structure, pool, reciprocal
from nestedjax.structures.compression import Compression
from nestedjax.structures.crossed import Crossed
from nestedjax.structures.effects import Effect
from nestedjax.structures.nested import Nested
from nestedjax.structures.slopes import NestedSlopes


def with_rows(
    problem: Problem,
    *,
    x: Array | None = None,
    z: Sequence[Array | None] | None = None,
    weights: Array | None = None,
) -> Problem:
    """Put new covariates or weights in a problem. If X then lacks full rank, all that follows is NaN.

    Args:
        problem: A rowwise problem.
        x: (p, n) the fixed effects, with any number of columns.
        z: For each term with independent levels, its (d, n) columns; None keeps them.
        weights: (n,) precision weights, in the place of the problem's. A zero deletes its row.
    """
    old = problem.compression
    if weights is not None:
        problem = _reweighted(problem, weights)
    whiten = jax.vmap(problem.compression.whiten)
    if x is not None:
        identity = jnp.eye(len(x), dtype=x.dtype)
        problem = replace(problem, x=whiten(x), basis=identity, constant=jnp.zeros(len(x), x.dtype))
    if z is not None:
        pairs = zip(problem.effects, z, strict=True)
        effects = tuple(effect if own is None else replace(effect, z=whiten(own)) for effect, own in pairs)
        problem = replace(problem, effects=effects)
    return _rebuilt(problem, old, jnp.zeros((len(problem.x), 0), problem.x.dtype), new_z=z is not None)


def without_rows(problem: Problem, kept: Array, reml: bool) -> tuple[Problem, Array]:
    """Delete the rows that are not `kept`, and tell which of the user's coefficients stay estimable.

    Each direction of X that is lost gets one made-up row, which it fits exactly. The variances and the
    estimable coefficients are then those of a fit without the aliased columns.
    """
    old = problem.compression
    problem = _reweighted(problem, kept * row_weights(problem))
    values, vectors = jnp.linalg.eigh(problem.x @ problem.x.T)
    lost = values < negligible(values.dtype)
    null = vectors * lost[None]
    problem = replace(problem, n=problem.n + reml * jnp.sum(lost))
    return _rebuilt(problem, old, null, new_z=False), is_estimable(problem.basis, null)


def row_weights(problem: Problem) -> Array:
    """Return the precision weights of a rowwise problem."""
    root = problem.compression.root_weights
    return jnp.ones(problem.x.shape[1], problem.x.dtype) if root is None else root**2


def negligible(dtype: jnp.dtype) -> float:
    """Return the share of a column's length, or of its information, that counts as none."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def is_estimable(basis: Array, null: Array) -> Array:
    """Tell which of the user's coefficients have no part in the `null` columns of the orthonormal X."""
    return jnp.sum((basis @ null) ** 2, axis=1) <= negligible(basis.dtype) * jnp.sum(basis**2, axis=1)


def crossed(effects: tuple[Effect, ...], x: Array) -> Crossed:
    """Return the general structure of any terms, whose columns may be traced."""
    m = x.shape[1]
    nothing = Effect(jnp.zeros(m, jnp.int32), jnp.zeros((1, m), x.dtype), 1, ((0,),))
    sizes = [0 if effect.codes is None else len(effect.slots) * effect.levels for effect in effects]
    place = sizes.index(max(sizes))
    first, rest = nothing, effects
    if max(sizes):
        first, rest = effects[place], effects[:place] + effects[place + 1 :] or (nothing,)
    assert first.codes is not None

    def links(effect: Effect) -> Array:
        return jnp.concatenate([_cross_products(effect, other) for other in rest], axis=-1)

    return Crossed(
        x=x,
        first=first,
        rest=rest,
        first_gram=jnp.moveaxis(pool(first.z[:, None] * first.z[None], first.codes, first.levels), -1, 0),
        link=links(first).swapaxes(0, 1),
        rest_gram=jnp.concatenate([jnp.concatenate(links(effect)) for effect in rest]),
    )


def _cross_products(one: Effect, other: Effect) -> Array:
    """Return Z₁ᵀZ₂, of shape (d₁, levels₁, d₂ · levels₂)."""
    if other.codes is None:
        return jax.vmap(one.transpose, out_axes=-1)(jnp.concatenate(other.z))
    if one.codes is None:
        return jax.vmap(jax.vmap(lambda row: other.transpose(row).ravel()))(one.z)
    sums = pool(
        one.z[:, None] * other.z[None], one.codes * other.levels + other.codes, one.levels * other.levels
    )
    table = sums.reshape(len(one.z), len(other.z), one.levels, other.levels)
    return table.swapaxes(1, 2).reshape(len(one.z), one.levels, -1)


def _reweighted(problem: Problem, weights: Array) -> Problem:
    """Whiten X and the terms by new weights. The structure is left for `_rebuilt`."""
    old, present = problem.compression, weights != 0
    positive = jnp.where(present, weights, 1)
    new = replace(old, root_weights=jnp.sqrt(positive) * present)
    log_det = -jnp.sum(jnp.log(positive))
    if old.error_root is not None:  # A deleted row must also lose its correlation with the others.
        covariance = old.error_root @ old.error_root.T
        apart = jnp.where(
            present[:, None] & present[None], covariance, jnp.eye(len(weights), dtype=weights.dtype)
        )
        root = jnp.linalg.cholesky(apart)
        new, log_det = replace(new, error_root=root), log_det + 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
    return replace(
        problem,
        compression=new,
        effects=tuple(replace(effect, z=_rewhitened(effect.z, old, new)) for effect in problem.effects),
        x=_rewhitened(problem.x, old, new),
        n=jnp.sum(present, dtype=weights.dtype),
        log_det_error=log_det,
    )


def _rewhitened(columns: Array, old: Compression, new: Compression) -> Array:
    flat = columns.reshape(-1, columns.shape[-1])
    return jax.vmap(lambda column: new.whiten(old.colour(column)))(flat).reshape(columns.shape)


def _rebuilt(problem: Problem, old: Compression, extra: Array, new_z: bool) -> Problem:
    """Orthonormalise X, with `extra` rows that have no random effect and a response of zero."""
    n = problem.x.shape[1]
    stacked = jnp.concatenate([problem.x, extra], axis=1)
    # Any fixed change of basis leaves the model as it is, so the factor needs no derivative.
    triangle = jnp.linalg.qr(jax.lax.stop_gradient(stacked).T, mode="r")
    own = jnp.abs(jnp.diagonal(triangle)) > negligible(stacked.dtype) * jnp.linalg.norm(triangle, axis=0)
    inverse = solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))
    inverse = jnp.where(jnp.all(own), inverse, jnp.nan)
    orthonormal = inverse.T @ stacked
    x = orthonormal[:, :n]
    return replace(
        problem,
        compression=replace(problem.compression, within_basis=jnp.zeros((extra.shape[1], n), x.dtype)),
        structure=crossed(problem.effects, x) if new_z else _structure(problem, old, x),
        x=x,
        within_x=orthonormal[:, n:],
        basis=problem.basis @ inverse,
        pilot_map=orthonormal,
        constant=triangle @ problem.constant,
    )


def _structure(problem: Problem, old: Compression, x: Array) -> Structure:
    structure = problem.structure
    if isinstance(structure, Nested):
        root = problem.effects[0].z[0]
        return replace(structure, root_weight=root, x=x * reciprocal(root)[None])
    if isinstance(structure, NestedSlopes):
        return replace(structure, z=_rewhitened(structure.z, old, problem.compression), x=x[None])
    return crossed(problem.effects, x)
