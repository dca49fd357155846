"""The size of a Cholesky factor, counted from the matrix's pattern before any number is computed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

# An operation on a sparse column takes about this many times as long as one in LAPACK.
_SPARSE_PENALTY = 40
# Numbers held for each entry of the sparse part, and of the dense one, by two factors and an inverse.
_HELD_SPARSE, _HELD_DENSE = 12, 5


@dataclass(frozen=True)
class Fill:
    """A factor that starts with sparse columns, its *head*, and ends in a dense block, its *tail*.

    Attributes:
        order: The nodes in their order of elimination.
        counts: The entries of each column of the head, with the diagonal.
    """

    order: np.ndarray
    counts: np.ndarray

    @property
    def tail(self) -> int:
        """The size of the dense block."""
        return self.order.size - self.counts.size

    @property
    def entries(self) -> int:
        """The number of entries in the factor."""
        return int(self.counts.sum()) + self.tail * (self.tail + 1) // 2

    @property
    def operations(self) -> float:
        """About how long a factorisation takes, in dense arithmetic operations."""
        return _SPARSE_PENALTY * float(np.sum(self.counts**2.0)) + self.tail**3 / 3

    @property
    def floats(self) -> float:
        """About how many numbers a fit holds for the factor."""
        return _HELD_SPARSE * float(self.counts.sum()) + dense_floats(self.tail)


def dense_floats(size: int) -> float:
    """Return about how many numbers a fit holds for a tail of this size."""
    return _HELD_DENSE * float(size) ** 2


def count_fill(graph: sparse.csr_array, order: np.ndarray, last: int = 0) -> Fill:
    """Count the factor in this order, and cut it where a dense block is cheaper than sparse columns.

    The `last` nodes of the order end the tail.
    """
    size = order.size
    lower = sparse.tril(graph[order][:, order], -1, format="coo")
    parent = _elimination_tree(lower)
    place, descendants = _postorder(parent)
    visited = np.argsort(place)
    parent = np.append(place, size)[parent[visited]]
    counts = _column_counts(place[lower.row], place[lower.col], parent, descendants[visited])
    # A column joins the tail only with all its ancestors.
    key = [*np.where(visited < size - last, counts, size + 1).tolist(), 0]
    for node, above in enumerate(parent.tolist()):
        key[above] = max(key[above], key[node])
    joining = np.argsort(key[:-1], kind="stable")
    spent = np.append(0, np.cumsum(counts[joining] ** 2.0))
    cost = _SPARSE_PENALTY * spent + (size - np.arange(size + 1.0)) ** 3 / 3
    head, tail = np.split(joining, [cost[: size - last + 1].argmin()])
    head = np.sort(head)
    return Fill(order[np.concatenate([visited[head], np.sort(visited[tail])])], counts[head])


def _elimination_tree(lower: sparse.coo_array) -> np.ndarray:
    """Return each column's first row below the diagonal in the factor, or the size if it has none.

    Only the links of a minimum spanning forest, weighted by their later end, ever join two subtrees.
    """
    size = lower.shape[0]
    weighted = sparse.csr_array((lower.row.astype(float), (lower.row, lower.col)), lower.shape)
    forest = minimum_spanning_tree(weighted).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    by_row = np.argsort(later, kind="stable")
    parent, top = [size] * size, list(range(size))
    for row, node in zip(later[by_row].tolist(), earlier[by_row].tolist(), strict=True):
        while top[node] != node:
            top[node], node = row, top[node]
        parent[node] = top[node] = row
    return np.array(parent)


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's place in a postorder of the tree, and the size of its subtree."""
    size, parents = parent.size, parent.tolist()
    sizes = [1] * (size + 1)
    for node, above in enumerate(parents):
        sizes[above] += sizes[node]
    place, free = [0] * size, [0] * size + [size]
    for node in range(size - 1, -1, -1):
        place[node] = free[node] = free[parents[node]] - 1
        free[parents[node]] -= sizes[node]
    return np.array(place), np.array(sizes[:-1])


def _column_counts(
    rows: np.ndarray, columns: np.ndarray, parent: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Count each column of the factor of a postordered matrix (Gilbert, Ng and Peyton 1994).

    A row of the factor is the union of the paths from its entries up to the diagonal. Paths from two
    successive entries meet at the largest parent of the nodes between them.
    """
    size = parent.size
    keys = np.sort(np.concatenate([rows * size + columns, np.arange(size) * (size + 1)]))
    rows, columns = np.divmod(keys, size)
    same = rows[1:] == rows[:-1]
    start, stop = columns[:-1][same], columns[1:][same]
    change = np.bincount(columns, minlength=size + 1) - np.bincount(parent, minlength=size + 1)
    reach, largest = np.frexp(stop - start)[1] - 1, parent
    for power in range(reach.max(initial=-1) + 1):
        own, width = np.flatnonzero(reach == power), 1 << power
        meeting = np.maximum(largest[start[own]], largest[stop[own] - width])
        change -= np.bincount(meeting, minlength=size + 1)
        largest = np.maximum(largest[:-width], largest[width:])
    total = np.append(0, np.cumsum(change[:-1]))
    return total[1:] - total[np.arange(1, size + 1) - sizes]
