"""The bars of a formula to covariance blocks: each row's level, and the columns that its effects multiply."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestedjax.data.factors import Factor, cross, joined, respell
from nestedjax.data.placeholders import is_placeholder
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Bar, Term, term_name
from nestedjax.formula.matrix import MatrixPlan, build_matrix
from nestedjax.formula.syntax import Name, Node
from nestedjax.formula.transforms import Scope
from nestedjax.support.limits import MAX_SLOPES
from nestedjax.support.wording import counted, listing, quoted


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One covariance block. `(x || g)` and `diag(x | g)` give two; `(x | a/b)` gives a, then a:b.

    Attributes:
        group: The grouping's name, such as "a" or "a:b"; of `animal & dam`, the first.
        codes: Each row's position among the levels. Every level occurs, here or in `column_codes`.
        levels: The labels in natural order, such as "1:2" for a:b. They may be written lazily.
        z: The (n, d) columns that the effects multiply, or None for a plain intercept.
        names: The names of the d variances, such as ("a", "x|a").
        structure: That of the d × d covariance: "us", "diag", "cs", "ar1" or "rr".
        rank: The rank of "rr".
        column_codes: For `animal & dam`, the (n, d) level of each column. Where a dam is unknown, `z` is 0.
    """

    group: str
    codes: np.ndarray
    levels: Sequence[str]
    z: np.ndarray | None
    names: tuple[str, ...]
    structure: str = "us"
    rank: int | None = None
    column_codes: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> RandomTerm:
        """Keep some rows, and the levels that occur in them."""
        z = None if self.z is None else self.z[rows]
        codes = (self.codes[:, None] if self.column_codes is None else self.column_codes)[rows]
        factor = Factor(codes.ravel(), self.levels).take(slice(None))
        codes = factor.codes.reshape(codes.shape)
        by_column = None if self.column_codes is None else codes
        return replace(self, codes=codes[:, 0], levels=factor.levels, z=z, column_codes=by_column)


@dataclass(frozen=True)
class TermPlan:
    """How a random term is coded: its grouping, its columns among those of its bar, and its partners."""

    group: Term
    effects: MatrixPlan
    columns: slice
    partners: tuple[Term, ...] = ()

    def code(self, term: RandomTerm, scope: Scope, z: np.ndarray | None = None) -> RandomTerm:
        """Return the term on these rows, with their own levels. `z` is the bar's matrix, if it is at hand."""
        factor = cells(self.group, scope)
        if not self.partners and self.effects.products[self.columns] == ((),):
            return replace(term, codes=factor.codes, levels=factor.levels, z=None)
        z = (self.effects.encode(scope) if z is None else z)[:, self.columns]
        if not self.partners:
            return replace(term, codes=factor.codes, levels=factor.levels, z=z)
        factor = joined(
            [factor, *(known_partners(scope.labels(node), factor.levels) for (node,) in self.partners)]
        )
        codes, z = by_column(factor.codes.reshape(-1, scope.n_rows).T, z)
        return replace(term, codes=codes[:, 0], levels=factor.levels, z=z, column_codes=codes)


def cells(nodes: Term, scope: Scope) -> Factor:
    """Cross some variables as labels, in natural order. A scope's columns are in that order already."""
    parts = [scope.labels(node) for node in nodes]
    return cross(
        [
            own if isinstance(node, Name) else own.take(slice(None)).sorted(natural=True)
            for node, own in zip(nodes, parts, strict=True)
        ]
    )


def known_partners(partners: Factor, own: Sequence[str]) -> Factor:
    """Take a 0 or a placeholder among the dams for an unknown one, unless an animal has that label."""
    doubtful = {level for level in partners.levels if respell(level) in ("0", "-1") or is_placeholder(level)}
    unknown = doubtful.difference(own)
    return partners.arrange([at for at, level in enumerate(partners.levels) if level not in unknown])


