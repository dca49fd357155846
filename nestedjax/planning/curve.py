"""A power function as plain numbers. This module imports no JAX."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from nestedjax.errors import InputError
from nestedjax.report.table import Table, Tabular
from nestedjax.support import checks

# Takes true values of a parameter, and gives the probability of rejection at each.
PowerFunction = Callable[[np.ndarray], np.ndarray]

_POINTS = 21
_HIGH_POWER = 0.95


@dataclass(frozen=True, repr=False)
class PowerCurve(Tabular):
    """The power of a test at true values of its parameter.

    Attributes:
        parameter: What is tested.
        of: `ratio` for a random term's ratio to the residual variance, or `effect`.
        method: The test.
        exact: Whether the power is exact for a normal response.
        alpha: The test's level.
        null: The value under the hypothesis.
        values: The true values.
        power: The probability of rejection at each.
    """

    parameter: str
    of: str
    method: str
    exact: bool
    alpha: float
    null: float
    values: list[float]
    power: list[float]

    def to_dict(self) -> dict[str, Any]:
        """Return the curve as `--json` prints it."""
        return asdict(self)

    def table(self) -> Table:
        """Return the values and their powers."""
        sides = "one-sided" if self.of == "ratio" else "two-sided"
        title = f"{'Exact' if self.exact else 'Approximate'} power for {self.parameter}"
        note = f"Test '{self.method}' of {self.of} = {self.null:g}, {sides}, at level {self.alpha:g}."
        rows = list(zip(self.values, self.power, strict=True))
        return Table([self.of, "power"], rows, title, [note], {self.of: "g", "power": ".4f"})

    def plot(self) -> Any:
        """Return the curve as a matplotlib figure."""
        from nestedjax.report.plots import power_curves

        values, power = zip(*sorted(zip(self.values, self.power, strict=True)), strict=True)
        return power_curves({f"{self.method} test": (values, power)}, f"{self.of} ({self.parameter})")


def tabulate(function: PowerFunction, values: Any, null: float, scale: float, of: str) -> tuple[list, list]:
    """Return checked values and their powers. By default, go in round steps from the null to high power."""
    if values is None:
        widths = np.outer(10.0 ** (math.floor(math.log10(scale)) + np.arange(-3, 6)), [1, 2, 4, 5]).ravel()
        enough = np.append(function(null + widths[:-1]) >= _HIGH_POWER, True)
        values = [float(f"{x:.12g}") for x in null + np.linspace(0, widths[np.argmax(enough)], _POINTS)]
    points = checks.numbers(f"The {of}", values)
    if of == "ratio" and points.min() < 0:
        raise InputError(f"A ratio of variances cannot be negative. It is {points.min():g}.")
    return points.tolist(), function(points).tolist()


def t_power(shift: Any, df: Any, alpha: float) -> Any:
    """Return the power of a two-sided t test, against a shift in standard errors."""
    critical = -special.stdtrit(df, alpha / 2)
    size, squared = np.abs(shift), np.minimum(np.abs(shift / critical), 1e9) ** 2
    # SciPy's series gives NaN where a miss is all but impossible. It takes a normal error of half the
    # shift, or a standard error so large that the other half would pass.
    certain = special.ndtr(-size / 2) + special.chdtrc(df, df * squared / 4) < 1e-17
    # It also fails for a huge shift, beside which the normal numerator is as good as constant.
    limiting = certain | (size > 1e3)
    ordinary = 1 - special.ncfdtr(1, df, np.where(limiting, 1, size) ** 2, critical**2)
    return np.where(limiting, special.chdtr(df, df * squared), ordinary)


def f_critical(df1: Any, df2: Any, alpha: float) -> Any:
    """Return the upper point of F, accurately for a tiny alpha too."""
    return 1 / special.fdtri(df2, df1, alpha)
