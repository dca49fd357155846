"""P-values and critical values for families of t statistics."""

import numpy as np
from scipy import special

ADJUSTMENTS = ("tukey", "bonferroni", "none")

# Trapezoid rules on the normal scale, which converge geometrically.
_STEP = 0.05
_WIDEST_RANGE = 40.0


def two_sided(
    t: np.ndarray, df: np.ndarray, level: float, adjust: str, means: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return p-values and critical values, for all pairwise differences among a number of means."""
    if adjust == "tukey" and means > 2:
        return _tukey(np.abs(t), df, level, means)
    tests = 1 if adjust == "none" else means * (means - 1) // 2
    p = np.minimum(2 * tests * special.stdtr(df, -np.abs(t)), 1)
    return p, -special.stdtrit(df, (1 - level) / (2 * tests))


def _tukey(t: np.ndarray, df: np.ndarray, level: float, means: int) -> tuple[np.ndarray, np.ndarray]:
    """Use the studentised range (Tukey 1953; Kramer 1956).

    SciPy integrates it afresh for each value, which takes minutes for a trial of fifty varieties where
    every difference has its own degrees of freedom. Here the normal range is tabulated once.
    """
    from scipy.interpolate import CubicSpline

    widths = np.arange(0, _WIDEST_RANGE + _STEP, _STEP / 2)
    log_tail = CubicSpline(widths, np.log(_range_tail(widths, means)))
    stride = _STEP * np.clip(np.sqrt(df.min()), 1, 8)  # With more df, the integrand is smoother.
    nodes = np.arange(-12, 8, stride)
    weights = stride * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)

    def tail(at: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.exp(log_tail(np.minimum(np.sqrt(2) * at[:, None] * scales, _WIDEST_RANGE))) @ weights

    def solve(own_t: np.ndarray, own_df: np.ndarray) -> np.ndarray:
        half = np.minimum(own_df, 1e9)[:, None] / 2
        below, above = special.ndtr(nodes[nodes < 0]), special.ndtr(-nodes[nodes >= 0])
        scales = np.sqrt(
            np.hstack([special.gammaincinv(half, below), special.gammainccinv(half, above)]) / half
        )
        # The secant method, between the values for one difference and for Bonferroni's bound.
        ends = [np.log(two_sided(own_t, own_df, level, name, means)[1]) for name in ("none", "bonferroni")]
        gaps = [np.log(tail(np.exp(end), scales) / (1 - level)) for end in ends]
        for _ in range(8):
            rise = gaps[1] - gaps[0]
            step = np.divide(gaps[1] * (ends[1] - ends[0]), rise, out=np.zeros_like(rise), where=rise != 0)
            ends = [ends[1], ends[1] - step]
            gaps = [gaps[1], np.log(tail(np.exp(ends[1]), scales) / (1 - level))]
        return np.stack([np.minimum(tail(own_t, scales), 1), np.exp(ends[1])])

    chunks = [slice(start, start + 1024) for start in range(0, t.size, 1024)]
    p, critical = np.hstack([solve(t[chunk], df[chunk]) for chunk in chunks])
    return p, critical


def _range_tail(widths: np.ndarray, means: int) -> np.ndarray:
    """Return the chance that the range of some standard normal values exceeds each width."""
    top = np.arange(-9, _WIDEST_RANGE / 2 + 9, _STEP)
    lower = np.minimum(special.ndtr(top - widths[:, None]) / special.ndtr(top), 1 - 1e-16)
    density = means * np.exp((means - 1) * special.log_ndtr(top) - top**2 / 2) / np.sqrt(2 * np.pi)
    return -np.expm1((means - 1) * np.log1p(-lower)) @ density * _STEP
