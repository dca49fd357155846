"""Henderson's (1975) equations as a sparse matrix, and all that one factorisation of it gives.

With G = ΛΛᵀ for each term, the matrix is C = Λᵀ T Λ + A⁻¹, where T = ZᵀB⁻¹Z is a weighted sum of fixed
sparse pieces. Then log det H = log det B + log det C + log det A. This needs no inverse of G, and so
holds at zero variances. A *wide* X, of many sparse columns, stands last in C as a term with no variance.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas

from nestedjax.algebra.cholesky import Pattern
from nestedjax.structures.sparse.terms import BlockDiagonal, SparseTerm, block_diagonal

_REMEMBERED = 2


class Stopped(Exception):
    """The user has interrupted the work."""


@dataclass
class Progress:
    """The number of factorisations so far. Once `stopped` is set, the next one raises `Stopped`."""

    factorisations: int = 0
    stopped: bool = False


class Link(NamedTuple):
    """The entries of C between two terms: a (d, d) block for each pair of levels, in one triangle."""

    first: int
    second: int
    entries: slice


class WideX(NamedTuple):
    """An orthonormal Xᵀ, as `basis.T @ columns`, with (p, n) sparse columns and an upper triangular basis."""

    columns: sparse.csr_array
    basis: np.ndarray

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return Xβ."""
        return self.columns.T @ (self.basis @ values)

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        """Return Xᵀv."""
        return (self.columns @ rows[: self.columns.shape[1]]) @ self.basis


@dataclass(frozen=True, eq=False)
class Equations:
    """All that depends on the design alone.

    Attributes:
        terms: The terms in C.
        blocks: The part of H that is inverted first, or None for the identity.
        x: (p, n) orthonormal.
        z: The Zᵀ of the terms in C, one below the other, then a wide X's columns.
        links: The entries of C, by pairs of terms.
        pieces: T is this times a one followed by the entries of the blocks' W.
        prior: A⁻¹ on the entries of C.
        copies: How often each entry stands in the whole symmetric matrix.
        pattern: Their layout for the solver.
        progress: How far the work on them has come.
    """

    terms: Sequence[SparseTerm]
    blocks: BlockDiagonal | None
    x: np.ndarray | WideX
    z: sparse.csc_array
    links: Sequence[Link]
    pieces: sparse.coo_array
    prior: np.ndarray
    copies: np.ndarray
    pattern: Pattern
    progress: Progress = field(default_factory=Progress)

    @property
    def all_terms(self) -> list[SparseTerm]:
        """The terms in C, then that of the blocks."""
        return [*self.terms, *([self.blocks.term] if self.blocks else [])]

    @cached_property
    def x_columns(self) -> np.ndarray:
        """An X that is not wide, as (n, p)."""
        return np.ascontiguousarray(np.transpose(self.x))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.z.shape[1]

    @property
    def wide(self) -> int:
        """The number of X's columns that stand in C."""
        return len(self.x.basis) if isinstance(self.x, WideX) else 0


