"""Any random terms on any errors, H = R + Z G Zᵀ, by Henderson's equations with R⁻¹ as the weights.

*Inner* terms link the rows into small *islands* that R does not link either, and are eliminated island by
island. The other terms, and a fixed effect for each missing plot, make one dense system. As in `crossed`,
the equations are (I + G S) u = G t, which hold at zero variances.

All that is needed of the rows are the `Sums` of the columns against R⁻¹. They are linear in the entries of
the cliques' precisions, so where those are few the rows are pooled, and an evaluation never sees them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.structures.base import Gram, Ratios, pool, pytree, spread, static
from nestedjax.structures.effects import Effect
from nestedjax.structures.errors import Errors, tangent
from nestedjax.structures.inversion import identity, invert, multiply, solve

# The numbers that one batch of columns may take, on its way through an operator on the rows.
_COLUMN_FLOATS = 2**22


class Sums(NamedTuple):
    """Products through an operator on the rows. Islands do not meet in it, so one *probe* serves them all.

    Attributes:
        design: (probes, columns) of each probe with each column.
        response: (columns + 1,) of the response with each column, and with itself.
    """

    design: Array
    response: Array


@pytree
class Columns:
    """In this order: inner effects by their place and then by island, missing plots, outer effects, X.

    Attributes:
        values: (r, rows) the entries of the sparse columns, which come first.
        indices: (r, rows) their columns.
        dense: (others, rows) the rest.
        sparse: The number of sparse columns.
        places: The number of inner effects of an island.
        islands: The number of islands.
    """

    values: Array
    indices: Array
    dense: Array
    sparse: int = static()
    places: int = static()
    islands: int = static()

    @property
    def inner(self) -> int:
        """The number of inner columns."""
        return self.places * self.islands

    def transpose(self, rows: Array) -> Array:
        """Return the product of each column with a vector."""
        if not self.sparse:
            return self.dense @ rows
        pooled = pool((self.values * rows[None]).ravel(), self.indices.ravel(), self.sparse)
        return jnp.concatenate([pooled, self.dense @ rows])

    def sums(self, operator: Callable[[Array], Array], y: Array, width: int) -> Sums:
        """Return the sums through a symmetric operator, which holds about `width` numbers for a column."""
        own = self.indices
        probes = jnp.where(own < self.inner, own // self.islands, own - self.inner + self.places)

        def product(column: Array) -> Array:
            return self.transpose(operator(column))

        def of_sparse(probe: Array) -> Array:
            return product(jnp.sum(jnp.where(probes == probe, self.values, 0), axis=0))

        batch = max(_COLUMN_FLOATS // width, 1)
        parts = [_in_batches(product, self.dense, batch)]
        if self.sparse:
            parts.insert(0, _in_batches(of_sparse, jnp.arange(self.sparse - self.inner + self.places), batch))
        moved = operator(y)
        return Sums(jnp.concatenate(parts), jnp.append(self.transpose(moved), y @ moved))


def _in_batches(function: Callable[[Array], Array], arguments: Array, batch: int) -> Array:
    if len(arguments) <= batch:
        return jax.vmap(function)(arguments)
    count = -(-len(arguments) // batch)
    batches = jnp.resize(arguments, (count, -(-len(arguments) // count), *arguments.shape[1:]))
    results = jax.lax.map(jax.checkpoint(jax.vmap(function)), batches)
    return results.reshape(-1, results.shape[-1])[: len(arguments)]


@pytree
class Pooled:
    """R⁻¹ as Σ wₑ Eₑ over the entries e of the cliques' precisions, with the design's sums through each Eₑ.

    Attributes:
        entries: (entries,) the place of each among the precisions, laid end to end.
        sums: (entries, probes · columns).
        left: (links,) the row of each non-zero of the matrices Eₑ.
        right: (links,) its column.
        entry: (links,) its matrix.
        signs: (links,) its value.
        products: (entries · columns, rows) each Eₑ times each column, if that is small; else None.
    """

    entries: Array
    sums: Array
    left: Array
    right: Array
    entry: Array
    signs: Array
    products: Array | None

    def reduce(self, columns: Columns, y: Array) -> Array:
        """Return the (entries, columns + 1) sums of a response through each Eₑ."""
        moved, count = self.signs * spread(y, self.right), self.entries.size
        if self.products is not None:
            squares = pool(moved * spread(y, self.left), self.entry, count)
            return jnp.hstack([(self.products @ y).reshape(count, -1), squares[:, None]])
        rows = jnp.vstack([columns.dense, y[None]]).T[self.left] * moved[:, None]
        parts = [jax.ops.segment_sum(rows, self.entry, count, indices_are_sorted=True)]
        if columns.sparse:
            places = spread(columns.indices, self.left) + columns.sparse * self.entry[None]
            values = spread(columns.values, self.left) * moved[None]
            parts.insert(0, pool(values.ravel(), places.ravel(), count * columns.sparse).reshape(count, -1))
        return jnp.hstack(parts)


@pytree
class Correlated:
    """Random terms on structured errors.

    Attributes:
        errors: R.
        weights: What the columns are weighted by: R, or R with some terms added to it.
        columns: Z and X.
        pooled: The design's sums, or None where the cliques have too many patterns.
        terms: The inner terms, then the outer ones. Only their covariances are read.
        levels: For each, its number of levels: in an island, if it is inner.
        inner: The number of inner terms.
        missing: The number of missing plots.
    """

    errors: Errors
    weights: Errors
    columns: Columns
    pooled: Pooled | None
    terms: tuple[Effect, ...]
    levels: tuple[int, ...] = static()
    inner: int = static()
    missing: int = static()

    def reduce(self, y: Array) -> Array:
        """Return the response's pooled sums or, where nothing is pooled, its rows."""
        y = self.weights.extended(y)
        return y if self.pooled is None else self.pooled.reduce(self.columns, y)

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        precisions, log_det = self.weights.precisions(ratios)
        sums = self.sums(precisions, statistics)
        log_det, gram = self.eliminate(log_det, sums, self.term_covariances(ratios))
        # Where the terms take so nearly all of a response that rounding is what is left, no search may stay.
        lost = gram.yy < jnp.finfo(log_det.dtype).eps ** 0.65 * sums.response[-1]
        return jnp.where(lost, jnp.nan, log_det), gram

    def linearised(self, y: Array, ratios: Array) -> "Linearised":
        """Return the structure whose H is linear in the ratios, and touches this one at `ratios`."""
        errors = self.weights
        if errors.are_blocks:
            return Linearised(self, ratios, None)

        def slope(direction: Array, rows: Array) -> Array:
            return jax.jvp(lambda at: errors.apply(errors.precisions(at)[0], rows), (ratios,), (direction,))[
                1
            ]

        def through(pair: Array) -> Sums:
            def operator(rows: Array) -> Array:
                return slope(pair[0], errors.covary(ratios, slope(pair[1], rows)))

            return self.columns.sums(operator, errors.extended(y), self._width)

        own = np.eye(ratios.size, dtype=ratios.dtype)[errors.first :]
        pairs = np.stack([np.repeat(own, len(own), axis=0), np.tile(own, (len(own), 1))], axis=1)
        return Linearised(self, ratios, jax.lax.map(through, pairs))

    def term_covariances(self, ratios: Ratios) -> list[Array]:
        """Return the covariance of a level's effects, for each term."""
        return [term.covary(ratios, jnp.eye(len(term.slots))) for term in self.terms]

    def sums(self, precisions: Sequence[Array], statistics: Array) -> Sums:
        """Return the sums through the R⁻¹ that has these precisions of its cliques."""
        if self.pooled is None:
            return self.columns.sums(partial(self.weights.apply, precisions), statistics, self._width)
        weights = spread(jnp.concatenate([stack.ravel() for stack in precisions]), self.pooled.entries)
        count = statistics.shape[1] - 1
        design = (weights @ self.pooled.sums).reshape(count - self.columns.inner + self.columns.places, count)
        return Sums(design, weights @ statistics)

    def eliminate(self, log_det: Array, sums: Sums, covariances: Sequence[Array]) -> tuple[Array, Gram]:
        """Return log det H and Q, given log det R."""
        places, islands, inner = self.columns.places, self.columns.islands, self.columns.inner
        terms = list(zip(covariances, self.levels, strict=True))
        gram = Gram(sums.design[places:, inner:], sums.response[inner:-1], sums.response[-1])
        if places:
            own = sums.design[:, :inner].reshape(-1, places, islands).swapaxes(0, 1)
            x, y = own[:, places:], sums.response[:inner].reshape(places, 1, islands)
            covary = partial(_covary, terms[: self.inner])
            inverse, log_dets = invert(identity(own) + covary(own[:, :places]), False)
            shrink = covary(inverse.swapaxes(0, 1))  # (I + G S)⁻¹G, which is symmetric.
            fitted = multiply(shrink, y)
            explained = Gram(
                jnp.einsum("abi,aci->bc", x, multiply(shrink, x)),
                jnp.sum(x * fitted, axis=(0, 2)),
                jnp.sum(y * fitted),
            )
            log_det, gram = log_det + jnp.sum(log_dets), gram.plus(explained, -1)
        outer = [(jnp.ones((1, 1)), self.missing), *terms[self.inner :]]
        count = sum(len(covariance) * levels for covariance, levels in outer)
        if not count:
            return log_det, gram
        # A missing plot's effect has an infinite variance, and so no identity matrix in its equation.
        system = jnp.diag(jnp.arange(count) >= self.missing) + _covary(outer, gram.xx[:count, :count])
        inverse, log_dets = invert(system[:, :, None], False)
        x, y = gram.xx[:count, count:], gram.xy[:count]
        on_x, on_y = (solve(system, inverse[:, :, 0], _covary(outer, right)) for right in (x, y))
        rest = Gram(gram.xx[count:, count:], gram.xy[count:], gram.yy)
        return log_det + log_dets[0], rest.plus(Gram(x.T @ on_x, on_y @ x, y @ on_y), -1)

    @property
    def _width(self) -> int:
        return (
            self.weights.size
            + self.columns.values.size
            + sum(2 * cliques.rows.size for cliques in self.weights.cliques)
        )


