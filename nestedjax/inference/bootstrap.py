"""The parametric bootstrap (Efron 1979): draw sufficient statistics from the fitted model, and refit them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.base import Estimator
from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.large_sample import Quantity
from nestedjax.likelihood.draws import draw_response
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.structures.base import pytree, static

_BATCH = 50
# If fewer replicates than this converge, those that did are no fair sample.
LEAST_CONVERGED = 0.9


@pytree
class Resampler:
    """Draws and refits.

    Attributes:
        estimator: What refits.
        live: The problem's `live_coordinates`.
        seed: With a replicate's index, it fixes the replicate's draws.
    """

    estimator: Estimator
    live: Numbers
    seed: Numbers

    def __call__(self, problem: Problem, truth: Solution, index: Array) -> Solution:
        key = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), index)
        return self.estimator(problem, draw_response(problem, key, truth.coef, truth.working, self.live))


@pytree
class BootstrapInterval:
    """The percentile interval.

    Attributes:
        resampler: Makes the replicates.
        target: A (1, p) contrast, or a quantity of the components.
        level: The level.
        replicates: Their number.
    """

    resampler: Resampler
    target: Numbers | Quantity
    level: Numbers
    replicates: int = static()

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> tuple[Array, Array]:
        indices = jnp.arange(-(-self.replicates // _BATCH) * _BATCH)
        draws = jax.lax.map(
            lambda index: self.resampler(problem, solution, index), indices, batch_size=_BATCH
        )
        return self.conclude(jax.tree.map(lambda part: part[: self.replicates], draws))

    def conclude(self, draws: Solution) -> tuple[Any, Any]:
        """Return the percentiles of the replicates that converged; NaN if too few did."""
        xp, target = backend_of(draws.coef).xp, self.target
        values = target.at(draws.working) if isinstance(target, Quantity) else draws.coef @ target[0]
        tails = xp.stack([1 - self.level, 1 + self.level]) / 2
        ends = xp.nanquantile(xp.where(draws.converged, values, xp.nan), tails)
        low, high = xp.where(xp.mean(draws.converged) >= LEAST_CONVERGED, ends, xp.nan)
        return low, high
