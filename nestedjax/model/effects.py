"""Draws of the random effects given the data, by name."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.terms import Known, SparseKnown
from nestedjax.likelihood.draws import scaled_effects
from nestedjax.likelihood.problem import Problem
from nestedjax.likelihood.residuals import draw_effects
from nestedjax.runtime.callbacks import Handle
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.operators import Operator


def effect_levels(design: Design) -> dict[str, list[str]]:
    """Return the levels of each variance's effects. A known covariance may add some with no record."""
    return {
        name: list(term.known.levels if term.known else term.source.levels)
        for term in design.terms
        for name in term.source.names
    }


def sample_effects(design: Design, key: Array, residuals: Array, components: Array) -> dict[str, Array]:
    """Draw the effects of the user's columns, in the order of `effect_levels`."""
    roots = [term.known and _full_root(term.known) for term in design.terms]
    transforms = [term.transform for term in design.terms]
    drawn = _draw(design.problem(), roots, transforms, key, residuals, components)
    return dict(zip(effect_levels(design), drawn, strict=True))


@dataclass(frozen=True)
class _Root:
    """The transposed root of a sparse covariance, as an `Operator` takes it."""

    known: SparseKnown

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.known.covariance.root(values)

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        return self.known.covariance.root_transposed(rows)


def _full_root(known: Known | SparseKnown) -> np.ndarray | Operator:
    """Return a known covariance's root, transposed, and extended by rows for what the data do not touch."""
    if isinstance(known, SparseKnown):
        return Operator(Handle.of(_Root(known)), (len(known.levels),) * 2)
    unrecorded = slice(len(known.spectrum[0]), None)
    values, vectors = np.linalg.eigh(
        known.matrix[unrecorded, unrecorded] - known.root[unrecorded] @ known.root[unrecorded].T
    )
    rest = np.zeros((len(known.root), values.size))
    rest[unrecorded] = vectors * np.sqrt(np.maximum(values, 0))
    return np.hstack([known.root, rest]).T


@quick_jit
def _draw(
    problem: Problem,
    roots: list[Array | Operator | None],
    transforms: list[Array],
    key: Array,
    residuals: Array,
    at: Array,
) -> list[Array]:
    key, *keys = jax.random.split(key, len(roots) + 1)
    columns: list[Array] = []
    for effect, drawn, root, transform, own in zip(
        problem.effects, draw_effects(problem, key, residuals, at), roots, transforms, keys, strict=True
    ):
        if root is not None:
            unseen = jax.random.normal(own, (len(drawn), len(root) - effect.levels))
            drawn = jnp.stack([row @ root for row in jnp.hstack([drawn, scaled_effects(effect, at, unseen)])])
        columns.extend(transform @ drawn)
    return columns
