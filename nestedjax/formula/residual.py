"""The text of `residual=` to the columns that a structure of the errors reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nestedjax.data.factors import Factor, values_of
from nestedjax.data.reading.dataset import Places
from nestedjax.data.times import days_of, elapsed_days
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Term, term_name
from nestedjax.formula.random_terms import cells, order_note
from nestedjax.formula.syntax import Call, Chain, Literal, Name, Node, label, parse_expression
from nestedjax.formula.transforms import Scope, Use, Values, take_rows, uses, uses_of
from nestedjax.support.wording import listing, quoted

# These scale each row's variance. Any other kind is a correlation, and the table of structures checks it.
VARIANCE_KINDS = ("diag", "power")
_READ_AS = {"diag": "labels", "us": "labels", "power": "numbers"}
_EXAMPLE = "diag(f) * ar1(time | subject)"


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of a structure, such as `ar1(t | g)`.

    Attributes:
        kind: Its function, such as "ar1".
        text: The part as written.
        names: Its variables; none for `cs(1 | g)`.
        columns: Each variable's rows. For "diag" and "us" they are factors, with levels in natural order.
        coordinates: For other kinds, the (n, variables) times or places. A factor gives its labels' values
            if all are numbers, their days if all are dates or times, and else their positions.
    """

    kind: str
    text: str
    names: tuple[str, ...]
    columns: tuple[Values, ...]
    coordinates: np.ndarray | None

    def take(self, rows: np.ndarray) -> Part:
        """Keep some rows, and the levels that occur in them."""
        coordinates = None if self.coordinates is None else self.coordinates[rows]
        return replace(
            self, columns=tuple(take_rows(own, rows) for own in self.columns), coordinates=coordinates
        )


@dataclass(frozen=True, eq=False)
class Residual:
    """A structure of the errors, on some rows.

    Attributes:
        text: What `residual=` was given.
        variance: The part that scales each row's variance, if any.
        correlations: The parts whose product is the correlation: none, one, or those of `ar1(row):ar1(col)`.
        group: The name of the grouping between whose levels errors are independent, if any.
        groups: Each row's group. In new rows, groups that the fit has not seen follow the fitted ones.
        places: Names the rows in messages.
    """

    text: str
    variance: Part | None
    correlations: tuple[Part, ...]
    group: str | None
    groups: Factor | None
    places: Places

    @property
    def parts(self) -> tuple[Part, ...]:
        """The variance part, then the correlations."""
        return self.correlations if self.variance is None else (self.variance, *self.correlations)

    def place(self, row: int) -> str:
        """Name a row as the user counts it."""
        return self.places(row)

    def with_parts(self, parts: list[Part], groups: Factor | None, places: Places) -> Residual:
        """Return the same structure on other rows."""
        variance = None if self.variance is None else parts[0]
        return Residual(self.text, variance, tuple(parts[variance is not None :]), self.group, groups, places)

    def take(self, rows: np.ndarray) -> Residual:
        """Keep some rows, and the levels that occur in them."""
        groups = None if self.groups is None else self.groups.take(rows)
        return self.with_parts([part.take(rows) for part in self.parts], groups, self.places.take(rows))


@dataclass(frozen=True)
class ResidualPlan:
    """A parsed `residual=`: each part with its variables, the variance part first; and the grouping."""

    text: str
    parts: tuple[tuple[Call, Term], ...]
    group: Term

    @property
    def variables(self) -> Term:
        """The variables of all parts."""
        return tuple(node for _, nodes in self.parts for node in nodes)

    def part_uses(self) -> Iterator[Use]:
        """Yield the columns that the parts read."""
        for call, nodes in self.parts:
            yield from uses_of([nodes], _READ_AS.get(call.name, "variable"))

    def build(self, scope: Scope, places: Places) -> Residual:
        """Evaluate the structure's columns, with the rows' own levels."""
        parts = []
        for call, nodes in self.parts:
            columns = [_ordered(values) for values in _columns(call, nodes, scope)]
            names = (
                (term_name(nodes),) if _READ_AS.get(call.name) == "labels" and nodes else map(label, nodes)
            )
            coordinates = _coordinates(call, columns, columns, scope.n_rows)
            parts.append(Part(call.name, str(call), tuple(names), tuple(columns), coordinates))
        groups = cells(self.group, scope) if self.group else None
        has_variance = parts[0].kind in VARIANCE_KINDS
        variance, group = parts[0] if has_variance else None, term_name(self.group) if self.group else None
        return Residual(self.text, variance, tuple(parts[has_variance:]), group, groups, places)

    def encode(self, fitted: Residual, scope: Scope) -> list[Part]:
        """Evaluate the parts in new rows, with the fitted levels and scale of time."""
        parts = []
        for (call, nodes), part in zip(self.parts, fitted.parts, strict=True):
            columns = _columns(call, nodes, scope)
            for at, (new, old) in enumerate(zip(columns, part.columns, strict=True)):
                if isinstance(old, Factor) and (part.coordinates is None or _times(old) is None):
                    assert isinstance(new, Factor)
                    columns[at] = scope.among(part.names[at], new, old.levels)
            coordinates = _coordinates(call, columns, list(part.columns), scope.n_rows)
            parts.append(replace(part, columns=tuple(columns), coordinates=coordinates))
        return parts


