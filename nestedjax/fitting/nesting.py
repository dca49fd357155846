"""Whether one model is a special case of another: decided by what they allow, and not by their spelling."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.partitions import Partition
from nestedjax.design.structured import StructuredDesign
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.effects import random_covariance

_PROBES = 4
_TOLERANCE = 1e-6
# A search comes only near a bound at which V stops moving.
_STEPS, _SEARCH_TOLERANCE, _NEAR_BOUND = 80, 2e-5, 1e-3


def boundary_rank(inner: Design, outer: Design) -> int | None:
    """Return how many variances are zero where `outer` equals `inner`, or None if it cannot equal it.

    A term's covariance matrix counts as many as it lacks of full rank. With none, the null hypothesis lies
    inside the parameter space, and a likelihood ratio has its usual χ² distribution.
    """
    if not mean_within(inner, outer):
        return None
    if inner.is_structured or outer.is_structured:
        return _rank_by_search(inner, outer)
    embedding = _embedding(inner, outer)
    if embedding is None:
        return None
    edges = [embedding @ edge for edge in _edges(inner)]
    edges = [edge / np.abs(edge).max() for edge in edges]
    if any(_eigenvalues(outer, edge).min() < -_TOLERANCE for edge in edges):
        return None
    return int(np.count_nonzero(_eigenvalues(outer, np.sum(edges, axis=0)) < _TOLERANCE))


def mean_within(inner: Design, outer: Design) -> bool:
    """Tell whether every mean that one model allows, the other allows too."""
    first, second = (np.zeros(inner.n) if d.frame.offset is None else d.frame.offset for d in (inner, outer))
    x, wider = (design.frame.x[:, design.compressed.kept] for design in (inner, outer))
    if inner.compressed.is_sparse and outer.compressed.is_sparse:  # One random mean stands for them all.
        mean = x @ (inner.compressed.basis @ np.random.default_rng(0).normal(size=x.shape[1]))
        means = outer.whitening(np.array([mean, first - second]))
        left = np.linalg.norm(outer.compressed.without_x(means), axis=1)
        return bool(np.all(left <= _TOLERANCE * np.linalg.norm(means, axis=1)))
    columns = np.column_stack([x @ inner.compressed.basis, first - second])
    return _coordinates(wider @ outer.compressed.basis, columns) is not None


def _embedding(inner: Design, outer: Design) -> np.ndarray | None:
    """Return the matrix that takes one model's components to multiples of the other's that give its V.

    The derivatives of V are compared by their products with random vectors, which settles it with
    probability one and needs no n × n matrix.
    """
    probes = np.random.default_rng(0).normal(size=(_PROBES, inner.n))
    own, wider = (_products(design, probes) for design in (inner, outer))
    sizes = np.linalg.norm(wider, axis=0)
    for term in outer.terms:  # One multiple for a whole term keeps its eigenvalues' signs.
        sizes[np.unique(term.slots)] = sizes[np.unique(term.slots)].max()
    return _coordinates(wider / sizes, own)


def _rank_by_search(inner: Design, outer: Design) -> int | None:
    """Where V is not linear, look for parameters that match it at two arbitrary points."""
    probes, ranks = np.random.default_rng(0).normal(size=(_PROBES, inner.n)), []
    for sign in (1, -1):
        point = _arbitrary(inner, sign)
        starts = [point] * (inner.size == outer.size) + [_arbitrary(outer, own) for own in (sign, -sign)]
        wanted = _times(inner, probes, point)
        found = (_rank_of_match(outer, probes, wanted, start) for start in starts)
        if (rank := next((own for own in found if own is not None), None)) is None:
            return None
        ranks.append(rank)
    return min(ranks)


def _rank_of_match(design: Design, probes: np.ndarray, wanted: np.ndarray, start: np.ndarray) -> int | None:
    """Search for components that give these products, and count those on a bound."""
    from scipy.optimize import least_squares

    size, units = np.linalg.norm(wanted), np.abs(_arbitrary(design, 1))

    def miss(at: np.ndarray) -> np.ndarray:
        return (_times(design, probes, at * units) - wanted) / size

    def slopes(at: np.ndarray) -> np.ndarray:
        return _slopes(design, probes, at * units) * units / size

    start = start * size / np.linalg.norm(_times(design, probes, start)) / units
    if not np.isfinite(miss(start)).all():
        return None
    found = least_squares(miss, start, slopes, xtol=1e-12, gtol=1e-14, max_nfev=_STEPS)
    relative = found.x / found.x[-1]
    values = _eigenvalues(design, relative * units, units)
    if np.linalg.norm(found.fun) > _SEARCH_TOLERANCE or found.x[-1] <= 0 or values.min() < -_NEAR_BOUND:
        return None
    shaped = getattr(design, "shaped", None)
    if shaped and relative[: shaped.variances].min(initial=0) < -_NEAR_BOUND:
        return None
    # V does not move with a parameter of a structure that is at its bound, or whose term has no variance.
    idle = np.linalg.norm(found.jac, axis=0) * found.x[-1] < _NEAR_BOUND
    idle[[slot for term in design.terms for row in term.slots for slot in row]] = False
    return int(np.count_nonzero(values < _NEAR_BOUND) + np.count_nonzero(idle))


def _arbitrary(design: Design, sign: int) -> np.ndarray:
    """Return components inside the parameter space, with no two alike, whose correlations have this sign."""
    point = np.append(sign * np.random.default_rng(design.size).uniform(0.25, 0.6, design.size - 1), 1)
    if isinstance(design, StructuredDesign):
        point[: design.shaped.variances] *= sign
    for term in design.terms:
        if term.slots[0]:
            slots, scale = np.array(term.slots), np.mean(term.columns() ** 2)
            own = np.where(np.eye(term.width), np.abs(point[slots]), point[slots] / (3 * term.width))
            point[slots] = own / scale
    return point


def _times(design: Design, probes: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return V times the probes."""
    if not design.is_structured:
        return _products(design, probes) @ components
    with jax.enable_x64(True):
        return np.asarray(_covary(design.problem(single=True), probes, components))


