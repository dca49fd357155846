"""A user's own estimator, adapted to a study."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.design.parameters import Estimate, Params, coefficients
from nestedjax.errors import InputError
from nestedjax.model.model import Model
from nestedjax.simulation.replicate import derive
from nestedjax.support.wording import listing, quoted

# A kind of parameter and its name.
Key = tuple[str, str]


def parameter_keys(model: Model, derived: tuple[str, ...]) -> list[Key]:
    """List all that is estimated under a model, in the order of an outcome."""
    return [
        *(("coef", name) for name in model.coef_names),
        *(("variance", name) for name in model.variance_names),
        *(("covariance", name) for name in model.covariance_names),
        *(("structure", name) for name in model.structure_names),
        *((kind, name) for kind in derived for name in model.variance_names[:-1]),
    ]


@dataclass(frozen=True)
class UserEstimator:
    """A function of `y`, or of `(model, y)`, that gives `Params`, an `Estimate` or a dict by name.

    Equal ones share a compilation. `run` is new for each study, since a function may read variables that
    have changed since the last.
    """

    function: Callable[..., Any] = field(compare=False)
    options: Mapping[str, Any] = field(compare=False)
    name: str
    model: Model
    derived: tuple[str, ...]
    run: object

    def __call__(self, y: Array) -> tuple[Array, Array]:
        values, converged = self._named(y)
        return jnp.stack([values[key] for key in self._in_order(values)]), converged

    def keys(self) -> list[Key]:
        """List the parameters that the function estimates."""
        try:
            values, _ = jax.eval_shape(lambda: self._named(jnp.zeros(self.model.n_obs)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"The method {quoted(self.name)} is not a pure JAX function ({type(error).__name__}). Write "
                "it with jax.numpy, with no NumPy call on y and no Python `if` on its values."
            ) from error
        return self._in_order(values)

    def _in_order(self, values: Mapping[Key, Any]) -> list[Key]:
        return [key for key in parameter_keys(self.model, self.derived) if key in values]

    def _named(self, y: Array) -> tuple[dict[Key, Array], Array]:
        arguments = (self.model, y) if self._takes_model() else (y,)
        result = self.function(*arguments, **self.options)
        if isinstance(result, Params | Estimate):
            values, converged = self._of_params(result), getattr(result, "converged", True)
        elif isinstance(result, Mapping):
            values, converged = self._of_dict(result), result.get("converged", True)
        else:
            raise self._refusal(f"gave a {type(result).__name__}")
        if not values or any(jnp.ndim(value) for value in [*values.values(), converged]):
            raise self._refusal("must give one number for each parameter")
        values = {key: jnp.asarray(value, float) for key, value in values.items()}
        sound = jnp.asarray(converged, bool) & jnp.isfinite(jnp.stack(list(values.values()))).all()
        names = self.model.variance_names
        if all(("variance", name) in values for name in names):
            variances = jnp.stack([values["variance", name] for name in names])
            for kind in self.derived:
                values |= {(kind, name): v for name, v in zip(names, derive(kind, variances), strict=False)}
        return values, sound

    def _takes_model(self) -> bool:
        required = [
            name
            for name, parameter in inspect.signature(self.function).parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
            and name not in self.options
        ]
        if len(required) > 2:
            raise self._refusal(f"needs {len(required)} arguments")
        return len(required) == 2

    def _of_params(self, result: Params | Estimate) -> dict[Key, Any]:
        model = self.model
        values: dict[Key, Any] = {}
        coef = None if result.coef is None else coefficients(model._design, result.coef)
        for kind, names, given in (
            ("coef", model.coef_names, coef),
            ("variance", model.variance_names, result.variances),
            ("covariance", model.covariance_names, result.covariances),
            ("structure", model.structure_names, result.structure),
        ):
            if given is None:
                continue
            if isinstance(given, Mapping) or jnp.ndim(jnp.asarray(given)) != 1 or len(given) != len(names):
                raise self._refusal(f"must give a vector of {kind}s for {listing(names)}")
            values |= {(kind, name): value for name, value in zip(names, given, strict=True)}
        return values

    def _of_dict(self, result: Mapping[str, Any]) -> dict[Key, Any]:
        known = {title(key): key for key in parameter_keys(self.model, ())}
        if unknown := [name for name in result if name not in known and name != "converged"]:
            raise self._refusal(f"gave {listing(unknown)}, but the parameters are {listing(list(known))}")
        return {key: result[name] for name, key in known.items() if name in result}

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The method {quoted(self.name)} {cause}. Write it as a function of y, or of (model, y), that "
            "returns Params, an Estimate, or a dict of estimates by name."
        )


def title(key: Key) -> str:
    """Return what tables call a parameter: `x`, `a`, `cov(x|a)`, `rho|residual`, `ratio(a)` or `icc(a)`."""
    kind, name = key
    if kind in ("coef", "variance", "structure"):
        return name
    return f"{'cov' if kind == 'covariance' else kind}({name})"