def order_notes(residual: Residual) -> Iterator[str]:
    """Say in which order labels were taken as times."""
    for part in residual.correlations:
        for name, values in zip(
            part.names, part.columns if part.coordinates is not None else (), strict=False
        ):
            if isinstance(values, Factor) and _times(values) is None:
                yield from order_note(name, values)


def _columns(call: Call, nodes: Term, scope: Scope) -> list[Values]:
    kind = _READ_AS.get(call.name, "variable")
    if kind == "labels" and nodes:
        return [cells(nodes, scope)]
    columns = [scope.variable(node, kind) for node in nodes]
    if any(not isinstance(values, Factor) and values.ndim > 1 for values in columns):
        raise InputError(f"In residual=, {call} holds several columns, where one is needed.")
    return columns


def _ordered(values: Values) -> Values:
    return values.take(slice(None)).sorted(natural=True) if isinstance(values, Factor) else values.copy()


def _times(factor: Factor) -> np.ndarray | None:
    """Return the numbers that a factor's labels spell, if all do."""
    if (numbers := values_of(factor.levels)) is not None and np.isfinite(numbers).all():
        return np.array(numbers)
    elapsed = [elapsed_days(level) for level in factor.levels]
    return days_of(factor.levels) if None in elapsed else np.array(elapsed)


def _coordinates(call: Call, columns: list[Values], fitted: list[Values], n_rows: int) -> np.ndarray | None:
    if _READ_AS.get(call.name) == "labels":
        return None
    coordinates = np.empty((n_rows, len(columns)))
    for at, (values, old) in enumerate(zip(columns, fitted, strict=True)):
        if not isinstance(values, Factor):
            coordinates[:, at] = values
        elif isinstance(old, Factor) and _times(old) is None:
            coordinates[:, at] = values.codes
        elif (times := _times(values)) is None:
            raise InputError(f"{call} needs times like the fitted ones, not {listing(values.levels)}.")
        else:
            coordinates[:, at] = times[values.codes]
    return coordinates


def parse_residual(text: str) -> ResidualPlan:
    """Parse a structure of the errors, with no look at the data."""
    calls = sorted(
        _calls(parse_expression(text, "residual=", _EXAMPLE)), key=lambda c: c.name not in VARIANCE_KINDS
    )
    if len(calls) > 1 and calls[1].name in VARIANCE_KINDS:
        raise InputError(
            f"residual= has two variance parts, {calls[0]} and {calls[1]}. Keep one; diag(a:b) gives "
            "each cell of two factors its own variance."
        )
    parts, groups = [], {}
    for call in calls:
        inside, group = call.arguments[0], None
        if isinstance(inside, Chain) and inside.operator == "|" and len(inside.rest) == 1:
            inside, group = inside.operands
        if group is not None and call.name in VARIANCE_KINDS:
            raise InputError(
                f"In residual=, {call} takes no grouping. A variance for each level of f is diag(f), and a "
                f"correlation is multiplied in, as in {_EXAMPLE}."
            )
        if group is not None:
            nodes = _variables(group, (":", "/"), call)
            if not nodes:
                raise InputError(f"In residual=, {call} needs a column after the bar, or no bar.")
            groups[frozenset(nodes)] = nodes
        joints = (":", "*") if _READ_AS.get(call.name) == "labels" else ("+",)
        parts.append((call, _variables(inside, joints, call)))
        if call.name in _READ_AS and (not parts[-1][1] or (call.name == "power" and parts[-1][1][1:])):
            raise InputError(f"In residual=, {call} needs one column, as in {call.name}(x).")
    if len(groups) > 1:
        named = listing([term_name(group) for group in groups.values()])
        raise InputError(f"residual= has the groupings {named}. Give one, as in ar1(row):ar1(col | trial).")
    return ResidualPlan(text, tuple(parts), next(iter(groups.values()), ()))


def _calls(node: Node) -> Iterator[Call]:
    if isinstance(node, Chain) and all(operator in ("*", ":") for operator, _ in node.rest):
        for operand in node.operands:
            yield from _calls(operand)
    elif not isinstance(node, Call) or len(node.arguments) != 1 or node.keywords:
        raise InputError(
            f"residual= cannot use {quoted(node)}. It takes structures such as diag(f), ar1(time | subject) "
            f"or exp(x + y), joined by * as in {_EXAMPLE}."
        )
    elif node.function:
        yield node
    else:
        yield from _calls(node.arguments[0])


def _variables(node: Node, joints: tuple[str, ...], call: Call) -> Term:
    """Return the variables that some operators join. The 0 of `0 + f` and the 1 of `1 | g` are none."""
    if isinstance(node, Literal) and node.value in (0, 1):
        return ()
    if isinstance(node, Chain):
        parts = [_variables(operand, joints, call) for operand in node.operands]
        is_lone = node.operator == "+" and len(parts) == 2 and not parts[0]
        if is_lone or all(operator in joints for operator, _ in node.rest):
            return tuple(dict.fromkeys(sum(parts, ())))
    elif isinstance(node, Name | Call) and any(uses(node, "variable")):
        return (node,)
    raise InputError(
        f"In residual=, {call} cannot use '{node}'. There, columns are joined by '{joints[0]}', and "
        "arithmetic goes in I()."
    )
