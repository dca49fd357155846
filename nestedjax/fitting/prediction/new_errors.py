"""The errors of new rows under `residual=`: their variances, and their links to the fitted rows' errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from nestedjax.design.structured import StructuredDesign
from nestedjax.errors import InputError
from nestedjax.formula.residual import Residual
from nestedjax.inference.kriging import Links, errors_of
from nestedjax.likelihood.criteria import split, weighted_residuals
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.runtime.compiling import quick_jit
from nestedjax.runtime.padding import Padding
from nestedjax.support.wording import counted, quoted

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit

_MOST_LINKS = 2**20


@dataclass(frozen=True, eq=False)
class NewErrors:
    """One new error for each row.

    Attributes:
        design: The fitted design.
        rows: The columns of `residual=` in the new rows; None if nothing depends on them.
        noise: One over each row's weight; zero for a row that has no error.
        groups: The fitted group with whose errors each is correlated, or -1.
    """

    design: StructuredDesign
    rows: Residual | None
    noise: np.ndarray
    groups: np.ndarray

    @staticmethod
    def of(design: StructuredDesign, rows: Residual | None, noise: np.ndarray, linked: bool) -> NewErrors:
        """Link the rows to their groups or, if not `linked`, take each as a new group's."""
        groups = np.full(noise.size, -1)
        if linked and rows is not None and rows.correlations:
            codes = 0 if rows.groups is None else rows.groups.codes
            groups = np.where((noise > 0) & (codes < design.layout.groups.count), codes, -1)
        return NewErrors(design, rows, noise, groups)

    @cached_property
    def features(self) -> np.ndarray:
        """(rows, f) what each row's variance depends on."""
        with np.errstate(divide="ignore"):
            found = self.design.layout.features(self.rows, np.arange(self.noise.size))
        found = np.where(self.noise[:, None] > 0, found, 0)
        if not np.isfinite(found).all():
            assert self.rows is not None
            place = self.rows.place(int(np.isfinite(found).all(axis=1).argmin()))
            raise InputError(
                f"{quoted(self.rows.text)} gives {place} of the new data no variance. Leave it out."
            )
        return found

    def links(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Links]:
        """Pair some new rows with the fitted rows of their groups. Return each pair's place among them."""
        linked = np.flatnonzero(self.groups[chosen] >= 0)
        owner, fitted = self._members[self.groups[chosen[linked]]].nonzero()
        assert self.rows is not None
        new: Any = chosen[linked[owner]]
        own: Any = (
            np.sqrt(self.noise[new]),
            self.features[new],
            self.design.layout.separations(self.rows, new, fitted),
        )
        return linked[owner], fitted, Links(*own)

    def by_fitted_row(self, chosen: np.ndarray, passes: np.ndarray, count: int) -> Links:
        """Lay the links of some new rows out as (passes, fitted rows). A pass has one new row to a group."""
        owner, fitted, links = self.links(chosen)

        def laid_out(part: np.ndarray) -> np.ndarray:
            whole = np.zeros((count, self.design.n, *part.shape[1:]), part.dtype)
            whole[passes[owner], fitted] = part
            return whole

        return jax.tree.map(laid_out, links)

    def predicted(self, fit: Fit) -> tuple[np.ndarray, list[str]]:
        """Return the best linear unbiased predictor of each error, and notes on them."""
        found, repeats, pad = np.zeros(self.noise.size), 0, Padding(True)
        if self.groups.max() < 0:
            return found, []
        step = max(_MOST_LINKS // np.bincount(self.design.layout.groups.codes).max(), 1)
        with jax.enable_x64(True):
            residuals = np.asarray(_residuals(fit._problem, fit._response, fit._solution.working))
            for chosen in np.split(np.arange(found.size), np.arange(step, found.size, step)):
                owner, fitted, links = self.links(chosen)
                arguments = jax.tree.map(lambda part: pad(part, (0,)), (links, fitted))
                covariances = np.asarray(_covariances(fit._problem, fit._solution.working, *arguments))
                self._require_known(chosen[owner], covariances[: owner.size], links)
                found[chosen] = np.bincount(owner, covariances[: owner.size] * residuals[fitted], chosen.size)
                repeats += int(self._coincide(chosen[owner], fitted).sum())
        note = (
            f"The new data have {counted(repeats, 'row')} at the very time or place of a fitted row, and so "
            "with that row's error. For fitted values, call predict() without data, or leave the errors out "
            "with random=."
        )
        return found, [note] if repeats else []

    def require_possible(self, variances: np.ndarray, residual: float) -> None:
        """Refuse a variance below zero, as when a negative `cs` gets one more row than it has room for."""
        impossible = variances < -1e-8 * residual * self.noise
        if self.rows is not None and np.any(impossible & (self.groups >= 0)):
            raise InputError(
                f"At its estimate, {quoted(self.rows.text)} cannot hold for a fitted group together with "
                f"{self.rows.place(int(impossible.argmax()))} of the new data. Leave the errors out with "
                "random=."
            )

    @cached_property
    def _members(self) -> sparse.csr_array:
        codes = self.design.layout.groups.codes
        return sparse.csr_array((np.ones(codes.size, bool), (codes, np.arange(codes.size))))

    def _coincide(self, new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        layout = self.design.layout
        assert self.rows is not None and layout.residual is not None
        if [part.kind for part in self.rows.correlations] == ["cs"]:
            return np.zeros(0, bool)
        itself = layout.separations(layout.residual, fitted, fitted)
        return np.all(np.equal(layout.separations(self.rows, new, fitted), itself), axis=0)

    def _require_known(self, new: np.ndarray, covariances: np.ndarray, links: Links) -> None:
        """Refuse a lag whose correlation the model does not give."""
        assert self.rows is not None
        unknown = np.isnan(covariances)
        factors = zip(self.rows.correlations, self.design.layout.correlations, links.separations, strict=True)
        for part, correlation, lags in factors:
            unknown |= part.kind == "toep" and np.asarray(lags) % getattr(correlation, "step", 1) != 0
        if unknown.any():
            raise InputError(
                f"{quoted(self.rows.text)} has no correlation for the lag between "
                f"{self.rows.place(int(new[unknown.argmax()]))} of the new data and a fitted row. Keep to "
                "the fitted lags, fit exp(...), or leave the errors out with random=."
            )


@quick_jit
def _residuals(problem: Problem, response: Response, components: Array) -> Array:
    return weighted_residuals(problem, response, split(components)[0])[0]


@quick_jit
def _covariances(problem: Problem, components: Array, links: Links, rows: Array) -> Array:
    return links.covariances(errors_of(problem), split(components)[0], rows)
