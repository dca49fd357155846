"""A saturating curve under nested errors, fitted with optax. `python -m experiments.examples.nonlinear`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nestedjax as nj

CURVE = np.array([10.0, 0.8])  # The plateau and the rate.
VARIANCES = np.array([1.0, 0.5, 0.25])


def experiment(plots: int = 40) -> tuple[nj.Model, np.ndarray]:
    """Return plots of 3 plants of 4 leaves, and the dose that each plot got."""
    model = nj.Model("y ~ 0 + (1 | plot/plant)", nj.layout(plot=plots, plant=3, rows=4))
    return model, np.repeat(np.linspace(0.2, 6, plots), 12)


def saturation(curve: jax.Array, dose: np.ndarray) -> jax.Array:
    """Return the mean response."""
    return curve[0] * (1 - jnp.exp(-curve[1] * dose))


def minimise(loss: Callable[[Any], jax.Array], start: Any) -> tuple[Any, jax.Array]:
    """Run L-BFGS until the gradient vanishes, and tell whether it did."""
    optimizer, with_gradient = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        point, state = carry
        value, gradient = with_gradient(point, state=state)
        updates, state = optimizer.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(point, updates), state

    def is_flat(state: Any) -> jax.Array:
        return (optax.tree.get(state, "count") > 0) & (optax.tree.norm(optax.tree.get(state, "grad")) < 1e-6)

    point, state = jax.lax.while_loop(
        lambda carry: ~is_flat(carry[1]) & (optax.tree.get(carry[1], "count") < 300),
        step,
        (start, optimizer.init(start)),
    )
    return point, is_flat(state)


def fit_curve(
    model: nj.Model, mean: Callable[[jax.Array], jax.Array], start: Any, y: jax.Array
) -> dict[str, jax.Array]:
    """Return the ML estimates of a mean's parameters, with their standard errors, and of the variances."""

    def loss(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        parameters, log_variances = point
        return -model.residual_loglik(jnp.exp(log_variances), y - mean(parameters))

    (parameters, log_variances), converged = minimise(
        loss, (jnp.asarray(start), jnp.zeros(len(model.variance_names)))
    )
    variances = jnp.exp(log_variances)
    se = jnp.sqrt(jnp.diagonal(model.mean_covariance(mean, parameters, variances)))
    return {"parameters": parameters, "se": se, "variances": variances, "converged": converged}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model, dose = experiment()
    y = saturation(CURVE, dose) + model.simulate(jax.random.key(0), nj.Params([], VARIANCES))
    found = jax.jit(lambda y: fit_curve(model, lambda curve: saturation(curve, dose), [8.0, 0.5], y))(y)
    print(f"converged: {found['converged']}")
    for name, value, se, truth in zip(
        ["plateau", "rate"], found["parameters"], found["se"], CURVE, strict=True
    ):
        print(f"{name:12}{value:8.3f} ± {se:.3f}   truth {truth}")
    for name, value, truth in zip(model.variance_names, found["variances"], VARIANCES, strict=True):
        print(f"{name:12}{value:8.3f}           truth {truth}")


if __name__ == "__main__":
    main()
