"""The fixed pieces and the pattern of Henderson's equations, and the refusal of too much fill."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nestedjax.algebra.cholesky import Pattern
from nestedjax.algebra.planning import plan_factor
from nestedjax.data.factors import rank_integers
from nestedjax.structures.sparse.equations import Equations, Link, WideX
from nestedjax.structures.sparse.terms import BlockDiagonal, SparseTerm
from nestedjax.support.memory import require_memory

# Absorbing a level links all the effects that it meets. It may make this many links, or this many for each
# link that it removes.
_MOST_PAIRS, _MOST_GROWTH = 3e7, 30


class _Entries(NamedTuple):
    """Entries of one piece between the effects of two terms, each with its weight's place."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    values: np.ndarray


def absorbed_term(terms: Sequence[SparseTerm], x: np.ndarray | WideX) -> int | None:
    """Return the term with the most effects, if its levels are independent and cheap to absorb."""
    others = [term.z for term in terms] + ([x.columns] if isinstance(x, WideX) else [])
    seen = [np.count_nonzero(np.diff(z.indptr)) for z in others]
    local = [k for k, term in enumerate(terms) if term.covariance is None and _is_local(term)]
    if not local or len(others) < 2:
        return None
    first = max(local, key=seen.__getitem__)
    if seen[first] < max(seen):
        return None
    z = others.pop(first)
    met = np.reshape(
        [np.diff((z @ other.T).indptr) for other in others], (len(others), -1, terms[first].width)
    )
    met = met.sum(axis=(0, 2))
    return first if np.sum(met**2.0) <= max(_MOST_PAIRS, _MOST_GROWTH * met.sum()) else None


