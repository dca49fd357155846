"""Sandwich covariances: of the coefficients by CR2, and of the variances when the model is wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.analysis.arguments import known_components
from nestedjax.analysis.targets import Contrasts
from nestedjax.design.clusters import Clusters, clustering, patterns, reduced_clusters
from nestedjax.design.design import Design
from nestedjax.design.memory import require_memory
from nestedjax.errors import InputError
from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.contrasts import t_outcome
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.problem import Solution

# A direction that keeps less than this share of its variance in the residuals is fitted exactly.
_FITTED = 1e-10
# The share of a contrast's variance that may lie in such directions.
_UNSEEN = 1e-3


def _weighed(
    design: Design, y: np.ndarray, solution: Solution, cluster: Any
) -> tuple[list[tuple[Clusters, np.ndarray]], np.ndarray]:
    """Return each batch of clusters with its V, and (XᵀV⁻¹X)⁻¹."""
    frame, partition = design.frame, clustering(design, cluster)
    residuals = (
        y - frame.x[:, design.compressed.kept] @ solution.coef - (0 if frame.offset is None else frame.offset)
    )
    batches = [
        (batch, np.tensordot(solution.working, batch.patterns, 1))
        for batch in reduced_clusters(design, partition, residuals)
    ]
    information = np.sum(
        [np.sum(batch.x.mT @ np.linalg.solve(v, batch.x), axis=0) for batch, v in batches], axis=0
    )
    return batches, np.linalg.inv(information)


@dataclass(frozen=True)
class ClusterRobust:
    """The CR2 covariance of Bell and McCaffrey (2002), with the fitted V as the working model.

    A cluster's residuals are first multiplied by the symmetric matrix A that would restore their covariance
    to V if the model held. With M = (XᵀV⁻¹X)⁻¹ and E = M XᵀV⁻¹A, on the orthonormal X:

    Attributes:
        coef: The user's coefficients.
        basis: As in `Problem`.
        covariance: (p, p) Σ E r rᵀ Eᵀ.
        model_covariance: (p, p) M.
        variances: (clusters, p, p) E V Eᵀ.
        leverages: (clusters, p, p) E X times a root of M.
    """

    coef: Numbers
    basis: np.ndarray
    covariance: np.ndarray
    model_covariance: np.ndarray
    variances: np.ndarray
    leverages: np.ndarray

    @staticmethod
    def of(design: Design, y: np.ndarray, solution: Solution, cluster: Any) -> "ClusterRobust":
        """Compute it, for the clusters that `design.clusters.clustering` finds."""
        require_memory(4 * clustering(design, cluster).count * solution.coef.size**2, "The CR2 errors")
        batches, bread = _weighed(design, y, solution, cluster)
        bread_root, parts = np.linalg.cholesky(bread), []
        for batch, v in batches:
            values, vectors = np.linalg.eigh(v)
            root = vectors * np.sqrt(values)[:, None]
            whitened = vectors.mT @ batch.x / np.sqrt(values)[..., None]
            # V − X M Xᵀ = root · left · leftᵀ · rootᵀ. Working with roots keeps huge ratios within reach.
            shares, directions = np.linalg.eigh(np.eye(v.shape[1]) - whitened @ bread @ whitened.mT)
            left = directions * np.sqrt(np.where(shares > _FITTED, shares, 0))[:, None]
            axes, lengths, _ = np.linalg.svd(values[..., None] * left)
            kept = np.arange(v.shape[1]) < np.sum(shares > _FITTED, axis=1, keepdims=True)
            inverse = (axes * (kept / np.where(kept, lengths, 1))[:, None]) @ axes.mT
            effect = bread @ whitened.mT @ inverse @ root.mT
            scores = (effect @ batch.residuals[..., None])[..., 0]
            parts.append((scores, effect @ v @ effect.mT, effect @ batch.x @ bread_root))
        scores, variances, leverages = map(np.concatenate, zip(*parts, strict=True))
        return ClusterRobust(
            solution.coef, design.compressed.basis, scores.T @ scores, bread, variances, leverages
        )

    def t_statistics(self, contrast: np.ndarray) -> tuple[Any, Any, Any]:
        """Return a contrast's estimate, standard error and Satterthwaite degrees of freedom."""
        row = contrast @ self.basis
        return contrast @ self.coef, np.sqrt(row @ self.covariance @ row), self._wishart_df(row[None])

    def test(self, target: Contrasts, null: np.ndarray) -> Outcome:
        """Return the t test, or the approximate Hotelling test of Pustejovsky and Tipton (2018)."""
        if not target.joint:
            estimate, se, df = self.t_statistics(target.matrix[0])
            return t_outcome(estimate - null[0], se, df)
        unit, triangle = np.linalg.qr((target.matrix @ self.basis).T)
        count, wishart_df = len(null), self._wishart_df(unit.T)
        if (df := wishart_df - count + 1) <= 0 or count >= len(self.variances):
            raise InputError(
                f"{len(self.variances)} clusters are too few for a robust test of {count} contrasts at once. "
                "Test fewer, or use method 'kenward-roger'."
            )
        distance = np.linalg.solve(triangle.T, target.matrix @ self.coef - null)
        statistic = (
            distance @ np.linalg.solve(unit.T @ self.covariance @ unit, distance) * df / (wishart_df * count)
        )
        return Outcome(statistic, np.array([count, df]), backend_of(statistic).f_sf(statistic, count, df))

    def _wishart_df(self, rows: np.ndarray) -> float:
        """Match the mean and the total variance of the contrasts' robust covariance to a Wishart law."""
        standard = np.linalg.solve(np.linalg.cholesky(rows @ self.model_covariance @ rows.T), rows)
        own, links = standard @ self.variances @ standard.T, standard @ self.leverages
        # If the model holds, the robust covariance is unbiased, but for what the residuals cannot show.
        if np.linalg.eigvalsh(np.sum(own - links @ links.mT, axis=0))[0] < 1 - _UNSEEN:
            raise InputError(
                "A contrast rests in part on a single cluster that the fixed effects fit exactly, as they do "
                "the only treated one. Its residuals say nothing of that error. Use method 'kenward-roger'."
            )

        def total(blocks: np.ndarray) -> float:
            return np.sum(blocks * blocks.mT) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2)

        # Clusters i and j covary by −linksᵢ·linksⱼᵀ. Sum that over all pairs, then mend the pairs with i = j.
        sums = np.tensordot(links, links, (0, 0))
        pairs = np.einsum("satb,tasb->", sums, sums) + np.sum(sums**2)
        same = links @ links.mT
        return len(rows) * (len(rows) + 1) / (pairs - total(same) + total(own - same))


