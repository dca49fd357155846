"""Random terms beside structured ones: the place of their parameters among the ratios, and their names."""

from collections import Counter
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from nestedjax.design.correlations import Positions, correlation_of
from nestedjax.design.terms import Term, component_names
from nestedjax.errors import InputError
from nestedjax.formula.frame import RandomTerm
from nestedjax.structures.shapes import Correlating, ReducedRank, Shape, Unstructured


class ShapedTerms(NamedTuple):
    """Terms with their shapes.

    Attributes:
        terms: The terms. A structured one keeps the user's columns, and its slots are empty.
        shapes: Their covariances.
        variances: The number of ratios that cannot be negative, which come first.
        size: The number of ratios.
        variance_names: Those of the terms.
        covariance_names: Likewise.
        bounds: Those of their other parameters, by name.
    """

    terms: tuple[Term, ...]
    shapes: tuple[Shape, ...]
    variances: int
    size: int
    variance_names: tuple[str, ...]
    covariance_names: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]


def is_shaped(source: RandomTerm) -> bool:
    """Tell whether a term's covariance is not linear in its parameters."""
    return source.structure not in ("us", "diag")


def shape_terms(terms: tuple[Term, ...]) -> ShapedTerms:
    """Number the ratios: variances, then covariances, then the rest, each in the formula's order."""
    widths = [{"ar1": 1, "rr": 0}.get(term.source.structure, term.width) for term in terms]
    pairs = sum(term.width * (term.width - 1) // 2 for term in terms if not is_shaped(term.source))
    variances, covariances, first = count(), count(sum(widths)), sum(widths) + pairs
    repeated = Counter(term.source.group for term in terms if is_shaped(term.source))
    placed, shapes, names, others = [], [], list[str](), list[str]()
    bounds: dict[str, tuple[float, float]] = {}
    for term, width in zip(terms, widths, strict=True):
        own, source = tuple(next(variances) for _ in range(width)), term.source
        shape: Shape
        if is_shaped(source):
            shape, named = _structured(source, own, first)
            factor = source.names[0].partition("[")[0].partition("|")[0]
            mark = f"[{factor}]" if repeated[source.group] > 1 and source.structure != "rr" else ""
            bounds |= {f"{name}{mark}|{source.group}": ends for name, ends in named.items()}
            names += [f"{factor}|{source.group}"] if source.structure == "ar1" else source.names[:width]
            first += len(named)
            term = replace(term, z=source.z.T, transform=np.eye(term.width), slots=((),) * term.width)  # type: ignore[union-attr]
        else:
            slots = np.diag(own)
            for i, j in zip(*np.tril_indices(width, -1), strict=True):
                slots[i, j] = slots[j, i] = next(covariances)
            term = replace(term, slots=tuple(map(tuple, slots.tolist())))
            shape = Unstructured(term.transform, term.slots)
            names += source.names
            others += component_names((term,))[1]
        placed.append(term)
        shapes.append(shape)
    return ShapedTerms(tuple(placed), tuple(shapes), sum(widths), first, tuple(names), tuple(others), bounds)


def _structured(source: RandomTerm, variances: tuple[int, ...], first: int) -> tuple[Shape, dict[str, Any]]:
    """Return a term's shape, and the bounds of its parameters that are no variances."""
    width, text = len(source.names), f"{source.structure}(... | {source.group})"
    if source.z is None or width < 2:
        raise InputError(
            f"'{text}' has one effect for each level, and so no structure. Write (1 | {source.group})."
        )
    if source.structure == "rr":
        units = np.sqrt(np.count_nonzero(source.z, axis=0) / np.sum(source.z**2, axis=0))
        shape = ReducedRank(units, source.rank or 1, first)
        labels = [name.rpartition("|")[0] or "Intercept" for name in source.names]
        return shape, {
            f"loading{j + 1}[{labels[i]}]": (-np.inf, np.inf) for i, j in zip(*shape.entries, strict=True)
        }
    places = np.arange(width, dtype=float)[None]
    # The lags that matter are those between the effects that one level has rows for.
    rows, columns = np.nonzero(source.z)
    seen = np.unique(np.asarray(source.codes)[rows].astype(np.int64) * width + columns)
    correlation = correlation_of(source.structure, Positions(text, seen[None] % width + 0.0, seen // width))
    if source.structure == "ar1" and correlation.step > 1:  # type: ignore[attr-defined]
        correlation = correlation_of("ar1", Positions(text, places, np.zeros(width, int)))
    separation = correlation.separation(places[:, :, None], places[:, None])
    return Correlating(correlation, separation, variances, first), {"rho": correlation.bounds()}
