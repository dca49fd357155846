"""A start for the climb of a large nested design. It costs less than one step, and saves several."""

import numpy as np

from nestedjax.design.basis import Compressed
from nestedjax.design.partitions import Partition
from nestedjax.likelihood.problem import Response

# With fewer cells or degrees of freedom for error, steps are cheap or this start is poor.
LEAST_CELLS = 1024
_LEAST_START = 0.02  # Of the usual start.


def nested_start(design: Compressed, response: Response, usual: np.ndarray) -> np.ndarray:
    """Estimate the ratios of nested intercepts level by level, from the inside. Other designs get `usual`.

    Each level's means are compared within their parents, so a huge outer variance disturbs no inner one.
    """
    cells = design.z.shape[-1]
    if min(cells, design.error_df) < LEAST_CELLS or not (design.is_nested and design.is_scalar):
        return usual
    root, start = design.z[0, 0], usual.copy()
    levels = sorted(zip(design.partitions, design.terms, strict=True), key=lambda pair: -pair[0].count)
    above = [*(partition for partition, _ in levels[1:]), Partition(np.zeros(cells, np.intp), 1)]
    with np.errstate(all="ignore"):
        scaled = np.asarray(response.cells)[:cells] / np.sqrt(float(response.error) / design.error_df)
        weight, mean = (levels[0][0].total(own) for own in (root**2, root * scaled))
        mean = _over(mean, weight)
        for (partition, term), outer in zip(levels, above, strict=True):
            slot, parents = term.term.slots[0][0], outer.on(partition)
            for _ in range(3):
                step = _scoring_step(weight / (1 + start[slot] * weight), mean, parents)
                start[slot] = max(start[slot] + step, _LEAST_START * usual[slot])
            weight, mean = _pooled(weight / (1 + start[slot] * weight), mean, parents)
    return start if np.isfinite(start).all() else usual


def _over(sums: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return sums / np.where(weight > 0, weight, 1)


def _pooled(weight: np.ndarray, mean: np.ndarray, parents: Partition) -> tuple[np.ndarray, np.ndarray]:
    total = parents.total(weight)
    return total, _over(parents.total(weight * mean), total)


def _scoring_step(weight: np.ndarray, mean: np.ndarray, parents: Partition) -> float:
    """Return Fisher's step in the variance of means that have these precisions, about fixed parents."""
    total, centre = _pooled(weight, mean, parents)
    residuals, squares = weight * (mean - centre[parents.codes]), weight * weight
    overlap = _over(parents.total(squares), total)
    information = squares.sum() - 2 * _over(parents.total(squares * weight), total).sum() + overlap @ overlap
    return float((residuals @ residuals - weight.sum() + overlap.sum()) / information)
