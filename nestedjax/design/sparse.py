"""Designs whose equations are cheaper sparse than dense. Their rows are cells."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.design.basis import CellTerm, Compressed, Whitening, compress, on_cells, share_one_column
from nestedjax.design.identifiability import probed_products
from nestedjax.design.search_grid import GRID_BUDGET
from nestedjax.design.sparse_equations import absorbed_term, blocks_of, build_equations
from nestedjax.design.sparsity import ROW
from nestedjax.design.terms import SparseKnown, Term
from nestedjax.design.wide_basis import WideBasis, wide_basis
from nestedjax.formula.frame import Frame
from nestedjax.runtime.callbacks import Handle
from nestedjax.runtime.padding import Padding
from nestedjax.structures.operators import Operator
from nestedjax.structures.sparse.equations import Equations, Factorisations, WideX
from nestedjax.structures.sparse.structure import Sparse
from nestedjax.structures.sparse.terms import SparseTerm, images
from nestedjax.support.lazy import LazyArray, WideMatrix

# From this many columns on, an X with at most this share of non-zeros is cheaper inside the equations.
_WIDE, _WIDE_DENSITY = 32, 0.2
_CUBIC = 0.3  # Work on a dense Z is cubic in its side, so it is refused sooner than other dense matrices.


@dataclass(frozen=True, eq=False)
class _Rooted:
    """A term's Z, for independent effects."""

    term: SparseTerm

    def apply(self, values: np.ndarray) -> np.ndarray:
        own, effects = self.term, values[:, : self.term.levels].T
        return own.z.T @ (own.covariance.root(effects) if own.covariance else effects).ravel()

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        own = self.term
        sums = (own.z @ rows[: own.z.shape[1]]).reshape(own.levels, own.width)
        return (own.covariance.root_transposed(sums) if own.covariance else sums).T

    def dense(self) -> np.ndarray:
        own = self.term
        columns = [own.z[a :: own.width].toarray() for a in range(own.width)]
        return np.array([own.covariance.root_transposed(z) if own.covariance else z for z in columns])


@dataclass(frozen=True)
class HostTerm(CellTerm):
    """A term whose dense `z` is written out only on demand. Otherwise the host multiplies by it."""

    handle: Handle

    def whole(self, pad: Padding) -> Operator:
        width, levels, n = self.z.shape
        return Operator(self.handle, (width, pad.size(levels), pad.size(n)))


@dataclass(frozen=True)
class SparseCompressed(Compressed):
    """A design for the sparse structure.

    Attributes:
        random: The terms, on the host.
        wide: The fixed effects, if they stand in the equations.
    """

    random: tuple[SparseTerm, ...]
    wide: WideBasis | None

    is_sparse = True
    is_nested = False

    @property
    def flat_x(self) -> Any:
        if isinstance(self.x, LazyArray):
            assert self.wide is not None
            return _lazy_x(self.wide.x, (len(self.x), self.x.shape[2]))
        return super().flat_x

    @property
    def fixed(self) -> np.ndarray | WideX:
        """X, as the equations take it."""
        return self.flat_x if self.wide is None else self.wide.x

    @cached_property
    def outline(self) -> Compressed:
        """The design without its relationships or a wide X: enough for the scales of its ratios."""
        terms = []
        for own, host in zip(self.terms, self.random, strict=True):
            if isinstance(own, HostTerm):
                squares = [
                    (z * z).T @ _diagonal(host) for z in (host.z[a :: host.width] for a in range(host.width))
                ]
                own = CellTerm(own.term, own.term.partition, np.sqrt(squares)[:, None])
            terms.append(own)
        x = self.x if self.wide is None else np.zeros((0, *self.x.shape[1:]))
        own_fields = {field.name: getattr(self, field.name) for field in fields(Compressed)}
        return replace(Compressed(**own_fields), terms=tuple(terms), x=x)

    @cached_property
    def probed(self) -> tuple[np.ndarray, np.ndarray]:
        """Its `probed_products`."""
        return probed_products(self)

    @cached_property
    def absorbed(self) -> int | None:
        """The term that is eliminated first, where the errors are independent."""
        return absorbed_term(self.random, self.fixed)

    @cached_property
    def factorisations(self) -> Factorisations:
        """Those of the equations, for independent errors."""
        return Factorisations(self.equations())

    def equations(self, errors: SparseTerm | None = None) -> Equations:
        """Lay out the equations, with these errors if they are not independent and alike."""
        terms = self.random
        what = ", ".join(dict.fromkeys(f"'{own.term.source.group}'" for own in self.terms))
        if errors is not None or self.absorbed is None:
            return build_equations(terms, blocks_of(errors, True) if errors else None, self.fixed, what)
        others = [term for k, term in enumerate(terms) if k != self.absorbed]
        return build_equations(others, blocks_of(terms[self.absorbed], False), self.fixed, what)

    def images(self, vectors: np.ndarray) -> np.ndarray:
        return np.stack([images(self.random, vector) for vector in vectors], axis=1)

    def without_x(self, vectors: np.ndarray) -> np.ndarray:
        if self.wide is None:
            return super().without_x(vectors)
        columns, basis = self.wide.x
        return vectors - vectors @ columns.T @ basis @ basis.T @ columns

    def padded_x(self, pad: Padding) -> Any:
        if isinstance(self.x, LazyArray):
            return Operator(Handle.of(self.fixed), (len(self.x), pad.size(self.x.shape[2])))
        return super().padded_x(pad)

    def structure(self, pad: Padding) -> tuple[Sparse, float]:
        """Return the structure, and about how many arithmetic operations an evaluation takes."""
        own = self.factorisations
        return Sparse(Handle.of(own), self.padded_x(pad), self.probed[0]), evaluation_cost(own.equations)