def _is_local(term: SparseTerm) -> bool:
    """Tell whether each row meets one level."""
    levels = np.repeat(np.arange(term.z.shape[0]) // term.width, np.diff(term.z.indptr))
    of_row = np.empty(term.z.shape[1], int)
    of_row[term.z.indices] = levels
    return np.array_equal(of_row[term.z.indices], levels)


def blocks_of(term: SparseTerm, is_errors: bool) -> BlockDiagonal:
    """Sort a term's levels into classes with the same cross-products."""
    columns = [term.z[a :: term.width] for a in range(term.width)]
    grams = np.array([(one * other).sum(axis=1) for one, other in product(columns, repeat=2)])
    classes = np.zeros(term.levels, int)
    for entries in grams:
        values, codes = np.unique(entries, return_inverse=True)
        classes = rank_integers(classes * values.size + codes)[1]
    member = np.empty(classes.max() + 1, int)
    member[classes] = np.arange(term.levels)
    return BlockDiagonal(term, is_errors, classes, grams[:, member].T.reshape(-1, term.width, term.width))


def build_equations(
    terms: Sequence[SparseTerm], blocks: BlockDiagonal | None, x: np.ndarray | WideX, what: str
) -> Equations:
    """Lay out the equations of the terms that are not in `blocks`. `what` names them all in a refusal."""
    parts = [
        *terms,
        *([SparseTerm(x.columns, np.zeros((1, 1), int), None, 0)] if isinstance(x, WideX) else []),
    ]
    starts = np.cumsum([0, *(part.z.shape[0] for part in parts)])
    met = [_met(part, blocks) for part in parts]
    links, nodes, pieces, priors, copies, used = [], [], [], [], [], 0
    for s, t in np.transpose(np.tril_indices(len(parts))).tolist():
        first, second = parts[s], parts[t]
        found = [] if blocks and blocks.is_errors else [_products(first.z, second.z.T.tocsr())]
        found += _through_blocks(met[s], met[t], blocks) if blocks else []
        prior = _prior(first) if s == t < len(terms) else _Entries(*np.zeros((4, 0), int))
        (high, low), (*places, of_prior), (*found, prior) = _pairs([*found, prior], first, second, s == t)
        shape = (high.size, first.width, second.width)
        rows = starts[s] + first.width * high[:, None, None] + np.arange(first.width)[:, None]
        columns = starts[t] + second.width * low[:, None, None] + np.arange(second.width)
        nodes.append([np.broadcast_to(own, shape).ravel() for own in (rows, columns)])
        pieces += [
            (used + own, entries.weights, entries.values) for own, entries in zip(places, found, strict=True)
        ]
        priors.append(np.bincount(of_prior, prior.values, math.prod(shape)))
        copies.append(np.repeat(2.0 - ((high == low) & (s == t)), first.width * second.width))
        links.append(Link(s, t, slice(used, used := used + math.prod(shape))))
    rows, columns = np.hstack(nodes)
    targets, weights, values = map(np.concatenate, zip(*pieces, strict=True))
    widths = np.repeat([term.width for term in terms], [term.levels for term in terms]).astype(int)

    def require_room(floats: float, entries: float) -> None:
        require_memory(
            floats,
            f"The levels of {what} are linked so widely that the factor of their equations has at least "
            f"{entries:,.0f} entries, which",
            "Fit a part of the data whose levels meet fewer others, such as one region, or drop a term.",
        )

    groups = np.repeat(np.arange(widths.size), widths)
    fill = plan_factor(rows, columns, starts[-1], require_room, starts[-1] - groups.size, groups)
    return Equations(
        terms=terms,
        blocks=blocks,
        x=x,
        z=sparse.vstack([part.z for part in parts], "csr").tocsc(),
        links=links,
        pieces=sparse.coo_array(
            (values, (targets, weights)), (used, 1 + (blocks.grams.size if blocks else 0))
        ),
        prior=np.concatenate(priors, dtype=float),
        copies=np.concatenate(copies),
        pattern=Pattern(rows, columns, fill),
    )


def _met(part: SparseTerm, blocks: BlockDiagonal | None) -> list[sparse.csr_array]:
    """Return UᵀZ, as a (levels, effects) matrix for each column of the blocks."""
    if blocks is None:
        return []
    whole, width = blocks.term.z @ part.z.T, blocks.term.width
    return [whole[a::width] for a in range(width)] if width > 1 else [whole]


def _products(left: sparse.csr_array, right: sparse.csr_array) -> _Entries:
    found = (left @ right).tocoo()
    return _Entries(found.row, found.col, np.zeros(found.nnz, int), found.data)


def _through_blocks(
    first: list[sparse.csr_array], second: list[sparse.csr_array], blocks: BlockDiagonal
) -> list[_Entries]:
    """Return the pieces of ZᵀU W UᵀZ, one for each class and each entry of its W."""
    found, width = [], len(first)
    for a, left in enumerate(first):
        classes = np.repeat(blocks.classes, np.diff(left.indptr))
        keys, columns = rank_integers(classes * left.shape[1] + left.indices)
        apart = sparse.csr_array((left.data, columns, left.indptr), (left.shape[0], keys.size)).T.tocsr()
        classes, effects = np.divmod(keys, left.shape[1])
        for b, right in enumerate(second):
            own = _products(apart, right)
            weights = 1 + (classes * width + a) * width + b
            found.append(own._replace(rows=effects[own.rows], weights=weights[own.rows]))
    return found


def _prior(term: SparseTerm) -> _Entries:
    levels = sparse.eye_array(term.levels) if term.covariance is None else term.covariance.precision
    found = sparse.kron(levels, sparse.eye_array(term.width), "coo")
    return _Entries(found.row, found.col, found.row, found.data)


def _pairs(
    found: list[_Entries], first: SparseTerm, second: SparseTerm, same: bool
) -> tuple[tuple[np.ndarray, np.ndarray], list[np.ndarray], list[_Entries]]:
    """Return the pairs of levels that occur; and the entries in one triangle, after their places in those."""
    keys, within, kept = [], [], []
    for entries in found:
        high, low = entries.rows // first.width, entries.columns // second.width
        if same:
            lower = np.flatnonzero(high >= low)
            entries, high, low = _Entries(*(own[lower] for own in entries)), high[lower], low[lower]
        keys.append(high.astype(np.int64) * second.levels + low)
        within.append(
            (entries.rows - high * first.width) * second.width + entries.columns - low * second.width
        )
        kept.append(entries)
    pairs, places = rank_integers(np.concatenate(keys))
    places = places * (first.width * second.width) + np.concatenate(within)
    return np.divmod(pairs, second.levels), np.split(places, np.cumsum([own.size for own in keys])[:-1]), kept
