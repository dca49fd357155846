"""The settings of a transform: lists, matrices and codings, as R and formulaic spell them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nestedjax.formula.contrasts import CODING_NAMES, CODINGS
from nestedjax.formula.functions import ELEMENTWISE, FUNCTIONS, OPERATORS
from nestedjax.formula.syntax import Call, Chain, Literal, Name, Node
from nestedjax.support.limits import MAX_CONSTANTS

_NAMED = {
    "T": True,
    "F": False,
    "pi": math.pi,
    "Inf": math.inf,
    "np.inf": math.inf,
    "NULL": None,
    "None": None,
}


def _size(count: float) -> int:
    if not 0 <= count <= MAX_CONSTANTS:
        raise ValueError(f"a list must have from 0 to {MAX_CONSTANTS:,} values")
    return int(count)


def _combine(*values: Any) -> np.ndarray:
    _size(sum(map(np.size, values)))
    return np.concatenate([np.ravel(value) for value in values])


def _seq(
    start: float = 1, to: float = 1, by: float | None = None, length_out: float | None = None
) -> np.ndarray:
    if length_out is not None:
        return (
            np.linspace(start, to, _size(length_out))
            if by is None
            else start + by * np.arange(_size(length_out))
        )
    step = np.float64(math.copysign(1, to - start) if by is None else by)
    return start + step * np.arange(_size((to - start) / step + 1 + 1e-10))


def _rep(values: Any, times: float = 1, each: float = 1) -> np.ndarray:
    _size(np.size(values) * _size(times) * _size(each))
    return np.tile(np.repeat(values, int(each)), int(times))


def _matrix(data: Any, nrow: float = -1, ncol: float = -1, byrow: bool = False) -> np.ndarray:
    shape = (int(nrow), 1 if nrow == ncol == -1 else int(ncol))
    return np.reshape(data, shape, order="C" if byrow else "F")


def _columns(*unnamed: Any, **named: Any) -> Any:
    return np.column_stack([*unnamed, *named.values()]) if unnamed else named


_BUILDERS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **CODINGS,
    "": lambda value: value,
    "log": lambda x: np.log(x),
    "c": _combine,
    "[": lambda *values: np.array(values),
    "seq": _seq,
    "rep": _rep,
    "rev": lambda values: np.ravel(values)[::-1],
    "matrix": _matrix,
    "rbind": lambda *rows: np.vstack(rows),
    **dict.fromkeys(("cbind", "{"), _columns),
}


def keyword(name: str) -> str:
    """Spell R's name of an argument as Python's."""
    return {"from": "start", "length": "length_out"}.get(name, name.lower().replace(".", "_"))


def is_summary(node: Node) -> bool:
    """Tell whether a node is a call such as mean(x)."""
    return isinstance(node, Call) and node.name in FUNCTIONS and FUNCTIONS[node.name].gives == "summary"


def summaries_in(node: Node) -> Iterator[Node]:
    """Yield the summaries of columns that a setting holds. Raise `TypeError` if it is no constant."""
    if is_summary(node):
        yield node
    elif isinstance(node, Call) and node.name in _BUILDERS:
        for part in (*node.arguments, *(part for _, part in node.keywords)):
            yield from summaries_in(part)
    elif isinstance(node, Chain) and all(operator in (*OPERATORS, ":") for operator, _ in node.rest):
        for part in node.operands:
            yield from summaries_in(part)
    elif not isinstance(node, Literal) and not (
        isinstance(node, Name) and node.name in (*_NAMED, *CODING_NAMES)
    ):
        raise TypeError(f"{node} is no constant")


def constant(node: Node, summarise: Callable[[Call], Any]) -> Any:
    """Evaluate a setting that `summaries_in` passed."""
    if isinstance(node, Literal):
        return node.value
    if isinstance(node, Name):
        return _NAMED.get(node.name, node.name)
    if isinstance(node, Chain):
        value = constant(node.first, summarise)
        for operator, operand in node.rest:
            other = constant(operand, summarise)
            _size(np.broadcast(value, other).size)
            value = (_seq if operator == ":" else OPERATORS[operator])(value, other)
        return value
    assert isinstance(node, Call)
    if is_summary(node):
        return summarise(node)
    build = _BUILDERS[node.name]
    named = {
        key if build is _columns else keyword(key): constant(part, summarise) for key, part in node.keywords
    }
    if node.name in ELEMENTWISE and (named or len(node.arguments) != 1):
        raise TypeError(f"{node} takes one argument")
    return build(*(constant(part, summarise) for part in node.arguments), **named)
