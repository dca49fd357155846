"""Estimators that are quadratic forms in the response: those built on a prior, and Seely's.

At prior ratios, let uₖ = yᵀPVₖPy. MINQUE and its relatives are all linear in u, and differ in the matrix.
That matrix depends on the design alone, so a batch of responses computes it once.
"""

from abc import abstractmethod
from itertools import product
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.estimators.base import Estimator, admissible, estimated_gls
from nestedjax.likelihood.criteria import regress
from nestedjax.likelihood.information import determinant_part, expected_information
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.structures.base import pytree
from nestedjax.structures.effects import random_covariance


class Quadratic(Estimator):
    """Components that are quadratic forms in the response, followed by estimated GLS."""

    # Whether adding Xβ to the response leaves the components as they are.
    is_invariant: ClassVar[bool] = True

    @abstractmethod
    def forms(self, problem: Problem, response: Response) -> Array:
        """Return the components, before any truncation."""

    def spare_residual(self, sample: Sample) -> Array:
        """Return the residual variance to work with in place of a negative one, if that can occur."""
        return jnp.zeros_like(sample.size)

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample, components = problem.sample(response), self.forms(problem, response)
        working = admissible(problem.cone, components, self.spare_residual(sample))
        return estimated_gls(sample, components, working)


@pytree
class AtPrior(Quadratic):
    """A linear function of the forms uₖ at prior ratios."""

    prior: Array

    @abstractmethod
    def weights(self, problem: Problem) -> Array:
        """Return the matrix that takes u to the components."""

    def forms(self, problem: Problem, response: Response) -> Array:
        return apply(self.weights(problem), residual_forms(problem.sample(response), self.prior))

    def spare_residual(self, sample: Sample) -> Array:
        return mean_square(sample, self.prior)


@pytree
class Minque(AtPrior):
    """MINQUE (Rao 1971), which is one scoring step of REML; or else one of ML (Ülgen 2005, section 3.3)."""

    reml: bool = True

    def weights(self, problem: Problem) -> Array:
        return invert(trace_products(problem, self.prior, self.reml))


@pytree
class Minqe(AtPrior):
    """MINQE (Rao and Chaubey 1978): the mean square of each term's BLUPs at the prior.

    Attributes:
        counts: The number of effects of each term, then of rows.
    """

    counts: Array

    def weights(self, problem: Problem) -> Array:
        return jnp.diag(with_residual(self.prior) ** 2 / self.counts)


@pytree
class AlmostUnbiased(AtPrior):
    """MINQE rescaled to be unbiased where the prior is true (Horn, Horn and Duncan 1975)."""

    def weights(self, problem: Problem) -> Array:
        return jnp.diag(with_residual(self.prior) / traces(problem, self.prior, reml=True))


@pytree
class NonNegativeMinque(Estimator):
    """MINQUE's least-squares problem, solved over variances ≥ 0 (Verdooren 1988, section 8.2)."""

    prior: Array

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample = problem.sample(response)
        products = trace_products(problem, self.prior, reml=True)
        components = solve_non_negative(products, residual_forms(sample, self.prior))
        working = admissible(problem.cone, components, mean_square(sample, self.prior))
        return estimated_gls(sample, components, working)


@pytree
class NonInvariantSeely(Quadratic):
    """Least squares on yyᵀ (Seely 1970; Verdooren 1988, section 5.2): the forms are yᵀVₖy − ŷᵀVₖŷ."""

    is_invariant: ClassVar[bool] = False

    def forms(self, problem: Problem, response: Response) -> Array:
        zero = jnp.zeros(problem.cone.size, response.cells.dtype)
        fit = regress(problem.sample(response), zero)

        def patterns(cells: Array) -> Array:
            units = jnp.eye(zero.size, dtype=zero.dtype)
            return jnp.stack([random_covariance(problem.effects, unit, cells) for unit in units])

        residual = response.cells - fit.step @ problem.x
        fitted = (response.pilot + fit.step) @ problem.x
        forms = jnp.append(patterns(residual) @ (residual + 2 * fitted), fit.rss)
        on_x = jnp.einsum("akm,bm->kab", jax.vmap(patterns)(problem.x), problem.x)
        on_x = jnp.concatenate([on_x, jnp.eye(problem.p, dtype=zero.dtype)[None]])
        products = trace_products(problem, zero, reml=False) - jnp.einsum("kab,lab->kl", on_x, on_x)
        return apply(invert(products), forms)

    def spare_residual(self, sample: Sample) -> Array:
        return mean_square(sample, jnp.zeros(sample.problem.cone.size, sample.size.dtype))


def with_residual(ratios: Array) -> Array:
    """Return the components that have these ratios and a residual variance of one."""
    return jnp.append(ratios, 1)


def mean_square(sample: Sample, ratios: Array, reml: bool = True) -> Array:
    """Return the residual variance that is best if the ratios are known."""
    return regress(sample, ratios).rss / sample.problem.df(reml)


def residual_forms(sample: Sample, ratios: Array) -> Array:
    """Return yᵀPVₖPy for every component, at a residual variance of one."""
    point = list(ratios)

    def along(k: int) -> tuple[Array, Array]:
        def rss(value: Array) -> Array:
            return regress(sample, [*point[:k], value, *point[k + 1 :]]).rss

        return jax.jvp(rss, (point[k],), (jnp.ones_like(point[k]),))

    passes = [along(k) for k in range(len(point))]
    forms = [-slope for _, slope in passes]
    # PVP = P, so the forms weighted by the components add up to r².
    return jnp.stack([*forms, passes[0][0] - sum(map(jnp.multiply, point, forms))])


def traces(problem: Problem, ratios: Array, reml: bool) -> Array:
    """Return tr(PVₖ), or for ML tr(V⁻¹Vₖ), at a residual variance of one."""
    return jax.jacfwd(determinant_part, argnums=1)(problem.blank(), with_residual(ratios), reml)


def trace_products(problem: Problem, ratios: Array, reml: bool) -> Array:
    """Return tr(PVₖPVₗ), or for ML tr(V⁻¹VₖV⁻¹Vₗ), at a residual variance of one."""
    return 2 * expected_information(problem.blank(), with_residual(ratios), reml)


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply by tiny matrices, on the last axis, in a way that fuses under `vmap`."""
    return jnp.asarray(sum(matrix[..., k] * vector[k] for k in range(vector.shape[0])))


def invert(products: Array) -> Array:
    """Invert a positive definite matrix whose rows may be in very different units."""
    scale = jax.lax.stop_gradient(jnp.diagonal(products)) ** -0.5
    units = jnp.outer(scale, scale)
    return jnp.linalg.inv(products * units) * units


def solve_non_negative(products: Array, forms: Array) -> Array:
    """Minimise θᵀSθ − 2θᵀu over θ ≥ 0, by trying every set of zeros (Waterman 1974)."""
    size = forms.shape[0]
    subsets = np.array(list(product([True, False], repeat=size)))
    pairs = subsets[:, :, None] & subsets[:, None]
    inverses = jax.vmap(invert)(jnp.where(pairs, products[None], jnp.eye(size, dtype=forms.dtype)[None]))
    candidates = apply(jnp.where(pairs, inverses, 0), forms)
    gains = jnp.where(jnp.all(candidates >= 0, axis=1), apply(candidates, forms), -jnp.inf)
    best = jnp.where(jnp.arange(len(subsets))[:, None] == jnp.argmax(gains), candidates, 0).sum(axis=0)
    return jnp.where(jnp.all(jnp.isfinite(forms)), best, jnp.nan)
