"""A design cut into independent clusters, each reduced to the few dimensions in which anything happens."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nestedjax.data.reading.arrays import aligned
from nestedjax.design.design import Design
from nestedjax.design.partitions import Partition
from nestedjax.errors import InputError
from nestedjax.inference.sandwich import Clustering, ClusterRows, Clusters
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted

_BATCH_FLOATS = 2**22


def cut(design: Design, cluster: Any, *, coefficients: int = 0, variances: bool = False) -> Clustering:
    """Cut a design into clusters, enough for a test of so many coefficients at once, or for the variances.

    Its batches are made as they are read, once.
    """
    partition, frame, components = _clustering(design, cluster), design.frame, len(design.to_user)
    if variances and partition.count <= components:
        raise InputError(
            f"{partition.count} clusters are too few for a robust covariance of {components} variances and "
            "covariances. Use a model-based method, such as 'profile'."
        )
    if partition.count <= coefficients:
        raise InputError(
            f"{partition.count} clusters are too few for a robust test of {coefficients} contrasts at once. "
            "Test fewer, or use method 'kenward-roger'."
        )
    if not variances:
        require_memory(4 * partition.count * len(design.coef_names) ** 2, "The CR2 errors")
    return Clustering(
        _batches(design, partition),
        frame.x[:, design.compressed.kept],
        np.zeros(design.n) if frame.offset is None else frame.offset,
        design.whitening(np.ones((1, design.n)))[0],
        cluster is None,
    )


def _clustering(design: Design, cluster: Any) -> Partition:
    """Return the user's clusters or, for None, the grouping in which every random term is nested."""
    if design.covariances:
        raise InputError(
            "A known covariance ties the groups together, so there are no independent clusters. Use a "
            "model-based method, such as 'kenward-roger' or 'profile'."
        )
    coarsest = min(design.terms, key=lambda term: term.partition.count)
    partition = coarsest.partition if cluster is None else _labelled(design, cluster)
    for term in design.terms:
        if not term.partition.refines(partition):
            where = quoted(coarsest.source.group) if cluster is None else "the clusters"
            raise InputError(
                f"The levels of {quoted(term.source.group)} are not nested in {where}, so the clusters are "
                "not independent. Give cluster= a grouping that encloses every random term, or use a "
                "model-based method, such as 'kenward-roger' or 'profile'."
            )
    if partition.count < 2:
        raise InputError("All rows are in one cluster. Give cluster= a grouping with several levels.")
    return partition


def _labelled(design: Design, cluster: Any) -> Partition:
    frame, by_group = design.frame, {term.source.group: term.partition for term in design.terms}
    rows = design.n + frame.n_dropped
    if isinstance(cluster, str) and cluster in by_group:
        return by_group[cluster]
    if isinstance(cluster, str) and cluster in frame.variables:
        return Partition.of(np.asarray(frame.variables[cluster]))
    if np.shape(cluster) != (rows,):
        raise InputError(
            f"cluster= must name a column of the formula ({listing(list(frame.variables))}), or hold one "
            f"label for each of the data's {rows:,} rows."
        )
    import pandas as pd

    codes, labels = pd.factorize(np.asarray(aligned("cluster", cluster, frame.index))[frame.rows])
    if codes.min() < 0:
        raise InputError(f"cluster= has no label for row {frame.rows[codes.argmin()] + 1}. Fill it in.")
    return Partition(codes, len(labels))


def _batches(design: Design, partition: Partition) -> Iterator[ClusterRows]:
    """Yield all clusters, in batches of one shape."""
    shared = design.whitening((design.frame.x[:, design.compressed.kept] @ design.compressed.basis).T).T
    columns = [design.whitening(term.columns()).T for term in design.terms]
    parents = [partition.on(term.partition).codes for term in design.terms]
    places = [
        _places(parent)[term.partition.codes] for term, parent in zip(design.terms, parents, strict=True)
    ]
    counts = np.column_stack([np.bincount(codes) for codes in (partition.codes, *parents)])
    shapes, kinds = np.unique(counts, axis=0, return_inverse=True)
    order, starts = np.argsort(partition.codes, kind="stable"), np.cumsum(counts[:, 0]) - counts[:, 0]
    for kind, (size, *levels) in enumerate(shapes.tolist()):
        width = shared.shape[1] + sum(count * z.shape[1] for count, z in zip(levels, columns, strict=True))
        floats = width * (3 * size + (len(design.to_user) + 8) * min(size, width))
        require_memory(floats, f"The robust errors of a cluster of {size:,} rows")
        members = starts[kinds.ravel() == kind]
        for batch in np.array_split(members, min(len(members), 1 + len(members) * floats // _BATCH_FLOATS)):
            rows = order[batch[:, None] + np.arange(size)]
            blocks = [
                (place[rows][..., None] == np.arange(count)) * column[rows][..., None]
                for z, place, count in zip(columns, places, levels, strict=True)
                for column in z.T
            ]
            axes, triangle = np.linalg.qr(np.concatenate([*blocks, shared[rows]], axis=2))
            *zs, x = np.split(triangle, np.cumsum([block.shape[2] for block in blocks]), axis=2)
            rest, derivatives = np.full(len(x), float(size - x.shape[1])), patterns(design, zs).swapaxes(0, 1)
            yield ClusterRows(rows, axes, Clusters(x, derivatives, np.zeros(x.shape[:2]), rest, 0 * rest))


def _places(parents: np.ndarray) -> np.ndarray:
    """Number the children of each parent from zero."""
    counts, places = np.bincount(parents), np.empty_like(parents)
    places[np.argsort(parents, kind="stable")] = np.arange(parents.size) - (
        np.cumsum(counts) - counts
    ).repeat(counts)
    return places


def patterns(design: Design, zs: list[np.ndarray]) -> np.ndarray:
    """Return ∂V/∂θ for each component, given the (..., d, levels) block of Z for each variance."""
    *batch, size, _ = zs[0].shape
    derivatives = np.zeros((len(design.to_user), *batch, size, size))
    derivatives[-1] = np.eye(size)
    for term in design.terms:
        for (i, j), slot in np.ndenumerate(term.slots):
            derivatives[slot] += zs[term.slots[i][i]] @ zs[term.slots[j][j]].mT
    return derivatives
