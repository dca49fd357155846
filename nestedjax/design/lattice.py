"""The scales of a structured design's ratios, and the lattice on which to look for maxima."""

from itertools import product

import numpy as np

from nestedjax.design.basis import Compressed
from nestedjax.design.shaped_terms import ShapedTerms
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.multistart import Lattice
from nestedjax.structures.errors import Errors
from nestedjax.structures.shapes import Correlating, ReducedRank

# What a term adds to the variance of a row, over the errors' variance: on the lattice, and on its lines.
_SIZES = np.array([0.01, 0.15, 1, 8])
_ON_LINES = np.array([0, 0.01, 0.04, 0.15, 0.5, 1.5, 5, 25, 300])
# Arithmetic operations: the least of a costly evaluation, and the most for a whole lattice.
_COSTLY, _BUDGET = 1e6, 2e9
_MOST_POINTS = 330
# Loadings, and the deviations of a `cs` term, have many maxima, and so start from several patterns.
_PATTERNS = 8
# With fewer rows than this for each parameter, a likelihood can be bumpy, and gets more climbs.
_FEW_ROWS = 40


def plan_lattice(
    design: Compressed, shaped: ShapedTerms, errors: Errors, cost: float
) -> tuple[Cone, Lattice]:
    """Return the cone of a design's ratios and its lattice, given the cost of one evaluation."""
    count, features, n = shaped.variances, np.asarray(errors.features), design.flat_x.shape[1]
    classes = np.asarray(errors.classes)[:n]
    floor, units, powers, shares = (
        np.zeros(count),
        np.zeros(count),
        np.ones(count),
        np.zeros((count, len(features))),
    )
    correlations = [
        (shape.first, shape.correlation) for shape in shaped.shapes if isinstance(shape, Correlating)
    ]
    size = errors.first + features.shape[1]
    for correlation in errors.correlations:
        correlations.append((size, correlation))
        size += correlation.size
    for term, shape in zip(design.terms, shaped.shapes, strict=True):
        own = sorted(place for place in shape.places if place < count)
        by_row, by_level = (
            np.sum(term.z**2, axis=1),
            [(block * block).sum(axis=1).max() for block in term.transposed],
        )
        for place, squares in zip(
            own, by_row if len(own) > 1 else by_row.sum(axis=0, keepdims=True), strict=False
        ):
            floor[place], units[place] = 1 / max(by_level), np.count_nonzero(squares) / squares.sum()
            shares[place] = np.bincount(classes, squares, len(features)) / squares.sum()
        powers[own] = 0.5 if isinstance(shape, Correlating) and len(own) > 1 else 1
    blocks = tuple(term.slots for term in shaped.terms if len(term.slots[0]) > 1)
    covariances = sum(len(slots) * (len(slots) - 1) // 2 for slots in blocks)
    cone = Cone(floor**powers, np.zeros((count, count)), blocks, size - count - covariances)  # type: ignore[arg-type]
    ranks = [shape for shape in shaped.shapes if isinstance(shape, ReducedRank)]
    patterned = bool(ranks) or bool(np.any(powers != 1))
    for kept in (slice(None), slice(None, None, 2), slice(1, None, 3), slice(5, 6)):
        sides = (_SIZES.size if shaped.terms else 1, *(len(own.starts()[kept]) for _, own in correlations))
        sides += (_PATTERNS,) * patterned
        if np.prod(sides) <= min(
            _MOST_POINTS, max(_BUDGET / cost, _SIZES.size * (9 if cost < _BUDGET else 3))
        ):
            break
    points = np.zeros((np.prod(sides), size))
    for point, (level, *others) in zip(points, product(*map(range, sides)), strict=True):
        random = np.random.default_rng(others[-1] if patterned else 0)
        uneven = np.where((powers != 1) & (patterned and others[-1] > 0), random.chisquare(1, count), 1)
        point[:count] = (_SIZES[level] * units * uneven) ** powers
        for (first, correlation), index in zip(correlations, others, strict=False):
            point[first : first + correlation.size] = correlation.starts()[kept][index]
        for rank in ranks:
            pattern = random.normal(0, 0.5, len(rank.places))
            pattern += 0.7 * (rank.entries[1] == 0) * (others[-1] % 2 == 0)
            point[list(rank.places)] = np.arcsinh(np.sqrt(_SIZES[level]) * pattern)
    lines = {place: (_ON_LINES * units[place]) ** powers[place] for place in range(count)}
    lines |= {first: own.starts()[:, 0] for first, own in correlations if own.size == 1}
    on_lines = np.reshape(list(lines.values()), (len(lines), _ON_LINES.size))
    moved, limits = np.eye(size)[list(lines)], np.tile([[-np.inf], [np.inf]], size)
    stays = moved == 0
    for slots in blocks:  # A variance takes its covariances with it, which keeps the block admissible.
        for i, row in enumerate(slots):
            stays[row[i], list(row)] = False
    for first, correlation in correlations:
        limits[:, first : first + correlation.size] = correlation.limits[:, None]
    weights = np.sqrt(np.bincount(classes, minlength=len(features)))
    regression = np.linalg.pinv(np.column_stack([weights, features * weights[:, None]]))[1:] * weights
    bumpy = cost < _COSTLY and len(sides) > 1 and n < _FEW_ROWS * (size + 1)
    joined = (not bumpy, *[True] * len(correlations), *[False] * patterned)
    return cone, Lattice(
        points,
        on_lines if on_lines.size * cost <= _BUDGET else on_lines[:, 1::3],
        moved,
        stays,
        limits,
        shares,
        powers,
        regression,
        sides,
        joined,
        16 if cost < _COSTLY else 4,
        bool(cost >= _COSTLY),
    )
