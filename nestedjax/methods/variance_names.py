"""What the name of a variance stands for, and which others it is compared with."""

import re

import numpy as np

from nestedjax.design.design import Design

_LEVEL = re.compile(r"(?!.*\[T\.).+\[.+\]")


def place(design: Design, name: str) -> tuple[str, str]:
    """Return the effect that varies, and its grouping. That of the errors is `residual`."""
    for group in sorted(["residual", *design.groups], key=len, reverse=True):
        if name.endswith(f"|{group}"):
            return name[: -len(group) - 1], group
    effect, _, group = ("", "", name) if name in design.groups else name.rpartition("|")
    return effect or "Intercept", group


def error_names(design: Design) -> list[str]:
    """Return the names of the errors' variances: `residual`, or one for each level of a factor."""
    return [name for name in design.variance_names if place(design, name)[1] == "residual"]


def error_beside(design: Design, name: str) -> str:
    """Return the errors' variance at the same level of a factor as this variance, or else their first."""
    names, own = error_names(design), f"{place(design, name)[0]}|residual"
    return own if own in names else names[0]


def between(design: Design, name: str) -> tuple[str, str]:
    """Return the names of the two variances that a covariance lies between."""
    blocks = [term.source.names for term in design.terms if term.slots[0]]
    pairs = [
        (names[j], own)
        for names in [*blocks, error_names(design)]
        for i, own in enumerate(names)
        for j in range(i)
    ]
    return pairs[design.covariance_names.index(name)]


def has_icc(design: Design) -> bool:
    """Tell whether the variances add up to that of any observation."""
    residual = design.frame.residual
    equal = error_names(design) == ["residual"] and (residual is None or residual.variance is None)
    return equal and all(term.z is None for term in design.terms)


def phenotypic_weights(design: Design, name: str) -> np.ndarray | None:
    """Return the weight of each parameter in the variance of the trait that a term's variance belongs to.

    There is none unless every term, and the errors, have one variance or one for each level of the same
    factor. The covariance of a direct and a maternal effect counts once, as animal and dam are half related.
    """
    places = [place(design, own) for own in design.variance_names]
    effect, traits = place(design, name)[0], {own for own, _ in places} - {"Intercept"}
    by_group = [{own for own, other in places if other == group} - {"Intercept"} for _, group in places]
    residual = design.frame.residual
    scaled = residual is not None and residual.variance is not None
    if (
        any(own and own != traits for own in by_group)
        or not all(map(_LEVEL.fullmatch, traits))
        or (traits and effect == "Intercept")
        or (scaled and any(own.startswith(("power|", "ratio[")) for own in design.bounds))
        or any(
            term.structure == "rr" or not (term.z is None or np.isin(term.z, (0, 1)).all())
            for term in design.frame.terms
        )
    ):
        return None
    weights = np.zeros(design.size)
    weights[: len(places)] = [own in (effect, "Intercept") for own, _ in places]
    for at, covariance in enumerate(design.covariance_names, len(places)):
        weights[at] = all(place(design, own)[0] == effect for own in between(design, covariance))
    return weights
