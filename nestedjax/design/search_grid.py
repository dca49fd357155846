"""The scales of a design's ratios, and the grid on which to look for maxima."""

from dataclasses import replace
from typing import Any

import numpy as np

from nestedjax.design.basis import CellTerm, Compressed
from nestedjax.design.identifiability import pattern_products
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.search import ENOUGH, Grid

# The grid goes this far past the ratio at which the design's least informed direction is half noise.
REACH = 20.0
# For one, two and three variances: the widest spacing, and the most points on an axis. Single fits take
# the usual number if that is enough, and else the most, so that they share a program.
SPACING = (0.6, 0.7, 1.0)
MOST_POINTS = (64, 32, 14)
USUAL_POINTS = (64, 20, 10)
LINE_POINTS = ANGLES = 12
# With fewer effective groups than this, a likelihood can be flat and bumpy, and gets a finer grid.
FEW_GROUPS = 8
FINER = 1.5
# Arithmetic operations: the most for a whole grid, the least at which a Hessian is dear, and the most for a
# light evaluation.
GRID_BUDGET = 4e7
COSTLY = 2e6
LIGHT = 5e4


def plan(design: Compressed, cost: float, single: bool, effective_groups: float) -> tuple[Cone, Grid]:
    """Return the cone of a design's ratios and its grid, given the cost of one evaluation."""
    count = sum(len(term.z) for term in design.terms)
    floor, spread, typical, levels = (np.zeros(count) for _ in range(4))
    coupling: Any = np.zeros((count, count))
    level_sums = iter(design.level_sums)
    for term in design.terms:
        own = np.diag(term.term.slots)
        for slot, block in zip(own, term.transposed, strict=True):
            sizes, least_share = _information_scales(block, next(level_sums))
            floor[slot], typical[slot], levels[slot] = 1 / sizes.max(), sizes.sum(), sizes.size
            spread[slot] = sizes.max() / sizes.min()
            for inner, children in _enclosed(term, design):
                coupling[slot, inner] = 1 / children.max()
                spread[slot] = max(spread[slot], children.max() / children.min())
            spread[slot] /= least_share
        floor[own] = floor[own].min()  # The columns of a block get rotated into each other.
    cone = Cone(floor, coupling, tuple(term.term.slots for term in design.terms if len(term.z) > 1))  # type: ignore[arg-type]
    span, flat = np.log(REACH * spread), effective_groups < FEW_GROUPS
    counts = _whole_counts(span * (FINER if flat else 1), cost, single) if not cone.blocks else None
    whole = counts is not None
    if counts is None:
        counts = np.full(count, LINE_POINTS if cost < COSTLY else LINE_POINTS // 3)
    start: Any = np.zeros(cone.size)
    rows = design.cell_basis.shape[1]
    start[:count] = 0.3 * rows / typical
    order = tuple(np.argsort(-levels, kind="stable").tolist())
    spacing, thorough = span / (counts - 1), whole and (single or flat)
    grid = Grid(spacing, start, tuple(counts.tolist()), order, whole, thorough, bool(cost >= COSTLY))
    if (single or flat) and cost <= LIGHT and 0 < max(map(len, cone.blocks), default=0) <= 3:
        grid = replace(grid, angles=ANGLES)
    if single or cost > LIGHT:
        return cone, grid
    moments = (
        _moments(design, cone.size)
        if cone.blocks and design.is_nested and design.error_df >= FEW_GROUPS
        else None
    )
    near = np.float64(grid.near if flat else 0)
    return cone, replace(grid, light=True, near=near, moments=moments, steps=np.int32(ENOUGH))


def _moments(design: Compressed, count: int) -> Any:
    """Solve for the ratios that equate each yᵀMVₖMy, over the residual variance, to its expectation."""
    products, _ = pattern_products(design, 1, count)
    return np.linalg.solve(products[1:, 1:], np.column_stack([-products[1:, 0], np.eye(count)]))


def _whole_counts(span: np.ndarray, cost: float, single: bool) -> np.ndarray | None:
    """Return the points on each axis of a whole grid, or None if it is out of reach."""
    if span.size > len(SPACING):
        return None
    needed = np.minimum(np.ceil(span / SPACING[span.size - 1]).astype(int) + 1, MOST_POINTS[span.size - 1])
    if span.size == 1:  # Rounded up to a few counts, so that designs of one shape share a program.
        needed += -(needed - 1) % 4
    fixed = np.full(span.size, MOST_POINTS[span.size - 1])
    if needed.max() <= (usual := USUAL_POINTS[span.size - 1]):
        fixed[:] = usual
    options = [fixed, np.full(span.size, -(-needed.max() // 4) * 4), needed] if single else [needed]
    return next((counts for counts in options if counts.prod() * cost <= GRID_BUDGET), None)


def _information_scales(block: Any, sums: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the sizes of a term's levels, and the least share of a direction of Z that X leaves."""
    sizes = (block * block).sum(axis=1)
    present = sizes > 1e-12 * sizes.max()
    fitted = sums / np.sqrt(np.where(present, sizes, np.inf))[:, None]
    shares = 1 - np.linalg.eigvalsh(fitted.T @ fitted)
    return sizes[present], float(np.min(shares[shares > 1e-10], initial=1.0))


def _enclosed(outer: CellTerm, design: Compressed) -> list[tuple[int, np.ndarray]]:
    """Return the slot of each intercept nested in this one, with the number of its levels in each group."""
    if outer.partition is None or outer.term.z is not None:
        return []
    return [
        (inner.term.slots[0][0], np.bincount(outer.partition.on(inner.partition).codes))
        for inner in design.terms
        if inner.partition is not None
        and inner.term.z is None
        and inner.levels > outer.levels
        and inner.partition.refines(outer.partition)
    ]
