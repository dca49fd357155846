"""Transformations after which ordinary least squares is generalised least squares."""

from typing import Any, NamedTuple

import numpy as np

from nestedjax.design.arguments import design_of, true_components
from nestedjax.errors import InputError
from nestedjax.fitting.result import Fit


class Transformed(NamedTuple):
    """A regression whose errors are uncorrelated, each with the residual variance.

    Attributes:
        y: (n,) the response, less any offset; None if the model has none.
        x: (n, p) the fixed effects, in the order of the coefficients. The intercept is transformed too, so
            add no constant column.
    """

    y: np.ndarray | None
    x: np.ndarray


def fuller_battese(model: Any, variances: Any = None, *, y: Any = None) -> Transformed:
    """Subtract from each row the share of its groups' means that leaves the errors uncorrelated.

    These are the one-fold and two-fold transformations of Fuller and Battese (1973). Applying the one-fold
    step to each level in turn extends them to unequal subgroups, to any depth and to weights.

    Args:
        model: A `Model` or a fit, with nested random intercepts.
        variances: With the residual's last. A fit has its own, truncated at zero.
        y: Another response than the data's, of shape (n,).

    Examples:
        >>> import numpy as np
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> y, x = nj.fuller_battese(fit)
        >>> np.linalg.lstsq(x, y)[0].round(1).tolist()
        [-173.9, 4.4]
    """
    design = design_of(model)
    design.require_linear(
        "The Fuller–Battese transformation", "Fit by 'reml', which does generalised least squares."
    )
    frame, compressed = design.frame, design.compressed
    if not (compressed.is_nested and compressed.is_scalar):
        raise InputError(
            "The Fuller–Battese transformation needs nested random intercepts with independent levels. For "
            "crossed terms, random slopes or known covariances, use method 'gls'."
        )
    components = true_components(model, variances)
    if y is None:
        y = model._y if isinstance(model, Fit) else model.y
    response = [] if y is None else [_checked(y, design.n) - (0 if frame.offset is None else frame.offset)]
    columns = design.whitening(np.vstack([frame.x[:, compressed.kept].T, *response]))
    (direction,) = design.whitening(design.terms[0].columns())
    for term in sorted(design.terms, key=lambda term: -term.partition.count):
        groups, ratio = term.partition, components[term.slots[0][0]] / components[-1]
        root = np.sqrt(1 + ratio * groups.total(direction**2))
        # This is α = 1 − 1/root times the group's mean, written so that nothing cancels.
        shares = groups.total(columns * direction) * (ratio / (root * (1 + root)))
        columns = columns - shares[:, groups.codes] * direction
        direction = direction / root[groups.codes]
    return Transformed(columns[-1] if response else None, columns[: compressed.kept.size].T)


def _checked(y: Any, n: int) -> np.ndarray:
    response = np.asarray(y)
    if response.shape != (n,) or response.dtype.kind not in "fiub" or not np.isfinite(response).all():
        raise InputError(f"y must hold {n} finite numbers, one for each row that the model uses.")
    return response.astype(float)
