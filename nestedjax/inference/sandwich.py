"""Sandwich covariances over independent clusters: of the coefficients by CR2, and of the variances.

Like the rest of a test's algebra, they run on either backend. What cannot be had is NaN.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.contrasts import t_interval, t_outcome
from nestedjax.inference.large_sample import ModifiedInterval
from nestedjax.inference.outcome import Outcome
from nestedjax.inference.uncertainty import CurvatureMeter
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.structures.base import pytree, static

# The share of a contrast's variance that may lie in directions which are fitted exactly.
_UNSEEN = 1e-3


@pytree
class Clusters:
    """Whitened clusters, each in d orthonormal dimensions that span its Z and X.

    Attributes:
        x: (clusters, d, p) the orthonormal X.
        patterns: (clusters, K, d, d) the derivative of V in each component.
        residuals: (clusters, d) marginal residuals.
        rest: (clusters,) the number of further dimensions. There V is the residual variance.
        leftover: (clusters,) the residuals' sum of squares in those.
    """

    x: Numbers
    patterns: Numbers
    residuals: Numbers
    rest: Numbers
    leftover: Numbers


@pytree
class ClusterRows:
    """Clusters of one size, and how to reduce their rows.

    Attributes:
        rows: (clusters, size) their positions.
        axes: (clusters, size, d) the orthonormal dimensions.
        blank: The clusters with residuals of zero.
    """

    rows: Numbers
    axes: Numbers
    blank: Clusters

    def observe(self, residuals: Numbers) -> Clusters:
        """Reduce the whitened residuals of all rows."""
        own = residuals[self.rows][..., None]
        inside = self.axes.mT @ own
        leftover = ((own - self.axes @ inside) ** 2).sum(axis=(1, 2))
        return replace(self.blank, residuals=inside[..., 0], leftover=leftover)


@pytree
class Clustering:
    """A design cut into clusters. For one response, `batches` may be an iterator, to save memory.

    Attributes:
        batches: All clusters.
        x: (n, p) the user's X.
        offset: (n,).
        root_weights: (n,).
        is_default: Whether the clusters are the outermost grouping, and not the user's own.
    """

    batches: Iterable[ClusterRows]
    x: Numbers
    offset: Numbers
    root_weights: Numbers
    is_default: bool = static()

    def weigh(self, y: Numbers, solution: Solution) -> tuple[list[tuple[Clusters, Numbers]], Numbers]:
        """Return the clusters of each dimension with their V, and (XᵀV⁻¹X)⁻¹."""
        xp, residuals = backend_of(y).xp, (y - self.x @ solution.coef - self.offset) * self.root_weights
        alike: dict[int, list[Clusters]] = {}
        for batch in self.batches:
            alike.setdefault(batch.axes.shape[-1], []).append(batch.observe(residuals))
        joined = [jax.tree.map(lambda *parts: xp.concatenate(parts), *own) for own in alike.values()]
        weighed = [(own, xp.tensordot(solution.working, own.patterns, (0, 1))) for own in joined]
        information = sum(xp.sum(own.x.mT @ xp.linalg.solve(v, own.x), axis=0) for own, v in weighed)
        return weighed, xp.linalg.inv(information)


@pytree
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
    basis: Numbers
    covariance: Numbers
    model_covariance: Numbers
    variances: Numbers
    leverages: Numbers

    @staticmethod
    def of(clustering: Clustering, basis: Numbers, y: Numbers, solution: Solution) -> "ClusterRobust":
        """Compute it from a response and its fit."""
        xp, (batches, bread) = backend_of(y).xp, clustering.weigh(y, solution)
        bread_root, parts = xp.linalg.cholesky(bread), []
        # A direction that keeps less than this share of its variance in the residuals is fitted exactly.
        fitted = np.finfo(bread.dtype).eps ** 0.64
        for batch, v in batches:
            values, vectors = xp.linalg.eigh(v)
            root = vectors * xp.sqrt(values)[:, None]
            whitened = vectors.mT @ batch.x / xp.sqrt(values)[..., None]
            # V − X M Xᵀ = root · left · leftᵀ · rootᵀ. Working with roots keeps huge ratios within reach.
            shares, directions = xp.linalg.eigh(xp.eye(v.shape[1]) - whitened @ bread @ whitened.mT)
            left = directions * xp.sqrt(xp.where(shares > fitted, shares, 0))[:, None]
            axes, lengths, _ = xp.linalg.svd(values[..., None] * left)
            kept = xp.arange(v.shape[1]) < xp.sum(shares > fitted, axis=1, keepdims=True)
            inverse = (axes * (kept / xp.where(kept, lengths, 1))[:, None]) @ axes.mT
            effect = bread @ whitened.mT @ inverse @ root.mT
            scores = (effect @ batch.residuals[..., None])[..., 0]
            parts.append((scores, effect @ v @ effect.mT, effect @ batch.x @ bread_root))
        scores, variances, leverages = map(xp.concatenate, zip(*parts, strict=True))
        return ClusterRobust(solution.coef, basis, scores.T @ scores, bread, variances, leverages)

    def t_statistics(self, contrast: Numbers) -> tuple[Any, Any, Any]:
        """Return a contrast's estimate, standard error and Satterthwaite degrees of freedom."""
        row = contrast @ self.basis
        return contrast @ self.coef, (row @ self.covariance @ row) ** 0.5, self.wishart_df(row[None])

    def test(self, contrasts: Numbers, null: Numbers, joint: bool) -> Outcome:
        """Return the t test, or the approximate Hotelling test of Pustejovsky and Tipton (2018)."""
        if not joint:
            estimate, se, df = self.t_statistics(contrasts[0])
            return t_outcome(estimate - null[0], se, df)
        backend, count = backend_of(self.covariance), len(null)
        xp = backend.xp
        unit, triangle = xp.linalg.qr((contrasts @ self.basis).T)
        wishart_df = self.wishart_df(unit.T)
        df = xp.where(wishart_df > count - 1, wishart_df - count + 1, xp.nan)
        distance = xp.linalg.solve(triangle.T, contrasts @ self.coef - null)
        square = distance @ xp.linalg.solve(unit.T @ self.covariance @ unit, distance)
        statistic = square * df / (wishart_df * count)
        return Outcome(statistic, xp.stack([xp.full_like(df, count), df]), backend.f_sf(statistic, count, df))

    def wishart_df(self, rows: Numbers) -> Any:
        """Match the mean and total variance of the contrasts' robust covariance to a Wishart distribution.

        It is NaN if a contrast rests in part on what the residuals cannot show.
        """
        xp = backend_of(self.covariance).xp
        standard = xp.linalg.solve(xp.linalg.cholesky(rows @ self.model_covariance @ rows.T), rows)
        own, links = standard @ self.variances @ standard.T, standard @ self.leverages
        same = links @ links.mT
        # If the model holds, the robust covariance is unbiased, but for what the residuals cannot show.
        seen = xp.linalg.eigvalsh(xp.sum(own - same, axis=0))[0] >= 1 - _UNSEEN

        def total(blocks: Numbers) -> Any:
            return xp.sum(blocks * blocks.mT) + xp.sum(xp.trace(blocks, axis1=1, axis2=2) ** 2)

        # Clusters i and j covary by −linksᵢ·linksⱼᵀ. Sum that over all pairs, then mend those with i = j.
        sums = xp.tensordot(links, links, (0, 0))
        pairs = xp.einsum("satb,tasb->", sums, sums) + xp.sum(sums**2)
        return len(rows) * (len(rows) + 1) / xp.where(seen, pairs - total(same) + total(own - same), xp.nan)


