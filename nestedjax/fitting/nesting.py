"""Whether one model is a special case of another: decided by what they allow, and not by their spelling."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.partitions import Partition

_PROBES = 4
_TOLERANCE = 1e-6


def boundary_rank(inner: Design, outer: Design) -> int | None:
    """Return how many variances are zero where `outer` equals `inner`, or None if it cannot equal it.

    A term's covariance matrix counts as many as it lacks of full rank. With none, the null hypothesis lies
    inside the parameter space, and a likelihood ratio has its usual χ² distribution.
    """
    embedding = _embedding(inner, outer) if mean_within(inner, outer) else None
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


def _eigenvalues(design: Design, components: np.ndarray) -> np.ndarray:
    blocks = [components[np.array(term.slots)] for term in design.terms]
    return np.concatenate([*map(np.linalg.eigvalsh, blocks), components[-1:]])


def _coordinates(wider: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Return the columns as combinations of wider ones, if they are such."""
    found = np.linalg.lstsq(wider, columns, rcond=None)[0]
    left = np.linalg.norm(columns - wider @ found, axis=0)
    return found if np.all(left <= _TOLERANCE * np.linalg.norm(columns, axis=0)) else None
