"""How uncertain the components are, and how the covariance of the coefficients moves with them.

One pass gives the first two derivatives of log det V and DᵀV⁻¹D. Every approximation that looks no
further than the estimate (Wald, Satterthwaite, Kenward–Roger, modified large-sample) is algebra on those.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.estimators.base import Estimator
from nestedjax.inference.backend import Numbers
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import marginal_loglik, split
from nestedjax.likelihood.derivatives import Expansion, differentiate_twice, expand
from nestedjax.likelihood.information import effective, invert_information, linearised
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.structures.base import Gram, pytree, static


class Curvature(NamedTuple):
    """A solution to second order. Covariances of coefficients are those on the orthonormal X.

    Attributes:
        coef: (p,) the user's coefficients.
        basis: (p, p) as in `Problem`.
        components: (K,).
        covariance: (p, p) Φ, the covariance of the coefficients if the components were known.
        slopes: (K, p, p) its derivatives in the components.
        adjusted: (p, p) Φ with the correction of Kenward and Roger (1997).
        expected: (K, K) the inverse of the expected information.
        observed: (K, K) the inverse of the observed information along the estimate's face of the cone,
            so that a variance at zero counts as known. Away from a maximum, the expected one stands in.
    """

    coef: Numbers
    basis: Numbers
    components: Numbers
    covariance: Numbers
    slopes: Numbers
    adjusted: Numbers
    expected: Numbers
    observed: Numbers


@pytree
class Uncertainty:
    """What one approximation takes from a `Curvature`.

    Attributes:
        spread: (K, K) the covariance of the estimated components.
        reported: (p, p) the covariance from which standard errors are taken.
        method: `wald`, `satterthwaite` or `kenward-roger`.
    """

    coef: Numbers
    basis: Numbers
    components: Numbers
    covariance: Numbers
    slopes: Numbers
    spread: Numbers
    reported: Numbers
    method: str = static()

    @staticmethod
    def of(curvature: Curvature, method: str) -> "Uncertainty":
        """Choose for a method. Wald's takes the components as known."""
        if method == "kenward-roger":
            return Uncertainty(*curvature[:5], curvature.expected, curvature.adjusted, method)
        spread = curvature.observed if method == "satterthwaite" else 0 * curvature.observed
        return Uncertainty(*curvature[:5], spread, curvature.covariance, method)


