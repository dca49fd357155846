"""The NumPyro distribution of a response, with the random effects integrated out."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from nestedjax.errors import InputError
from nestedjax.likelihood.draws import draw_rows
from nestedjax.likelihood.problem import Problem
from nestedjax.likelihood.residuals import residual_loglik


class Marginal(Distribution):
    """N(loc, V) over all rows of a model. Leading axes of `loc` and `components` are the batch's."""

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "components": constraints.real_vector,
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc", "components"]  # type: ignore[misc]
    pytree_data_fields = ("problem", "loc", "components")

    def __init__(self, problem: Problem, loc: Array, components: Array) -> None:
        self.problem, self.loc, self.components = problem, loc, components
        super().__init__(jnp.broadcast_shapes(loc.shape[:-1], components.shape[:-1]), loc.shape[-1:])

    @property
    def mean(self) -> Array:
        """The mean of the response."""
        return jnp.broadcast_to(self.loc, self.shape())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw responses, each with new random effects."""
        shape = (*sample_shape, *self.batch_shape)
        components = jnp.broadcast_to(self.components, (*shape, self.components.shape[-1]))
        noise = _draw(
            self.problem, jax.random.split(key, math.prod(shape)), components.reshape(math.prod(shape), -1)
        )
        return self.loc + noise.reshape(*shape, *self.event_shape)

    @validate_sample
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the log-density, with all its constants."""
        if jnp.shape(value)[-1:] != self.event_shape:
            raise InputError(
                f"The observed response must have {self.event_shape[0]} values, one for each row that the "
                f"model uses, as model.y has. Its shape is {jnp.shape(value)}."
            )
        return _log_prob(self.problem, value - self.loc, self.components)


@jax.jit
def _draw(problem: Problem, keys: Array, components: Array) -> Array:
    centred = replace(problem, offset=None)
    return jax.vmap(lambda key, at: draw_rows(centred, key, jnp.zeros(problem.p), at))(keys, components)


@jax.jit
def _log_prob(problem: Problem, residuals: Array, components: Array) -> Array:
    return jnp.vectorize(lambda own, at: residual_loglik(problem, own, at), signature="(n),(k)->()")(
        residuals, components
    )
