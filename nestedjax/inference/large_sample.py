"""Wald and modified large-sample intervals for a variance, a ratio or an intraclass correlation.

In a balanced design the variances are a triangular map of independent mean squares, so the triangular
factor of their covariance reveals those mean squares and their degrees of freedom. In any other design
the same factor gives the balanced design that has the same information, and the interval of Graybill
and Wang (1980) and Ting, Burdick, Graybill, Jeyaratnam and Lu (1990) is applied to that.
"""

from collections.abc import Callable
from typing import Any

from nestedjax.inference.backend import Backend, Numbers, backend_of
from nestedjax.inference.uncertainty import Curvature
from nestedjax.structures.base import pytree, static


@pytree
class Quantity:
    """A variance a·θ; a ratio a·θ / b·θ; or an intraclass correlation a·θ / (a + b)·θ.

    Attributes:
        own: (K,) a.
        rest: (K,) b.
        of: `variance`, `ratio` or `icc`.
    """

    own: Numbers
    rest: Numbers
    of: str = static()

    def at(self, components: Any) -> Any:
        """Return its value, along the last axis."""
        own = components @ self.own
        return own if self.of == "variance" else own / (components @ self._denominator)

    def gradient(self, components: Any) -> Any:
        """Return its derivatives in the components."""
        if self.of == "variance":
            return self.own
        return (self.own - self.at(components) * self._denominator) / (components @ self._denominator)

    def from_odds(self, odds: Any) -> Any:
        """Turn a value of a·θ / b·θ, which may be infinite, into one of the quantity."""
        if self.of != "icc":
            return odds
        xp = backend_of(odds).xp
        finite = xp.where(xp.isinf(odds), 0, odds)
        return xp.where(xp.isinf(odds), 1, finite / (1 + finite))

    @property
    def _denominator(self) -> Numbers:
        return self.rest + self.own if self.of == "icc" else self.rest


@pytree
class WaldInterval:
    """The estimate ± z standard errors by the expected information, cut to the admissible values."""

    quantity: Quantity
    level: Numbers

    def __call__(self, curvature: Curvature) -> tuple[Any, Any]:
        backend, components = backend_of(curvature.components), curvature.components
        xp, estimate, gradient = backend.xp, self.quantity.at(components), self.quantity.gradient(components)
        deviate = -backend.t_quantile((1 - self.level) / 2, xp.inf)
        margin = deviate * xp.sqrt(gradient @ curvature.expected @ gradient)
        most = 1 if self.quantity.of == "icc" else xp.inf
        return xp.maximum(estimate - margin, 0), xp.minimum(estimate + margin, most)


@pytree
class ModifiedInterval:
    """The modified large-sample interval.

    Attributes:
        quantity: What it is for.
        level: Its level.
        to_variances: (variances, K) gives the variances, from the residual's to the outermost term's.
        from_variances: (K, variances) a right inverse of that.
    """

    quantity: Quantity
    level: Numbers
    to_variances: Numbers
    from_variances: Numbers

    def __call__(self, curvature: Curvature, robust: Any = None) -> tuple[Any, Any]:
        """Return the interval. A `robust` covariance of the components gives the mean squares their spread.

        The model still says what the mean squares are. A factor of the robust covariance itself would turn
        its chance correlations into mean squares near zero, and so into endless intervals.
        """
        backend, quantity = backend_of(curvature.components), self.quantity
        xp, components = backend.xp, curvature.components
        # The variances are `root` times independent mean squares, each with a variance of one.
        root = xp.linalg.cholesky(self.to_variances @ curvature.expected @ self.to_variances.T)
        to_squares, from_squares = xp.linalg.solve(root, self.to_variances), self.from_variances @ root
        squares = to_squares @ components
        spread = xp.eye(len(root)) if robust is None else to_squares @ robust @ to_squares.T
        errors = xp.sqrt(xp.diagonal(spread))
        df = xp.maximum(2 * (squares / errors) ** 2, 1)
        margin = _lower_margin(backend, df, (1 - self.level) / 2)

        def bound(weights: Any, side: int) -> Any:
            own = weights @ from_squares
            distance = margin(-side * own * xp.sign(squares) * errors * xp.sqrt(df / 2))
            if robust is not None:  # The mean squares may be correlated.
                distance *= xp.sqrt(own @ spread @ own / xp.sum((own * errors) ** 2))
            return weights @ components + side * distance

        if quantity.of == "variance":
            return xp.maximum(bound(quantity.own, -1), 0), bound(quantity.own, 1)

        def odds(rest: Any, side: int) -> Any:
            # Lu, Graybill and Burdick (1989): the odds at which the bound for (a − odds·b)·θ is zero.
            start = bound(quantity.own, 1) / (rest @ components)
            return backend.find_root(
                lambda odds: bound((quantity.own - odds * rest) / (1 + odds), side), start, increasing=False
            )

        low, high = odds(quantity.rest, -1), odds(quantity.rest, 1)
        if quantity.of == "icc" and len(df) > 2:
            # The bound lets other variances be negative. Since they are not, the ratio caps the odds.
            high = xp.minimum(high, odds(self.to_variances[0], 1))
        return quantity.from_odds(low), quantity.from_odds(high)


def _lower_margin(backend: Backend, df: Any, tail: Any) -> Callable[[Any], Any]:
    """Return the distance from a sum of signed mean squares down to its lower confidence bound."""
    xp, count = backend.xp, len(df)
    # One call gives the upper quantile of F for every pair, and for each against a known variance.
    first = xp.concatenate([df, df, xp.tile(df, count)])
    second = xp.concatenate([xp.full(2 * count, xp.inf), xp.repeat(df, count)])
    tails = xp.where(xp.arange(len(first)) < count, 1 - tail, tail)
    quantiles = backend.f_quantile(tails, first, second)
    fall, rise = 1 - 1 / quantiles[:count], 1 / quantiles[count : 2 * count] - 1
    f = 1 / quantiles[2 * count :].reshape(count, count)
    cross = ((f - 1) ** 2 - (fall[:, None] * f) ** 2 - rise[None] ** 2) / f

    def margin(terms: Any) -> Any:
        added, removed = xp.maximum(terms, 0), xp.maximum(-terms, 0)
        square = xp.sum((fall * added) ** 2 + (rise * removed) ** 2) + added @ cross @ removed
        return xp.sqrt(xp.maximum(square, 0))

    return margin
