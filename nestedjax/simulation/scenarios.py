"""The data-generating side of a study: a design, its true parameters and its distributions."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import product
from typing import Any

import numpy as np

from nestedjax.design.parameters import Params, admissible_components, coefficients, values
from nestedjax.errors import InputError
from nestedjax.likelihood.draws import Sampler
from nestedjax.model.model import Model
from nestedjax.simulation.distributions import distribution_name
from nestedjax.support.limits import MAX_SCENARIOS
from nestedjax.support.wording import quoted


@dataclass(frozen=True)
class Scenario:
    """One way to generate data, for a study that is not a full grid.

    Attributes:
        model: The design, and the model that the data follow.
        truth: Its parameters.
        effects: The distribution of the random effects, as for `monte_carlo`.
        errors: The distribution of the errors.
        labels: Names and values, text or numbers, that become columns of the results.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
        >>> scenarios = [nj.Scenario(model, nj.Params([0], [v, 1]), labels={"ratio": v}) for v in (0, 2)]
        >>> nj.monte_carlo(scenarios, methods="anova", replicates=200).to_frame()["ratio"].unique().tolist()
        [0, 2]
    """

    model: Model
    truth: Params
    _: KW_ONLY
    effects: str | Sampler = "normal"
    errors: str | Sampler = "normal"
    labels: Mapping[str, str | float] = field(default_factory=dict)


def grid(model: Any, truth: Any, effects: Any, errors: Any) -> list[Scenario]:
    """Return the scenarios that `monte_carlo`'s arguments describe. The last argument varies fastest."""
    given = list(model) if isinstance(model, list | tuple) else [model]
    if given and all(isinstance(item, Scenario) for item in given):
        if truth is not None or effects != "normal" or errors != "normal":
            raise InputError(
                "A Scenario holds its own truth and distributions. Leave out truth, effects and errors."
            )
        require_grid(len(given))
        return given
    if truth is None:
        raise InputError("A study needs true parameters. Pass truth=Params(coef, variances), or fit.params.")
    if (
        isinstance(truth, Mapping)
        and "variances" in truth
        and set(truth) <= {"coef", "variances", "covariances", "structure"}
    ):
        truth = Params(
            truth.get("coef", []), truth["variances"], truth.get("covariances"), truth.get("structure")
        )
    axes = [
        axis("design", model),
        axis("setting", truth),
        axis("effects", effects, named=True),
        axis("errors", errors, named=True),
    ]
    require_grid(math.prod(map(len, axes)))
    return [
        Scenario(m, t, effects=u, errors=e, labels=m_label | t_label | u_label | e_label)
        for (m_label, m), (t_label, t), (u_label, u), (e_label, e) in product(*axes)
    ]


def require_grid(count: int) -> None:
    """Refuse too many scenarios, before any is made."""
    if count > MAX_SCENARIOS:
        raise InputError(
            f"The study's grid has {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}. Each list of "
            "designs, true values or distributions multiplies their number: shorten one, or split the study."
        )


def axis(column: str, given: Any, named: bool = False) -> list[tuple[dict[str, Any], Any]]:
    """Return the values along one axis of the grid, each with its label."""
    if isinstance(given, Mapping):
        values = [({column: label}, value) for label, value in given.items()]
    elif isinstance(given, list | tuple):
        values = [
            ({column: distribution_name(value) if named else i}, value) for i, value in enumerate(given)
        ]
    else:
        values = [({}, given)]
    if not values:
        raise InputError(f"The study has no {column} to run: an empty {type(given).__name__} was given.")
    return values


def true_values(scenario: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Check a scenario. Return its coefficients, its other parameters in order, and its components."""
    if not isinstance(scenario.model, Model):
        raise InputError(
            f"A study runs on a Model, and was given a {type(scenario.model).__name__}. Pass "
            "Model(formula, data), or fit.model."
        )
    design, truth = scenario.model._design, scenario.truth
    if not isinstance(truth, Params):
        raise InputError(
            f"The truth must be Params(coef, variances), such as fit.params. It is a {type(truth).__name__}."
        )
    coef = np.asarray(coefficients(design, truth.coef))
    given = np.asarray(values(design, truth.variances, truth.covariances, truth.structure))
    if not np.isfinite([*coef, *given]).all():
        raise InputError("The true parameters must be finite numbers. One is NaN or infinite.")
    for name, value in zip(design.variance_names, given, strict=False):
        of_errors = name.rpartition("|")[2] == "residual"
        if value < 0 or (value == 0 and of_errors):
            bound = "above zero" if of_errors else "zero or more"
            raise InputError(f"The true variance of {quoted(name)} is {value:g}. It must be {bound}.")
    # Beyond that rounding error, a draw would be NaN.
    return coef, given, admissible_components(design, given, rounding=1e-13)