def _covary(terms: Sequence[tuple[Array, int]], stacked: Array) -> Array:
    """Multiply by G along the first axis, which runs by term, then by the term's column, then by level."""
    parts, start = [], 0
    for covariance, levels in terms:
        part = stacked[start : start + len(covariance) * levels]
        if len(covariance) > 1:
            own = part.reshape(len(covariance), 1, -1)
            wide = len(covariance) > 2
            product = covariance @ own[:, 0] if wide else multiply(covariance[:, :, None], own)
            parts.append(product.reshape(part.shape))
        elif levels:
            parts.append(covariance[0, 0] * part)
        start += len(part)
    return jnp.concatenate(parts)


@pytree
class Linearised:
    """H + H′δ, to second order in the step δ from a point: what information matrices differentiate.

    The blocks of G and R move along their tangents. That takes a Markov R out of its family, so its
    inverse is W + W′δ + W′δ R W′δ, with W = R⁻¹.

    Attributes:
        structure: H.
        point: The ratios at which the two touch.
        bends: The sums through W′ₖ R W′ₗ, for each pair of the errors' parameters; or None.
    """

    structure: Correlated
    point: Array
    bends: Sums | None

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        structure, errors, point = self.structure, self.structure.weights, self.point
        step = jnp.asarray(ratios) - point
        if self.bends is None:
            precisions, log_det = errors.inverted(tangent(errors.covariances, point, step))
            sums = structure.sums(precisions, statistics)
        else:
            squares = jnp.outer(step[errors.first :], step[errors.first :]).ravel()
            straight = tangent(lambda at: structure.sums(errors.precisions(at)[0], statistics), point, step)
            sums = jax.tree.map(lambda own, bend: own + jnp.tensordot(squares, bend, 1), straight, self.bends)
            log_det = errors.linear_log_det(point, step)
        return structure.eliminate(log_det, sums, tangent(structure.term_covariances, point, step))
