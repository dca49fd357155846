"""Simulated powers as plain numbers. This module imports no JAX."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from nestedjax.report.output import plain
from nestedjax.report.table import Table, Tabular

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class SizePower(NamedTuple):
    """The power of one design, as `SimulatedPower` describes it."""

    n_obs: int
    power: float
    se: float
    low: float
    high: float
    failed: int

    @staticmethod
    def of(p_values: list[np.ndarray], alpha: float, n_obs: int) -> SizePower:
        """Count the rejections. Each array has the replicates of one pattern of missing rows."""
        pooled = np.concatenate(p_values)
        power, count = float(np.mean(pooled <= alpha)), float(pooled.size)
        if len(p_values) > 1:  # Replicates that share a pattern are worth fewer independent ones.
            between = np.var([np.mean(own <= alpha) for own in p_values], ddof=1) / len(p_values)
            count = min(count, power * (1 - power) / between) if between else count
        hits, misses = power * count, (1 - power) * count
        # Clopper and Pearson (1934).
        low = special.betaincinv(hits, misses + 1, 0.025) if hits else 0
        high = special.betaincinv(hits + 1, misses, 0.975) if misses else 1
        se = float(np.sqrt(power * (1 - power) / count))
        return SizePower(n_obs, power, se, float(low), float(high), int(np.isnan(pooled).sum()))


@dataclass(frozen=True, repr=False)
class SimulatedPower(Tabular):
    """The simulated power of a test. Each list has one entry for each design. It prints as a table.

    Attributes:
        parameter: What is tested.
        method: The test.
        alpha: Its level.
        replicates: The number of data sets for each design.
        seed: The seed of their draws.
        varied: The sizes, by name; and as `coef NAME` each coefficient that took several values.
        n_obs: The number of rows that are analysed.
        power: The share of data sets in which the test rejects.
        se: Its Monte-Carlo standard error.
        low: The lower end of its 95% Monte-Carlo interval.
        high: The upper end.
        failed: The number of fits that failed. They count as not rejecting.
        notes: What was assumed, as sentences.
        target: The power that `smallest_size` sought; otherwise None.
        size: The smallest size that reaches it; otherwise None.
    """

    parameter: str
    method: str
    alpha: float
    replicates: int
    seed: int
    varied: dict[str, list[float]]
    n_obs: list[int]
    power: list[float]
    se: list[float]
    low: list[float]
    high: list[float]
    failed: list[int]
    notes: list[str]
    target: float | None = None
    size: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `nestedjax power --simulate --json` prints."""
        return plain({"format": "nestedjax-simulated-power", "version": 1, **asdict(self)})

    def table(self) -> Table:
        """Return a row for each design."""
        shown = [name for name in SizePower._fields if name != "failed" or any(self.failed)]
        columns = {name + "_" * (name in shown): values for name, values in self.varied.items()}
        formats = dict.fromkeys(columns, ",.10g") | dict.fromkeys(("power", "se", "low", "high"), ".3f")
        columns |= {name: getattr(self, name) for name in shown}
        about = (
            f"Test '{self.method}' at level {self.alpha:g}, in {self.replicates:,} data sets for each row. "
            "se, low and high are the Monte-Carlo standard error and 95% interval."
        )
        rows, title = list(zip(*columns.values(), strict=True)), f"Simulated power for {self.parameter}"
        return Table(list(columns), rows, title, [*self.notes, about], formats)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as a pandas frame."""
        return self.table().to_frame()

    def plot(self) -> Figure:
        """Return the curve with its Monte-Carlo intervals, as a matplotlib figure.

        The first of `varied` with several values runs along the axis, and the others get a line each.
        """
        from nestedjax.report.plots import power_curves

        axes = self.varied or {"rows in all": list(map(float, self.n_obs))}
        along, *others = [name for name, values in axes.items() if len(set(values)) > 1] or list(axes)[:1]
        lines: dict[str, list[tuple[float, ...]]] = {}
        for k, point in enumerate(zip(axes[along], self.power, self.low, self.high, strict=True)):
            name = ", ".join(f"{other} = {axes[other][k]:g}" for other in others)
            lines.setdefault(name or f"{self.method} test of {self.parameter}", []).append(point)
        curves = {name: tuple(np.array(sorted(points)).T) for name, points in lines.items()}
        return power_curves(
            curves, along if along.startswith(("coef ", "rows")) else f"number of {along}", self.target
        )