def by_column(codes: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the effects for each of the (n, members) groupings. One that is unknown has no effect."""
    members = codes.shape[1]
    codes = np.repeat(codes, z.shape[1], axis=1)
    return np.where(codes < 0, codes[:, :1], codes), np.tile(z, members) * (codes >= 0)


def random_terms(bars: Sequence[Bar], scope: Scope) -> tuple[tuple[RandomTerm, ...], tuple[TermPlan, ...]]:
    """Build the blocks of all bars, and the plans that repeat them."""
    terms, plans = [], []
    seen: set[tuple[frozenset[Node], str]] = set()
    reduced = {(frozenset(bar.group), bar.effects) for bar in bars if bar.structure == "rr"}
    for bar in bars:
        z, effects, _ = build_matrix(bar.effects, scope, MAX_SLOPES, natural=bar.structure == "ar1")
        _check_structure(bar, effects)
        is_specific = bar.structure == "diag" and (frozenset(bar.group), bar.effects) in reduced
        labels = ["specific " * is_specific + name for name in effects.names]
        names = []
        for group in (bar.group, *bar.partners):
            for effect in labels:
                names.append(f"{effect}|{term_name(group)}".removeprefix("Intercept|"))
                _require_new(names[-1], (frozenset(group), effect), seen)
        blocks = [slice(i, i + 1) for i in range(len(names))] if bar.structure == "diag" else [slice(None)]
        for block in blocks:
            plans.append(TermPlan(bar.group, effects, block, bar.partners))
            blank = RandomTerm(
                term_name(bar.group), z[:0], (), None, tuple(names[block]), bar.structure, bar.rank
            )
            terms.append(plans[-1].code(blank, scope, z))
    return tuple(terms), tuple(plans)


def term_notes(terms: Sequence[RandomTerm], plans: Sequence[TermPlan], scope: Scope) -> Iterator[str]:
    """Say which rows have no partner, and which order of the levels was assumed."""
    for term, plan in zip(terms, plans, strict=True):
        for (node,) in plan.partners:
            partners = known_partners(scope.labels(node), scope.labels(plan.group[0]).levels)
            if count := int(np.sum(partners.codes < 0)):
                yield f"'{node}' is unknown in {counted(count, 'row')}, which were fitted without its effect."
        for node in plan.effects.levels if term.structure == "ar1" else ():
            yield from order_note(str(node), scope.variable(node))


def order_note(name: str, times: np.ndarray | Factor) -> Iterator[str]:
    """Say in which order labels were taken as times, where they do not show it themselves."""
    if isinstance(times, Factor) and not times.has_order:
        yield (
            f"The levels of {quoted(name)} were taken as evenly spaced, in the order "
            f"{listing(times.sorted(natural=True).levels)}. For another, use a column of numbers, or "
            "factor() with levels=."
        )


def _require_new(name: str, key: tuple[frozenset[Node], str], seen: set[tuple[frozenset[Node], str]]) -> None:
    if name == "residual":
        raise InputError("A grouping cannot be named 'residual', the error's name. Rename that column.")
    if key in seen:
        raise InputError(
            f"The formula has the random term '{name}' twice. Remove one; (x | g) already holds "
            "(1 | g), a slope alone is (0 + x | g), and a/b stands for both a and a:b."
        )
    seen.add(key)


def _check_structure(bar: Bar, effects: MatrixPlan) -> None:
    group, width = term_name(bar.group), len(effects.names)
    if bar.structure == "ar1" and not (len(bar.effects) == len(bar.effects[0]) == len(effects.levels) == 1):
        raise InputError(
            f"An ar1() term takes one factor and no intercept, as in ar1(0 + factor(time) | {group}). For "
            f"correlated errors, use residual='ar1(time | {group})'."
        )
    if bar.structure in ("cs", "rr") and width < 2:
        raise InputError(
            f"A {bar.structure}() term needs several columns, and that of '{group}' has only "
            f"{listing(effects.names)}. Write 0 + factor(x) for the levels of a column of numbers."
        )
    if bar.rank is not None and bar.rank > width:
        raise InputError(f"The rr() term of '{group}' has {width} columns, so its rank is {width} at most.")
