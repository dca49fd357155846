"""The additive relationships of numbered animals: as a dense matrix, or through its sparse inverse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nestedjax.algebra.covariance import SparseCovariance

_SIRES_AT_ONCE = 64
# Long selfing leaves an animal no variance of its own but rounding error, and A no inverse.
_LEAST_VARIANCE = 1e-10


class Lineage(NamedTuple):
    """A pedigree in which parents come before their offspring.

    Attributes:
        parents: (2, animals) the position of each sire and dam, or −1.
        generations: Ascending; 0 for a founder, else one more than that of the later parent.
    """

    parents: np.ndarray
    generations: np.ndarray

    def relationships(self) -> np.ndarray:
        """Return A, by the tabular method."""
        matrix = np.eye(self.generations.size)
        for at, pair in enumerate(self.parents.T.tolist()):
            if known := [parent for parent in pair if parent >= 0]:
                matrix[at, :at] = matrix[:at, at] = matrix[known, :at].sum(axis=0) / 2
            if len(known) == 2:
                matrix[at, at] += matrix[known[0], known[1]] / 2  # its inbreeding
        return matrix

    def covariance(self) -> SparseCovariance:
        """Return A through its inverse, by Henderson's (1976) rules with inbreeding (Quaas 1976)."""
        size, (diagonal, own) = self.generations.size, self._variances()
        side, animals = np.nonzero(self.parents >= 0)
        halves = sparse.csr_array(
            (np.full(animals.size, 0.5), (animals, self.parents[side, animals])), (size, size)
        )
        whitener = (sparse.eye_array(size) - halves).tocsc()
        precision = (whitener.T @ sparse.diags_array(1 / own) @ whitener).tocsr()
        return SparseCovariance(precision, whitener, own, np.arange(size), diagonal)

    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the diagonal of A, and the variance of each animal given its parents."""
        size = self.generations.size
        diagonal, own = np.append(np.ones(size), 0), np.ones(size)  # The last stands for an unknown parent.
        for born in _runs(self.generations):
            parents = self.parents[:, born]
            own[born] = np.maximum(1 - diagonal[parents].sum(axis=0) / 4, _LEAST_VARIANCE)
            mated = np.flatnonzero(np.all(parents >= 0, axis=0))
            fewer, more = sorted(parents[:, mated], key=lambda side: np.unique(side).size)
            groups = np.unique(fewer, return_inverse=True)[1] // _SIRES_AT_ONCE
            order = np.argsort(groups, kind="stable")
            for run in _runs(groups[order]):
                pairs = order[run]
                diagonal[born.start + mated[pairs]] += self._between(fewer[pairs], more[pairs], own) / 2
        return diagonal[:-1], own

    def _between(self, sires: np.ndarray, dams: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the relationship of each pair, from the sires' columns of A (Colleau 2002)."""
        found = np.append(np.zeros(self.generations.size, bool), True)
        latest, parts = np.concatenate([sires, dams]), []
        while (latest := np.unique(latest[~found[latest]])).size:
            found[latest] = True
            parts.append(latest)
            latest = self.parents[:, latest].ravel()
        kin = np.sort(np.concatenate(parts))
        parents = np.where(self.parents[:, kin] < 0, kin.size, np.searchsorted(kin, self.parents[:, kin]))
        distinct, column = np.unique(np.searchsorted(kin, sires), return_inverse=True)
        shares, runs = np.zeros((kin.size + 1, distinct.size)), _runs(self.generations[kin])
        shares[distinct, np.arange(distinct.size)] = 1
        reached = np.zeros(kin.size + 1, bool)
        reached[distinct] = True
        for born in reversed(runs):  # Up: the share of each ancestor's genes in each sire.
            passing = born.start + np.flatnonzero(reached[born])
            for side in parents[:, passing]:
                np.add.at(shares, side, shares[passing] / 2)
                reached[side] = True
        shares[-1] = 0
        for born in runs:  # Down: what every animal has of them.
            shares[born] *= own[kin[born], None]
            shares[born] += (shares[parents[0, born]] + shares[parents[1, born]]) / 2
        return shares[np.searchsorted(kin, dams), column]


def _runs(ascending: np.ndarray) -> list[slice]:
    """Return the stretches of equal values."""
    starts = np.flatnonzero(np.diff(ascending, prepend=-1)).tolist()
    return list(map(slice, starts, [*starts[1:], ascending.size]))


def generations(parents: np.ndarray) -> np.ndarray:
    """Return each animal's generation, or −1 for one that is, or descends from, its own ancestor."""
    found = np.append(np.full(parents.shape[1], -1), 0)
    waiting, generation = np.arange(parents.shape[1]), 0
    while (ready := np.all(found[parents[:, waiting]] >= 0, axis=0)).any():
        found[waiting[ready]], waiting, generation = generation, waiting[~ready], generation + 1
    return found[:-1]
