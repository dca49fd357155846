"""P-values and critical values for families of t statistics."""

from collections.abc import Callable

import numpy as np
from scipy import special

# These serve any comparisons. `tukey` is for all pairs, and `dunnett` is `mvt` against a control.
ADJUSTMENTS = ("mvt", "bonferroni", "none")

# Trapezoid rules on the normal scale, which converge geometrically.
_STEP = 0.05
_WIDEST = 28.0
# Quasi-random points in all, for the distribution of the largest of several correlated normals.
_POINTS = 2**21


def two_sided(
    t: np.ndarray, df: np.ndarray, level: float, adjust: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return p-values and critical values, for a family of `count` tests or, for `tukey`, means.

    Tukey's adjustment uses the studentised range (Tukey 1953; Kramer 1956).
    """
    if adjust == "tukey" and count > 2:
        return _studentised(
            t, df, level, lambda at: _range_tail(2**0.5 * at, count), count * (count - 1) // 2
        )
    tests = count if adjust == "bonferroni" else 1
    p = np.minimum(2 * tests * special.stdtr(df, -np.abs(t)), 1)
    return p, -special.stdtrit(df, (1 - level) / (2 * tests))


def max_t(
    t: np.ndarray, df: np.ndarray, level: float, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return p-values and critical values from the largest of correlated t statistics (Dunnett 1955)."""
    varies = np.diag(covariance) > 0
    scale = np.sqrt(np.diag(covariance)[varies])
    correlation = covariance[np.ix_(varies, varies)] / np.outer(scale, scale)
    distinct = ~np.triu(np.abs(correlation) > 1 - 1e-9, 1).any(axis=0)
    if distinct.sum() < 2:
        return two_sided(t, df, level, "none", 1)
    correlation = correlation[np.ix_(distinct, distinct)]
    return _studentised(t, df, level, lambda at: _maximum_tail(at, correlation), len(correlation))


def _studentised(
    t: np.ndarray, df: np.ndarray, level: float, normal_tail: Callable[[np.ndarray], np.ndarray], tests: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average the tail of the largest of some normal statistics over the error of their scale.

    SciPy integrates afresh for each value, which takes minutes for a trial of fifty varieties where
    every difference has its own degrees of freedom. Here the normal tail is tabulated once.
    """
    from scipy.interpolate import CubicSpline

    sizes = np.arange(0, _WIDEST + _STEP, _STEP / 3)
    log_tail = CubicSpline(sizes, np.log(normal_tail(sizes)))
    stride = _STEP * np.clip(np.sqrt(df.min()), 1, 8)  # With more df, the integrand is smoother.
    nodes = np.arange(-12, 8, stride)
    weights = stride * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)

    def tail(at: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.exp(log_tail(np.minimum(at[:, None] * scales, _WIDEST))) @ weights

    def solve(own_t: np.ndarray, own_df: np.ndarray) -> np.ndarray:
        half = np.minimum(own_df, 1e9)[:, None] / 2
        below, above = special.ndtr(nodes[nodes < 0]), special.ndtr(-nodes[nodes >= 0])
        scales = np.sqrt(
            np.hstack([special.gammaincinv(half, below), special.gammainccinv(half, above)]) / half
        )
        # The secant method, between the values for one test and for Bonferroni's bound.
        ends = [np.log(two_sided(own_t, own_df, level, name, tests)[1]) for name in ("none", "bonferroni")]
        gaps = [np.log(tail(np.exp(end), scales) / (1 - level)) for end in ends]
        for _ in range(8):
            rise = gaps[1] - gaps[0]
            step = np.divide(gaps[1] * (ends[1] - ends[0]), rise, out=np.zeros_like(rise), where=rise != 0)
            ends = [ends[1], ends[1] - step]
            gaps = [gaps[1], np.log(tail(np.exp(ends[1]), scales) / (1 - level))]
        return np.stack([np.minimum(tail(own_t, scales), 1), np.exp(ends[1])])

    chunks = [slice(start, start + 1024) for start in range(0, t.size, 1024)]
    p, critical = np.hstack([solve(np.abs(t[chunk]), df[chunk]) for chunk in chunks])
    return p, critical


def _range_tail(widths: np.ndarray, means: int) -> np.ndarray:
    """Return the chance that the range of some standard normal values exceeds each width."""
    top = np.arange(-9, widths[-1] / 2 + 9, _STEP)
    lower = np.minimum(special.ndtr(top - widths[:, None]) / special.ndtr(top), 1 - 1e-16)
    density = means * np.exp((means - 1) * special.log_ndtr(top) - top**2 / 2) / np.sqrt(2 * np.pi)
    return -np.expm1((means - 1) * np.log1p(-lower)) @ density * _STEP


def _maximum_tail(sizes: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the chance that the largest of some correlated |Z| exceeds each size.

    Given what Zᵢ leaves unexplained of the others, it is the largest just if it exceeds a bound Mᵢ. So the
    chance is the sum of the means of 2Φ(−max(size, Mᵢ)), and keeps its relative accuracy far in the tail.
    """
    from scipy.stats import qmc

    count, (values, vectors) = len(correlation), np.linalg.eigh(correlation)
    points = qmc.Sobol(count, seed=0).random_base2(max(int(np.log2(_POINTS / count)), 8))
    draws = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1] @ special.ndtri(points + 2.0**-31).T
    sums = np.zeros((3, sizes.size + 1))  # Of the first three powers of Φ(−M), by the size of M.
    for i, row in enumerate(correlation):
        bound = np.zeros(len(points))
        for j in np.delete(np.arange(count), i):
            left = draws[j] - row[j] * draws[i]
            bound = np.maximum(bound, np.maximum(left / (1 - row[j]), left / (-1 - row[j])))
        bins, share = np.searchsorted(sizes, bound), special.ndtr(-bound)
        sums += [np.bincount(bins, share**power, sums.shape[1]) for power in range(3)]
    # Tilting the points' weights makes the chance at a size of zero exactly one.
    tilt = (len(points) / 2 - sums[1].sum()) / sums[2].sum()
    below, beyond = sums[:2] + tilt * sums[1:]
    return 2 / len(points) * (special.ndtr(-sizes) * np.cumsum(below)[:-1] + np.cumsum(beyond[::-1])[-2::-1])
