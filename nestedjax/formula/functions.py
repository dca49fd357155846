"""The table of all that a formula may call. Nothing else can run."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.data.factors import TRUTH, Factor, factor_of_numbers, truth_values
from nestedjax.formula import bases
from nestedjax.formula import factor_functions as factors

OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "trunc")},
    **{
        prefix + name: getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    **dict.fromkeys(("ceiling", "ceil"), np.ceil),
    **dict.fromkeys(("logit", "qlogis"), lambda x: np.log(x) - np.log1p(-x)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "-": np.negative,
}


@dataclass(frozen=True)
class Function:
    """A function of columns, and then of constant settings.

    Attributes:
        apply: Takes the first column, or a list of all if they are several; its state; and the settings.
        takes: How each column is read. If it ends in `...`, so is any number of further ones.
        gives: "numbers", "labels", or "summary" for what is computed once, from the fitted rows.
        skips_gaps: Whether it is shown only the rows that have a value.
    """

    apply: Callable[..., Any]
    takes: tuple[Any, ...] = ("numbers",)
    gives: str = "numbers"
    skips_gaps: bool = False

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.apply)

    def kinds(self, n_arguments: int) -> tuple[str, ...]:
        """Return how each column among so many arguments is read."""
        if self.takes[-1] is not ...:
            return self.takes
        return (*self.takes[:-1], *self.takes[-2:-1] * n_arguments)[: max(n_arguments, 1)]


def truth(holds: np.ndarray, missing: np.ndarray) -> Factor:
    """Make the factor of a condition."""
    return Factor(np.where(missing, -1, holds), TRUTH, declared=True)


def _ifelse(columns: list[Any], state: bases.State) -> np.ndarray | Factor:
    test, yes, no = columns
    if not isinstance(yes, Factor) and not isinstance(no, Factor):
        return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))
    truths = [truth_values(branch) if isinstance(branch, Factor) else branch for branch in (yes, no)]
    if isinstance(yes, Factor) != isinstance(no, Factor) and all(branch is not None for branch in truths):
        return _ifelse([test, *truths], state)
    yes, no = (branch if isinstance(branch, Factor) else factor_of_numbers(branch) for branch in (yes, no))
    levels = list(dict.fromkeys([*yes.levels, *no.levels]))
    codes = np.where(test != 0, yes.codes_among(levels), no.codes_among(levels))
    return Factor(np.where(np.isnan(test), -1, codes), levels)


def _simple(function: Callable[[Any], Any]) -> Function:
    return Function(lambda x, state: function(x))


def _summary(function: Callable[[np.ndarray], Any]) -> Function:
    return Function(lambda x, state, na_rm=True: function(x), gives="summary")


def _extreme(function: np.ufunc) -> Function:
    return Function(lambda columns, state, na_rm=False: function.reduce(columns), ("numbers", ...))


def _variance(x: np.ndarray) -> float:
    return np.sum((x - x.mean()) ** 2) / (len(x) - 1)


def _quantile(
    x: np.ndarray, state: bases.State, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True
) -> Any:
    return np.quantile(x, probs)


_LABELS, _MANY_LABELS = ("labels",), ("labels", ...)
FUNCTIONS: dict[str, Function] = {
    **{name: _simple(function) for name, function in ELEMENTWISE.items()},
    "log": Function(lambda x, state, base=None: np.log(x) / (1 if base is None else np.log(float(base)))),
    "round": Function(lambda x, state, digits=0: np.round(x, int(digits))),
    **dict.fromkeys(("pmax", "maximum"), _extreme(np.maximum)),
    **dict.fromkeys(("pmin", "minimum"), _extreme(np.minimum)),
    **dict.fromkeys(("ifelse", "if_else", "where"), Function(_ifelse, ("numbers",) * 3)),
    "!": Function(lambda x, state: truth(x == 0, np.isnan(x))),
    "as.logical": Function(lambda x, state: truth(x != 0, np.isnan(x))),
    **dict.fromkeys(("as.numeric", "as.double"), Function(factors.as_number, ("scores",))),
    "as.integer": Function(lambda x, state: np.trunc(factors.as_number(x, state)), ("scores",)),
    "as.vector": Function(lambda x, state: x),
    "dummy": Function(factors.dummy, _LABELS),
    "ave": Function(factors.ave, ("numbers", "labels", ...)),
    **{
        name: Function(getattr(bases, name), skips_gaps=True)
        for name in ("scale", "center", "poly", "bs", "ns")
    },
    **dict.fromkeys(("factor", "as.factor"), Function(factors.factor, _LABELS, "labels")),
    **dict.fromkeys(("ordered", "as.ordered"), Function(factors.ordered, _LABELS, "labels")),
    **dict.fromkeys(("droplevels", "as.Date"), Function(lambda f, state: f, _LABELS, "labels")),
    "as.character": Function(lambda f, state: Factor(f.codes, f.levels), _LABELS, "labels"),
    "relevel": Function(factors.relevel, _LABELS, "labels"),
    "C": Function(factors.coded, _LABELS, "labels"),
    "cut": Function(factors.cut, gives="labels"),
    "interaction": Function(factors.interaction, _MANY_LABELS, "labels"),
    "paste": Function(factors.paste, _MANY_LABELS, "labels"),
    "paste0": Function(lambda columns, state: factors.paste(columns, state, ""), _MANY_LABELS, "labels"),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(lambda x: np.sqrt(_variance(x))),
    "var": _summary(_variance),
    "IQR": _summary(lambda x: np.subtract(*np.quantile(x, [0.75, 0.25]))),
    "range": _summary(lambda x: np.array([x.min(), x.max()])),
    "length": _summary(lambda x: float(len(x))),
    "unique": Function(factors.unique, _LABELS, "summary"),
    "levels": Function(lambda f, state: f.sorted(natural=False).levels[:], _LABELS, "summary"),
    "quantile": Function(_quantile, gives="summary"),
}
