"""Terms to the columns of a model matrix, with formulaic's names."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestedjax.data.factors import TRUTH, Factor
from nestedjax.errors import InputError
from nestedjax.formula.contrasts import ContrastMatrix
from nestedjax.formula.expansion import Term, term_name
from nestedjax.formula.syntax import Node, label
from nestedjax.formula.transforms import Scope, computing, gives_labels
from nestedjax.formula.wide import wide_matrix
from nestedjax.support.limits import MAX_FACTORS_IN_TERM
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import counted, listing, quoted

Values = dict[Node, np.ndarray | Factor]
_Coding = dict[Node, bool]  # The factors in a block of columns, and whether each leaves out its first level.
# A variable with one of its basis columns, or of its levels followed by its contrasts; None for a vector.
_Pick = tuple[Node, int | None]


@dataclass(frozen=True)
class MatrixPlan:
    """How to build a model matrix, for the fitted rows and for new ones.

    Attributes:
        names: The name of each column.
        terms: The columns of each term.
        products: What each column multiplies.
        levels: The fitted levels of each variable that is a factor.
        contrasts: Those of the factors that do not have the default coding.
    """

    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    products: tuple[tuple[_Pick, ...], ...]
    levels: dict[Node, Sequence[str]]
    contrasts: dict[Node, ContrastMatrix] = field(default_factory=dict)

    @property
    def variables(self) -> Term:
        """The variables that the columns are made of."""
        return tuple(dict.fromkeys(node for product in self.products for node, _ in product))

    def evaluate(self, scope: Scope) -> Values:
        """Return the variables of new rows, with the fitted levels."""
        values = {node: scope.variable(node) for node in self.variables}
        for node, levels in self.levels.items():
            if isinstance(factor := values.get(node), Factor):
                values[node] = scope.among(label(node), factor, levels)
        return values

    def encode(self, scope: Scope) -> np.ndarray:
        """Build the matrix of new rows."""
        return self._fill(self.evaluate(scope), scope)

    def column(self, values: Values, pick: _Pick) -> np.ndarray:
        """Return one variable's share of a column."""
        (node, index), value = pick, values[pick[0]]
        if index is None or not isinstance(value, Factor):
            return np.asarray(value) if index is None else np.asarray(value)[:, index]
        if index < len(value.levels):
            return value.codes == index
        return self.contrasts[node].matrix[value.codes, index - len(value.levels)]

    def _fill(self, values: Values, scope: Scope) -> np.ndarray:
        shape = (scope.n_rows, len(self.names))
        if (wide := wide_matrix(self.products, values, self.column, scope.n_rows)) is not None:
            return wide  # type: ignore[return-value]
        require_memory(math.prod(shape), f"A model matrix of {shape[0]:,} x {shape[1]:,}", "Use fewer terms.")
        matrix = np.empty(shape, order="F")
        for column, name, product in zip(matrix.T, self.names, self.products, strict=True):
            parts = (self.column(values, pick) for pick in product)
            column[:] = next(parts, 1.0)
            try:
                with np.errstate(over="raise"):
                    for part in parts:
                        column *= part
            except FloatingPointError:
                raise InputError(f"'{name}' is too large to compute. Rescale its columns.") from None
        return matrix


