"""How many batches, casks and assays? `python -m experiments.examples.allocation`."""

import jax
import jax.numpy as jnp

import nestedjax as nj

COSTS = {"batch": 50, "cask": 10, "rows": 2}
GUESS = {"batch": 1.0, "cask": 2.0, "residual": 1.0}


def log_se(sizes: jax.Array) -> jax.Array:
    """Return the logarithm of the standard error of the batch variance."""
    return jnp.log(jnp.linalg.inv(nj.design_information(list(GUESS.values()), sizes=sizes))[0, 0]) / 2


def main() -> None:
    best = nj.optimal_design(COSTS, 2000, GUESS, "batch")
    print(best, end="\n\n")
    print(nj.optimal_design(COSTS, 2000, {**GUESS, "batch": (0.1, 10)}, "batch"), end="\n\n")

    sizes = jnp.array(list(best.sizes.values()), float)
    for name, elasticity in zip(COSTS, sizes * jax.jit(jax.grad(log_se))(sizes), strict=True):
        print(f"1% more of '{name}' in each parent changes the standard error by {elasticity:.2f}%.")


if __name__ == "__main__":
    main()
