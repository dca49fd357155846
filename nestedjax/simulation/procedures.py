"""What an interval or a test of a study is about, and its true value in a scenario."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.methods import procedures
from nestedjax.methods.targets import Contrasts, Variance, quantity, resolve
from nestedjax.methods.variance_names import between
from nestedjax.simulation.custom import Key, title
from nestedjax.simulation.requests import ProcedureRequest, is_number, titled
from nestedjax.support.wording import quoted

# The start of a row of results, and the keywords that bind its procedure.
Described = tuple[dict[str, Any], dict[str, Any]]


def _interval(request: ProcedureRequest, design: Design, truth: dict[Key, float]) -> Described:
    options = _own_options(request, "null", "alpha")
    options["level"] = request.level
    target = resolve(design, request.parameter, options.get("of"))
    options.setdefault("method", procedures.default_interval(design, target))
    key = (target.of, target.name) if isinstance(target, Variance) else ("coef", _name(request.parameter))
    row = {
        "procedure": request.name or titled(str(options["method"]), request.options),
        "parameter": title(key),
        "kind": key[0],
        "level": request.level,
        "truth": _true_values(target, design, truth)[0],
    }
    return row, options


def _test(request: ProcedureRequest, design: Design, truth: dict[Key, float]) -> Described:
    options = _own_options(request, "level")
    target = procedures.tested(design, request.parameter, options.get("of"))
    name = _name(request.parameter)
    values, null = _true_values(target, design, truth), options.get("null", 0.0)
    if isinstance(null, str) and null == "truth" and len(values) == 1:
        null = values[0]
    if not is_number(null):
        raise InputError(
            f"The null of the test of {quoted(name)} is a number or, for one parameter, 'truth'. "
            f"It is {null!r}."
        )
    options["null"] = float(null)
    if "method" not in options:
        options["method"] = procedures.default_test(design, target, null, False, options)
    row = {
        "procedure": request.name or titled(str(options["method"]), request.options),
        "parameter": name,
        # The tolerance lets a truth that was given in float32 equal its null.
        "kind": "size" if np.allclose(values, null, rtol=1e-6, atol=0) else "power",
        "null": float(null),
        "alpha": request.level,
        "truth": values[0] if len(values) == 1 else None,
    }
    return row, options


def _own_options(request: ProcedureRequest, *misplaced: str) -> dict[str, Any]:
    for key in (*misplaced, "design", "single", "estimator"):
        if key in request.options:
            raise InputError(
                f"The key '{key}' does not apply to {quoted(request.parameter)}. An interval takes level, a "
                "test takes null and alpha, and after names the methods that either follows."
            )
    return dict(request.options)


def _name(parameter: Any) -> str:
    if isinstance(parameter, Mapping):
        return " ".join(f"{weight:+g}*{name}" for name, weight in parameter.items()).lstrip("+")
    return str(parameter)


def _true_values(target: Contrasts | Variance, design: Design, truth: dict[Key, float]) -> list[float]:
    if isinstance(target, Variance):
        is_share = target.of in ("ratio", "icc")
        if target.of in ("correlation", "heritability") or (is_share and design.is_structured):
            return [_derived_value(target, design, truth)]
        return [truth.get((target.of, target.name), 0.0)]
    coef = np.array([truth.get(("coef", name), 0.0) for name in design.coef_names])
    values = target.matrix @ coef
    return np.where(np.abs(values) > 1e-12 * (np.abs(target.matrix) @ np.abs(coef)), values, 0).tolist()


def _derived_value(target: Variance, design: Design, truth: dict[Key, float]) -> float:
    names = {
        "variance": design.variance_names,
        "covariance": design.covariance_names,
        "structure": design.structure_names,
    }
    values = np.array([truth.get((kind, name), 0.0) for kind, own in names.items() for name in own])
    if target.of == "correlation" and not all(
        truth.get(("variance", own)) for own in between(design, target.name)
    ):
        raise InputError(f"{quoted(target.name)} has no true correlation, as a true variance is zero.")
    value = float(quantity(design, target).at(design.parameters.components(values)))
    if not np.isfinite(value):
        raise InputError(
            f"The true parameters give {quoted(target.name)} no {target.of} in the fitted model."
        )
    return value


# For each table, what describes a request and what binds it.
KINDS: dict[str, tuple[Callable[..., Described], Callable[..., Any]]] = {
    "intervals": (_interval, procedures.bind_interval),
    "tests": (_test, procedures.bind_test),
}
