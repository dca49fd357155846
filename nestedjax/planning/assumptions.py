"""The true values that a power is simulated at: a pilot fit's, the user's, or some of each."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from nestedjax.design.arguments import design_of, known_components
from nestedjax.design.parameters import Params
from nestedjax.errors import InputError
from nestedjax.fitting.result import Fit
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted, suggestion


def assumed(
    model: Any, coef: Any, variances: Any, covariances: Any, structure: Any
) -> list[tuple[dict[str, float], Params]]:
    """Return the truth for each combination of the coefficients' values, with those that vary."""
    design, is_fit = design_of(model), isinstance(model, Fit)
    if is_fit and not model.converged:
        raise InputError("The pilot fit did not converge. Simplify it, or pass a Model with assumed values.")
    no_fit = None, np.zeros(len(design.covariance_names)), None
    pilot = design.parts(model._solution.working) if is_fit else no_fit
    if not is_fit and (variances is None):
        raise InputError(
            "A Model has no estimates to simulate from. Give coef, and variances for "
            f"{listing(design.variance_names)}; or pass a pilot fit."
        )
    spread = [
        np.array([checks.number(f"The {what} {quoted(name)}", value) for name, value in own.items()])
        for what, own in (
            ("variance", _filled("variances", variances, design.variance_names, pilot[0])),
            ("covariance", _filled("covariances", covariances, design.covariance_names, pilot[1])),
            ("parameter", _filled("structure", structure, design.structure_names, pilot[2])),
        )
    ]
    known_components(design, Params(None, *spread))
    start = model._solution.coef if is_fit else np.zeros(len(design.coef_names))
    axes = {
        name: checks.numbers(f"The coefficient {quoted(name)}", given).tolist()
        for name, given in _filled("coef", coef, design.coef_names, start).items()
    }
    return [
        (
            {f"coef {name}": value for name, value in zip(axes, values, strict=True) if len(axes[name]) > 1},
            Params(np.array(values), *spread),
        )
        for values in product(*axes.values())
    ]


def _filled(what: str, given: Any, names: tuple[str, ...], defaults: np.ndarray | None) -> dict[str, Any]:
    """Return a value for each name. A dict may leave out those that have a default."""
    if given is not None and not isinstance(given, Mapping):
        values = checks.numbers(what, given)
        if values.size != len(names):
            raise InputError(f"{what} must be a dict, or a list with a number for each of {listing(names)}.")
        return dict(zip(names, values.tolist(), strict=True))
    for name in given or ():
        if name not in names:
            raise InputError(
                f"{what} names {quoted(name)}, which the model lacks.{suggestion(str(name), names)} "
                f"It has {listing(names) or 'none'}."
            )
    known = ({} if defaults is None else dict(zip(names, defaults.tolist(), strict=True))) | dict(given or {})
    if lacking := [name for name in names if name not in known]:
        raise InputError(f"{what} lacks {listing(lacking)}. Give a value for each, or pass a pilot fit.")
    return {name: known[name] for name in names}
