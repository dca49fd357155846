"""The estimators by their n × n formulas, on `oracle.Dense`. Shares no code with the package."""

import dataclasses
from itertools import pairwise

import numpy as np


def whitened(dense):
    """Return the same model with the identity as its errors' pattern."""
    inverse = np.linalg.inv(np.linalg.cholesky(dense.patterns[dense.n_variances - 1]))
    return dataclasses.replace(
        dense,
        data={"y": inverse @ dense.y},
        x=inverse @ dense.x,
        patterns=[inverse @ pattern @ inverse.T for pattern in dense.patterns],
    )


def projector(*matrices):
    left, values, _ = np.linalg.svd(np.hstack(matrices), full_matrices=False)
    return left[:, values > 1e-8] @ left[:, values > 1e-8].T


def at_prior(dense, prior):
    ratios = np.broadcast_to(prior, dense.n_variances - 1)
    return np.r_[ratios, 1, np.zeros(len(dense.patterns) - dense.n_variances)]


def _unbiased(dense, forms):
    expectations = [[np.vdot(form, pattern) for pattern in dense.patterns] for form in forms]
    return np.tensordot(np.linalg.inv(expectations), forms, axes=1)


def matrices(dense, method, prior=1, invariant=True):
    """Return the matrix of each component's quadratic form, for a whitened model."""
    identity, random = np.eye(len(dense.x)), dense.patterns[: dense.n_variances - 1]
    if method == "henderson3":
        spaces = [projector(dense.x, *random[:k]) for k in range(len(random) + 1)]
        return _unbiased(dense, [identity - space for space in spaces])
    if method == "anova":
        spaces = [0 * identity, *(projector(*random[: k + 1]) for k in range(len(random))), identity]
        strata = [after - before for before, after in pairwise(spaces)]
        return _unbiased(dense, [stratum - projector(stratum @ dense.x) for stratum in strata])
    if not invariant:
        hat = projector(dense.x)
        return _unbiased(dense, [pattern - hat @ pattern @ hat for pattern in dense.patterns])
    theta = at_prior(dense, 0 if method == "seely" else prior)
    p = dense.projection(theta)
    forms = np.array([p @ pattern @ p for pattern in dense.patterns])
    if method == "minqe":
        counts = [np.linalg.matrix_rank(pattern) for pattern in dense.patterns]
        return forms * (theta**2 / counts)[:, None, None]
    if method == "aue":
        return forms * (theta / [np.vdot(p, pattern) for pattern in dense.patterns])[:, None, None]
    if method == "one_step_ml":
        return np.tensordot(np.linalg.inv(2 * dense.expected_information(theta, False)), forms, axes=1)
    minque = _unbiased(dense, forms)
    if method == "chaubey":
        values, vectors = np.linalg.eigh(minque)
        return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
    assert method in ("minque", "seely")
    return minque


def quadratic(dense, method, **options):
    white = whitened(dense)
    return matrices(white, method, **options) @ white.y @ white.y


def moments(dense, method, truth, coef, **options):
    white = whitened(dense)
    forms, v, mean = matrices(white, method, **options), white.v(truth), white.x @ coef
    products, pulled = forms @ v, forms @ mean
    covariance = 2 * np.einsum("kij,lji->kl", products, products) + 4 * pulled @ v @ pulled.T
    return np.trace(products, axis1=1, axis2=2) + pulled @ mean, covariance


def linear_weights(dense, method):
    """Return the weights on the whitened response."""
    white = whitened(dense)
    x, ols = white.x, np.linalg.pinv(white.x)
    if method == "ols":
        return ols
    means = projector(*white.patterns[: white.n_variances - 1])
    stratum = means if method == "between" else np.eye(len(x)) - means
    _, values, right = np.linalg.svd(stratum @ x)
    seen, unseen = right[values > 1e-8].T, right[values <= 1e-8].T
    first = seen @ np.linalg.pinv(stratum @ x @ seen)
    return first + unseen @ np.linalg.pinv(x @ unseen) @ (np.eye(len(x)) - x @ first)