def _slopes(design: Design, probes: np.ndarray, components: np.ndarray) -> np.ndarray:
    if not design.is_structured:
        return _products(design, probes)
    with jax.enable_x64(True):
        return np.asarray(_covary_slopes(design.problem(single=True), probes, components))


@quick_jit
def _covary(problem: Problem, probes: Array, components: Array) -> Array:
    (ratios, residual), errors = split(components), cast(Any, problem.structure).errors

    def of_one(probe: Array) -> Array:
        (rows,) = jax.linear_transpose(problem.compression.colour, probe)(probe)
        own = errors.covary(ratios, errors.extended(rows))[: rows.size]
        return problem.compression.colour(own + random_covariance(problem.effects, ratios, rows))

    return residual * jax.vmap(of_one)(probes).ravel()


_covary_slopes = quick_jit(jax.jacfwd(_covary, argnums=2))


def _products(design: Design, probes: np.ndarray) -> np.ndarray:
    """Return, in a column for each component, the derivative of V times the probes."""
    products = np.zeros((len(design.to_user), *probes.shape))
    for term in design.terms:
        z, codes = term.columns(), term.codes
        totals = [
            Partition(own, term.partition.count).total(column * probes)
            for own, column in zip(codes, z, strict=True)
        ]
        totals = [term.known.times(own) for own in totals] if term.known else totals
        for (i, j), slot in np.ndenumerate(term.slots):
            products[slot] += z[i] * totals[j][:, codes[i]]
    scale, root = design.whitening.root_weights, design.whitening.error_root
    scaled = probes if scale is None else probes / scale
    scaled = scaled if root is None else scaled @ root @ root.T
    products[-1] = scaled if scale is None else scaled / scale
    return products.reshape(len(products), -1).T


def _edges(design: Design) -> Iterator[np.ndarray]:
    """Yield components at which one direction of one term, or the residual, has all the variance."""
    size = len(design.to_user)
    yield np.eye(size)[-1]
    for term in design.terms:
        axes = np.eye(term.width)
        for direction in [*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))]:
            edge = np.zeros(size)
            edge[np.array(term.slots)] = np.outer(direction, direction)
            yield edge


def _eigenvalues(design: Design, components: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
    """Return those of the linear terms' covariances, in `units`, and the residual variance."""
    units = np.ones(design.size) if units is None else units
    blocks = [
        components[np.array(term.slots)] / units[term.slots[0][0]] for term in design.terms if term.slots[0]
    ]
    return np.concatenate([*map(np.linalg.eigvalsh, blocks), components[-1:]])


def _coordinates(wider: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Return the columns as combinations of wider ones, if they are such."""
    found = np.linalg.lstsq(wider, columns, rcond=None)[0]
    left = np.linalg.norm(columns - wider @ found, axis=0)
    return found if np.all(left <= _TOLERANCE * np.linalg.norm(columns, axis=0)) else None
