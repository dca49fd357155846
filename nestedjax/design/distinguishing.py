"""Structured designs whose parameters cannot be estimated, each refused by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from nestedjax.design.basis import Compressed
from nestedjax.errors import InputError
from nestedjax.likelihood.criteria import split
from nestedjax.runtime.compiling import on_host, quick_jit
from nestedjax.structures.effects import Effect, random_covariance
from nestedjax.structures.errors import Errors
from nestedjax.support.wording import listing, quoted

if TYPE_CHECKING:
    from nestedjax.design.structured import StructuredDesign

# A parameter with less than this share of its effect on the covariance to itself is confounded.
_CONFOUNDED = 1e-8
_MOST_PROBES, _PROBE_FLOATS = 24, 1e7


def require_distinguishable(design: StructuredDesign) -> None:
    """Refuse parameters whose effects on the covariance, once X is removed, are linearly dependent.

    With M the projection off X, the matrices M ∂V/∂θ M are dependent only if their products with random
    vectors are, which takes one pass over the rows.
    """
    x, n, names, errors = design.compressed.flat_x, design.n, design.parameter_names, design.layout.errors
    if n < len(x) + len(names):
        raise InputError(
            f"{n} rows are too few for {len(x)} fixed effects and {len(names)} parameters of the covariance. "
            "Add rows, or simplify the model."
        )
    if not design.terms:  # Then only fixed effects that take up groups or classes can hide a parameter.
        left = np.bincount(np.asarray(errors.classes)[:n], 1 - np.sum(x**2, axis=0))
        few = not errors.correlations or len(x) < design.layout.groups.count
        if len(names) == 1 or (few and left.min() > _CONFOUNDED):
            return
    problem, random = design.problem(), np.random.default_rng(0)
    lattice: Any = problem.grid
    point = lattice.points[np.ravel_multi_index([count * 2 // 3 for count in lattice.shape], lattice.shape)]
    count = problem.cone.floor.size
    point = np.append(point * random.uniform(0.9, 1.1, point.size), 1)
    point[design.shaped.size : -1] += random.uniform(-0.1, 0.1, point.size - 1 - design.shaped.size)
    assert np.all(point[:count] > 0)
    probes = random.normal(size=(int(np.clip(_PROBE_FLOATS / (n * len(names)), 2, _MOST_PROBES)), n))
    with on_host():
        moved = np.asarray(_slopes(problem.effects, errors, design.compressed.without_x(probes), point))
    lengths = np.linalg.norm(moved, axis=(1, 2))
    if _dependence(moved, lengths, design.compressed) is None:
        return
    # A user's parameter is measured by its parts' lengths, since what is left of their sum may be rounding.
    back = np.linalg.inv(design.parameters.jacobian(point)).T
    moved, lengths = np.tensordot(back, moved, 1), np.abs(back) @ lengths
    places = _dependence(moved, lengths, design.compressed) or range(len(names))
    involved = [names[k] for k in places]
    if not lengths[places[0]]:
        raise InputError(
            f"The data hold no information on {quoted(involved[0])}, since no group has rows for the effects "
            "that it links. Write the term with diag(...), or check its grouping."
        )
    if len(involved) == 1:
        raise InputError(
            f"The fixed effects leave no information on {quoted(involved[0])}. Remove the fixed factor "
            "that takes up its groups or rows, or simplify the covariance."
        )
    raise InputError(
        f"In this design, {listing(involved)} cannot be told apart: other values of them give the same "
        "covariance. Drop a random term or a fixed factor that the structure already implies, or choose a "
        "structure with fewer parameters."
    )


@quick_jit
def _slopes(effects: tuple[Effect, ...], errors: Errors, probes: Array, components: Array) -> Array:
    def covary(at: Array, probe: Array) -> Array:
        ratios, residual = split(at)
        own = errors.covary(ratios, errors.extended(probe))[: probe.size]
        return residual * (own + random_covariance(effects, ratios, probe))

    return jax.jacfwd(lambda at: jax.vmap(covary, (None, 0))(at, probes))(components).transpose(2, 0, 1)


def _dependence(moved: np.ndarray, lengths: np.ndarray, design: Compressed) -> list[int] | None:
    """Return the first parameters whose (parameters, probes, n) products are dependent, if there are any."""
    own = (
        design.without_x(moved.reshape(-1, moved.shape[-1])).reshape(len(moved), -1)
        / np.where(lengths > 0, lengths, 1)[:, None]
    )
    triangle = np.asarray(np.linalg.qr(own.T, mode="r"))
    for last in np.flatnonzero(np.abs(np.diag(triangle)) <= _CONFOUNDED)[:1]:
        mix = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        return [*np.flatnonzero(np.abs(mix) > 1e-4).tolist(), int(last)]
    return None
