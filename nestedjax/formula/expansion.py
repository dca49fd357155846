"""A formula's tree to its terms, by the algebra of Wilkinson and Rogers (1973) with lme4's bars."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from nestedjax.errors import InputError
from nestedjax.formula.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Literal,
    Name,
    Node,
    label,
    parse_sides,
    replace_names,
)
from nestedjax.support.limits import MAX_RANDOM_TERMS, MAX_SLOPES, MAX_TERM_ORDER, MAX_TERMS

Term = tuple[Node, ...]  # The variables that it multiplies; none for the intercept.

STRUCTURES = ("us", "diag", "cs", "ar1", "rr")
_CONSTANTS = {"pi": math.pi, "NA": math.nan, "T": True, "F": False}


@dataclass(frozen=True)
class Bar:
    """One `(effects | group)`, after a/b is expanded. `partners` are the dam of `(1 | animal & dam)`."""

    effects: tuple[Term, ...]
    group: Term
    structure: str = "us"
    rank: int | None = None
    partners: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Fixed terms are in R's order: by degree, then as written."""

    responses: tuple[Node, ...]
    many: bool  # written with cbind()
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[Node, ...]
    notes: tuple[str, ...] = ()


def term_name(term: Term) -> str:
    """Name a term as in results."""
    return ":".join(map(label, term)) if term else "Intercept"


def parse_formula(formula: str, columns: Sequence[str] | None = None, dot: Sequence[str] = ()) -> Formula:
    """Parse an lme4 formula.

    Args:
        formula: Its text.
        columns: The data's names, if they are known. `pi` is then the number, unless it is one of them.
        dot: The columns that `.` stands for. Without any, it stays a variable of that name.
    """
    left, right = parse_sides(formula)
    if dot:
        others = (
            Chain(Name(dot[0]), tuple(("+", Name(name)) for name in dot[1:])) if dot[1:] else Name(dot[0])
        )
        right = replace_names(right, {".": Call("", (others,))})
    responses: Term = () if left is None else (left,)
    many = False
    if isinstance(left, Call) and left.function == "cbind" and not left.keywords:
        responses, many = left.arguments, True
    elif isinstance(left, Chain) and left.operator == "+":
        raise InputError(
            f"The response '{left}' is unclear. Write I({left}) for a sum, or cbind(y1, y2) for several "
            "responses."
        )
    notes = []
    if isinstance(right, Chain) and right.operator in ("|", "||"):
        if right.first != Literal(1.0, "1"):
            notes.append(
                f"The formula has no brackets round its bar, so it was read as ({right}), as lme4 reads it: "
                "only the intercept is a fixed effect. For others, write y ~ x + (1 | g)."
            )
        right = Call("", (right,))
    total = _expand(right)
    if len(total.bars) > MAX_RANDOM_TERMS:
        raise InputError(f"The formula expands past the limit of {MAX_RANDOM_TERMS} random terms. Use fewer.")
    parsed = Formula(responses, many, total.ordered(), tuple(total.bars), tuple(total.offsets), tuple(notes))
    return parsed if columns is None else _with_constants(parsed, columns)


