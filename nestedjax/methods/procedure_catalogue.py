"""Tests, intervals and covariance matrices by name: what each stands on, and its options. It loads no JAX."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

from nestedjax.errors import InputError
from nestedjax.support.checks import require_options
from nestedjax.support.wording import quoted, suggestion


class Procedure(NamedTuple):
    """A method of inference.

    Attributes:
        basis: What it stands on: the likelihood's `curvature` at the estimate, its `profile`, simulated
            `replicates`, the rows of independent `clusters`, approximate mean `squares`, or the `exact`
            theory of sums of squares.
        options: The names of its options.
    """

    basis: Literal["curvature", "profile", "replicates", "clusters", "squares", "exact"]
    options: tuple[str, ...] = ()

    @property
    def linear(self) -> bool:
        """Whether it needs independent errors, and a covariance that is linear in its parameters."""
        return self.basis in ("squares", "clusters", "exact")


REPLICATES = 2000
LOCAL_METHODS = ("satterthwaite", "kenward-roger", "wald")
DERIVED_KINDS = ("covariance", "correlation", "structure", "heritability")

_CURVATURE, _PROFILE = Procedure("curvature"), Procedure("profile")
_BOOTSTRAP, _CLUSTERS = Procedure("replicates", ("replicates", "seed")), Procedure("clusters", ("cluster",))
_LOCAL = dict.fromkeys(LOCAL_METHODS, _CURVATURE)
_DERIVED = {"profile": _PROFILE, "wald": _CURVATURE, "bootstrap": _BOOTSTRAP}
EXACT_COEF = {
    "exact": Procedure("exact", ("given",)),
    "within": Procedure("exact"),
    "between": Procedure("exact", ("term",)),
    "within-between": Procedure("exact"),
}
INTERVALS = {
    "coef": {**_LOCAL, "profile": _PROFILE, "bootstrap": _BOOTSTRAP, "cr2": _CLUSTERS, **EXACT_COEF},
    "variance": {
        "mls": Procedure("squares"),
        "profile": _PROFILE,
        "wald": _CURVATURE,
        "bootstrap": _BOOTSTRAP,
        "robust": _CLUSTERS,
        "exact": Procedure("exact", ("given", "form", "truncate")),
        "between": Procedure("exact", ("truncate",)),
        "bonferroni": Procedure("exact", ("form",)),
        "williams": Procedure("exact", ("given",)),
    },
    **dict.fromkeys(DERIVED_KINDS, _DERIVED),
    "r2": {"bootstrap": _BOOTSTRAP},
}
TESTS = {
    "coef": {**_LOCAL, "likelihood-ratio": _PROFILE, "cr2": _CLUSTERS, **EXACT_COEF},
    "variance": {
        "likelihood-ratio": _PROFILE,
        "exact": Procedure("exact", ("given", "form")),
        "between": Procedure("exact"),
        "spjotvoll": Procedure("exact", ("alternative", "given")),
        "locally-best": Procedure("exact", ("given",)),
        "rlrt": Procedure("exact", ("given", "replicates", "seed")),
        "satterthwaite": Procedure("exact"),
    },
    **{kind: {"likelihood-ratio": _PROFILE} for kind in DERIVED_KINDS},
}
COVARIANCES = {
    "coef": {"model": _CURVATURE, "kenward-roger": _CURVATURE, "cr2": _CLUSTERS},
    "variances": {"model": _CURVATURE, "observed": _CURVATURE, "robust": _CLUSTERS},
}
COMPARISONS = {"chi2": _PROFILE, "bootstrap": _BOOTSTRAP}
_NOUNS = {"coef": "A coefficient", "r2": "R-squared", "structure": "A parameter of a structure"}


def serving_all(methods: Mapping[str, Procedure]) -> str:
    """Name those of some methods that serve a model of any structure."""
    return f"Choose one of: {', '.join(name for name, method in methods.items() if not method.linear)}."


def look_up(what: Literal["interval", "test"], kind: str, method: Any, options: Iterable[str]) -> Procedure:
    """Return a method for this kind of parameter. Refuse any other, and an option that it does not take."""
    choices = (INTERVALS if what == "interval" else TESTS)[kind]
    if not isinstance(method, str) or method not in choices:
        raise InputError(
            f"{_NOUNS.get(kind, f'A {kind}')} has no {what} by {quoted(method)}."
            f"{suggestion(str(method), choices)} Choose one of: {', '.join(choices)}."
        )
    require_options(method, options, *choices[method].options)
    return choices[method]