@pytree
class CurvatureMeter:
    """Measures the `Curvature` of a solution. Its flags are data, so that one program serves all.

    Attributes:
        reml: Whether to use the restricted likelihood.
        maximised: Whether the solution is that likelihood's maximum.
        known: (2,) whether the ratios, and whether the residual variance too, were given and not estimated.
        estimator: One whose coefficients have a covariance of their own, and not that of GLS; or None.
    """

    reml: Any
    maximised: Any
    known: Any
    estimator: Estimator | None = None

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Curvature:
        sample, residual = problem.sample(response), solution.working[-1]
        # In units of the residual variance, which keeps high powers within the range of float32.
        point = solution.working / residual
        linear = linearised(sample, point[:-1])

        def parts(at: Array) -> tuple[Array, Gram]:
            ratios, scale = split(at)
            log_det, (xx, xy, yy) = linear.evaluate(ratios)
            gram = Gram(xx / scale, xy / (scale * jnp.sqrt(residual)), yy / (scale * residual))
            return log_det + problem.n * jnp.log(scale), gram

        (_, gram), (log_det_slope, slope), (log_det_bend, bend) = differentiate_twice(parts, point)
        covariance = invert_information(gram.xx, unroll=problem.unroll)
        step = covariance @ gram.xy
        turn = jnp.einsum("ab,ibc->iac", covariance, slope.xx)
        slopes = -turn @ covariance[None]
        shift = slope.xy - slope.xx @ step
        # Derivatives of log det XᵀV⁻¹X, and then of yᵀPy.
        x_bend = jnp.einsum("ab,ijab->ij", covariance, bend.xx) - jnp.einsum("iab,jba->ij", turn, turn)
        expected = -(log_det_bend + self.reml * x_bend) / 2
        q_slope = slope.yy - (slope.xy + shift) @ step
        q_bend = bend.yy - (2 * bend.xy - bend.xx @ step) @ step - 2 * shift @ covariance @ shift.T
        gradient = (log_det_slope + self.reml * jnp.trace(turn, axis1=1, axis2=2) + q_slope) / 2
        # A residual variance that has run to zero leaves only rounding error here, and counts as known.
        identified = expected[-1, -1] > jnp.finfo(point.dtype).eps ** 0.6 * problem.n
        free = effective(sample, expected) & ((jnp.arange(point.size) < point.size - 1) | identified)
        on_face, hessian = _inverse_on_face(problem.cone, point, free, problem.unroll), q_bend / 2 - expected
        if linear is not sample:  # The observed information also holds the curvature of V.
            hessian = -jax.hessian(lambda at: marginal_loglik(sample, at * residual, self.reml))(point)
        observed = on_face(gradient, hessian)
        usable = self.maximised & jnp.all(jnp.isfinite(observed))
        observed = jnp.where(usable, observed, on_face(0 * gradient, expected))
        of_scale = ~self.known[1] * 2 / problem.df(True) * jnp.outer(point, point)
        spread = invert_information(expected, free, problem.unroll)
        # Φ − Σ Wᵢⱼ ∂²Φ/∂θᵢ∂θⱼ is Kenward and Roger's formula, for the V that is linear in θ.
        correction = covariance @ jnp.tensordot(spread, bend.xx, 2) @ covariance
        adjusted = covariance + correction + 2 * jnp.einsum("ij,iab,jbc->ac", spread, turn, slopes)
        if self.estimator is not None:
            covariance, slopes = _own_covariance(self.estimator, sample, solution)
        return Curvature(
            solution.coef,
            problem.basis,
            solution.working,
            covariance * residual,
            slopes,
            adjusted * residual,
            jnp.where(identified, spread, jnp.nan) * residual**2,
            jnp.where(self.known[0], of_scale, observed) * residual**2,
        )


def _inverse_on_face(cone: Cone, point: Array, free: Array, unroll: bool) -> Callable[[Array, Array], Array]:
    """Return the map from the gradient and Hessian of −ℓ to its inverse Hessian along a point's face."""
    if not cone.blocks:
        return lambda _, hessian: invert_information(
            hessian, free & ((point != 0) | (jnp.arange(point.size) >= cone.floor.size)), unroll
        )
    chart, z = cone.chart(point[:-1])
    free, coordinates = jnp.append(chart.interior(z), True) & free, jnp.append(z, 1)

    def components(at: Any) -> Array:
        return jnp.stack([*chart.ratios(list(at)[:-1]), jnp.ones_like(at[-1])]) * at[-1]

    jacobian = jax.jacfwd(components)(coordinates)

    def inverse(gradient: Array, hessian: Array) -> Array:
        # The face of a singular covariance is curved, so the gradient across it counts too.
        local = Expansion(jnp.zeros((), point.dtype), gradient, hessian)
        bent = expand(lambda at: local.at(components(at) - point), coordinates).hessian
        return jacobian @ invert_information(bent, free) @ jacobian.T

    return inverse


def _own_covariance(estimator: Estimator, sample: Sample, solution: Solution) -> tuple[Array, Array]:
    """Return an estimator's covariance over the residual variance, and its derivatives."""
    basis = sample.problem.basis

    def covariance(components: Array) -> Array:
        user = estimator.covariance(sample, dataclasses.replace(solution, working=components))
        return solve_triangular(basis, solve_triangular(basis, user).T)

    slopes = jnp.moveaxis(jax.jacfwd(covariance)(solution.working), -1, 0)
    return covariance(solution.working) / solution.working[-1], slopes


@pytree
class FromCurvature:
    """A procedure that is algebra on a `Curvature`.

    Attributes:
        meter: Measures it.
        conclude: A pytree that turns it into an interval or an `Outcome`, on either backend.
    """

    meter: CurvatureMeter
    conclude: Any

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Any:
        return self.conclude(self.meter(problem, response, solution))
