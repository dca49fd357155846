"""A design and a response as the JAX layers see them.

*Components* are the variances of the random terms in the formula's order, then the covariances of
correlated terms, then the residual variance. V is linear in them. *Ratios* are the components before
the last, over the last. The columns of a correlated term are orthonormalised, so its components
differ from the user's by a linear map, which the host layer applies.

With structured errors or terms, V is not linear. The ratios then end with the coordinates of correlations
and the like, whose components are again the ratios times the residual variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.search import Grid
from nestedjax.runtime.internals import row_major
from nestedjax.runtime.lane_kernels import column_squares
from nestedjax.structures.base import Gram, Ratios, Structure, pytree, replaced_if, static, stored
from nestedjax.structures.compression import Compression, Gather
from nestedjax.structures.effects import Effect

# Whether a likelihood is the restricted one. It may be traced, so that ML and REML share a program.
Flag = bool | Array


class Response(NamedTuple):
    """A response after its one pass, less a rough fit of X so that later sums do not cancel.

    The vector (cells, within) follows a small linear model: its design is (`Problem.x`,
    `Problem.within_x`), `Problem.effects` act on the cells alone, and its errors are independent with
    the residual variance. Some of its entries may be identically zero, in y, X and Z alike.

    Attributes:
        cells: (m,) coordinates in the cells.
        within: (r,) coordinates on the part of X that varies within cells.
        error: The pure-error sum of squares: σₑ²χ² on `Problem.error_df` degrees of freedom.
        pilot: (p,) the coefficients that were removed, on the orthonormal X.
    """

    cells: Array
    within: Array
    error: Array
    pilot: Array


@pytree
class Unpadded:
    """The lengths of a padded problem's axes without their padding, so that it draws what it would without.

    Attributes:
        cells: The number of cells.
        levels: That of each term's levels.
        depth: The coordinates of a cell.
        merged: For each term, whether it has one level for each coordinate.
    """

    cells: Any
    levels: tuple[Any, ...]
    depth: int = static()
    merged: tuple[bool, ...] = static()


@pytree
class Problem:
    """All that depends on the design alone. X is whitened and orthonormal here.

    Attributes:
        compression: The pass over the rows.
        structure: The covariance of the cell coordinates.
        effects: The random terms on the cell coordinates, in the formula's order.
        x: (p, m) the cell coordinates of X.
        within_x: (p, r) its within coordinates.
        basis: (p, p) upper triangular; the user's coefficients are `basis` times those on this X.
        pilot_map: (p, m + r) gives a response's rough coefficients; None if `x` does.
        constant: (p,) the coefficients of a column of ones, or zeros if X cannot fit one.
        offset: (n,) or None.
        n: The number of rows, without padding.
        error_df: The degrees of freedom of pure error.
        log_det_error: log det of the errors' known covariance, or −Σ log weights.
        cone: The admissible ratios.
        grid: Where to look for maxima.
        padded: Whether the axes may hold padding, so that designs of like size share a program.
        unroll: Write small matrix algebra out entry by entry, which is slow to compile and fast in a batch.
        unpadded: For a padded batch; otherwise None.
    """

    compression: Compression
    structure: Structure
    effects: tuple[Effect, ...]
    x: Array
    within_x: Array
    basis: Array
    pilot_map: Array | None
    constant: Array
    offset: Array | None
    n: Array
    error_df: Array
    log_det_error: Array
    cone: Cone
    grid: Grid
    padded: bool = static()
    unroll: bool = static()
    unpadded: Unpadded | None = None

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return self.x.shape[0]

    def df(self, reml: Flag) -> Array:
        """Return the divisor of the residual sum of squares."""
        return self.n - reml * self.p

    def reduce(self, y: Array) -> Response:
        """Make the one pass over the rows of a response, which is padded if the problem is."""
        if self.offset is not None:
            y = y - self.offset
        # Subtracting one row is exact, and saves the digits that a large mean would take.
        shift = jax.lax.stop_gradient(y[0]) * jnp.any(self.constant != 0)
        rows = y - shift
        if self.padded:
            rows = jnp.where(jnp.arange(y.shape[0]) < self.n, rows, 0)
        cells, within, error = self.compression.compress(self.compression.whiten(rows))
        return self.response(cells, within, error, shift * self.constant)

    def reduce_many(self, ys: Array, gathers: tuple[Gather, ...] = ()) -> Response:
        """Reduce each row of `ys`, as `vmap` of `reduce` would, and put the batch on the last axis.

        With `gathers`, which lead to the cell coordinates, pure error is first taken as a difference of sums
        of squares. That saves a pass over the rows.
        If that would cost any response a quarter of its digits, the batch is reduced with full care.
        """
        if not gathers:
            return jax.vmap(self.reduce, out_axes=-1)(ys)
        cells = (rows := stored(jax.vmap(self._whitened)(ys))).T
        for gather in gathers:
            cells = gather(cells)
        within, total = jax.vmap(self.compression.within, out_axes=-1)(rows), jnp.vecdot(rows, rows)
        error = total - column_squares(cells) - column_squares(within)
        lossy = jnp.any(error <= jnp.finfo(ys.dtype).eps ** 0.25 * total)
        quick = Response(cells, within, error, jnp.zeros((self.p, len(ys)), ys.dtype))
        return replaced_if(lossy, lambda: jax.tree.map(row_major, self.reduce_many(ys)), quick)

    def _whitened(self, y: Array) -> Array:
        return self.compression.whiten(y if self.offset is None else y - self.offset)

    def pilot(self, cells: Any, within: Any) -> Any:
        """Return rough coefficients of compressed coordinates."""
        if self.pilot_map is None:
            return self.x @ cells
        return self.pilot_map[:, : len(cells)] @ cells + self.pilot_map[:, len(cells) :] @ within

    def response(self, cells: Array, within: Array, error: Array, removed: Array) -> Response:
        """Take a rough fit out of compressed coordinates, from which X·`removed` is already gone."""
        pilot = jax.lax.stop_gradient(self.pilot(cells, within))
        return Response(cells - pilot @ self.x, within - pilot @ self.within_x, error, removed + pilot)

    def sample(self, response: Response) -> "Sample":
        """Reduce a response to the statistics that the likelihood needs."""
        within = Gram(
            self.within_x @ self.within_x.T,
            self.within_x @ response.within,
            response.within @ response.within + response.error,
        )
        size = response.pilot @ response.pilot + response.cells @ response.cells + within.yy
        statistics = self.structure.reduce(response.cells)
        return Sample(self, statistics, within, response.cells, response.pilot, size)

    def blank(self) -> "Sample":
        """Return the sample of a response of zeros, for what depends on the design alone."""
        zeros = [jnp.zeros(shape) for shape in (self.x.shape[1], self.within_x.shape[1], (), self.p)]
        return self.sample(Response(*zeros))


@pytree
class Sample:
    """One response, reduced to sufficient statistics, with its design."""

    problem: Problem
    statistics: Any
    within: Gram
    cells: Array
    pilot: Array
    size: Array  # About yᵀy: the yardstick of rounding error.

    def evaluate(self, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q, over all rows."""
        log_det, gram = self.problem.structure.evaluate(self.statistics, ratios)
        return log_det, gram.plus(self.within)


@pytree
class Solution:
    """What every estimator returns.

    Attributes:
        coef: The user's coefficients.
        components: The estimate, which some methods let be negative.
        working: The admissible components at which the coefficients and the log-likelihood stand.
        loglik: The log-likelihood.
        converged: Whether the estimate can be trusted.
    """

    coef: Array
    components: Array
    working: Array
    loglik: Array
    converged: Array