def robust_spread(
    design: Design, y: np.ndarray, solution: Solution, bread: np.ndarray, reml: bool, cluster: Any
) -> np.ndarray:
    """Return the covariance of the estimated components from the scatter of the clusters' scores.

    This is the sandwich of Huber (1967) and White (1982). It needs many clusters, but no normality.
    `bread` is the inverse of the expected information.
    """
    batches, covariance = _weighed(design, y, solution, cluster)
    parts = []
    for batch, v in batches:
        inverse = np.linalg.inv(v)
        weighted, x = inverse @ batch.residuals[..., None], inverse @ batch.x
        excess = weighted @ weighted.mT - inverse + reml * x @ covariance @ x.mT
        part = np.einsum("kcij,cij->ck", batch.patterns, excess) / 2
        part[:, -1] -= batch.rest / (2 * solution.working[-1])
        parts.append(part)
    scores = np.concatenate(parts)
    if len(scores) <= len(bread):
        raise InputError(
            f"{len(scores)} clusters are too few for a robust covariance of {len(bread)} variances and "
            "covariances. Use a model-based method, such as 'profile'."
        )
    # The scores sum to zero only at an interior maximum, so they are centred.
    return len(scores) * bread @ np.cov(scores.T) @ bread


def misspecified_covariance(design: Design, variances: Any, truth: Any, reml: bool) -> np.ndarray:
    """Return H⁻¹ M H⁻¹ for normal data whose variances are `truth`, with the likelihood taken at `variances`.

    H is the mean of the log-likelihood's Hessian, and M that of the score's outer product (White 1982).
    For ML the coefficients count as known. Both arguments are variances, or `Params` for covariances too.
    """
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
    require_memory((4 * len(design.to_user) + 4) * size**2, f"The sandwich variances of {size - p:,} effects")
    gram = (columns @ columns.T).toarray()
    gram[size - p :, size - p :] += compressed.within_x @ compressed.within_x.T
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-12 * values[-1]
    coordinates = (vectors[:, kept] * np.sqrt(values[kept])).T * lengths
    *zs, x = np.split(coordinates, np.cumsum([block.shape[0] for block in blocks]), axis=1)
    return x, patterns(design, zs)
