"""Which rows carry the intraclass correlation? `python -m experiments.examples.sensitivity`."""

import jax
import jax.numpy as jnp
import numpy as np

import nestedjax as nj


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))

    def icc(y: jax.Array, x: jax.Array, weights: jax.Array) -> jax.Array:
        variances = model.estimate(y, x=x, weights=weights).variances
        return variances[0] / variances.sum()

    with_gradient = jax.jit(jax.value_and_grad(icc, argnums=(0, 1, 2)))
    weights = jnp.ones(model.n_obs)
    value, (in_y, in_x, in_weights) = with_gradient(model.y, model.x, weights)
    print(f"ICC {value:.4f}. Its derivatives in the rows that matter most:")
    print(f"{'row':>4}{'response':>12}{'pressure':>12}{'weight':>12}")
    for row in np.argsort(-np.abs(in_y))[:3]:
        print(f"{row:4}{in_y[row]:12.2e}{in_x[row, 1]:12.2e}{in_weights[row]:12.2e}")

    nudge = 0.5 * jnp.sign(in_y)  # The worst that rounding each response to a whole number could have done.
    refitted, _ = with_gradient(model.y + nudge, model.x, weights)
    print(f"Rounding could move it by {in_y @ nudge:.5f}; a refit moves it by {refitted - value:.5f}.")


if __name__ == "__main__":
    main()
