"""A neural network trained with the variances, in mini-batches. `python -m experiments.examples.network`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import nestedjax as nj

VARIANCES = [1.0, 0.5, 0.25]
STEPS, BATCH, WIDTH = 3000, 16, 32


def network(layers: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    """Return the mean of each row."""
    return jnp.tanh(x @ layers["inner"] + layers["bias"]) @ layers["outer"] + layers["level"]


def main() -> None:
    model = nj.Model("y ~ 0 + (1 | school/room)", nj.layout(school=400, room=3, rows=5))
    x_key, y_key, start_key, batch_key = jax.random.split(jax.random.key(0), 4)
    x = jax.random.normal(x_key, (model.n_obs, 2))
    truth = jnp.sin(2 * x[:, 0]) + jnp.abs(x[:, 1])
    y = truth + model.simulate(y_key, nj.Params([], VARIANCES))
    blocks, optimizer = model.blocks, optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def loss(point: dict[str, jax.Array], batch: jax.Array) -> jax.Array:
        rows = blocks.rows(batch)
        return -blocks.loglik(jnp.exp(point["log_variances"]), y[rows] - network(point, x[rows]), batch)

    def step(carry: tuple[Any, Any], key: jax.Array) -> tuple[tuple[Any, Any], None]:
        point, state = carry
        batch = jax.random.randint(key, (BATCH,), 0, len(blocks))
        updates, state = optimizer.update(jax.grad(loss)(point, batch), state)
        return (optax.apply_updates(point, updates), state), None

    start = {
        "inner": jax.random.normal(start_key, (2, WIDTH)),
        "bias": jnp.linspace(-2, 2, WIDTH),
        "outer": jnp.zeros(WIDTH),
        "level": jnp.zeros(()),
        "log_variances": jnp.zeros(3),
    }
    (point, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(batch_key, STEPS))
    print(f"Root mean square error of the mean: {jnp.sqrt(jnp.mean((network(point, x) - truth) ** 2)):.3f}")
    for name, value, true in zip(
        model.variance_names, jnp.exp(point["log_variances"]), VARIANCES, strict=True
    ):
        print(f"{name:12}{value:8.3f}   truth {true}")


if __name__ == "__main__":
    main()
