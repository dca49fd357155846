"""Designs whose variances cannot be estimated, each refused by name."""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from nestedjax.design.basis import Compressed
from nestedjax.errors import InputError
from nestedjax.formula.frame import Frame
from nestedjax.support.wording import listing

# A component with less than this share of its covariance pattern to itself is confounded.
_CONFOUNDED = 1e-10
# The work of exact products grows as the square of the components, so more than this many are probed.
_MOST_EXACT = 12
_PROBE_FLOATS = 2**22


def require_groups(frame: Frame) -> None:
    """Refuse a grouping with one level."""
    for term in frame.terms:
        if len(term.levels) < 2:
            raise InputError(
                f"'{term.group}' has only one level, so there is no variance between its levels to "
                "estimate. Remove its term from the formula, or add rows from other levels."
            )


def require_identifiable(design: Compressed, n: int, names: list[str]) -> float:
    """Refuse components whose patterns of covariance, once X is removed, are linearly dependent.

    Args:
        design: The design.
        n: Its number of rows.
        names: The name of each ratio.

    Returns:
        The effective number of groups of the least informed variance, at zero and given the others.
    """
    p = len(design.x)
    if n <= p + 1:
        raise InputError(
            f"{n} rows are too few for {p} fixed effects and a variance besides the residual's. "
            "Add rows, or remove fixed effects."
        )
    if design.is_sparse:
        products, unprojected = design.probed  # type: ignore[attr-defined]
    elif len(names) > _MOST_EXACT:
        products, unprojected = probed_products(design)
    else:
        products, unprojected = pattern_products(design, n - p, len(names))
    labels = ["residual", *names]
    for last in range(1, len(labels)):
        if products[last, last] <= _CONFOUNDED * unprojected[last - 1]:
            raise InputError(
                f"The fixed effects already give each level of '{labels[last]}' its own value, so its "
                "variance cannot be estimated. Keep the grouping as a fixed factor or as a random term, "
                "not both."
            )
        scale = np.sqrt(np.diag(products)[: last + 1])
        cosines = products[: last + 1, : last + 1] / np.outer(scale, scale)
        mix = np.linalg.solve(cosines[:last, :last], cosines[:last, last])
        if 1 - mix @ cosines[:last, last] <= _CONFOUNDED:
            twins = [labels[k] for k in np.flatnonzero(np.abs(mix) > 1e-4)]
            raise InputError(_confounding(design, n, labels[last], twins))
    variances = slice(1, 1 + sum(len(term.z) for term in design.terms))
    own = 1 / np.diag(np.linalg.inv(cosines))
    return float(np.min((own * products[0] ** 2 / np.diag(products))[variances]))


def _confounding(design: Compressed, n: int, name: str, twins: list[str]) -> str:
    groupings = {
        term.term.source.names[0]: term.term.partition for term in design.terms if term.term.z is None
    }
    own = groupings.get(name)
    if own is not None and twins == ["residual"] and own.count == n:
        return (
            f"'{name}' has {n} levels in {n} rows, so its variance cannot be told from the residual's. "
            f"Remove (1 | {name}) from the formula, or add rows that repeat its levels."
        )
    twin = groupings.get(twins[0])
    if (
        own is not None
        and twin is not None
        and len(twins) == 1
        and own.count == twin.count
        and own.refines(twin)
    ):
        return (
            f"'{name}' and '{twins[0]}' group the rows alike, so their variances cannot be told apart. "
            "Keep one of the two terms."
        )
    for term in (own.term for own in design.terms):
        group, effects = term.source.group, term.width * term.partition.count
        if term.width > 2 and name in term.source.names and "residual" in twins and effects >= n:
            return (
                f"The term of '{group}' has {term.width} effects for each level, such as '{name}'. That is "
                f"{effects:,} for {n:,} rows, so their variances cannot be told from the residual's. For a "
                "slope, give the column as numbers. For any covariance between repeated measures, use "
                f"residual='us(time | {group})'."
            )
    if name in twins:
        return (
            f"In this design the variance of '{name}' cannot be told from its covariance with the term's "
            "first effect. Make the two independent, in terms of their own, or add data that separate them."
        )
    others = " and ".join(f"'{twin}'" for twin in twins) if len(twins) <= 4 else listing(twins, 4)
    return (
        f"In this design the variance or covariance of '{name}' cannot be told from {others}. "
        "Simplify the random terms or the fixed effects, or add rows within the groups."
    )


