"""Elimination of tiny symmetric matrices, entry by entry.

Under `vmap`, a LAPACK call for each tiny matrix is many times slower than this. An entry may be an
array, which eliminates many matrices side by side.
"""

from collections.abc import Callable, Sequence

from jax import Array

from nestedjax.structures.elementary import inverse

Triangle = list[list[Array]]


def factor(
    entry: Callable[[int, int], Array], size: int, mend: Callable[[Array], Array] = lambda pivot: pivot
) -> tuple[Triangle, list[Array]]:
    """Factor a matrix as L diag(pivots) Lᵀ, and return the rows of L left of its unit diagonal.

    Args:
        entry: The entry (i, j), for j ≤ i.
        size: The order of the matrix.
        mend: Replaces a pivot before anything is divided by it. The pivots return as they were.
    """
    rest = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    lower: Triangle = [[] for _ in range(size)]
    for j in range(size - 1):
        scale = inverse(mend(rest[j][j]))
        for i in range(j + 1, size):
            lower[i].append(rest[i][j] * scale)
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - lower[i][j] * rest[k][j]
    return lower, [rest[j][j] for j in range(size)]


def forward(lower: Triangle, right: Sequence[Array]) -> list[Array]:
    """Solve L x = right."""
    solved: list[Array] = []
    for row, value in zip(lower, right, strict=True):
        for multiplier, known in zip(row, solved, strict=True):
            value = value - multiplier * known
        solved.append(value)
    return solved


def backward(lower: Triangle, right: Sequence[Array]) -> list[Array]:
    """Solve Lᵀ x = right."""
    solved = list(right)
    for i in reversed(range(len(lower))):
        for j, multiplier in enumerate(lower[i]):
            solved[j] = solved[j] - multiplier * solved[i]
    return solved
