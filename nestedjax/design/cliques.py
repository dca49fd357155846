"""The cliques and the chains of `structures.errors`, from where the rows stand."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nestedjax.design.partitions import Partition
from nestedjax.runtime.padding import Padding
from nestedjax.structures.correlation import Correlation
from nestedjax.structures.errors import Cliques, MarkovChain
from nestedjax.support.memory import require_memory

_exact = Padding(False)
# Groups are padded to the largest of their set, unless that is this many times as large as they are.
_MOST_PADDING = 3


class Linked(NamedTuple):
    """How R links the rows.

    Attributes:
        cliques: Their sets.
        chains: For Markov correlations, their chains.
        like: (rows,) for each row, missing plots included, a row of the data that is in its group.
    """

    cliques: tuple[Cliques, ...]
    chains: tuple[MarkovChain, ...]
    like: np.ndarray


@dataclass(frozen=True)
class RowPositions:
    """Each factor of the correlation with its (dimensions, rows) positions, and the classes of variance."""

    correlations: Sequence[Correlation]
    positions: Sequence[np.ndarray]
    classes: np.ndarray
    keys: Sequence[np.ndarray] = ()  # Whatever else the rows of one pattern have in common.

    def cliques(self, rows: np.ndarray, signs: np.ndarray) -> Cliques:
        """Find the patterns of cliques, given as (k, cliques) rows and signs. A sign of zero pads."""
        present, keys = signs != 0, [own[..., rows] * (signs != 0) for own in self.keys]
        alike = distinct_columns(
            [present, *keys, *(own[..., rows] * present for own in (self.classes, *self.positions))]
        )
        first, shown = rows[:, alike.member], present[:, alike.member]
        require_memory(
            40 * len(rows) ** 2 * alike.count,
            f"Correlated errors in groups of {len(rows):,} rows",
            "Name the independent groups after a bar, or use ar1(row):ar1(col) on a grid.",
        )
        separations = [
            correlation.separation(own[:, first][:, :, None], own[:, first][:, None])
            * (shown & shown[:, None])
            for correlation, own in zip(self.correlations, self.positions, strict=True)
        ]
        classes = self.classes[first] * shown
        patterns = distinct_columns([shown, classes, *separations, *(own[..., alike.member] for own in keys)])
        codes, kept = patterns.codes[alike.codes], patterns.member
        return Cliques(
            rows=_exact(rows),
            signs=_exact(signs.astype(float)),
            patterns=_exact(codes),
            separations=tuple(_exact(own[..., kept]) for own in separations),
            classes=_exact(classes[:, kept]),
            present=shown[:, kept],  # type: ignore[arg-type]
            counts=_exact(np.bincount(codes, signs[0])),
        )


def distinct_columns(arrays: Sequence[np.ndarray]) -> Partition:
    """Group the positions along the last axis at which all of these arrays agree."""
    count = arrays[0].shape[-1]
    table = np.ascontiguousarray(np.vstack([own.reshape(-1, count) for own in arrays]).T + 0.0)
    return Partition.of(table.view(f"V{table.shape[1] * table.itemsize}").ravel())


def link(places: RowPositions, groups: Partition) -> Linked:
    """Use the Markov property, unless a grid has so many gaps that whole groups are cheaper."""
    pairs = list(zip(places.correlations, places.positions, strict=True))
    if pairs and all(correlation.markov and len(own) == 1 for correlation, own in pairs):
        axes = [_Axis.of(own[0], groups) for own in places.positions]
        missing = np.prod([axis.sizes for axis in axes], axis=0, dtype=float).sum() - groups.codes.size
        if missing**3 <= np.sum(np.bincount(groups.codes) ** 3.0):
            return _chains(places, groups, axes)
    return whole_groups(places, groups)


def whole_groups(places: RowPositions, groups: Partition) -> Linked:
    """Make each group a clique, with its rows in the order of their positions."""
    sizes, sets = np.bincount(groups.codes), []
    ranks = groups.ranks(
        np.lexsort([*(row for own in (*places.keys, *places.positions[::-1]) for row in own), groups.codes])
    )
    left = np.ones(groups.count, bool)
    while left.any():
        largest = sizes[left].max()
        taken = left & ((sizes * _MOST_PADDING > largest) | (largest <= 4 * _MOST_PADDING))
        members = np.flatnonzero(taken[groups.codes])
        rows, signs = np.zeros((2, largest, taken.sum()), np.intp)
        where = ranks[members], (np.cumsum(taken) - 1)[groups.codes[members]]
        rows[where], signs[where] = members, 1
        sets.append(places.cliques(rows, signs))
        left &= ~taken
    return Linked(tuple(sets), (), np.arange(ranks.size))


class _Axis(NamedTuple):
    """The distinct positions of each group, in order: each row's rank, their number, and all of them."""

    ranks: np.ndarray
    sizes: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(positions: np.ndarray, groups: Partition) -> "_Axis":
        values, codes = np.unique(positions, return_inverse=True)
        keys, places = np.unique(groups.codes.astype(np.int64) * values.size + codes, return_inverse=True)
        sizes = np.bincount(keys // values.size)
        return _Axis(places - (np.cumsum(sizes) - sizes)[groups.codes], sizes, values[keys % values.size])


def _chains(places: RowPositions, groups: Partition, axes: list[_Axis]) -> Linked:
    """Complete each group to a grid, whose cells run by group and then along the axes, the last quickest."""
    n, sizes = groups.codes.size, np.array([axis.sizes for axis in axes])
    counts = sizes.prod(axis=0)
    strides, starts = counts // np.cumprod(sizes, axis=0), np.cumsum(counts) - counts
    group = np.repeat(np.arange(groups.count), counts)
    ranks = (np.arange(group.size) - starts[group]) // strides[:, group] % sizes[:, group]
    filled = starts[groups.codes] + np.sum([axis.ranks for axis in axes] * strides[:, groups.codes], axis=0)
    cell = np.concatenate([filled, np.setdiff1d(np.arange(group.size), filled, assume_unique=True)])
    row, like = np.argsort(cell), np.concatenate([np.arange(n), groups.member[group[cell[n:]]]])
    positions = [
        axis.values[(np.cumsum(axis.sizes) - axis.sizes)[group] + own][cell][None]
        for axis, own in zip(axes, ranks, strict=True)
    ]
    has_next = ranks < sizes[:, group] - 1
    corners, all_rows, all_signs = np.array(list(product((0, 1), repeat=len(axes)))), [], []
    for paired in corners:  # Along each axis, a clique is a pair or a single row.
        sign = np.where(paired[:, None], has_next, 1 - (ranks > 0) - has_next).prod(axis=0)
        cells, own = np.flatnonzero(sign), corners[np.all(corners <= paired, axis=1)]
        padding = ((0, len(corners) - len(own)), (0, 0))
        all_rows.append(np.pad(row[cells + own @ strides[:, group[cells]]], padding))
        all_signs.append(np.pad(np.tile(sign[cells], (len(own), 1)), padding))
    chains = []
    for k, (correlation, own) in enumerate(zip(places.correlations, positions, strict=True)):
        order = np.lexsort([ranks[k], *np.delete(ranks, k, axis=0), group])
        follows: Any = ranks[k, order] > 0
        separation = correlation.separation(own[:, row[order]], own[:, np.roll(row[order], 1)])
        chains.append(
            MarkovChain(
                _exact(row[order]), _exact(np.where(follows, separation, separation[follows][0])), follows
            )
        )
    completed = RowPositions(places.correlations, positions, places.classes[like])
    return Linked((completed.cliques(np.hstack(all_rows), np.hstack(all_signs)),), tuple(chains), like)
