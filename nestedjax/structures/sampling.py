"""Random draws that stay cheap under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@jax.jit
def sample_chi2(key: Array, df: ArrayLike) -> Array:
    """Draw one exact χ² variable for each element of `df`; zero degrees of freedom give zero.

    This is the rejection method of Marsaglia and Tsang (2000), on whole arrays at once, where
    `jax.random.chisquare` loops over the elements on a CPU. The draw has no derivative in `df`.
    """
    shape = jax.lax.stop_gradient(jnp.asarray(df, dtype=float)) / 2
    # Gamma(a) = Gamma(a + 1) U^(1/a) serves every a > 0, and at a + 1 over 95% of proposals pass.
    centre = shape + 2 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, pending, draw = state
        uniform = jax.random.uniform(jax.random.fold_in(key, attempt), (2, *shape.shape), shape.dtype)
        uniform += jnp.finfo(shape.dtype).eps / 2  # Centres the grid of values within (0, 1).
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[0] - 1)
        step = normal / jnp.sqrt(9 * centre)
        log_acceptance = normal**2 / 2 + centre * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        # Given acceptance, this is again the log of an independent uniform: it serves as U.
        slack = jnp.log(uniform[1]) - log_acceptance
        proposal = 2 * centre * (1 + step) ** 3 * jnp.exp(slack / shape)
        accepted = pending & (slack < 0)
        return attempt + 1, pending & ~accepted, jnp.where(accepted, proposal, draw)

    pending = (shape > 0) & jnp.isfinite(shape)
    start = (jnp.uint32(0), pending, jnp.where(shape >= 0, shape, jnp.nan))
    return jax.lax.while_loop(lambda state: state[1].any(), propose, start)[2]