def build_matrix(
    terms: Sequence[Term], scope: Scope, limit: int, natural: bool = False
) -> tuple[np.ndarray, MatrixPlan, Values]:
    """Build the matrix of some terms, and return it with the plan that repeats it and its variables.

    Args:
        terms: The terms.
        scope: The rows.
        limit: The most columns that it may have.
        natural: Whether a level such as v2 comes before v10.
    """
    values: Values = {}
    contrasts = {}
    for node in dict.fromkeys(node for term in terms for node in term):
        value = values[node] = scope.variable(node)
        if isinstance(value, Factor):
            values[node] = value = _fixed_factor(node, value.take(slice(None))).sorted(natural=natural)
            if coding := scope.states.get(node, {}).get("coding"):
                with computing(node):
                    contrasts[node] = coding.of(value.levels)
    names: list[str] = []
    products: list[tuple[_Pick, ...]] = []
    columns: dict[str, tuple[int, ...]] = {}
    spanned: set[frozenset[Node]] = set()
    for term in terms:
        start = len(names)
        for coding in _codings(term, values, spanned):
            nodes = [node for node in term if node in coding or not isinstance(values[node], Factor)]
            width = len(names) + math.prod(_width(values[node]) - coding.get(node, False) for node in nodes)
            if width > limit:
                raise InputError(
                    f"With '{term_name(term)}' the formula expands to {width:,} columns, and the limit is "
                    f"{limit:,}. A factor with many levels belongs after a bar, as in (1 | g)."
                )
            choices = [list(_choices(n, values[n], coding.get(n, False), contrasts.get(n))) for n in nodes]
            for backwards in itertools.product(*reversed(choices)):  # The first variable runs fastest.
                names.append(":".join(name for name, _ in reversed(backwards)) or "Intercept")
                products.append(tuple(pick for _, pick in backwards))
        columns[term_name(term)] = tuple(range(start, len(names)))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two coefficients would both be named {quoted(twice)}. Rename that column.")
    levels = {node: value.levels for node, value in values.items() if isinstance(value, Factor)}
    plan = MatrixPlan(tuple(names), columns, tuple(products), levels, contrasts)
    return plan._fill(values, scope), plan, values


def _fixed_factor(node: Node, factor: Factor) -> Factor:
    if len(factor.levels) < 2:
        raise InputError(
            f"The factor '{label(node)}' has only the level {listing(factor.levels)} in the "
            f"{counted(len(factor), 'row')} used, so it has no effect to estimate. "
            "Remove it from the formula."
        )
    return factor


def _width(value: np.ndarray | Factor) -> int:
    return len(value.levels) if isinstance(value, Factor) else math.prod(value.shape[1:])


def _choices(
    node: Node, value: np.ndarray | Factor, reduced: bool, contrasts: ContrastMatrix | None
) -> Iterator[tuple[str, _Pick]]:
    name = label(node)
    if isinstance(value, Factor) and reduced and contrasts:
        for index, column in enumerate(contrasts.names, len(value.levels)):
            yield f"{name}[{column}]", (node, index)
    elif (
        isinstance(value, Factor) and reduced and tuple(value.levels[:3]) == TRUTH and not gives_labels(node)
    ):
        yield name, (node, 1)
    elif isinstance(value, Factor):
        for index, level in itertools.islice(enumerate(value.levels), int(reduced), None):
            yield f"{name}[{'T.' if reduced else ''}{level}]", (node, index)
    elif value.ndim == 2:
        for index in range(value.shape[1]):
            yield f"{name}[{index + 1}]", (node, index)
    else:
        yield name, (node, None)


def spelt_among(name: Any, names: Iterable[str]) -> Any:
    """Return a name as it is spelt among others, where a boolean's `lg[T.TRUE]` is `lg`."""

    def plain(text: str) -> str:
        text = re.sub(r"(?i)\[(T\.)?(true|false)\]", lambda match: match[0].lower(), text)
        return re.sub(r"\[t\.true\]|(?<=\))\[T\.1\]", "", text)

    if not isinstance(name, str) or name in (names := list(names)) or plain(name) == name:
        return name
    return next((own for own in names if plain(own) == plain(name)), name)


def _codings(term: Term, values: Values, spanned: set[frozenset[Node]]) -> list[_Coding]:
    """Code a term's factors so that it adds just what earlier terms do not span, and record that.

    A factor's indicators span the constant and its contrasts, so a term spans one piece for each subset of
    its factors. The new pieces are joined again wherever two differ by one factor's contrasts.
    """
    factors = [node for node in term if isinstance(values[node], Factor)]
    if len(factors) > MAX_FACTORS_IN_TERM:
        raise InputError(
            f"'{term_name(term)}' crosses {len(factors)} factors, and the limit is {MAX_FACTORS_IN_TERM}. "
            "Use a lower interaction."
        )
    numeric = frozenset(term) - frozenset(factors)
    codings: list[_Coding] = []
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            if (piece := numeric.union(subset)) not in spanned:
                spanned.add(piece)
                _join(codings, dict.fromkeys(subset, True))
    return codings


def _join(codings: list[_Coding], new: _Coding) -> None:
    for old in codings:
        if len(new) == len(old) + 1 and old.items() <= new.items():
            (extra,) = new.keys() - old.keys()
            if new[extra]:
                codings.remove(old)
                return _join(codings, new | {extra: False})
    return codings.append(new)
