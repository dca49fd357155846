"""The columns that a variable of a formula reads, and its values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestedjax.data.factors import (
    Factor,
    as_labels,
    factor_of_numbers,
    is_missing,
    positions_among,
    truth_values,
)
from nestedjax.data.times import days_of
from nestedjax.errors import InputError
from nestedjax.formula.bases import State
from nestedjax.formula.constants import constant, is_summary, keyword, summaries_in
from nestedjax.formula.functions import FUNCTIONS, OPERATORS, truth
from nestedjax.formula.syntax import COMPARISONS, Call, Chain, Literal, Name, Node
from nestedjax.support.wording import listing, quoted, suggestion

Use = tuple[str, str]  # A column, and the method of `Column` that converts it.
Values = np.ndarray | Factor

_LISTED = sorted(
    [*filter(str.isidentifier, FUNCTIONS), *(n for n in FUNCTIONS if "." in n), "I"], key=str.lower
)


def uses(node: Node, kind: str) -> Iterator[Use]:
    """Check that a variable calls only known functions, and yield the columns that it reads.

    Args:
        node: The variable.
        kind: What is wanted of it: "numbers", "labels", or "variable" for whichever the column holds.
    """
    if isinstance(node, Name):
        yield node.name, kind
    elif not isinstance(node, Literal) or (isinstance(node.value, str) and kind != "labels"):
        for operand, wanted in _inputs(node):
            yield from uses(operand, wanted)
        for setting in _settings(node):
            try:
                summaries = list(summaries_in(setting))
            except TypeError:
                raise _wrong_argument(node) from None
            for summary in summaries:
                yield from uses(summary, "numbers")


def uses_of(terms: Iterable[Iterable[Node]], kind: str) -> Iterable[Use]:
    """Yield the columns that some terms read, each with the form that it is wanted in."""
    nodes = dict.fromkeys(node for term in terms for node in term)
    return (use for node in nodes for use in uses(node, kind))


def _is_bracket(node: Node) -> bool:
    return isinstance(node, Call) and node.name in ("", "I")


def _is_choice(node: Node) -> bool:
    return isinstance(node, Call) and FUNCTIONS.get(node.name) is FUNCTIONS["ifelse"]


def gives_labels(node: Node) -> bool:
    """Tell whether a node gives labels, whatever its columns hold."""
    if not isinstance(node, Call):
        return isinstance(node, Literal) and isinstance(node.value, str)
    if _is_bracket(node) or _is_choice(node) or node.name in ("c", "["):
        return any(map(gives_labels, node.arguments[_is_choice(node) :]))
    return node.name in FUNCTIONS and FUNCTIONS[node.name].gives == "labels"


def _alike(nodes: Iterable[Node]) -> list[tuple[Node, str]]:
    """Say how to read values that are compared, or chosen between."""
    nodes = list(nodes)
    if any(map(gives_labels, nodes)):
        return [(node, "labels") for node in nodes]
    are_columns = all(isinstance(node, Name) for node in nodes)
    return [(node, "variable" if are_columns or not isinstance(node, Name) else "numbers") for node in nodes]


def _inputs(node: Node) -> list[tuple[Node, str]]:
    """Return the columns that a node is computed from, and how each is read."""
    if isinstance(node, Chain):
        if node.operator == "%in%" and len(node.rest) == 1:
            return [(node.first, "labels" if gives_labels(node.operands[1]) else "numbers")]
        if node.operator in COMPARISONS and len(node.rest) == 1:
            return _alike(node.operands)
        if all(operator in OPERATORS for operator, _ in node.rest):
            return [(operand, "numbers") for operand in node.operands]
    if not isinstance(node, Call) or node.name in ("[", "{", "c"):
        raise InputError(f"In the formula, {node} stands where a number or a column is needed.")
    if not _is_bracket(node) and node.name not in FUNCTIONS:
        raise InputError(
            f"The formula calls '{node.function}', which is not a known function here."
            f"{suggestion(node.name, _LISTED)} If `{node}` is a column, put it in backticks. "
            f"The functions are {', '.join(_LISTED)}."
        )
    if not node.arguments:
        raise InputError(f"In the formula, {node} needs a column as its first argument.")
    if _is_bracket(node):
        if node.arguments[1:] or node.keywords:
            raise InputError(f"In the formula, {node} takes one argument.")
        return [(node.arguments[0], "numbers" if isinstance(node.arguments[0], Name) else "variable")]
    kinds = FUNCTIONS[node.name].kinds(len(node.arguments))
    if len(node.arguments) < len(kinds):
        raise InputError(f"In the formula, {node} needs {len(kinds)} arguments, as in ifelse(x > 0, x, 0).")
    if _is_choice(node):
        return [(node.arguments[0], "numbers"), *_alike(node.arguments[1:3])]
    return list(zip(node.arguments, kinds, strict=False))


def _settings(node: Node) -> list[Node]:
    """Return the constants that a node takes, having checked their names and number."""
    if not isinstance(node, Call) or _is_bracket(node):
        return [node.operands[1]] if isinstance(node, Chain) and node.operator == "%in%" else []
    positional = node.arguments[len(_inputs(node)) :]
    try:
        FUNCTIONS[node.name].signature.bind(
            None, None, *positional, **{keyword(k): v for k, v in node.keywords}
        )
    except TypeError:
        raise _wrong_argument(node) from None
    return [*positional, *(setting for _, setting in node.keywords)]


def _wrong_argument(node: Node) -> InputError:
    if not isinstance(node, Call):
        return InputError(f"In the formula, {node} needs a list after %in%, as in f %in% c('a', 'b').")
    allowed = [name.replace("_", ".") for name in list(FUNCTIONS[node.name].signature.parameters)[2:]]
    takes = f"{listing(allowed)}, as constants such as 3, TRUE, 'b' or c(1, 2)" if allowed else "nothing"
    codings = (
        " The contrasts are contr.treatment, contr.sum, contr.helmert, contr.poly, contr.diff or a matrix."
    )
    return InputError(
        f"In the formula, {node} has a wrong argument. After its data it takes {takes}."
        + codings * (node.name == "C")
    )


@contextmanager
def computing(node: Node) -> Iterator[None]:
    """Report a transform's complaint, or a setting of the wrong type, as the user's error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"In the formula, {node} cannot be computed: {str(error).rstrip('.')}.") from None
    except (TypeError, AttributeError):
        raise _wrong_argument(node) from None


