"""The arrays of `structures.correlated`: which terms are inner, their columns, and the pooled sums."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.design.basis import CellTerm, Compressed
from nestedjax.design.cliques import whole_groups
from nestedjax.design.crossing import as_dense
from nestedjax.design.error_layout import ErrorLayout
from nestedjax.design.partitions import Partition
from nestedjax.runtime.padding import Padding
from nestedjax.structures.correlated import Columns, Correlated, Pooled
from nestedjax.structures.effects import Effect
from nestedjax.structures.errors import Errors
from nestedjax.structures.marginal import MarginalErrors
from nestedjax.support.memory import require_memory

_exact = Padding(False)
# The most numbers in the pooled sums, and how many of their operations cost as much as one on the rows.
_MOST_POOLED, _POOLED_SPEED = 3e7, 4
_SMALL_ISLAND, _FEW_PRODUCTS = 12, 1e6


def correlated_structure(
    design: Compressed, effects: Sequence[Effect], layout: ErrorLayout, parameters: int
) -> tuple[Correlated, float]:
    """Return the structure of a design whose rows are its cells, and about what an evaluation costs."""
    errors, n, p = layout.errors, design.flat_x.shape[1], len(design.x)
    inner, islands, cost = _inner_terms(design.terms, layout.groups, errors.size - n + p + 1)
    outer = sorted(
        set(range(len(effects))) - set(inner), key=lambda k: (design.terms[k].partition is None, k)
    )
    weights = _marginal(layout, [(design.terms[k], effects[k]) for k in inner], islands) or errors
    missing = weights.size - n
    if weights is not errors:
        inner, cost = (
            [],
            float(p + 1 + sum(len(design.terms[k].z) * design.terms[k].levels for k in outer)) ** 3,
        )
    count = missing + sum(len(design.terms[k].z) * design.terms[k].levels for k in outer)
    require_memory(
        12 * (parameters + 2) * (count**2 + cost ** (2 / 3)),
        f"The {count:,} crossed effects and missing plots, with structured errors or terms,",
    )
    values, indices, levels, start = [], [], [], 0
    for k in inner:
        term = design.terms[k]
        assert term.partition is not None
        ranks = islands.on(term.partition).ranks()[term.partition.codes]
        levels.append(int(ranks.max()) + 1)
        places = start + levels[-1] * np.arange(len(term.z))[:, None] + ranks
        values.append(term.z[:, 0])
        indices.append(places * islands.count + islands.codes)
        start += len(term.z) * levels[-1]
    places, start, dense = start, start * islands.count + missing, []
    for term in (design.terms[k] for k in outer):
        levels.append(term.levels)
        if term.partition is None:
            dense.append(term.z.reshape(-1, n))
        else:
            values.append(term.z[:, 0])
            indices.append(start + term.levels * np.arange(len(term.z))[:, None] + term.partition.codes)
            start += len(term.z) * term.levels
    own, where = (
        np.pad(np.vstack([np.zeros((0, n), int), *part]), ((0, 0), (0, missing)))
        for part in (values, indices)
    )
    if missing:
        own, where = (part if len(part) else np.zeros((1, weights.size), int) for part in (own, where))
        own[0, n:], where[0, n:] = 1, places * islands.count + np.arange(missing)
    # A factor's columns have one entry in each row, and so need one line and not one each.
    order = np.argsort(own == 0, axis=0, kind="stable")[: np.count_nonzero(own, axis=0).max()]
    columns = Columns(
        values=_exact(np.take_along_axis(own, order, 0).astype(float)),
        indices=_exact(np.take_along_axis(where, order, 0)),
        dense=_exact(np.pad(np.vstack([*dense, design.flat_x]), ((0, 0), (0, missing)))),
        sparse=start,
        places=places,
        islands=islands.count,
    )
    pooled, of_sums = _pooled(weights, columns)
    terms = tuple(effects[k] for k in (*inner, *outer))
    of_errors = sum(len(own.rows) ** 3 * own.counts.size for own in weights.cliques)
    return Correlated(
        errors, weights, columns, pooled, terms, tuple(levels), len(inner), missing
    ), cost + of_sums + of_errors


def _inner_terms(
    terms: Sequence[CellTerm], groups: Partition, others: int
) -> tuple[list[int], Partition, float]:
    """Return the terms to eliminate by island, the islands, and the cost of both eliminations."""
    outer = others + sum(len(term.z) * term.levels for term in terms)
    best: tuple[list[int], Partition, float] = ([], groups, float(outer) ** 3)
    partitions = {k: term.partition for k, term in enumerate(terms) if term.partition is not None}
    chosen, islands = list[int](), groups
    for k in sorted(partitions, key=lambda k: -partitions[k].count):
        joined = islands.join(partitions[k])
        if joined.count > 1:
            chosen, islands, outer = [*chosen, k], joined, outer - len(terms[k].z) * terms[k].levels
            places = float(
                sum(len(terms[j].z) * np.bincount(islands.on(partitions[j]).codes).max() for j in chosen)
            )
            cost = islands.count * places * (places + outer) ** 2 + float(outer) ** 3
            best = (chosen, islands, cost) if cost < best[2] or (not best[0] and cost < 4 * best[2]) else best
    return best


def _marginal(layout: ErrorLayout, terms: list[tuple[CellTerm, Effect]], islands: Partition) -> Errors | None:
    """Return the errors with the inner terms in them, if the islands are small and many of them are alike."""
    if not terms or np.bincount(islands.codes).max() > _SMALL_ISLAND:
        return None
    groupings: list[Any] = [layout.groups, *(term.partition for term, _ in terms)]
    ranks = [islands.on(own).ranks()[own.codes][None] for own in groupings]
    keys = [*(term.z[:, 0] for term, _ in terms), *ranks[not layout.correlations :]]
    (cliques,) = whole_groups(replace(layout.places, keys=keys), islands).cliques
    if cliques.counts.size * len(cliques.rows) > islands.count:
        return None
    first = np.asarray(cliques.rows)[:, Partition(np.asarray(cliques.patterns), cliques.counts.size).member]
    present = cliques.present[:, None] & cliques.present
    linked, *shared = ((own[0, first][:, None] == own[0, first]) & present for own in ranks)
    zs = [term.z[:, 0][:, first] for term, _ in terms]
    loads = [
        np.einsum("aip,bjp,ijp->abijp", z, z, same).reshape(-1, *same.shape)
        for z, same in zip(zs, shared, strict=True)
    ]
    errors = layout.errors
    return MarginalErrors(
        errors.correlations,
        errors.features,
        _exact(layout.places.classes),
        (replace(cliques, separations=tuple(own * linked for own in cliques.separations)),),
        (),
        errors.first,
        _exact((linked | np.eye(len(first), dtype=bool)[:, :, None]) + 0.0),
        tuple(effect for _, effect in terms),
        tuple(map(_exact, loads)),
    )


def links(errors: Errors) -> tuple[np.ndarray, ...]:
    """Return R⁻¹ as Σ wₑ Eₑ: the entries, then `left`, `right`, `entry` and `signs`, as in `Pooled`."""
    parts, start = [], 0
    for cliques in errors.cliques:
        rows, signs, patterns = map(np.asarray, (cliques.rows, cliques.signs, cliques.patterns))
        a, b, own = np.nonzero((signs != 0)[:, None] & (signs != 0))
        place = (np.minimum(a, b) * len(rows) + np.maximum(a, b)) * cliques.counts.size + patterns[own]
        parts.append((rows[a, own], rows[b, own], start + place, signs[0, own]))
        start += len(rows) ** 2 * cliques.counts.size
    left, right, place, signs = map(np.concatenate, zip(*parts, strict=True))
    used = np.bincount(place, minlength=start) > 0
    entry = (np.cumsum(used) - 1)[place]
    order = np.argsort(entry.astype(np.min_scalar_type(start)), kind="stable")
    return np.flatnonzero(used), left[order], right[order], entry[order], signs[order]


def _pooled(errors: Errors, columns: Columns) -> tuple[Pooled | None, float]:
    """Pool the rows if that is cheaper, and return what the sums then cost."""
    count = columns.sparse + len(columns.dense)
    probes = count - columns.inner + columns.places
    sizes = [np.sum(own.present, axis=0) for own in errors.cliques]
    pooled = sum(np.sum(own * (own + 1) / 2) for own in sizes) * (probes + 1) * (count + 1)
    through = 4 * errors.size + sum(own.rows.size * (len(own.rows) + 4) for own in errors.cliques)
    by_rows = (probes + 1) * (through + 4 * columns.values.size + columns.dense.size / _POOLED_SPEED)
    if not errors.cliques or pooled > min(_MOST_POOLED, _POOLED_SPEED * by_rows):
        return None, by_rows
    entries, left, right, entry, signs = links(errors)
    all_columns: list[Any] = [np.ascontiguousarray(columns.dense.T)]
    all_probes = list(all_columns)
    if columns.sparse:
        values, indices = np.asarray(columns.values).ravel(), np.asarray(columns.indices).ravel()
        rows, inner = np.resize(np.arange(errors.size), values.size), columns.inner
        own = np.where(indices < inner, indices // columns.islands, indices - inner + columns.places)
        shape = (errors.size, columns.sparse - inner + columns.places)
        all_columns.insert(0, sparse.csr_array((values, (rows, indices)), (errors.size, columns.sparse)))
        all_probes.insert(0, sparse.csr_array((values, (rows, own)), shape))
    sums = np.empty((entries.size, probes, count))
    for number, (first, last) in enumerate(pairwise(np.searchsorted(entry, np.arange(entries.size + 1)))):
        lefts = [own[left[first:last]].T * signs[first:last] for own in all_probes]
        rights = [own[right[first:last]] for own in all_columns]
        sums[number] = np.block([[as_dense(a @ b) for b in rights] for a in lefts])
    products = None
    if entries.size * count * errors.size <= _FEW_PRODUCTS:
        stacked = sparse.csr_array(
            (signs, (entry * errors.size + left, right)), (entries.size * errors.size, errors.size)
        )
        moved = stacked @ np.hstack([as_dense(own) for own in all_columns])
        products = _exact(moved.reshape(entries.size, -1, count).swapaxes(1, 2).reshape(-1, errors.size))
    arrays: Any = [
        *map(_exact, (entries, sums.reshape(entries.size, -1), left, right, entry, signs)),
        products,
    ]
    return Pooled(*arrays), pooled / _POOLED_SPEED
