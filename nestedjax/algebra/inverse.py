"""The entries of an inverse on the pattern of the Cholesky factor (Takahashi, Fagan and Chin 1973).

With J some columns of the factor and I the rows below them, Z[I, J] = −Z[I, I] L[I, J] L[J, J]⁻¹. Columns
with the same rows form a *supernode*, whose *front* is Z on J and I together. It holds the Z[I, I] of the
supernode's children, so the tree is worked from its root down, a batch of like supernodes at a time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_BATCH_FLOATS = 2**17


class EntryPlaces(NamedTuple):
    """Where some entries stand in an `Inverse`: which lie in its head and in its tail, and at what index."""

    size: int
    in_head: np.ndarray
    head: np.ndarray
    in_tail: np.ndarray
    tail: np.ndarray


class Inverse(NamedTuple):
    """A selected inverse: the head's entries in the factor's order, and the upper triangle of the tail."""

    head: np.ndarray
    tail: np.ndarray

    def at(self, places: EntryPlaces) -> np.ndarray:
        """Return some entries. One outside the pattern is NaN."""
        values = np.full(places.size, np.nan)
        values[places.in_head] = self.head[places.head]
        values[places.in_tail] = self.tail.ravel()[places.tail]
        return values


class _Batch(NamedTuple):
    """Supernodes of one shape at one depth.

    Attributes:
        columns: (k, width) their columns.
        rows: (k, height) their rows below those, as places in the parent's front.
        origins: (k,) where the parent's front starts in its depth's store.
        strides: (k,) the size of the parent's front.
        start: Where their own fronts start, or None if they have no children.
    """

    columns: np.ndarray
    rows: np.ndarray
    origins: np.ndarray
    strides: np.ndarray
    start: int | None


class Schedule:
    """The order of work for the factors with the pattern of `Factor.lower`, and this many sparse columns."""

    def __init__(self, lower: sparse.csc_array, head: int, rank: np.ndarray) -> None:
        (self._size, self._head), self._rank = (lower.shape[0], head), rank
        self._starts, self._keys = lower.indptr.astype(np.int64), self._keys_of(lower)
        self._depths = self._plan(lower.indices) if self._head else []

    def _keys_of(self, lower: sparse.csc_array) -> np.ndarray:
        return np.repeat(np.arange(self._size) * self._size, np.diff(lower.indptr)) + lower.indices

    def _plan(self, rows: np.ndarray) -> list[tuple[int, list[_Batch]]]:
        """Return, for each depth, the size of its store of fronts and its batches."""
        head, counts = self._head, np.diff(self._starts)[: self._head]
        above = np.where(counts > 1, rows[np.minimum(self._starts[:head] + 1, rows.size - 1)], self._size)
        continues = (above[:-1] == np.arange(1, head)) & (counts[:-1] == counts[1:] + 1)
        first = np.flatnonzero(np.append(True, ~continues))
        width, front, root = np.diff(first, append=head), counts[first], first.size
        owner = np.append(np.repeat(np.arange(root), width), root)
        parent = owner[np.minimum(above[first + width - 1], head)]
        depths = [0] * (root + 1)
        for node, own in zip(range(root - 1, -1, -1), parent[::-1].tolist(), strict=True):
            depths[node] = depths[own] + 1
        shapes = np.stack([np.array(depths[:-1]), np.isin(np.arange(root), parent), width, front])
        order = np.lexsort(shapes[::-1])
        origin, stride = np.zeros(root + 1, int), np.append(front, self._size - head)
        plan: list[tuple[int, list[_Batch]]] = [(0, []) for _ in range(max(depths))]
        for alike in np.split(order, 1 + np.flatnonzero(np.diff(shapes[:, order]).any(axis=0))):
            depth, is_parent, own_width, size = shapes[:, alike[0]].tolist()
            step = max(_BATCH_FLOATS // size**2, 1)
            for nodes in np.split(alike, range(step, alike.size, step)):
                used, batches = plan[depth - 1]
                below, parents = (
                    rows[self._starts[first[nodes], None] + np.arange(own_width, size)],
                    parent[nodes],
                )
                if depth == 1:
                    places = below - head
                else:
                    column = first[parents, None]
                    places = np.searchsorted(self._keys, column * self._size + below) - self._starts[column]
                columns = first[nodes, None] + np.arange(own_width)
                batches.append(
                    _Batch(columns, places, origin[parents], stride[parents], used if is_parent else None)
                )
                origin[nodes] = used + size**2 * np.arange(nodes.size)
                plan[depth - 1] = used + is_parent * size**2 * nodes.size, batches
        return plan

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> EntryPlaces:
        """Find some entries, given in the matrix's own order."""
        ends = self._rank[rows], self._rank[columns]
        low, high, head = np.minimum(*ends), np.maximum(*ends), self._head
        in_head, in_tail = np.flatnonzero(low < head), np.flatnonzero(low >= head)
        keys = low[in_head] * self._size + high[in_head]
        found = np.minimum(np.searchsorted(self._keys, keys), self._keys.size - 1)
        present = self._keys[found] == keys
        of_tail = (low[in_tail] - head) * (self._size - head) + high[in_tail] - head
        return EntryPlaces(low.size, in_head[present], found[present], in_tail, of_tail)

    def invert(self, lower: sparse.csc_array, pivots: np.ndarray, tail: np.ndarray) -> Inverse:
        """Complete the inverse, given the upper triangle of its tail, which is made symmetric in place."""
        if not self._head:
            return Inverse(np.zeros(0), tail)
        _mirror(tail)
        factor, values, outer = self._on_pattern(lower), np.empty(self._keys.size), tail.ravel()
        for size, batches in self._depths:
            fronts = np.empty(size)
            for batch in batches:
                self._advance(batch, factor, pivots, outer, fronts, values)
            outer = fronts
        return Inverse(values, tail)

    def _on_pattern(self, lower: sparse.csc_array) -> np.ndarray:
        """Return a factor's values, with the zeros that it leaves out."""
        if lower.nnz == self._keys.size:
            return lower.data
        values = np.zeros(self._keys.size)
        values[np.searchsorted(self._keys, self._keys_of(lower))] = lower.data
        return values

    def _advance(
        self,
        batch: _Batch,
        factor: np.ndarray,
        pivots: np.ndarray,
        outer: np.ndarray,
        fronts: np.ndarray,
        values: np.ndarray,
    ) -> None:
        (count, width), rows = batch.columns.shape, batch.rows
        size = width + rows.shape[1]
        known = outer.take(
            (batch.origins[:, None] + rows * batch.strides[:, None])[..., None] + rows[:, None]
        )
        below_diagonal = np.arange(size) - np.arange(width)[:, None]
        present = below_diagonal >= 0
        entries = self._starts[batch.columns][..., None] + np.maximum(below_diagonal, 0)
        transposed = factor[entries] * present
        own, links = transposed[..., :width], transposed[..., width:]
        if width > 1:
            own = np.linalg.inv(own)
            links = own @ links
        across = -(links @ known)
        block = (own / pivots[batch.columns][:, None]) @ own.mT - across @ links.mT
        top = np.concatenate([block, across], axis=2)
        values[entries[:, present]] = top[:, present]
        if batch.start is not None:
            front = fronts[batch.start : batch.start + count * size**2].reshape(count, size, size)
            front[:, :width], front[:, width:, :width], front[:, width:, width:] = top, across.mT, known


def _mirror(upper: np.ndarray, step: int = 128) -> None:
    """Copy a matrix's upper triangle to its lower one, in strips that stay in the processor's cache."""
    for start in range(0, len(upper), step):
        strip = slice(start, start + step)
        upper[start + step :, strip] = upper[strip, start + step :].T
        upper[strip, strip] = np.triu(upper[strip, strip]) + np.triu(upper[strip, strip], 1).T
