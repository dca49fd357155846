"""From a pattern to its order of elimination and the size of its factor."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nestedjax.algebra.fill import Fill, count_fill, dense_floats
from nestedjax.algebra.ordering import DENSE, graph_of, least_dense_block, minimum_degree, peel

# A matrix up to this size is factored as a dense one, and one up to the second size is quick to order.
_SMALL, _QUICK = 200, 25_000
# A dense block of this size marks a tangle, of which at most this many links are looked at.
_TANGLE, _MOST_LINKS = 3000, 2e7


def plan_factor(
    rows: np.ndarray,
    columns: np.ndarray,
    size: int,
    check: Callable[[float, float], None],
    last: int = 0,
    groups: np.ndarray | None = None,
) -> Fill:
    """Order a symmetric matrix, and count its factor.

    Args:
        rows: With `columns`, its entries, in either triangle.
        columns: See `rows`.
        size: Its number of nodes.
        check: Is told the numbers that a fit would hold and the factor's entries, and may raise. It gets
            low estimates first where counting could take long.
        last: How many nodes stay at the end, in their order.
        groups: For the other nodes, ascending numbers from zero. Nodes of a group have the same links.
    """
    if size <= _SMALL or 2 * rows.size >= DENSE * size**2:
        fill = Fill(np.arange(size), np.zeros(0, int))
    else:
        graph, free = graph_of(rows, columns, size), size - last
        linked = graph[:free, :free] if last else graph
        first = np.arange(free) if groups is None else np.flatnonzero(np.diff(groups, prepend=-1))
        peeled, others, linked = peel(linked[first][:, first] if first.size < free else linked)
        if others.size > _QUICK:
            _check_early(linked, last, check)
        rank = np.argsort(np.concatenate([peeled, others[minimum_degree(linked)]]))
        order = np.argsort(rank if groups is None else rank[groups], kind="stable")
        fill = count_fill(graph, np.concatenate([order, np.arange(free, size)]), last)
    check(fill.floats, fill.entries)
    return fill


def _check_early(graph: sparse.csr_array, last: int, check: Callable[[float, float], None]) -> None:
    """Check bounds on the dense block. In a tangle they grow sharper as its easiest nodes are eliminated."""
    for links in (0, 24, 64, 200):
        graph = peel(graph, links, 0.01)[2] if links else graph
        least = least_dense_block(graph)
        check(dense_floats(least + last), (least + last) ** 2 / 2)
        if least < _TANGLE or graph.nnz > _MOST_LINKS:
            return
