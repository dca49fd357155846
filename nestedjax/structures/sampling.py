"""Random draws that stay cheap under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA


@jax.jit
def sample_chi2(key: Array, df: ArrayLike) -> Array:
    """Draw one exact χ² variable for each element of `df`; zero degrees of freedom give zero.

    This is the rejection method of Marsaglia and Tsang (2000), on whole arrays at once, where
    `jax.random.chisquare` loops over the elements on a CPU. The draw has no derivative in `df`.
    """
    shape = jax.lax.stop_gradient(jnp.asarray(df, dtype=float)) / 2
    # Gamma(a) = Gamma(a + 1) U^(1/a) serves every a > 0, and at a + 1 over 95% of proposals pass.
    centre = shape + 2 / 3
    index = jnp.arange(shape.size, dtype=jnp.uint32).reshape(shape.shape)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draw = state
        uniform = [_uniform(key, 2 * attempt + which, index) for which in range(2)]
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[0] - 1)
        step = normal / jnp.sqrt(9 * centre)
        log_acceptance = normal**2 / 2 + centre * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        # Given acceptance, this is again the log of an independent uniform: it serves as U.
        slack = jnp.log(uniform[1]) - log_acceptance
        proposal = 2 * centre * (1 + step) ** 3 * jnp.exp(slack / shape)
        return attempt + 1, jnp.where((draw < 0) & (slack < 0), proposal, draw)

    # A negative entry is still to be drawn. With a separate mask, XLA computes each proposal twice.
    start = jnp.where((shape > 0) & jnp.isfinite(shape), -1, jnp.where(shape >= 0, shape, jnp.nan))
    return jax.lax.while_loop(lambda state: (state[1] < 0).any(), propose, (jnp.uint32(0), start))[1]


def _uniform(key: Array, stream: Array, index: Array) -> Array:
    """A uniform draw strictly inside (0, 1) for each index, with all the bits of the float type."""
    high, low = threefry(jax.random.key_data(key), stream, index)
    extra = int(jnp.finfo(jnp.result_type(float)).nmant) - 23
    fraction = ((low >> (32 - extra)).astype(float) + 0.5) / 2**extra
    return ((high >> 9).astype(float) + fraction) / 2**23


def threefry(words: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011), bit for bit JAX's own generator.

    On a CPU, JAX runs its rounds as a loop through memory. Written out, they fuse into one kernel.
    """
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        left, right = left + schedule[block % 3], right + schedule[(block + 1) % 3] + block
    return left, right
