"""Prediction error variances of many functions, packed into few passes over the cells."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from nestedjax.design.design import Design
from nestedjax.design.structured import StructuredDesign
from nestedjax.design.terms import Known, Term
from nestedjax.errors import InputError
from nestedjax.fitting.prediction.functions import Functions, levels_of
from nestedjax.fitting.prediction.new_errors import NewErrors
from nestedjax.inference.kriging import independent_variances, kriging_errors
from nestedjax.inference.prediction import Islands, Probe, error_expansion, error_variances
from nestedjax.likelihood.problem import Problem
from nestedjax.runtime.chunks import map_chunks, power_of_two_below
from nestedjax.runtime.compiling import on_device, quick_jit
from nestedjax.runtime.padding import Padding
from nestedjax.structures.operators import Operator

# A chunk has the most passes unless it would hold too many numbers, so that calls share one program.
_MOST_PASSES = 64
_CHUNK_FLOATS = 2**22


class ErrorVariances(NamedTuple):
    """The error variance of each function, and its derivatives, each of shape (functions, directions)."""

    variance: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


class _Seats(NamedTuple):
    """The pass and the island of each function, and the island of each term's levels."""

    passes: np.ndarray
    islands: np.ndarray
    levels: list[np.ndarray]


def prediction_errors(
    design: Design, functions: Functions, components: np.ndarray, directions: np.ndarray, noise: Any = 0.0
) -> ErrorVariances:
    """Return the error variances at these components, and their derivatives along some directions.

    Args:
        design: The design.
        functions: Estimable functions.
        components: Admissible components.
        directions: (directions, components); there may be none.
        noise: For each function, the multiple of the residual variance that a new observation adds. For a
            structured design, its `NewErrors` or zero.
    """
    if isinstance(design, StructuredDesign):
        errors = noise if isinstance(noise, NewErrors) else None
        return _structured(design, functions, components, directions, errors)
    unseen = _unseen_loadings(design, functions)
    unseen[:, -1] = noise
    if design.compressed.is_sparse:
        from nestedjax.fitting.prediction.sparse import sparse_errors

        variance, slope, bend = sparse_errors(design, functions, components, directions)
    else:
        variance, slope, bend = _in_passes(design, functions, components, directions)
    return ErrorVariances(variance + unseen @ components, slope + unseen @ directions.T, bend)


def _structured(
    design: StructuredDesign,
    functions: Functions,
    components: np.ndarray,
    directions: np.ndarray,
    errors: NewErrors | None,
) -> ErrorVariances:
    if design.compressed.is_sparse and (errors is None or errors.groups.max() < 0):
        from nestedjax.fitting.prediction.sparse import sparse_errors

        variance, slope, bend = sparse_errors(design, functions, components, directions)
    elif isinstance(design.problem().x, Operator):
        raise InputError(
            "With this many fixed effects, a prediction interval cannot use the fitted errors of a row's own "
            "group. Leave the errors out with random=, or use interval='confidence'."
        )
    else:
        variance, slope, bend = _in_passes(design, functions, components, directions, errors)
    problem, pad, count = design.problem(single=True), Padding(True), len(functions)
    noise, features = np.zeros(count), np.zeros((count, design.layout.errors.features.shape[1]))
    if errors is not None:
        noise, features = errors.noise, errors.features
    products = [pad(own) for own in _unseen_products(design, functions)]
    with jax.enable_x64(True):
        found = _independent_variances(
            problem, products, pad(noise), pad(features, (0,)), components, directions
        )
    unseen, slopes = (np.asarray(part)[..., :count] for part in found)
    return ErrorVariances(variance + unseen, slope + slopes.T, bend)


_independent_variances = quick_jit(independent_variances)


def _in_passes(
    design: Design,
    functions: Functions,
    components: np.ndarray,
    directions: np.ndarray,
    errors: NewErrors | None = None,
) -> ErrorVariances:
    problem, pad = design.problem(single=True), design.padding(True)
    errors = errors if errors is not None and errors.groups.max() >= 0 else None
    seats = _seat(design, functions, errors)
    count, n_passes = Padding(True).size(int(seats.islands.max()) + 1), int(seats.passes.max()) + 1
    levels = tuple(map(pad, seats.levels))
    codes = design.layout.groups.codes if isinstance(design, StructuredDesign) else problem.effects[-1].codes
    islands = Islands(pad(np.zeros(problem.x.shape[1], int)) if codes is None else levels[-1][codes], levels)
    fixed = functions.fixed[:, design.compressed.kept] @ design.compressed.basis
    members = sparse.csr_array((np.ones(len(functions)), (seats.passes, np.arange(len(functions)))))

    def run(start: int) -> Any:
        chosen = members[(start + np.arange(size)) % n_passes]
        lambdas, (row, function) = np.zeros((size, problem.p, count)), chosen.nonzero()
        lambdas[row, :, seats.islands[function]] = fixed[function]
        random = (
            pad(_independent(term, [chosen @ column for column in columns]))
            for term, columns in zip(design.terms, functions.random, strict=True)
        )
        links = None if errors is None else errors.by_fitted_row(function, row, size)
        return program(*constants, Probe._make((lambdas, tuple(random), links)))

    floats = (problem.x.shape[1] * len(levels) + problem.p * count) * (1 + 2 * len(directions))
    size = min(_MOST_PASSES, power_of_two_below(_CHUNK_FLOATS / floats))
    program = _passes.for_work(n_passes * floats)
    with jax.enable_x64(True):
        constants = on_device((problem, islands, components, directions))
        found = map_chunks(run, n_passes, size)
    return ErrorVariances(*(part[seats.passes, ..., seats.islands] for part in found))


