"""The functions that a formula may call, and the evaluation of one variable."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor, factor_of_numbers, positions_among
from nestedjax.errors import InputError
from nestedjax.formula.syntax import Call, Chain, Literal, Name, Node
from nestedjax.support.limits import MAX_DEGREE
from nestedjax.support.wording import listing, suggestion

State = dict[str, Any]  # What a transform learnt from the fitted rows, to be replayed on new ones.
Use = tuple[str, str]  # A column, and the method of `Column` that converts it.

_ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "floor", "sign")},
    "asin": np.arcsin,
    "arcsin": np.arcsin,
    "asinh": np.arcsinh,
    "arcsinh": np.arcsinh,
    "ceiling": np.ceil,
    "logit": lambda x: np.log(x) - np.log1p(-x),
    "as.numeric": np.positive,
    "I": np.positive,
    "": np.positive,
    "-": np.negative,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_FACTOR_CALLS = ("factor", "C", "as.factor", "relevel")


def _log(x: np.ndarray, state: State, base: float | None = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _scale(
    x: np.ndarray, state: State, center: float | bool = True, scale: float | bool = True
) -> np.ndarray:
    if not state:
        state["center"] = x.mean() if center is True else float(center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - 1))
        state["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
        if scale is True and center is True and x.min() == x.max():
            raise ValueError("the column is constant")
    return (x - state["center"]) / state["scale"]


def _count(value: float, what: str) -> int:
    if value not in range(1, MAX_DEGREE + 1):
        raise ValueError(f"{what} must be a whole number from 1 to {MAX_DEGREE}")
    return int(value)


def _poly(x: np.ndarray, state: State, degree: float = 1, raw: bool = False) -> np.ndarray:
    """Orthonormal polynomials, by the three-term recurrence of Forsythe (1957)."""
    degree = _count(degree, "the degree")
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if not state and degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    columns = [np.zeros_like(x), np.full_like(x, state.setdefault("constant", len(x) ** -0.5))]
    length = 0.0
    for power in range(degree):
        center = state.setdefault(f"center {power}", x @ columns[-1] ** 2)
        column = (x - center) * columns[-1] - length * columns[-2]
        length = state.setdefault(f"length {power}", np.linalg.norm(column))
        columns.append(column / length)
    return np.column_stack(columns[2:])


def _splines(x: np.ndarray, state: State, n_pieces: int, degree: int) -> tuple[Any, np.ndarray]:
    """Return the B-splines with knots at quantiles, less the first; and the knots."""
    from scipy.interpolate import BSpline

    knots = state.setdefault("knots", np.quantile(x, np.linspace(0, 1, n_pieces + 1)))
    # A knot that ties with an end starts an empty piece, whose spline is zero.
    inner = knots[(knots > knots[0]) & (knots < knots[-1])]
    own = np.eye(len(inner) + degree + 1, n_pieces + degree, np.count_nonzero(knots[1:] == knots[0]))
    return BSpline(np.pad(np.r_[knots[0], inner, knots[-1]], degree, mode="edge"), own[:, 1:], degree), knots


def _bs(x: np.ndarray, state: State, df: float | None = None, degree: float = 3) -> np.ndarray:
    degree = _count(degree, "the degree")
    df = degree if df is None else _count(df, "df")
    if df < degree:
        raise ValueError("df must be at least the degree")
    return _splines(x, state, df - degree + 1, degree)[0](x)


def _ns(x: np.ndarray, state: State, df: float) -> np.ndarray:
    """R's natural cubic splines: B-splines that are straight at the boundary knots and past them."""
    splines, knots = _splines(x, state, _count(df, "df"), 3)
    if (np.diff(knots) == 0).any():
        raise ValueError("the column has too few distinct values for this df")
    inside = np.clip(x, knots[0], knots[-1])
    straight_ends = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ straight_ends