def robust_spread(clustering: Clustering, y: Numbers, solution: Solution, bread: Numbers, reml: bool) -> Any:
    """Return the covariance of the estimated components from the scatter of the clusters' scores.

    This is the sandwich of Huber (1967) and White (1982). It needs many clusters, but no normality.
    `bread` is the inverse of the expected information.
    """
    xp, (batches, covariance) = backend_of(y).xp, clustering.weigh(y, solution)
    residual, is_residual, parts = solution.working[-1], np.arange(len(bread)) == len(bread) - 1, []
    for batch, v in batches:
        inverse = xp.linalg.inv(v)
        weighted, x = inverse @ batch.residuals[..., None], inverse @ batch.x
        excess = weighted @ weighted.mT - inverse + reml * x @ covariance @ x.mT
        outside = (batch.leftover / residual - batch.rest) / residual
        parts.append((xp.einsum("ckij,cij->ck", batch.patterns, excess) + xp.outer(outside, is_residual)) / 2)
    scores = xp.concatenate(parts)
    # The scores sum to zero only at an interior maximum, so they are centred.
    return len(scores) * bread @ xp.cov(scores.T) @ bread


@pytree
class ByRows:
    """A procedure that reads the rows of the response, which its caller must put in `y`."""

    clustering: Clustering
    y: Array | None


@pytree
class RobustContrasts(ByRows):
    """The CR2 interval of one contrast at a `level`, or else the test of (q, p) contrasts against `null`."""

    contrasts: Numbers
    level: Numbers = None
    null: Numbers = None
    joint: bool = static(default=False)

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Any:
        return self.conclude(ClusterRobust.of(self.clustering, problem.basis, self.y, solution))

    def conclude(self, robust: ClusterRobust) -> Any:
        """Return the interval or the test."""
        if self.level is None:
            return robust.test(self.contrasts, self.null, self.joint)
        return t_interval(*robust.t_statistics(self.contrasts[0]), self.level)


@pytree
class RobustVariance(ByRows):
    """The modified large-sample interval on the sandwich covariance. It stands on the REML estimate."""

    meter: CurvatureMeter
    conclude: ModifiedInterval

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Any:
        curvature = self.meter(problem, response, solution)
        return self.conclude(
            curvature, robust_spread(self.clustering, self.y, solution, curvature.expected, True)
        )


def with_rows(procedure: Any, rows: Any) -> Any:
    """Hand the result of `rows()` to each part of a procedure that reads the rows."""
    return jax.tree.map(
        lambda part: replace(part, y=rows()) if _reads(part) else part, procedure, is_leaf=_reads
    )


def reads_rows(procedure: Any) -> bool:
    """Tell whether any part of a pytree needs `with_rows`."""
    return any(map(_reads, jax.tree.leaves(procedure, is_leaf=_reads)))


def _reads(part: Any) -> bool:
    return isinstance(part, ByRows)