@quick_jit
def _passes(
    problem: Problem, islands: Islands, components: Array, directions: Array, probes: Probe
) -> tuple[Array, Array, Array]:
    if hasattr(problem.structure, "errors"):
        return jax.vmap(
            partial(kriging_errors, problem, islands, components=components, directions=directions)
        )(probes)
    if len(directions):
        expand = partial(error_expansion, problem, islands, components=components, directions=directions)
        return jax.vmap(expand)(probes)
    variances = jax.vmap(partial(error_variances, problem, islands, components=components))(probes)
    return variances, variances[:, None][:, :0], variances[:, None][:, :0]


def _independent(term: Term, columns: list[sparse.csr_array]) -> np.ndarray:
    """Return weights on the user's effects as (rows, d, levels) weights on the likelihood's."""
    seen = [column[:, : len(levels_of(term))] for column in columns]
    weights = np.stack(
        [term.known.independent(part) if term.known else part.toarray() for part in seen], axis=1
    )
    return term.transform.T @ weights


def _seat(design: Design, functions: Functions, errors: NewErrors | None) -> _Seats:
    """Find the islands, joining those that a function spans, and queue each island's functions."""
    from scipy.sparse.csgraph import connected_components

    terms, count = design.compressed.terms, len(functions)
    # The groups of structured errors link rows as a last term would.
    of_errors = [design.layout.groups] if isinstance(design, StructuredDesign) else []
    sizes = [*(term.levels for term in terms), *(own.count for own in of_errors)]
    if len(design.compressed.partitions) < len(terms):  # A known covariance links everything.
        return _Seats(np.arange(count), np.zeros(count, int), [np.zeros(size, int) for size in sizes])
    starts, partitions = np.cumsum([count, *sizes]), [*design.compressed.partitions, *of_errors]
    cells = [start + part.codes for start, part in zip(starts, partitions, strict=False)]
    edges = [(cells[0], other) for other in cells]
    if errors is not None:
        linked = np.flatnonzero(errors.groups >= 0)
        edges.append((linked, starts[-2] + errors.groups[linked]))
    for start, term, columns in zip(starts, terms, functions.random, strict=False):
        for column in columns:
            function, level = column[:, : term.levels].nonzero()
            edges.append((function, start + level))
    ends = np.concatenate(edges, axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (starts[-1], starts[-1]))
    n_islands, labels = connected_components(graph, directed=False)
    # Functions of no fitted level are islands to themselves. Fill whole queues with them.
    alone = ~np.isin(labels[:count], labels[count:])
    longest = np.bincount(labels[:count]).max()
    labels[:count][alone] = n_islands + np.arange(alone.sum()) // longest
    used, islands = np.unique(labels[:count], return_inverse=True)
    renumbered = np.zeros(n_islands + count, int)  # An island without a function adds zeros to any other.
    renumbered[used] = np.arange(used.size)
    order, queues = np.argsort(islands, kind="stable"), np.bincount(islands)
    passes = np.empty(count, int)
    passes[order] = np.arange(count) - np.repeat(np.cumsum(queues) - queues, queues)
    return _Seats(passes, islands, np.split(renumbered[labels], starts)[1:-1])


def _unseen_loadings(design: Design, functions: Functions) -> np.ndarray:
    """Return the variance that is independent of the data, as (functions, components) multiples."""
    loadings = np.zeros((len(functions), design.size))
    for term, own in zip(design.terms, _unseen_products(design, functions), strict=True):
        np.add.at(loadings.T, np.array(term.slots), own)
    return loadings


def _unseen_products(design: Design, functions: Functions) -> Iterator[np.ndarray]:
    """Yield for each term the (d, d, functions) multiples of its covariance that the data say nothing of."""
    for term, columns in zip(design.terms, functions.random, strict=True):
        size, known = len(levels_of(term)), term.known
        recorded, scale = len(term.source.levels), known.diagonal.mean() if known else 1.0
        products = np.array([[(a[:, size:] * b[:, size:]).sum(axis=1) for a in columns] for b in columns])
        products = scale * products
        if isinstance(known, Known) and size > recorded:
            left = known.matrix[recorded:, recorded:] - known.root[recorded:] @ known.root[recorded:].T
            parts = [column[:, recorded:size] for column in columns]
            products += np.array([[(a * (b @ left)).sum(axis=1) for a in parts] for b in parts])
        yield np.einsum("ai,abn,bj->ijn", term.transform, products, term.transform)