class Factorisations:
    """The last few points at which some equations were factored, since many calls ask about one point."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self._recent, self._lock = equations, list[Point](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Factorisations, (self.equations,)

    def at(self, parameters: np.ndarray) -> "Point":
        """Return the equations, factored at these parameters."""
        with self._lock:
            for point in self._recent:
                if np.allclose(point.parameters, parameters, rtol=1e-15, atol=0):
                    return point
            del self._recent[_REMEMBERED - 1 :]
            self._recent.insert(0, Point(self.equations, parameters))
            return self._recent[0]


class Point:
    """The equations, factored at given parameters. Inadmissible ones raise `LinAlgError`.

    Attributes:
        remembered: What callers have derived from this point, by name.
    """

    def __init__(self, equations: Equations, parameters: np.ndarray) -> None:
        if equations.progress.stopped:
            raise Stopped
        if not np.isfinite(parameters).all():
            raise np.linalg.LinAlgError("A parameter is not finite.")
        self.equations = own = equations
        self.parameters, self.remembered = np.array(parameters), dict[Any, Any]()
        self._spectra = [term.spectrum(parameters) for term in own.terms]
        self._roots = [*(vectors * np.sqrt(values) for values, vectors in self._spectra), np.eye(1)]
        self.block_inverse = own.blocks.invert(parameters) if own.blocks else None
        weights = np.zeros(0) if self.block_inverse is None else self.block_inverse.weights.ravel()
        self._products = own.pieces @ np.append(1.0, weights)
        self.factor = own.pattern.factor(self.values())
        own.progress.factorisations += 1

    def values(self) -> np.ndarray:
        """Return the entries of C."""
        values = self.equations.prior.copy()
        for link, both in self._link_roots():
            values[link.entries] += np.dot(self._products[link.entries].reshape(-1, len(both)), both).ravel()
        return values

    def _link_roots(self) -> list[tuple[Link, np.ndarray]]:
        links = self.equations.links
        return [(link, np.kron(self._roots[link.first], self._roots[link.second])) for link in links]

    @cached_property
    def root(self) -> sparse.csr_array:
        """Λ on all effects."""
        levels = [*(term.levels for term in self.equations.terms), self.equations.wide]
        parts = zip(self._roots, levels, strict=True)
        blocks = [block_diagonal(np.tile(root, (count, 1, 1))) for root, count in parts if count]
        return sparse.block_diag(blocks, "csr")

    @cached_property
    def block_weights(self) -> sparse.csr_array:
        """W on all the blocks' levels."""
        assert self.block_inverse is not None and self.equations.blocks is not None
        return block_diagonal(self.block_inverse.weights[self.equations.blocks.classes])

    def _without_blocks(self, rows: np.ndarray) -> np.ndarray:
        """Return B⁻¹v."""
        if (blocks := self.equations.blocks) is None:
            return rows
        product = blocks.term.by_rows.T @ (self.block_weights @ (blocks.term.by_rows @ rows))
        return product if blocks.is_errors else np.add(product, rows, out=product)

    def _effects(self, weighted: np.ndarray, with_x: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the right-hand sides of the equations for B⁻¹v, and their solutions."""
        right = self.root.T @ (self.equations.z @ weighted)
        return right, self.factor.solve(right, 0 if with_x else self.equations.wide)

    def _errors(self, rows: np.ndarray, with_x: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the solutions of the equations for some vectors, and what they leave of those."""
        effects = self._effects(self._without_blocks(rows), with_x)[1]
        fitted = self.equations.z.T @ (self.root @ effects)
        return effects, np.subtract(rows, fitted, out=fitted)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """Return H⁻¹v."""
        return self._without_blocks(self._errors(rows, False)[1])

    @cached_property
    def narrow(self) -> tuple[np.ndarray, np.ndarray]:
        """For an X outside C, the solutions for its columns, and H⁻¹X. They are empty for a wide X."""
        x = self.equations.x
        if isinstance(x, WideX) or not len(x):
            return np.zeros((self.equations.z.shape[0], 0)), np.zeros((self.equations.n, 0))
        effects, errors = self._errors(self.equations.x_columns, False)
        return effects, self._without_blocks(errors)

    @cached_property
    def _narrow_xx(self) -> np.ndarray:
        x = self.equations.x
        xx = np.zeros((0, 0)) if isinstance(x, WideX) else x @ self.narrow[1]
        return (xx + xx.T) / 2

    def narrow_solve(self, right: np.ndarray) -> np.ndarray:
        """Return (XᵀH⁻¹X)⁻¹ times an array, for an X outside C."""
        return linalg.cho_solve(linalg.cho_factor(self._narrow_xx), right) if len(right) else right

    def xx(self) -> np.ndarray:
        """Return XᵀH⁻¹X."""
        x, size = self.equations.x, self.equations.wide
        if not isinstance(x, WideX):
            return self._narrow_xx
        half = blas.dtrmm(1.0, self.factor.tail[-size:, -size:], x.basis, lower=True, trans_a=True)
        return half.T @ half

    def log_det(self, reml: bool = False) -> float:
        """Return log det H; with `reml`, plus log det XᵀH⁻¹X."""
        own = self.equations
        total = self.factor.log_det(0 if reml else own.wide)
        total += sum(term.width * term.covariance.log_det for term in own.terms if term.covariance)
        total += self.block_inverse.log_det if self.block_inverse else 0
        if not reml:
            return total
        if isinstance(own.x, WideX):
            return total + 2 * np.log(np.abs(np.diag(own.x.basis))).sum()
        return total + np.linalg.slogdet(self._narrow_xx)[1]

    def log_det_slope(self, reml: bool = False) -> np.ndarray:
        """Return the gradient of `log_det`, from the entries of C⁻¹ on the pattern of C."""
        own, slope = self.equations, np.zeros(self.parameters.size)
        inverse = self.factor.inverse(0 if reml else own.wide).at(own.pattern.places) * own.copies
        of_roots, of_products = [np.zeros_like(root) for root in self._roots], np.empty_like(inverse)
        for link, both in self._link_roots():
            first, second = self._roots[link.first], self._roots[link.second]
            entries = inverse[link.entries].reshape(-1, len(both))
            of_products[link.entries] = np.dot(entries, both.T).ravel()
            of_both = self._products[link.entries].reshape(entries.shape).T @ entries
            of_both = of_both.reshape(2 * (len(first), len(second)))
            of_roots[link.first] += np.einsum("abcd,bd->ac", of_both, second)
            of_roots[link.second] += np.einsum("abcd,ac->bd", of_both, first)
        for term, (values, vectors), of_root in zip(own.terms, self._spectra, of_roots, strict=False):
            np.add.at(slope, term.slots, of_root / np.sqrt(values) @ vectors.T / 2)
        if own.blocks and self.block_inverse:
            carriers = self.block_inverse.carriers
            of_weights = (own.pieces.T @ of_products)[1:].reshape(carriers.shape)
            of_blocks = self.block_inverse.slope - np.sum(carriers.mT @ of_weights @ carriers, axis=0)
            np.add.at(slope, own.blocks.term.slots, of_blocks)
        return slope + self.narrow_slope() if reml else slope

    def narrow_slope(self) -> np.ndarray:
        """Return the gradient of log det XᵀH⁻¹X, for an X outside C."""
        return np.tensordot(self.xx_slope(), self.narrow_solve(np.eye(len(self._narrow_xx))), 2)

    def xx_slope(self) -> np.ndarray:
        """Return the derivatives of XᵀH⁻¹X, for an X outside C."""
        forms = np.zeros((self.parameters.size, *self._narrow_xx.shape))
        for term in self.equations.all_terms if forms.size else ():
            term.add_forms(self.narrow[1], forms)
        return -forms

    def residuals(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Return r² = yᵀPy, and Py. As a sum of squares, the first keeps its digits at large ratios."""
        own, rows = self.equations, y[:, None]
        if not isinstance(own.x, WideX):
            rows = rows - own.x.T @ self.narrow_solve(self.narrow[1].T @ rows)
        effects, errors = self._errors(rows, True)
        weighted = self._without_blocks(errors)
        total, start = np.vdot(errors, weighted), 0
        for term in own.terms:
            part = effects[start : (start := start + term.z.shape[0])].reshape(term.levels, -1)
            total += np.vdot(part, term.covariance.precision @ part if term.covariance else part)
        return float(total), weighted[:, 0]

    def projected_products(self, rows: np.ndarray) -> np.ndarray:
        """Return VᵀPV."""
        weighted, on_x = self._without_blocks(rows), self.narrow[1].T @ rows
        right, effects = self._effects(weighted, True)
        return rows.T @ weighted - right.T @ effects - on_x.T @ self.narrow_solve(on_x)