@dataclass(frozen=True)
class Scope:
    """Converted columns, in which variables are evaluated.

    Attributes:
        columns: The rows in use of every column that `uses` named.
        n_rows: Their length.
        place: Says where a row is, for messages.
        states: What each transform learnt. Empty at first, and filled by the first evaluation.
        known: Variables whose values are given, or were computed before.
    """

    columns: Mapping[Use, Values]
    n_rows: int
    place: Callable[[int], str]
    states: dict[Node, State] = field(default_factory=dict)
    known: dict[Node, Values] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> Scope:
        """Keep some rows, and the levels that occur in them."""
        columns = {use: take_rows(values, rows) for use, values in self.columns.items()}
        known = {node: take_rows(values, rows) for node, values in self.known.items()}
        return Scope(columns, len(rows), lambda row: self.place(int(rows[row])), self.states, known)

    def variable(self, node: Node, kind: str = "variable", strict: bool = True) -> Values:
        """Return a factor, a vector, or a matrix for a basis such as poly().

        Unless `strict`, a value that cannot be computed is infinite: ifelse() may never choose it.
        """
        if isinstance(node, Name):
            is_given = kind == "variable" and node in self.known
            return self.known[node] if is_given else self.columns[node.name, kind]
        values = self.known[node] if node in self.known else self._compute(node, strict)
        if isinstance(values, Factor):
            if kind != "numbers":
                return values
            if (truths := truth_values(values)) is None:
                raise InputError(f"In the formula, {node} is a factor, and stands where numbers are needed.")
            return truths
        if kind != "variable" and values.ndim == 2:
            raise InputError(f"In the formula, {node} makes several columns, and stands where one is needed.")
        return factor_of_numbers(values) if kind == "labels" else values

    def numbers(self, node: Node) -> np.ndarray:
        """Evaluate a variable that `uses` passed as "numbers"."""
        return np.asarray(self.variable(node, "numbers"))

    def labels(self, node: Node) -> Factor:
        """Evaluate a variable that `uses` passed as "labels"."""
        values = self.variable(node, "labels")
        assert isinstance(values, Factor)
        return values

    def among(self, name: str, factor: Factor, levels: Sequence[str]) -> Factor:
        """Give a factor of new rows the fitted levels."""
        codes = factor.codes_among(levels)
        if (codes < 0).any():
            row = int(codes.argmin())
            raise InputError(
                f"'{name}' is {quoted(factor.levels[factor.codes[row]])} in {self.place(row)}, a level that "
                f"the fitted data do not have. Use one of {listing(levels)}."
            )
        return Factor(codes, levels)

    def _compute(self, node: Node, strict: bool) -> Values:
        if isinstance(node, Literal):
            if isinstance(node.value, str):
                return Factor(np.zeros(self.n_rows, np.intp), [node.value])
            return np.full(self.n_rows, float(node.value))
        assert isinstance(node, Call | Chain)
        if is_summary(node):
            assert isinstance(node, Call)
            if np.size(value := self._summary(node)) != 1 or isinstance(value, list):
                raise InputError(
                    f"In the formula, {node} gives a list, and stands where one number is needed."
                )
            return np.full(self.n_rows, np.ravel(value)[0])
        inputs = [self.variable(part, kind, strict and not _is_choice(node)) for part, kind in _inputs(node)]
        if any(np.ndim(x) == 2 for x in inputs if not isinstance(x, Factor)):
            raise InputError(f"In the formula, {node} holds several columns, where one is needed.")
        with computing(node):
            if isinstance(node, Chain):
                values = self._operate(node, inputs)
            else:
                values = inputs[0] if _is_bracket(node) else self._call(node, inputs)
        return values if isinstance(values, Factor) else self._finite(node, values, inputs, strict)

    def _summary(self, call: Call) -> Any:
        if call not in self.states:
            x = self.variable(*_inputs(call)[0])
            with computing(call):
                self.states[call] = {
                    "value": self._apply(call, take_rows(x, np.flatnonzero(~is_missing(x))), {})
                }
        return self.states[call]["value"]

    def _call(self, call: Call, inputs: list[Any]) -> Values:
        function, state = FUNCTIONS[call.name], self.states.setdefault(call, {})
        if not function.skips_gaps:
            return self._apply(call, inputs if len(function.takes) > 1 else inputs[0], state)
        known = ~np.isnan(inputs[0])  # One of many responses may have gaps.
        result = self._apply(call, inputs[0][known], state)
        values = np.full((self.n_rows, *result.shape[1:]), np.nan)
        values[known] = result
        return values

    def _apply(self, call: Call, columns: Any, state: State) -> Any:
        positional = [constant(node, self._summary) for node in call.arguments[len(_inputs(call)) :]]
        named = {keyword(key): constant(node, self._summary) for key, node in call.keywords}
        return FUNCTIONS[call.name].apply(columns, state, *positional, **named)

    def _operate(self, chain: Chain, inputs: list[Any]) -> Values:
        if chain.operator == "%in%" and len(inputs) == 1:
            return self._among(chain, inputs[0], constant(chain.operands[1], self._summary))
        if any(isinstance(x, Factor) for x in inputs):
            return self._compare_labels(chain, inputs)
        values, missing = inputs[0], np.any(np.isnan(inputs), axis=0)
        for (operator, _), operand in zip(chain.rest, inputs[1:], strict=True):
            values = OPERATORS[operator](values, operand)
        return truth(values, missing) if values.dtype == bool else np.where(missing, np.nan, values)

    def _among(self, node: Node, x: Values, listed: Any) -> Factor:
        if not isinstance(x, Factor):
            return truth(np.isin(x, np.ravel(listed).astype(float)), np.isnan(x))
        found = positions_among(as_labels(listed), x.levels)
        if node not in self.states and found.min() < 0:
            raise InputError(
                f"In '{node}', no row has that label: {listing([as_labels(listed)[int(found.argmin())]])}. "
                f"The levels are {listing(x.levels)}."
            )
        self.states[node] = {}
        return truth(np.isin(x.codes, found), x.codes < 0)

    def _compare_labels(self, chain: Chain, inputs: list[Values]) -> Factor:
        truths = [truth_values(x) if isinstance(x, Factor) else x for x in inputs]
        if all(x is not None for x in truths):
            return self._operate(chain, truths)  # type: ignore[return-value]
        left, right = (x if isinstance(x, Factor) else factor_of_numbers(x) for x in inputs)
        missing, compare = is_missing(left) | is_missing(right), OPERATORS[chain.operator]
        if chain.operator not in ("==", "!="):
            days = [days_of(x.levels) for x in (left, right)]
            if days[0] is None or days[1] is None:
                raise ValueError("of labels, only dates such as '2024-03-01' have an order. Use %in%")
            return truth(
                compare(np.append(days[0], 0)[left.codes], np.append(days[1], 0)[right.codes]), missing
            )
        for side, other in zip(chain.operands, (right, left), strict=True):
            if isinstance(side, Literal):
                return truth(compare(self._among(chain, other, side.value).codes, 1), missing)
        return truth(compare(left.codes, right.codes_among(left.levels)), missing)

    def _finite(self, node: Node, values: np.ndarray, inputs: list[Values], strict: bool) -> np.ndarray:
        broken = np.isinf(values) if _is_choice(node) or gives_labels(node) else ~np.isfinite(values)
        broken = broken if values.ndim == 1 else broken.any(axis=1)
        for operand in inputs if broken.any() and not _is_choice(node) else ():
            broken &= ~is_missing(operand)
        if not broken.any():
            return values
        if not strict:
            return np.where(broken, np.inf, values.T).T
        row = int(broken.argmax())
        given = " and ".join(f"{x[row]:g}" for x in inputs[:2] if not isinstance(x, Factor))
        raise InputError(
            f"'{node}' is not a finite number in {self.place(row)}, where it is given {given or 'labels'}. "
            "Change the transform, or remove such rows."
        )


def take_rows(values: Values, rows: np.ndarray) -> Values:
    """Keep some rows of a column, and of a factor the levels that occur in them."""
    return values.take(rows) if isinstance(values, Factor) else values[rows]
