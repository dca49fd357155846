"""The restricted likelihood ratio's distribution at a zero variance (Crainiceanu and Ruppert 2004)."""

import numpy as np

from nestedjax.inference.exact.invariant import REACH, Spectrum

_POINTS = 257
_PIECE_FLOATS = 2**19


def null_error(spectrum: Spectrum) -> float:
    """Return the large-sample standard error of a ratio that is zero."""
    values, counts = spectrum
    return float(np.sqrt(2 / (counts @ (values - np.average(values, weights=counts)) ** 2)))


def draw_statistics(spectrum: Spectrum, replicates: int, seed: int) -> np.ndarray:
    """Draw the statistic from one χ² for each distinct eigenvalue, and sort the draws.

    All draws share a grid of ratios, so that a matrix product gives their likelihoods. A parabola through
    the best three points refines each maximum. The grid is even in a variable whose square is about
    the ratio near zero, so the point before the first is the second.
    """
    values, counts = (part[spectrum.counts > 0] for part in spectrum)
    excess = np.outer(values, null_error(spectrum) * np.expm1(REACH * np.linspace(0, 1, _POINTS) ** 2))
    shrinkage, log_det = 1 / (1 + excess), counts @ np.log1p(excess)
    generator, pieces = np.random.default_rng(seed), []
    size = max(_PIECE_FLOATS // (_POINTS + len(values)), 1)
    for start in range(0, replicates, size):
        rss = generator.chisquare(counts, (min(size, replicates - start), len(counts))) @ shrinkage
        gain = counts.sum() * np.log(rss[:, :1] / rss) - log_det
        middle = np.minimum(np.argmax(gain, axis=1), _POINTS - 2)[:, None]
        before, at, after = np.take_along_axis(gain, np.abs(middle + np.array([-1, 0, 1])), axis=1).T
        peak = (at >= after) & (2 * at > before + after)
        rise = np.where(peak, (after - before) ** 2, 0) / (8 * np.where(peak, 2 * at - before - after, 1))
        pieces.append(np.maximum(at + rise, gain[:, -1]))
    return np.sort(np.concatenate(pieces))
