"""Groupings of rows, and how they relate: nested, orthogonal, or neither."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

# A balanced design with more strata than this compiles faster as a general one.
MOST_STRATA = 40
# Several steps of an analysis ask whether the same two partitions are nested, and each answer reads all rows.
_REFINED: "WeakKeyDictionary[Partition, WeakKeyDictionary[Partition, bool]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Partition:
    """A grouping of units: each has a code below `count`, and every code occurs."""

    codes: np.ndarray
    count: int

    @staticmethod
    def of(labels: np.ndarray) -> "Partition":
        """Group equal labels."""
        distinct, codes = np.unique(labels, return_inverse=True)
        return Partition(codes, distinct.size)

    @cached_property
    def member(self) -> np.ndarray:
        """One unit of each group."""
        member = np.empty(self.count, np.intp)
        member[self.codes] = np.arange(self.codes.size)
        return member

    def indicator(self, values: np.ndarray | None = None) -> sparse.csc_array:
        """Return the (groups, units) matrix that has each unit's value, or 1, in its group's row."""
        size = self.codes.size
        values = np.ones(size) if values is None else values
        return sparse.csc_array((values, self.codes, np.arange(size + 1)), shape=(self.count, size))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis within groups."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        sums = np.empty((*values.shape[:-1], self.count))
        for index in np.ndindex(values.shape[:-1]):
            sums[index] = self.total(values[index])
        return sums

    def ranks(self, order: np.ndarray | None = None) -> np.ndarray:
        """Number the units of each group from zero: as they come, or in an order that goes group by group."""
        order = np.argsort(self.codes, kind="stable") if order is None else order
        sizes, ranks = np.bincount(self.codes), np.empty(order.size, np.intp)
        ranks[order] = np.arange(order.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return ranks

    def on(self, finer: "Partition") -> "Partition":
        """Return this grouping of the groups of a finer one."""
        return Partition(self.codes[finer.member], self.count)

    def refines(self, other: "Partition") -> bool:
        """Tell whether each of these groups lies within one of the other's."""
        if self is other or self.count < other.count:
            return self is other
        known = _REFINED.setdefault(self, WeakKeyDictionary())
        if other not in known:
            known[other] = np.array_equal(other.on(self).codes[self.codes], other.codes)
        return known[other]

    def meet(self, other: "Partition") -> "Partition":
        """Return the coarsest grouping that refines both."""
        if self.refines(other):
            return self
        return (
            other
            if other.refines(self)
            else Partition.of(self.codes.astype(np.int64) * other.count + other.codes)
        )

    def join(self, other: "Partition") -> "Partition":
        """Return the finest grouping that both refine."""
        if self.refines(other):
            return other
        if other.refines(self):
            return self
        from scipy.sparse.csgraph import connected_components

        size = self.count + other.count
        edges = sparse.coo_array(
            (np.ones(self.codes.size), (self.codes, self.count + other.codes)), (size, size)
        )
        count, labels = connected_components(edges, directed=False)
        return Partition(labels[self.codes], count)


def common_refinement(partitions: list[Partition]) -> Partition:
    """Return the cells: the units that share a group in every partition."""
    return reduce(Partition.meet, sorted(partitions, key=lambda partition: -partition.count))


def is_chain(partitions: list[Partition]) -> bool:
    """Tell whether the partitions are nested, in any order."""
    ordered = sorted(partitions, key=lambda partition: -partition.count)
    if not all(ordered[0].refines(outer) for outer in ordered[1:]):
        return False
    return all(inner.on(ordered[0]).refines(outer.on(ordered[0])) for inner, outer in pairwise(ordered[1:]))


def orthogonal_lattice(partitions: list[Partition], weights: np.ndarray) -> list[Partition] | None:
    """Return the partitions and all their joins, coarsest first; or None unless the design is balanced.

    Balanced means that each partition's groups weigh the same, and that any two meet in proportion
    within the groups of their join. Their averaging operators then commute.
    """

    def weight(partition: Partition) -> np.ndarray:
        return partition.total(weights)[partition.codes]

    def equal(left: np.ndarray, right: np.ndarray) -> bool:
        return bool(np.allclose(left, right, rtol=1e-13, atol=0))

    if not all(equal(sizes := weight(partition), sizes[0]) for partition in partitions):
        return None
    for one, other in combinations(partitions, 2):
        if not equal(weight(one.meet(other)) * weight(one.join(other)), weight(one) * weight(other)):
            return None
    lattice: list[Partition] = []
    for partition in partitions:
        for candidate in [partition, *(partition.join(known) for known in lattice)]:
            if not any(candidate.count == known.count and candidate.refines(known) for known in lattice):
                lattice.append(candidate)
        if len(lattice) > MOST_STRATA:
            return None
    return sorted(lattice, key=lambda partition: partition.count)
