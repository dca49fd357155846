"""The sandwich covariance of the variance estimates, where the likelihood is taken at wrong variances."""

from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.design.arguments import known_components
from nestedjax.design.design import Design
from nestedjax.geometry.clusters import patterns
from nestedjax.support.memory import require_dense, require_memory


def misspecified_covariance(design: Design, variances: Any, truth: Any, reml: bool) -> np.ndarray:
    """Return H⁻¹ M H⁻¹ for normal data whose variances are `truth`, with the likelihood taken at `variances`.

    H is the mean of the log-likelihood's Hessian, and M that of the score's outer product (White 1982).
    For ML the coefficients count as known. Both arguments are variances, or `Params` for covariances too.
    """
    design.require_linear("The sandwich covariance", "Simulate from the true model with nj.monte_carlo.")
    at, true = known_components(design, variances), known_components(design, truth, "truth")
    x, derivatives = _span_coordinates(design)
    traced = np.linalg.inv(np.tensordot(at, derivatives, 1))
    if reml:
        weighted = traced @ x
        traced = traced - weighted @ np.linalg.solve(x.T @ weighted, weighted.T)
    plain = traced @ derivatives
    mixed = plain @ traced @ np.tensordot(true, derivatives, 1)
    mean = np.trace(mixed - plain, axis1=1, axis2=2) / 2
    hessian = np.einsum("iab,jba->ij", plain, plain / 2 - mixed)
    variance = np.einsum("iab,jba->ij", mixed, mixed) / 2
    # Outside the span of Z and X, only the residual variance acts.
    rest, excess = design.n - len(x), true[-1] / at[-1]
    mean[-1] += rest * (excess - 1) / (2 * at[-1])
    hessian[-1, -1] += rest * (1 / 2 - excess) / at[-1] ** 2
    variance[-1, -1] += rest * excess**2 / (2 * at[-1] ** 2)
    half = design.to_user @ np.linalg.inv(hessian)
    return half @ (variance + np.outer(mean, mean)) @ half.T


def _span_coordinates(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return X and each ∂V/∂θ, in an orthonormal basis of the span of Z and X."""
    compressed = design.compressed
    blocks = [sparse.csr_array(block) for term in compressed.terms for block in term.transposed]
    columns = sparse.vstack([*blocks, sparse.csr_array(compressed.flat_x)])
    size, p = columns.shape[0], len(design.coef_names)
    if compressed.is_sparse:
        require_dense(size**2, f"the products of {size - p:,} effects", slack=0.25)
    require_memory((4 * len(design.to_user) + 4) * size**2, f"The sandwich variances of {size - p:,} effects")
    gram = (columns @ columns.T).toarray()
    gram[size - p :, size - p :] += compressed.within_x @ compressed.within_x.T
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-12 * values[-1]
    coordinates = (vectors[:, kept] * np.sqrt(values[kept])).T * lengths
    *zs, x = np.split(coordinates, np.cumsum([block.shape[0] for block in blocks]), axis=1)
    return x, patterns(design, zs)
