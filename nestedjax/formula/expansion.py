"""A formula's tree to its terms, by the algebra of Wilkinson and Rogers (1973) with lme4's bars."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from nestedjax.errors import InputError
from nestedjax.formula.syntax import COMPARISONS, Call, Chain, Literal, Name, Node, label, parse_sides
from nestedjax.support.limits import MAX_RANDOM_TERMS, MAX_TERM_ORDER, MAX_TERMS

Term = tuple[Node, ...]  # The variables that it multiplies; none for the intercept.


@dataclass(frozen=True)
class Bar:
    """One `(effects | group)`, after a/b is expanded."""

    effects: tuple[Term, ...]
    group: Term
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Fixed terms are in R's order: by degree, then as written."""

    responses: tuple[Node, ...]
    many: bool  # written with cbind()
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[Node, ...]


def term_name(term: Term) -> str:
    """Name a term as in results."""
    return ":".join(map(label, term)) if term else "Intercept"


def parse_formula(formula: str) -> Formula:
    """Parse an lme4 formula, with no look at the data."""
    left, right = parse_sides(formula)
    responses: Term = () if left is None else (left,)
    many = False
    if isinstance(left, Call) and left.function == "cbind" and not left.keywords:
        responses, many = left.arguments, True
    elif isinstance(left, Chain) and left.rest[0][0] == "+":
        raise InputError(
            f"The response '{left}' is unclear. Write I({left}) for a sum, or cbind(y1, y2) for several "
            "responses."
        )
    total = _expand(right)
    if len(total.bars) > MAX_RANDOM_TERMS:
        raise InputError(f"The formula expands past the limit of {MAX_RANDOM_TERMS} random terms. Use fewer.")
    return Formula(responses, many, total.ordered(), tuple(total.bars), tuple(total.offsets))


@dataclass
class _Sum:
    """What a part of a formula expands to."""

    terms: dict[frozenset[Node], Term] = field(default_factory=dict)
    intercept: bool | None = None  # None: not mentioned
    bars: list[Bar] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)

    def add(self, terms: Iterable[Term]) -> _Sum:
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
            if len(term) > MAX_TERM_ORDER:
                raise InputError(
                    f"A term of the formula joins more than {MAX_TERM_ORDER} variables, which is the limit. "
                    "Use fewer stages or a lower interaction."
                )
            if len(self.terms) > MAX_TERMS:
                raise _too_many_terms()
        return self

    def ordered(self) -> tuple[Term, ...]:
        intercept: tuple[Term, ...] = () if self.intercept is False else ((),)
        return (*intercept, *sorted(self.terms.values(), key=len))


def _too_many_terms() -> InputError:
    return InputError(
        f"The formula expands past the limit of {MAX_TERMS:,} terms. "
        "Keep to low interactions, as in (a + b + c)^2."
    )


def _expand(node: Node) -> _Sum:
    if isinstance(node, Literal):
        if isinstance(node.value, str):
            raise InputError(f"In a formula, a column's name goes in backticks: `{node.value}`, not {node}.")
        if node.value not in (0, 1):
            raise InputError(
                f"The number {node} is no term of a formula. Arithmetic goes in I(), as in I(2 * x)."
            )
        return _Sum(intercept=bool(node.value))
    if isinstance(node, Chain):
        return _expand_chain(node)
    if isinstance(node, Call) and node.function == "":
        inner = node.arguments[0]
        if isinstance(inner, Chain) and inner.rest[0][0] in ("|", "||"):
            return _expand_bar(inner)
        return _expand(inner)
    if isinstance(node, Call) and node.function == "-":
        return _add_up([("-", node.arguments[0])])
    if isinstance(node, Call) and node.function == "offset":
        if len(node.arguments) != 1 or node.keywords:
            raise InputError(f"In the formula, {node} needs one argument, as in offset(baseline).")
        return _Sum(offsets=[node.arguments[0]])
    if node == Name("."):
        raise InputError("A formula cannot use '.' for all other columns. Name them: y ~ a + b + (1 | g).")
    return _Sum().add([(node,)])


