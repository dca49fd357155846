"""Henderson's equations for terms that form no chain."""

from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.design.basis import CellTerm, Compressed
from nestedjax.runtime.padding import Padding
from nestedjax.structures.base import Structure
from nestedjax.structures.crossed import Crossed, SparseLink
from nestedjax.structures.effects import Effect
from nestedjax.support.memory import require_memory


def effect_of(term: CellTerm, pad: Padding) -> Effect:
    """Return a term as a linear map."""
    if term.partition is None:
        z = term.whole(pad)
        return Effect(None, z, z.shape[1], term.term.slots)
    codes = np.broadcast_to(term.partition.codes, term.z.shape[1:])
    return Effect(pad.flat(codes), pad.flat(term.z), pad.size(term.levels), term.term.slots)


def crossed_structure(design: Compressed, pad: Padding) -> tuple[Structure, float]:
    """Return the structure, and about how many arithmetic operations an evaluation takes."""
    m = design.flat_x.shape[1]
    candidates = [term for term in design.terms if term.partition is not None]
    if candidates and len(design.terms) > 1:
        first = max(candidates, key=lambda term: len(term.z) * term.levels)
        first_effect, first_blocks = effect_of(first, pad), first.transposed
    else:  # Nothing to eliminate: a term of zeros takes its place.
        first, first_blocks = None, [sparse.csr_array((1, m))]
        first_effect = Effect(pad(np.zeros(m, int)), pad(np.zeros((1, m))), 1, ((0,),))
    rest = [term for term in design.terms if term is not first]
    q = sum(len(term.z) * term.levels for term in rest)
    names = ", ".join(dict.fromkeys(term.term.source.group for term in rest))
    require_memory(24 * q**2, f"The {q:,} crossed or correlated effects of {names}")
    blocks = [block for term in rest for block in term.transposed]
    dense = any(term.partition is None for term in rest)
    rest_z = (
        np.vstack([as_dense(block) for block in blocks]) if dense else sparse.vstack(blocks, format="csr")
    )
    links = [block @ rest_z.T for block in first_blocks]
    dense_cost = len(links) * first_effect.levels * q**2
    link: Any = None if dense or len(links) > 1 else _pairs(links[0].tocsr(), dense_cost / 200)
    if link is None:
        require_memory(8 * dense_cost / q, f"The links of {names} to {first_effect.levels:,} other levels")
        link = pad(np.stack([as_dense(block) for block in links], axis=1))
    structure = Crossed(
        x=pad(design.flat_x),
        first=first_effect,
        rest=tuple(effect_of(term, pad) for term in rest),
        first_gram=pad(np.array([[(a * b).sum(axis=1) for a in first_blocks] for b in first_blocks]).T),
        link=link,
        rest_gram=pad(as_dense(rest_z @ rest_z.T)),
    )
    link_cost = 20 * link.level.size if isinstance(link, SparseLink) else dense_cost / 4
    return structure, q**3 / 4 + link_cost + 10 * m * len(design.terms) * (len(design.x) + 1)


def as_dense(matrix: Any) -> np.ndarray:
    """Return a sparse or a dense matrix as a dense one."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _pairs(link: sparse.csr_array, most: float) -> SparseLink | None:
    """List the products within each row of a sparse matrix, unless there are more than `most`."""
    link.sort_indices()
    level = np.repeat(np.arange(link.shape[0]), np.diff(link.indptr))
    partners = link.indptr[level + 1] - np.arange(link.nnz)
    if partners.sum() > most:
        return None
    require_memory(8 * partners.sum(), "The products of the crossed terms")
    left = np.repeat(np.arange(link.nnz), partners)
    right = left + np.arange(left.size) - np.repeat(np.cumsum(partners) - partners, partners)
    product = link.data[left] * link.data[right] * np.where(left == right, 0.5, 1)
    exact = Padding(False)
    return SparseLink(
        exact(level[left]), exact(link.indices[left] * link.shape[1] + link.indices[right]), exact(product)
    )
