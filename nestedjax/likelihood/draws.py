"""Responses drawn from a model."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.problem import Problem, Response
from nestedjax.structures import unrolled
from nestedjax.structures.base import pool, spread, stored
from nestedjax.structures.effects import Effect
from nestedjax.structures.sampling import sample_chi2
from nestedjax.structures.sampling import threefry as threefry
from nestedjax.structures.shapes import ShapedEffect

# Takes a key and a shape, and gives independent draws with mean 0 and variance 1.
Sampler = Callable[[Array, tuple[int, ...]], Array]

# Taylor coefficients of the sine, which are exact to float64 up to a right angle.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(10))]
# Counters that `subkey` and `normal` use, out of the reach of `sample_chi2`.
_SUBKEYS, _NORMALS = 2**32 - 1, 2**32 - 2


def subkey(key: Array, index: Array | int) -> Array:
    """Return an independent key, as `jax.random.fold_in` does, at a fraction of its cost on a CPU."""
    words = threefry(jax.random.key_data(key), jnp.uint32(_SUBKEYS), jnp.asarray(index, jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw standard normals by the method of Box and Muller (1958). They lie within ±6.76.

    On a CPU this is several times quicker than `jax.random.normal`, and float32 gets the same draws as
    float64 but for rounding.
    """
    size = math.prod(shape)
    counters = jnp.arange((size + 1) // 2, dtype=jnp.uint32)
    length, turn = stored(threefry(jax.random.key_data(key), jnp.uint32(_NORMALS), counters))
    radius = stored(jnp.sqrt(-2 * _log((length.astype(float) + 0.5) / 2.0**32)))
    angle = ((turn >> 2).astype(float) + 0.5) * (math.pi / 2**31)
    sides = [
        jnp.where(turn & sign, radius, -radius) * _sine(own)
        for sign, own in ((1, angle), (2, math.pi / 2 - angle))
    ]
    return stored(jnp.concatenate(sides))[:size].reshape(shape)


def _padded_normal(key: Array, shape: tuple[int, int], length: Array, extra: int = 0) -> Array:
    """Return the draws of `normal` for rows of this `length` and `extra` more, with the rows padded."""
    rows, padded = shape
    within = jnp.minimum(jnp.arange(padded), length - 1)[None] + length * jnp.arange(rows)[:, None]
    places = jnp.concatenate([within.ravel(), rows * length + jnp.arange(extra)])
    half, padded_half = (rows * length + extra + 1) // 2, (places.size + 1) // 2
    return spread(normal(key, (2 * padded_half,)), places + (places >= half) * (padded_half - half))


def _log(value: Array) -> Array:
    """XLA calls the C library for each float64 log. One Newton step from float32's is vectorised."""
    rough = jnp.log(value.astype(jnp.float32)).astype(value.dtype)
    return rough if value.dtype == jnp.float32 else rough + (value * jnp.exp(-rough) - 1)


def _sine(angle: Array) -> Array:
    """The same goes for a sine, and its polynomial."""
    total = jnp.zeros_like(angle)
    for coefficient in _SINE:
        total = total * angle**2 + coefficient
    return total * angle


def scaled_effects(effect: Effect, components: Array, standard: Array) -> Array:
    """Give (d, levels) standard draws a term's covariance. It may be singular; if indefinite, NaN results."""
    if isinstance(effect, ShapedEffect):
        return jnp.sqrt(components[-1]) * effect.shape.root(components[:-1] / components[-1]) @ standard
    slots = effect.slots
    lower, pivots = unrolled.factor(
        lambda i, j: components[slots[i][j]],
        len(slots),
        mend=lambda pivot: jnp.where(pivot > 0, pivot, jnp.inf),
    )
    rounding = 1e3 * jnp.finfo(standard.dtype).eps * sum(components[row[i]] for i, row in enumerate(slots))
    own = [
        jnp.sqrt(jnp.where(jnp.abs(pivot) <= rounding, 0, pivot)) * row
        for pivot, row in zip(pivots, standard, strict=True)
    ]
    return jnp.stack(
        [own[i] + sum(multiplier * own[j] for j, multiplier in enumerate(row)) for i, row in enumerate(lower)]
    )


def draw_random_part(
    problem: Problem, key: Array, components: Array, distribution: Sampler = jax.random.normal
) -> Array:
    """Draw Σ Z u on the cell coordinates."""
    keys = jax.random.split(key, len(problem.effects))
    parts = [
        effect.apply(
            scaled_effects(effect, components, distribution(own, (len(effect.slots), effect.levels)))
        )
        for effect, own in zip(problem.effects, keys, strict=True)
    ]
    return sum(parts[1:], parts[0]) if parts else jnp.zeros(problem.x.shape[1])


def draw_errors(problem: Problem, key: Array, components: Array, distribution: Sampler, size: int) -> Array:
    """Draw the errors of `size` whitened rows or cells. Structured ones mix independent draws linearly."""
    errors = getattr(problem.structure, "errors", None)
    if errors is None:
        return jnp.sqrt(components[-1]) * distribution(key, (size,))
    coloured = errors.colour(components[:-1] / components[-1], distribution(key, (errors.size,)))
    return jnp.sqrt(components[-1]) * coloured[:size]


def draw_rows(
    problem: Problem,
    key: Array,
    coef: Array,
    components: Array,
    effect_distribution: Sampler = jax.random.normal,
    error_distribution: Sampler = jax.random.normal,
) -> Array:
    """Draw a response, row by row. The problem must not be padded."""
    effect_key, error_key = jax.random.split(key)
    own = solve_triangular(problem.basis, coef)
    cells = own @ problem.x + draw_random_part(problem, effect_key, components, effect_distribution)
    signal = problem.compression.expand(cells, own @ problem.within_x)
    y = problem.compression.colour(
        signal + draw_errors(problem, error_key, components, error_distribution, signal.size)
    )
    return y if problem.offset is None else y + problem.offset


def live_coordinates(problem: Problem) -> Array:
    """Tell which cell coordinates are real: not padding, and not lacking from a cell with too few rows."""
    compression = problem.compression
    if compression.codes is None:
        return jnp.arange(problem.x.shape[1]) < problem.n
    return pool(compression.cell_basis**2, compression.codes, compression.cells).ravel() > 0


def draw_response(
    problem: Problem,
    key: Array,
    coef: Array,
    components: Array,
    live: Array,
    effect_distribution: Sampler | None = None,
) -> Response:
    """Draw a response with normal errors as it is after its pass over the rows, at no cost in their number.

    Args:
        problem: The design. Its compression is not read.
        key: A Threefry key.
        coef: The user's coefficients.
        components: The true components.
        live: The problem's `live_coordinates`.
        effect_distribution: The distribution of the random effects; None for the normal.
    """
    m, r = problem.x.shape[1], problem.within_x.shape[1]
    if hasattr(problem.structure, "errors"):  # The rows are the cells.
        cells = draw_random_part(problem, subkey(key, 2), components, effect_distribution or normal)
        cells += draw_errors(problem, subkey(key, 0), components, normal, m)
        return problem.response(cells, jnp.zeros(r), jnp.zeros(()), solve_triangular(problem.basis, coef))
    variance, shared, unpadded = components[-1], jnp.zeros(m), problem.unpadded
    for number, effect in enumerate(problem.effects):
        width = len(effect.slots)
        one_to_a_coordinate = effect.codes is not None and effect.levels == m and not problem.padded
        if unpadded is not None:
            one_to_a_coordinate = unpadded.merged[number]
        if effect_distribution is None and width == 1 and one_to_a_coordinate:
            # Such an effect and the error add up to one normal variable.
            variance = variance + components[effect.slots[0][0]] * effect.z[0] ** 2
        else:
            own, shape = subkey(key, number + 2), (width, effect.levels)
            if unpadded is None or effect_distribution is not None:
                standard = (effect_distribution or normal)(own, shape)
            else:
                standard = _padded_normal(own, shape, unpadded.levels[number]).reshape(shape)
            shared = shared + effect.apply(scaled_effects(effect, components, standard))
    if unpadded is None:
        errors = normal(subkey(key, 0), (m + r,))
    else:
        errors = _padded_normal(subkey(key, 0), (unpadded.depth, m // unpadded.depth), unpadded.cells, r)
    return problem.response(
        cells=shared + jnp.where(live, jnp.sqrt(variance), 0) * errors[:m],
        within=jnp.sqrt(components[-1]) * errors[m:],
        error=components[-1] * sample_chi2(subkey(key, 1), problem.error_df),
        removed=solve_triangular(problem.basis, coef),
    )


def rows_of(problem: Problem, key: Array, response: Response) -> Array:
    """Draw normal rows, given that they reduce to this response. The problem must not be padded."""
    compression = problem.compression
    whitened = compression.expand(
        response.cells + response.pilot @ problem.x, response.within + response.pilot @ problem.within_x
    )
    if compression.codes is not None:
        noise = normal(key, whitened.shape)
        cells, within, length = compression.compress(noise)
        scale = jnp.where(problem.error_df > 0, jnp.sqrt(response.error / length), 0)
        whitened = whitened + scale * (noise - compression.expand(cells, within))
    y = compression.colour(whitened)
    return y if problem.offset is None else y + problem.offset