def _expand_chain(chain: Chain) -> _Sum:
    operator = chain.rest[0][0]
    if operator in ("|", "||"):
        raise InputError("In a formula, each random term needs its own brackets, as in y ~ x + (1 | g).")
    if operator in COMPARISONS:
        raise InputError(f"In a formula, a comparison goes in I(), as in I({chain}).")
    if operator in ("+", "-"):
        return _add_up([("+", chain.first), *chain.rest])
    left = _plain(chain.first, chain)
    if operator in ("^", "**"):
        return _Sum().add(_power(left, chain))
    for operator, operand in chain.rest:
        right = _plain(operand, chain)
        if operator == ":":
            left = _product(left, right)
        elif operator == "*":
            left = _unique(left + right + _product(left, right))
        elif operator == "/":
            left = _unique(left + _product([sum(left, ())], right))
        else:
            left = _product(left, [sum(right, ())])
    return _Sum().add(left)


def _add_up(operands: list[tuple[str, Node]]) -> _Sum:
    total = _Sum()
    for sign, operand in operands:
        part = _expand(operand)
        if part.intercept is not None:
            total.intercept = part.intercept == (sign == "+")
        if sign == "+":
            total.add(part.terms.values())
            total.bars += part.bars
            total.offsets += [offset for offset in part.offsets if offset not in total.offsets]
        elif part.bars or part.offsets:
            raise InputError(f"In a formula, {operand} cannot be subtracted. Add it with +, or leave it out.")
        else:
            for key in part.terms:
                total.terms.pop(key, None)
    return total


def _plain(operand: Node, context: Node) -> list[Term]:
    """Expand an operand that may hold only variables."""
    part = _expand(operand)
    if part.bars or part.offsets or part.intercept is not None or not part.terms:
        raise InputError(
            f"In the formula, '{operand}' cannot be part of '{context}'. Random terms, offsets, 0 and 1 are "
            "joined with +, and arithmetic goes in I()."
        )
    return list(part.terms.values())


def _unique(terms: Iterable[Term]) -> list[Term]:
    return list(_Sum().add(terms).terms.values())


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 10 * MAX_TERMS:
        raise _too_many_terms()
    return _unique(tuple(dict.fromkeys(one + other)) for one in left for other in right)


def _power(terms: list[Term], chain: Chain) -> list[Term]:
    exponent = chain.rest[0][1]
    if not (isinstance(exponent, Literal) and exponent.value in range(1, MAX_TERM_ORDER + 1)):
        raise InputError(
            f"In the formula, the power in '{chain}' must be a whole number from 1 to {MAX_TERM_ORDER}. "
            f"For arithmetic, write I({chain})."
        )
    if len(terms) == 1 and exponent.value != 1:
        # R reads x^2 as x, which nobody means.
        raise InputError(
            f"In a formula, '{chain}' crosses a term with itself. For a power, write I({chain})."
        )
    result = terms
    for _ in range(int(exponent.value) - 1):
        result = _unique(result + _product(result, terms))
    return result


def _expand_bar(chain: Chain) -> _Sum:
    (operator, grouping), *others = chain.rest
    effects = _expand(chain.first)
    if others or effects.bars or effects.offsets:
        raise InputError(
            f"In the formula, ({chain}) must hold effects, one bar and a grouping. "
            "Nesting is written (1 | a/b)."
        )
    if not effects.ordered():
        raise InputError(f"In the formula, ({chain}) has no effect in it. Write (1 | {grouping}).")
    if isinstance(grouping, Literal) and not isinstance(grouping.value, str):
        raise InputError(f"In the formula, ({chain}) needs a column after the bar, as in (1 | group).")
    groups = _plain(grouping, chain)
    return _Sum(bars=[Bar(effects.ordered(), group, operator == "|") for group in groups])