def evaluation_cost(equations: Equations) -> float:
    """Return about how many arithmetic operations an evaluation takes: too many for a whole grid."""
    return max(equations.pattern.fill.operations + ROW * equations.z.nnz, GRID_BUDGET)


def _diagonal(term: SparseTerm) -> np.ndarray:
    return term.covariance.diagonal if term.covariance else np.ones(term.levels)


def _lazy_x(x: WideX, shape: tuple[int, ...]) -> Any:
    return LazyArray(shape, partial(_dense_x, x, shape), f"the {shape[0]:,} columns of the fixed effects")


def _dense_x(x: WideX, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray((x.columns.T @ x.basis).T).reshape(shape)


def sparse_design(
    frame: Frame, terms: tuple[Term, ...], whiten: Whitening, slots: Sequence[Any] = ()
) -> SparseCompressed:
    """Orthonormalise X, and put the terms on the host. There they may have other `slots` than their own."""
    n, p, wide = frame.n, len(frame.coef_names), None
    if isinstance(frame.x, WideMatrix) or (p >= _WIDE and np.count_nonzero(frame.x) <= _WIDE_DENSITY * n * p):
        wide = wide_basis(frame, whiten.root_weights)
        shape = (wide.kept.size, 1, n)
        x = (_lazy_x if isinstance(frame.x, WideMatrix) else _dense_x)(wide.x, shape)
        kept, basis = wide.kept, wide.to_user
    else:
        fixed = compress(frame, (), whiten, True)
        x, kept, basis = fixed.x, fixed.kept, fixed.basis
    places = slots or [np.array(term.slots) for term in terms]
    cell_terms, random = zip(*map(partial(_term, whiten), terms, places), strict=True)
    return SparseCompressed(
        cells=None,
        cell_basis=np.zeros((0, n)),
        within_basis=np.zeros((0, n)),
        x=x,
        within_x=np.zeros((kept.size, 0)),
        z=whiten(
            np.vstack([term.columns() for term in terms[: 1 if share_one_column(list(terms)) else None]])
        )[:, None],
        terms=cell_terms,
        basis=basis,
        kept=kept,
        error_df=0,
        random=random,
        wide=wide,
    )


def _term(whiten: Whitening, term: Term, slots: np.ndarray) -> tuple[CellTerm, SparseTerm]:
    columns, known = whiten(term.columns()), term.known
    width, n = columns.shape
    if known is not None and not isinstance(known, SparseKnown):
        own = on_cells(term, columns[:, None], None, whiten)
        z = sparse.csr_array(own.z.swapaxes(0, 1).reshape(-1, n))
        return own, SparseTerm(z, slots, None, 1 / (z * z).sum(axis=1).max())
    covariance, levels = (known.covariance, len(known.levels)) if known else (None, term.partition.count)
    effects = (term.codes * width + np.arange(width)[:, None]).T.ravel().astype(np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * width
    z = sparse.csc_array((columns.T.ravel(), effects, starts), (levels * width, n)).tocsr()
    if width > 1:  # Orthonormalising a factor's columns leaves rounding error in place of zeros.
        z.data[np.abs(z.data) < 1e-14 * np.abs(z.data).max()] = 0
    z.eliminate_zeros()
    sizes = (z * z).sum(axis=1).reshape(levels, width).max(axis=1)
    largest = sizes.max()
    if covariance is not None:  # Relatives add up, as the rows of one level do.
        largest = max(np.max(sizes * covariance.diagonal), sizes @ (covariance @ sizes) / sizes.sum())
    host = SparseTerm(z, slots, covariance, 1 / largest)
    if term.is_local:
        return CellTerm(term, term.partition, columns[:, None]), host
    rooted = _Rooted(host)
    lazy: Any = LazyArray(
        (width, levels, n), rooted.dense, f"the {levels:,} related levels of '{term.source.group}'", _CUBIC
    )
    return HostTerm(term, None, lazy, Handle.of(rooted)), host