_WITH_SETTINGS: dict[str, Callable[..., np.ndarray]] = {
    "log": _log,
    "scale": _scale,
    "center": lambda x, state: _scale(x, state, scale=False),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
_BASES = ("poly", "bs", "ns")
FUNCTIONS = sorted({*_ELEMENTWISE, *_WITH_SETTINGS, *_FACTOR_CALLS} - {"", "-"}, key=str.lower)


def _function(call: Call) -> str:
    return call.function.removeprefix("np.") or call.function


def _label_test(node: Node) -> tuple[Name, str, str] | None:
    """Split `f == "a"` into its column, operator and label."""
    match node:
        case Chain(Name() as column, ((("==" | "!=") as operator, Literal(str() as level)),)):
            return column, operator, level
    return None


def uses(node: Node, kind: str) -> Iterator[Use]:
    """Check that a variable calls only known functions, and yield the columns that it reads.

    Args:
        node: The variable.
        kind: What is wanted of it: "numbers", "labels", or "variable" for whichever the column holds.
    """
    if isinstance(node, Name):
        yield node.name, kind
    elif test := _label_test(node):
        yield test[0].name, "labels"
    elif isinstance(node, Chain) and all(operator in _OPERATORS for operator, _ in node.rest):
        for operand in node.operands:
            yield from uses(operand, "numbers")
    elif isinstance(node, Call):
        _check_call(node, kind)
        yield from uses(node.arguments[0], "labels" if _function(node) in _FACTOR_CALLS else "numbers")
    elif not isinstance(node, Literal) or isinstance(node.value, str):
        raise InputError(f"In the formula, {node} stands where a number or a column is needed.")


def _check_call(call: Call, kind: str) -> None:
    function = _function(call)
    if function not in (*FUNCTIONS, "", "-"):
        raise InputError(
            f"The formula calls '{call.function}', which is not a known function here."
            f"{suggestion(function, FUNCTIONS)} If `{call}` is a column, put it in backticks. "
            f"The functions are {', '.join(FUNCTIONS)}."
        )
    if not call.arguments:
        raise InputError(f"In the formula, {call} needs a column as its first argument.")
    if function in _FACTOR_CALLS and kind == "numbers":
        raise InputError(f"In the formula, {call} is a factor, and stands where numbers are needed.")
    if function in _BASES and kind != "variable":
        raise InputError(f"In the formula, {call} makes several columns, and stands where one is needed.")
    if function in _ELEMENTWISE and (call.arguments[1:] or call.keywords):
        raise InputError(f"In the formula, {call} takes one argument.")
    if function not in _ELEMENTWISE:
        _settings(call)


def _settings(call: Call) -> dict[str, Any]:
    """Bind the arguments after the first, which must be constants."""
    is_factor = _function(call) in _FACTOR_CALLS
    signature = inspect.signature(_factor if is_factor else _WITH_SETTINGS[_function(call)])

    def constant(node: Node) -> float | str | bool:
        match node:
            case Literal(value) if is_factor:
                return value if isinstance(value, str) else node.text
            case Literal(float() | bool() as value):
                return value
            case Call("-", (Literal(float() as value),)) if not is_factor:
                return -value
            case Name("T" | "F" as letter) if not is_factor:
                return letter == "T"
        raise TypeError

    try:
        keywords = {key: constant(node) for key, node in call.keywords}
        bound = signature.bind(None, None, *map(constant, call.arguments[1:]), **keywords)
    except TypeError:
        allowed = listing(list(signature.parameters)[2:]) or "nothing"
        raise InputError(
            f"In the formula, {call} has a wrong argument. After the column it takes {allowed}, "
            f"as {'a quoted label' if is_factor else 'plain numbers, TRUE or FALSE'}."
        ) from None
    return dict(list(bound.arguments.items())[2:])


def _factor(factor: Factor, state: State, ref: str | None = None) -> Factor:
    if ref is None or state:  # New rows are matched to the fitted levels by label.
        return factor
    state["ref"] = ref
    factor = factor.sorted(natural=False)
    first = int(positions_among([ref], factor.levels)[0])
    if first < 0:
        raise ValueError(f"'{ref}' is not among the levels {listing(factor.levels)}")
    factor = factor.arrange([first, *(i for i in range(len(factor.levels)) if i != first)])
    return Factor(factor.codes, factor.levels, declared=True)


@dataclass(frozen=True)
class Scope:
    """Converted columns, in which variables are evaluated.

    Attributes:
        columns: The rows in use of every column that `uses` named.
        n_rows: Their length.
        place: Says where a row is, for messages.
        states: What each transform learnt. Empty at first, and filled by the first evaluation.
    """

    columns: Mapping[Use, np.ndarray | Factor]
    n_rows: int
    place: Callable[[int], str]
    states: dict[Node, State] = field(default_factory=dict)

    def variable(self, node: Node, kind: str = "variable") -> np.ndarray | Factor:
        """Return a factor, a vector, or a matrix for a basis such as poly()."""
        if isinstance(node, Name):
            return self.columns[node.name, kind]
        if isinstance(node, Call) and _function(node) in _FACTOR_CALLS:
            return self._apply(_factor, node, self.labels(node.arguments[0]))
        with np.errstate(all="ignore"):
            return self._compute(node)

    def numbers(self, node: Node) -> np.ndarray:
        """Evaluate a variable that `uses` passed as "numbers"."""
        return np.asarray(self.variable(node, "numbers"))

    def labels(self, node: Node) -> Factor:
        """Evaluate a variable that `uses` passed as "labels"."""
        values = self.variable(node, "labels")
        return values if isinstance(values, Factor) else factor_of_numbers(values)

    def _compute(self, node: Node) -> np.ndarray:
        if isinstance(node, Literal):
            values, inputs = np.full(self.n_rows, float(node.value)), []
        elif test := _label_test(node):
            return self._compare_labels(node, *test)
        elif isinstance(node, Chain):
            inputs = [self.numbers(operand) for operand in node.operands]
            values = inputs[0]
            for (operator, _), operand in zip(node.rest, inputs[1:], strict=True):
                result = _OPERATORS[operator](values, operand).astype(np.float64, copy=False)
                values = np.where(np.isnan(values) | np.isnan(operand), np.nan, result)
        else:
            assert isinstance(node, Call)
            inputs = [self.numbers(node.arguments[0])]
            if _function(node) in _ELEMENTWISE:
                values = _ELEMENTWISE[_function(node)](inputs[0])
            else:
                values = self._apply_to_known(node, inputs[0])
        self._require_finite(node, values, inputs)
        return values

    def _compare_labels(self, node: Node, column: Name, operator: str, level: str) -> np.ndarray:
        factor = self.labels(column)
        position = positions_among([level], factor.levels)[0]
        if position < 0 and node not in self.states:
            raise InputError(f"In '{node}', no row has that label. The levels are {listing(factor.levels)}.")
        self.states[node] = {}
        return np.where(factor.codes < 0, np.nan, _OPERATORS[operator](factor.codes, position))

    def _apply_to_known(self, call: Call, x: np.ndarray) -> np.ndarray:
        known = ~np.isnan(x)  # One of many responses may have gaps.
        result = self._apply(_WITH_SETTINGS[_function(call)], call, x[known])
        values = np.full((len(x), *result.shape[1:]), np.nan)
        values[known] = result
        return values

    def _apply(self, function: Callable[..., Any], call: Call, values: np.ndarray | Factor) -> Any:
        try:
            return function(values, self.states.setdefault(call, {}), **_settings(call))
        except ValueError as error:
            raise InputError(
                f"In the formula, {call} cannot be computed: {str(error).rstrip('.')}."
            ) from None

    def _require_finite(self, node: Node, values: np.ndarray, inputs: list[np.ndarray]) -> None:
        broken = ~np.isfinite(values) if values.ndim == 1 else ~np.isfinite(values).all(axis=1)
        for operand in inputs:
            broken &= ~np.isnan(operand)
        if broken.any():
            row = int(broken.argmax())
            given = f", where it is given {' and '.join(f'{x[row]:g}' for x in inputs[:2])}" if inputs else ""
            raise InputError(
                f"'{node}' is not a finite number in {self.place(row)}{given}. "
                "Change the transform, or remove such rows."
            )