def probed_products(design: Compressed) -> tuple[np.ndarray, np.ndarray]:
    """Estimate `pattern_products` from random vectors. Patterns are dependent just when their images are."""
    count, m = 1 + max(len(term.z) for term in design.terms), design.x.shape[1] * design.x.shape[2]
    ratios, within = (
        sum(len(term.z) * (len(term.z) + 1) // 2 for term in design.terms),
        design.within_x.shape[1],
    )
    live = np.ones(m + within, bool)
    if design.cells is not None:
        live[:m] = design.cells.total(design.cell_basis**2).ravel() > 0
    products, sizes, random = np.zeros((ratios + 1, ratios + 1)), np.zeros(ratios), np.random.default_rng(0)
    for batch in np.array_split(np.arange(count), min(count, 1 + count * ratios * m // _PROBE_FLOATS)):
        probes = design.without_x(random.uniform(-(3**0.5), 3**0.5, (batch.size, live.size)) * live)
        images = np.pad(design.images(probes[:, :m]), [(0, 0), (0, 0), (0, within)])
        sizes += np.einsum("kbm,kbm->k", images, images)
        left = np.vstack([probes, design.without_x(images.reshape(-1, live.size))]).reshape(ratios + 1, -1)
        products += left @ left.T
    products[0, 0] += count * design.error_df
    return products / count, sizes / count


def pattern_products(design: Compressed, df: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return tr(M Vₖ M Vₗ), with the residual first and M the projection off X; and tr(VₖVₖ).

    These are inner products of blocks of ZᵀMZ, each a sparse matrix less one of low rank.
    """
    blocks: list[Any] = [block for term in design.terms for block in term.transposed]
    fitted, raw = design.level_sums, {}
    for u, v in combinations_with_replacement(range(len(blocks)), 2):
        raw[u, v] = blocks[u] @ blocks[v].T
        raw[v, u] = raw[u, v].T
    patterns: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for term in design.terms:
        slots = term.term.slots
        for i, j in product(range(len(slots)), repeat=2):
            patterns[slots[i][j]].append((slots[i][i], slots[j][j]))

    @cache
    def cross(u: int, s: int, t: int, v: int) -> float:
        return np.vdot(raw[u, s] @ fitted[t], fitted[v])

    @cache
    def gram(u: int, v: int) -> np.ndarray:
        return fitted[u].T @ fitted[v]

    @cache
    def overlap(u: int, s: int, v: int, t: int) -> float:
        return (raw[u, s] * raw[v, t]).sum()

    def inner(u: int, v: int, s: int, t: int) -> float:
        return overlap(u, s, v, t) - cross(u, s, t, v) - cross(v, t, s, u) + np.vdot(gram(u, v), gram(s, t))

    products = np.full((count + 1, count + 1), float(df))
    for k, pattern in enumerate(patterns, start=1):
        products[0, k] = products[k, 0] = sum(raw[u, v].trace() - gram(u, v).trace() for u, v in pattern)
    for j, k in combinations_with_replacement(range(count), 2):
        total = sum(inner(*left, *right) for left, right in product(patterns[k], patterns[j]))
        products[j + 1, k + 1] = products[k + 1, j + 1] = total
    sizes = [sum(overlap(u, u, v, v) for u, v in pattern) for pattern in patterns]
    return products, np.array(sizes)
