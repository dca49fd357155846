"""Prediction error variances under the sparse structure, where one factorisation serves all functions."""

from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import sparse

from nestedjax.design.design import Design
from nestedjax.design.sparse import SparseCompressed
from nestedjax.design.terms import Known, Term
from nestedjax.fitting.prediction.functions import Functions, levels_of
from nestedjax.likelihood.derivatives import differentiate_twice
from nestedjax.methods.watching import watched
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.sparse.differences import slopes_and_bends
from nestedjax.structures.sparse.prediction import error_variances, leverage
from nestedjax.support.lazy import WideMatrix


def sparse_errors(
    design: Design, functions: Functions, components: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the error variances, and their first and second derivatives along each row of `directions`."""
    compressed, problem = design.compressed, design.problem(single=True)
    assert isinstance(compressed, SparseCompressed)
    structure: Any = problem.structure
    factorisations = structure.equations.owner
    fixed = _fixed(compressed, functions.fixed)
    random = [_random(term, columns) for term, columns in zip(design.terms, functions.random, strict=True)]
    if len(factorisations.equations.terms) < len(random):
        random.append(random.pop(compressed.absorbed or 0))

    variances = partial(error_variances, fixed=fixed, random=random)
    with jax.enable_x64(True):
        at, moves, bends = jax.device_get(_paths(structure, components, directions))
    point, residual, growth = factorisations.at(at), components[-1], directions[:, -1:]
    watch = partial(watched, problem, "Finding the errors of prediction")
    value = watch(partial(variances, point))
    if not len(directions):
        return residual * value, np.zeros((value.size, 0)), np.zeros((value.size, 0))
    first, second = watch(partial(slopes_and_bends, point, variances, value))
    slope, bend = moves @ first, bends @ first + np.einsum("di,dj,ijf->df", moves, moves, second)
    return residual * value, (residual * slope + growth * value).T, (residual * bend + 2 * growth * slope).T


def sparse_leverage(design: Design, components: np.ndarray) -> np.ndarray:
    """Return the diagonal of the matrix that takes y to Xβ̂ + Zû."""
    problem: Any = design.problem(single=True)
    with jax.enable_x64(True):
        at = np.asarray(_paths(problem.structure, components, np.zeros((0, components.size)))[0])
    return watched(
        problem, "Finding the leverages", partial(leverage, problem.structure.equations.owner.at(at))
    )


@quick_jit
def _paths(structure: Any, components: jax.Array, directions: jax.Array) -> tuple[jax.Array, ...]:
    """Return the parameters of the equations, and their first and second derivatives along each direction."""
    if hasattr(structure, "linearised"):
        structure = structure.linearised(None, components[:-1] / components[-1])
    at, slopes, bends = differentiate_twice(lambda own: structure.parameters(own[:-1] / own[-1]), components)
    return at, directions @ slopes, jax.numpy.einsum("di,dj,ijk->dk", directions, directions, bends)


def _fixed(design: SparseCompressed, weights: Any) -> np.ndarray | sparse.csr_array:
    """Return weights on the user's coefficients as weights on those of the equations."""
    if design.wide is None:
        return weights[:, design.kept] @ design.basis
    if isinstance(weights, WideMatrix):
        own = weights.sparse
    else:  # The effects alone share one row of zeros.
        own = sparse.csc_array(weights if weights.strides[0] or weights[0].any() else weights.shape)
    own = own[:, design.kept]
    return (own - own[:, [0]] @ sparse.csr_array(design.wide.shift[None])).tocsr()


def _random(term: Term, columns: list[sparse.csr_array]) -> sparse.csr_array:
    """Return weights on the user's effects as weights on those of the equations, level by level."""
    seen = [column[:, : len(levels_of(term))] for column in columns]
    if isinstance(term.known, Known):
        seen = [sparse.csr_array(term.known.independent(column)) for column in seen]
    rows = np.where(np.abs(term.transform) > 1e-14 * np.abs(term.transform).max(axis=0), term.transform, 0)
    parts = (sparse.kron(column, row[None], "csr") for column, row in zip(seen, rows, strict=True))
    return sum(parts, sparse.csr_array((seen[0].shape[0], seen[0].shape[1] * term.width)))
