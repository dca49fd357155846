"""What a study is asked to compute on each data set: estimators, intervals and tests, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from nestedjax.errors import InputError
from nestedjax.support.checks import probability
from nestedjax.support.wording import listing, quoted, suggestion

DERIVED = ("ratio", "icc")
INDEPENDENT = "none"  # As the errors that a method fits.


@dataclass(frozen=True)
class MethodRequest:
    """An estimator: a name or a user's function, with its options, and the model and errors that it fits."""

    name: str
    method: Any
    fitted: Any
    residual: str | None
    options: dict[str, Any]

    @property
    def fits_another(self) -> bool:
        """Whether it fits another model than the true one."""
        return self.fitted is not None or self.residual is not None


@dataclass(frozen=True)
class ProcedureRequest:
    """An interval or a test of one parameter.

    Attributes:
        name: What tables call it, if not by its method.
        parameter: A coefficient, a variance, a fixed term, or a contrast as a dict.
        after: The names of the estimators that it follows.
        level: The confidence level of an interval; alpha for a test.
        options: The keywords of `Fit.interval` or `Fit.test`.
    """

    name: str | None
    parameter: Any
    after: tuple[str, ...]
    level: float
    options: dict[str, Any]


@dataclass(frozen=True)
class Requests:
    """All that is computed on a data set."""

    methods: tuple[MethodRequest, ...]
    intervals: tuple[ProcedureRequest, ...]
    tests: tuple[ProcedureRequest, ...]
    derived: tuple[str, ...]


def read_requests(methods: Any, intervals: Any, tests: Any, derived: Any, fitted: Any) -> Requests:
    """Check the arguments of `monte_carlo` that say what to compute."""
    if isinstance(methods, Mapping) and "method" not in methods:
        methods = [{**_as_table(given, "method"), "name": name} for name, given in methods.items()]
    chosen = tuple(_method(given, fitted) for given in _listed(methods))
    names = [method.name for method in chosen]
    if not names:
        raise InputError("A study needs at least one method, such as 'reml'.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two methods are called {quoted(repeated[0])}. Remove one, or give each a name.")
    for word in _listed(derived):
        if word not in DERIVED:
            raise InputError(
                f"Cannot derive {quoted(word)} from the variances. Choose from {listing(DERIVED)}."
            )
    built_in = [method.name for method in chosen if not callable(method.method)]
    return Requests(
        chosen,
        tuple(_procedure(given, "interval", built_in) for given in _listed(intervals)),
        tuple(_procedure(given, "test", built_in) for given in _listed(tests)),
        tuple(dict.fromkeys(_listed(derived))),
    )


def whole_number(what: str, value: Any, least: int, most: float = math.inf) -> int:
    """Check a count. A float such as 1e6 will do."""
    exact = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not exact or not least <= value <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{what} must be a whole number {limit}. It is {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Tell whether a value is a finite number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def chosen_residual(given: str | None, true: str | None) -> str | None:
    """Return the `residual=` of a fitted model. Unless another is given, it is the true model's."""
    return true if given is None else None if given.strip().lower() in ("", INDEPENDENT) else given


def titled(method: str, options: Mapping[str, Any]) -> str:
    """Name a method with its options, where they can be written."""
    written = [
        f"{key}={value if isinstance(value, str | Real | list | tuple) else '...'}"
        for key, value in options.items()
        if key not in ("method", "of") and not (key == "null" and value == 0)
    ]
    return f"{method}({', '.join(written)})" if written else method


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _as_table(given: Any, key: str) -> dict[str, Any]:
    return dict(given) if isinstance(given, Mapping) else {key: given}


def _required(table: dict[str, Any], key: str, what: str) -> Any:
    if key not in table:
        typos = [other for other in table if suggestion(str(other), [key])]
        hint = f" Is {quoted(typos[0])} a typo?" if typos else ""
        raise InputError(f"Each {what} needs the key '{key}', and {table} has none.{hint}")
    return table.pop(key)


def _method(given: Any, fitted: Any) -> MethodRequest:
    options = _as_table(given, "method")
    method, name = _required(options, "method", "method"), options.pop("name", None)
    if not isinstance(method, str) and not callable(method):
        raise InputError(f"A method is a name such as 'reml', or a function of y. {method!r} is neither.")
    title = titled(method if isinstance(method, str) else getattr(method, "__name__", "custom"), options)
    fitted = options.pop("fitted", fitted)
    residual = options.pop("residual", None)
    if "residual" in _as_table(given, "method") and residual is None:
        residual = INDEPENDENT
    if not isinstance(residual, str | None):
        raise InputError(f"A method's residual is text, such as 'cs(1 | g)' or 'none'. It is {residual!r}.")
    return MethodRequest(title if name is None else str(name), method, fitted, residual, options)


def _procedure(given: Any, what: str, built_in: list[str]) -> ProcedureRequest:
    options = _as_table(given, "parameter")
    parameter, name = _required(options, "parameter", what), options.pop("name", None)
    if isinstance(parameter, Real):
        raise InputError(
            f"Each {what} names a parameter, as in {{'parameter': 'x'}}, and {parameter!r} is a number."
        )
    after = _listed(options.pop("after", built_in))
    if not after or any(method not in built_in for method in after):
        raise InputError(
            f"Each {what} follows built-in methods of the study, which has {listing(built_in) or 'none'}. "
            f"That of {quoted(parameter)} has after={after}."
        )
    key, usual = ("level", 0.95) if what == "interval" else ("alpha", 0.05)
    level = probability(f"The {key} of each {what}", options.pop(key, usual), usual)
    return ProcedureRequest(None if name is None else str(name), parameter, tuple(after), level, options)
