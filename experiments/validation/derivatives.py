"""Derivatives of the estimate against finite differences: every structure, inside and on the boundary.

Run `python -m experiments.validation.derivatives [DESIGN:PATH ...]`. It exits 1 if any error passes 1e-6.
Each design is moved along a random direction in y, then along directions in y, X and the weights, and
where it has slopes in Z too. Each of those takes another path through the code.
An estimate's error is taken over its largest derivative of that order or lower, since a Hessian can be zero.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nestedjax as nj
from nestedjax.runtime.compiling import quick_jit
from tests import oracle

TOLERANCE = 1e-6
STEP = 1e-3
TINY = np.finfo(float).tiny  # Where all differences are zero, the derivatives must be exactly zero too.
# Between them, these reach every structure on every path. Any other design of the oracle may be named.
CASES = [
    "two_fold:y",
    "balanced_crossed:y",
    "pooled_slopes:y",
    "crossed:y",
    "known:y",
    "nested_slopes:y",
    "weighted:yxw",
    "slopes:yxw",
    "crossed:yxw",
    "known_errors:yxw",
    "slopes:yxwz",
]


def expansion(model: nj.Model, dense: oracle.Dense, path: str) -> Callable[..., Any]:
    """Return a function of (t, y): the estimates, both modes of their gradient, and their Hessian."""
    rng, n = np.random.default_rng(0), model.n_obs
    dy, dx, dw, dz = (
        rng.normal(size=n),
        rng.normal(size=model.x.shape),
        rng.uniform(-1, 1, n),
        rng.normal(size=n),
    )
    names = [name for name in model.variance_names if "|" in name]

    def estimates(t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        changes: dict[str, Any] = {}
        if path != "y":
            changes = {"x": model.x + t[1] * dx, "weights": dense.data.get("precision", 1) * (1 + t[2] * dw)}
        if "z" in path:
            changes["z"] = dict.fromkeys(names, dense.data["x"] + t[1] * dz)
        found = model.estimate(y + t[0] * dy, **changes)
        values = jnp.concatenate([found.variances, found.covariances, found.coef, found.loglik[None]])
        return values, values

    def everything(t: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        def once(at: jax.Array) -> tuple[Any, Any]:
            both = jax.jacrev(estimates, has_aux=True)(at, y)
            return both, both

        (hessian, forward), (reverse, values) = jax.jacfwd(once, has_aux=True)(t)
        return values, forward, reverse, hessian

    return quick_jit(everything)  # It runs a few dozen times, so optimising it would not pay.


def place(values: np.ndarray, dense: oracle.Dense) -> str:
    """Say on which face of the cone an estimate lies."""
    if np.any(values[: dense.n_variances] == 0):
        return "zero"
    has_covariance = len(dense.truth) > dense.n_variances
    singular = has_covariance and values[dense.n_variances] ** 2 > (1 - 1e-9) * values[0] * values[1]
    return "singular" if singular else "inside"


def errors(at: Callable[..., Any], dense: oracle.Dense, axes: int) -> Iterator[tuple[str, float, float]]:
    """Draw responses until each face has turned up, and yield the errors of first and second derivatives."""
    rng, seen = np.random.default_rng(1), set()
    for draw in range(60):
        truth = dense.truth.copy()
        if draw:  # Switch off some of the random terms.
            truth[dense.n_variances :] = 0
            truth[: dense.n_variances - 1] *= rng.integers(0, 2, dense.n_variances - 1)
        noise = np.linalg.cholesky(dense.v(truth)) @ rng.normal(size=len(dense.x))
        y = dense.x.sum(axis=1) + dense.data.get("shift", 0) + noise
        values, forward, reverse, hessian = map(np.asarray, at(np.zeros(axes), y))
        if (face := place(values, dense)) in seen:
            continue
        moved = [[at(k * STEP * axis, y) for axis in np.eye(axes)] for k in (-2, -1, 1, 2)]
        if any(not np.array_equal(point[0] == 0, values == 0) for line in moved for point in line):
            continue  # A kink lies within the stencil.
        seen.add(face)
        first, second = (
            np.einsum(
                "k,ka...->...a",
                np.array([1, -8, 8, -1]) / (12 * STEP),
                [[p[i] for p in line] for line in moved],
            )
            for i in (0, 2)
        )
        slope = largest(first)
        yield (
            face,
            np.max(np.maximum(largest(forward - first), largest(reverse - first)) / (slope + TINY)),
            np.max(largest(hessian - second) / (np.maximum(slope, largest(second)) + TINY)),
        )


def largest(derivatives: np.ndarray) -> np.ndarray:
    """Return the largest entry for each estimate."""
    return np.abs(derivatives).reshape(len(derivatives), -1).max(axis=1)


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", nj.NestedjaxWarning)
    passed = True
    print(f"{'case':22}{'structure':14}{'estimate':10}{'first':>9}{'second':>9}")
    for case in sys.argv[1:] or CASES:
        kind, path = case.split(":")
        dense = oracle.example(kind)
        model = nj.Model(dense.formula, dense.data, **dense.options)
        structure = (
            "Crossed" if "z" in path else type(model._design.problem(rowwise=path != "y").structure).__name__
        )
        for face, first, second in errors(expansion(model, dense, path), dense, min(len(path), 3)):
            print(f"{case:22}{structure:14}{face:10}{first:9.1e}{second:9.1e}", flush=True)
            passed &= first < TOLERANCE and second < TOLERANCE
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