def _with_constants(parsed: Formula, columns: Sequence[str]) -> Formula:
    """Read R's constants inside transforms. A bare name is always a column, as is a letter of either case."""
    taken = {
        name.upper() if len(name) == 1 else name for name in {*_CONSTANTS, "t", "f"}.intersection(columns)
    }
    values = {name: Literal(value, name) for name, value in _CONSTANTS.items() if name not in taken}

    def term(nodes: Term) -> Term:
        return tuple(node if isinstance(node, Name) else replace_names(node, values) for node in nodes)

    bars = (replace(bar, effects=tuple(map(term, bar.effects)), group=term(bar.group)) for bar in parsed.bars)
    fixed, offsets = tuple(map(term, parsed.fixed)), term(parsed.offsets)
    return replace(parsed, responses=term(parsed.responses), fixed=fixed, bars=tuple(bars), offsets=offsets)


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
        if isinstance(inner, Chain) and inner.operator in ("|", "||"):
            return _expand_bar(inner)
        return _expand(inner)
    if isinstance(node, Call) and node.name in STRUCTURES:
        return _expand_structure(node)
    match node:
        case Call(arguments=(Chain(_, (("|", _),)), *_)) if node.name in ("toep", "exp"):
            raise InputError(
                f"In the formula, {node} is no term: the structures of terms are {', '.join(STRUCTURES)}. "
                f"The errors may have this one, as in residual='{node.name}(time | g)'."
            )
    if isinstance(node, Call) and node.function == "-":
        return _add_up([("-", node.arguments[0])])
    if isinstance(node, Call) and node.function == "offset":
        if len(node.arguments) != 1 or node.keywords:
            raise InputError(f"In the formula, {node} needs one argument, as in offset(baseline).")
        return _Sum(offsets=[node.arguments[0]])
    return _Sum().add([(node,)])


def _expand_chain(chain: Chain) -> _Sum:
    operator = chain.operator
    if operator in ("|", "||"):
        raise InputError("In a formula, each random term needs its own brackets, as in y ~ x + (1 | g).")
    if operator in (*COMPARISONS, "&", "%%", "%/%") or _lists_values(chain):
        if any(isinstance(part, Chain) and part.operator == "+" for part in chain.operands):
            raise InputError(
                f"In a formula, '{operator}' and its two sides go in brackets, as in a + (x > 5)."
            )
        return _Sum().add([(chain,)])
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


def _lists_values(chain: Chain) -> bool:
    """Tell `f %in% c("a", "b")` from the nesting `b %in% a`."""
    last = chain.operands[-1]
    return chain.operator == "%in%" and isinstance(last, Call) and last.name in ("c", "[")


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
    if len(terms) == 1 and exponent.value != 1 and terms != [(Name("."),)]:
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
    bar = Bar(effects.ordered(), (), "us" if operator == "|" else "diag")
    if not (isinstance(grouping, Chain) and grouping.operator == "&"):
        return _Sum(bars=[replace(bar, group=group) for group in _plain(grouping, chain)])
    if operator != "|" or not all(isinstance(member, Name) for member in grouping.operands):
        raise InputError(
            f"In the formula, ({chain}) needs one bar, and a plain column on each side of '&', as in "
            "(1 | animal & dam)."
        )
    return _Sum(bars=[replace(bar, group=(grouping.first,), partners=tuple((m,) for _, m in grouping.rest))])


def _expand_structure(call: Call) -> _Sum:
    """Expand a term such as `cs(0 + f | g)`."""
    settings = [*call.arguments[1:], *(node for key, node in call.keywords if key in ("d", "k", "rank"))]
    match call.arguments:
        case (Chain(_, (("|", _),)) as chain, *_) if len(call.arguments[1:] + call.keywords) == len(settings):
            bars = _expand_bar(chain).bars
        case _:
            example = f"{call.name}(0 + f | g{', 2' * (call.name == 'rr')})"
            raise InputError(
                f"In the formula, {call} must hold effects, one bar and a grouping, as in {example}. A "
                "structure of the errors goes in residual=."
            )
    match call.name, settings:
        case "rr", [Literal(float() as value)] if value in range(1, MAX_SLOPES + 1):
            rank: int | None = int(value)
        case "rr", _:
            raise InputError(f"In the formula, {call} needs its rank, from 1 up, as in rr({chain}, 2).")
        case _, []:
            rank = None
        case _:
            raise InputError(f"In the formula, {call} takes nothing after its grouping.")
    if bars[0].partners and call.name != "us":
        raise InputError(f"In the formula, {call} has '&', which takes no structure. Write ({chain}).")
    return _Sum(bars=[replace(bar, structure=call.name, rank=rank) for bar in bars])
