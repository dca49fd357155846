"""Exact inference for contrasts of the coefficients, or the reason why a design has none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nestedjax.design.basis import ALIASING
from nestedjax.errors import InputError
from nestedjax.geometry import projections
from nestedjax.geometry.containment import Geometry, SphericalPart
from nestedjax.geometry.projections import Span
from nestedjax.inference.exact.coefficients import KnownRatios, StrataRegression
from nestedjax.methods.exact.stage import known_ratios
from nestedjax.runtime.padding import Padding
from nestedjax.support.wording import listing, quoted

_APPROXIMATE = "method 'satterthwaite' or 'kenward-roger'"


@dataclass(frozen=True)
class Share:
    """What one stratum adds to the estimates of q contrasts.

    Attributes:
        stratum: The stratum.
        weights: (q, M) within it.
        loadings: Its variance is σₑ²(1 + loadings·γ).
        fitted: The subspace of its regression.
    """

    stratum: SphericalPart
    weights: np.ndarray
    loadings: np.ndarray
    fitted: Span

    @property
    def df(self) -> int:
        """The residual degrees of freedom of its regression."""
        upper = self.stratum.upper
        return (self.stratum.geometry.n if upper is None else upper.rank) - self.fitted.rank


def all_ratios(geometry: Geometry, given: Any) -> Any:
    """Check that `given` holds the whole covariance, up to the residual variance."""
    known = known_ratios(geometry, given, geometry.everything)
    if geometry.correlated(geometry.everything):
        raise InputError(f"given= holds no covariances, and this model has some. Choose {_APPROXIMATE}.")
    if len(known) < len(geometry.names):
        raise InputError(
            f"For coefficients, given= must hold the ratio of each of {listing(geometry.names)}."
        )
    return np.array([known[k] for k in geometry.everything])


def estimator(
    geometry: Geometry, contrasts: Any, method: str, pad: Padding, given: Any = None, term: Any = None
) -> tuple[KnownRatios | StrataRegression, float | None]:
    """Return the estimator of (q, p) contrasts, and its degrees of freedom unless they are estimated."""
    if given is not None:
        return KnownRatios(contrasts, all_ratios(geometry, given)), geometry.n - len(geometry.x)
    found = shares(geometry, contrasts, method, term)
    loadings: Any = np.array([share.weights @ share.weights.T for share in found])
    regression = StrataRegression(
        contrasts @ geometry.compressed.basis,
        projections.padded(geometry.compressed, np.sum([share.weights for share in found], axis=0), pad),
        loadings,
        tuple(geometry.mean_square(share.fitted, share.stratum.upper, pad) for share in found),
    )
    return regression, found[0].df if len(found) == 1 else None


def shares(geometry: Geometry, contrasts: np.ndarray, method: str, term: Any = None) -> list[Share]:
    """Return the strata on which a method rests. `exact` takes the innermost that serves."""
    own = contrasts @ geometry.compressed.basis
    between = list(geometry.coarsest_first(geometry.everything)[::-1])
    if term is not None:
        if term not in geometry.names:
            raise InputError(f"term must be one of {listing(geometry.names)}. It is {quoted(term)}.")
        between = [geometry.names.index(term)]
    slots: list[int | None] = [
        *([] if method == "between" else [None]),
        *([] if method == "within" else between),
    ]
    if method == "within-between":
        return _stepwise(geometry, own, slots)
    reasons = []
    for slot in slots:
        stratum = geometry.stratum(slot)
        inverse, lost = _inverse(stratum.x)
        if not _estimable(own, lost):
            reasons.append(f"{_place(stratum)} it cannot be estimated")
        elif isinstance(share := _share(stratum, own @ inverse, apart=False), Share):
            return [share]
        else:
            reasons.append(share)
    cure = (
        "" if geometry.correlated(geometry.everything) else "method 'exact' with known ratios in given=, or "
    )
    raise InputError(
        f"Method '{method}' does not apply to this coefficient or contrast: {'; '.join(reasons)}. "
        f"Choose {cure}{_APPROXIMATE}."
    )


def _stepwise(geometry: Geometry, own: np.ndarray, slots: list[int | None]) -> list[Share]:
    """Estimate in each stratum, from the innermost, what those before it could not (Ülgen 2005, 4.2.1)."""
    strata = [geometry.stratum(slot) for slot in slots]
    weights, free = np.zeros_like(geometry.x), np.eye(len(geometry.x))
    for stratum in strata:
        inverse, lost = _inverse(free @ stratum.x)
        step = free.T @ inverse
        weights, free = weights + step - step @ stratum.x.T @ weights, lost @ free
    parts = [(stratum, stratum.project(own @ weights)) for stratum in strata]
    least = ALIASING * np.linalg.norm(own @ weights, axis=1)
    used = [(stratum, part) for stratum, part in parts if np.any(np.linalg.norm(part, axis=1) > least)]
    found = [_share(stratum, part, apart=len(used) > 1) for stratum, part in used]
    reasons = [share for share in found if isinstance(share, str)]
    if not _estimable(own, free):
        reasons.append("it involves the general mean of crossed terms")
    if len(own) > 1 and len(used) > 1:
        reasons.append("its contrasts lie in several strata, which no one F statistic covers")
    if reasons:
        raise InputError(
            f"Method 'within-between' does not apply to this coefficient or contrast: {'; '.join(reasons)}. "
            f"Choose {_APPROXIMATE}."
        )
    return [share for share in found if isinstance(share, Share)]


def _share(stratum: SphericalPart, weights: np.ndarray, apart: bool) -> Share | str:
    """Return a stratum's share, or the reason why its variance has no mean square."""
    loadings = stratum.loadings(apart=apart)
    if loadings is None:
        return f"{_place(stratum)} its errors do not share one variance, as those of a balanced design do"
    share = Share(stratum, weights, loadings, stratum.regression())
    return share if share.df else f"{_place(stratum)} no degrees of freedom are left for the error"


def _inverse(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares weights of (k, M) columns, and orthonormal rows for what they cannot tell."""
    lengths, axes = projections.principal_axes(x, ALIASING)
    seen = x @ axes.T / lengths
    return seen / lengths @ axes, projections.principal_axes(np.eye(len(x)) - seen @ seen.T, 0.5)[1]


def _estimable(own: np.ndarray, lost: np.ndarray) -> bool:
    return bool(np.all(np.linalg.norm(own @ lost.T, axis=1) <= ALIASING * np.linalg.norm(own, axis=1)))


def _place(stratum: SphericalPart) -> str:
    if stratum.slot is None:
        return "within the groups"
    return f"between the levels of {quoted(stratum.geometry.names[stratum.slot])}"
