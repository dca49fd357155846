"""Optimal design: how to spend a budget on groups, subgroups and rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.design.replacements import is_reml, numbers
from nestedjax.errors import InputError
from nestedjax.inference.trees import Tree, sampling_variance, tree_information
from nestedjax.planning.candidates import Budget, affordable_totals, sizes_of, too_many, trees
from nestedjax.planning.uneven import every_design
from nestedjax.report.numbers import number
from nestedjax.report.output import plain
from nestedjax.report.table import Table, Tabular
from nestedjax.runtime.compiling import quick_jit
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

_MOST_STAGES = 6
_MOST_EVALUATIONS = 30_000_000
_MOST_LISTED = 10_000_000
_CHUNK = 4096
# Points on each axis of the guesses, by the number of variances that are given as ranges.
_RANGE_POINTS = {1: 17, 2: 9, 3: 5}


@dataclass(frozen=True, repr=False)
class Allocation(Tabular):
    """The best way to spend a budget.

    Attributes:
        sizes: For each stage, and for `rows`, the number in each parent: one number, or a list with one for
            each parent. `layout(**sizes)` lays the design out.
        totals: The numbers in the whole design.
        cost: What it costs.
        se: The large-sample standard error of the target; over a range of variances, the largest.
        efficiency: The best attainable variance of the target over this design's; over a range, the least.
        target: The stage, `residual` or `Intercept` that it is for.
        of: What of the target it estimates: `variance`, `ratio`, `icc` or `coef`.
    """

    sizes: dict[str, int | list[int]]
    totals: dict[str, int]
    cost: float
    se: float
    efficiency: float
    target: str
    of: str
    _notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what `nestedjax design --json` prints."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return plain({"format": "nestedjax-design", "version": 1, **public})

    def table(self) -> Table:
        """Return the stages and their sizes."""

        def shown(size: int | list[int]) -> str:
            if isinstance(size, int):
                return str(size)
            return ", ".join(f"{value} in {count}" for value, count in sorted(Counter(size).items()))

        parents = ["design", *self.sizes]
        rows = [
            [name, self.totals[name], parent, shown(size)]
            for (name, size), parent in zip(self.sizes.items(), parents, strict=False)
        ]
        aim = "the mean" if self.target == "Intercept" else f"the {self.of} of {self.target}"
        return Table(
            ["stage", "total", "within", "each has"], rows, f"The best allocation for {aim}", self._notes
        )


def design_information(
    variances: ArrayLike,
    *,
    sizes: ArrayLike | None = None,
    rows: ArrayLike | None = None,
    method: str = "reml",
) -> Array:
    """Return the expected information of the variances of a nested design with one mean.

    This is a pure function, and is differentiable in the sizes, which need not be whole numbers.

    Args:
        variances: Outermost first, with the residual's last.
        sizes: Of a balanced design: the number of groups, of subgroups in each and so on, then of rows.
        rows: Instead, the rows of each innermost group, with one axis for each stage. Zero leaves one out.
        method: `reml` or `ml`.

    Examples:
        >>> information = nj.design_information([1.0, 1.0], sizes=[10, 4])
        >>> round(float(information[0, 0]), 2)
        2.88
    """
    at = numbers("variances", variances)
    if (sizes is None) == (rows is None):
        raise InputError("Give either sizes, for a balanced design, or the rows of each innermost group.")
    given = numbers("rows", rows) if sizes is None else numbers("sizes", sizes)
    fits = given.ndim == at.size - 1 if sizes is None else given.shape == at.shape
    if at.ndim != 1 or at.size < 2 or not fits:
        raise InputError(
            "Give a variance for each stage and one for the residual, with as many sizes, or with one axis "
            f"of rows for each stage. The shapes are {at.shape} and {given.shape}."
        )
    counts = tuple(jnp.ones(given.shape[:depth]) for depth in range(1, at.size))
    return _information(Tree(counts, given) if sizes is None else Tree.balanced(given), at, is_reml(method))


_information = quick_jit(tree_information, static_argnums=2)


def optimal_design(
    costs: Mapping[str, float],
    budget: float,
    variances: Mapping[str, float | tuple[float, float]],
    target: str,
    *,
    of: str = "variance",
    limits: Mapping[str, int | tuple[int, int | None]] | None = None,
    balanced: bool = True,
) -> Allocation:
    """Find the whole-number nested design that estimates one parameter best, within a budget.

    Every candidate is compared, by the large-sample variance of the REML or GLS estimate.

    Args:
        costs: Of one group at each stage, outermost first, and under `rows` of one row.
        budget: The most that the design may cost.
        variances: A guess for each stage and for `residual`. With any `(low, high)`, the design is maximin:
            its least efficiency over a grid on the ranges is the highest.
        target: A stage, `residual`, or `Intercept` for the mean.
        of: The stage's `variance`, its `ratio` to the residual's, its `icc`, or the `coef` of a covariate
            with variance one that varies between the stage's groups within their parents.
        limits: For a stage or `rows`, the number in each parent: fixed, or `(least, most)`.
        balanced: If false, sizes within a stage may differ: in any way on a small budget, and otherwise by
            one. That takes at most two stages.

    Raises:
        InputError: If an argument cannot be used, or the budget affords no design.

    Examples:
        >>> best = nj.optimal_design({"plot": 5, "rows": 1}, 100, {"plot": 1.0, "residual": 2.0}, "plot")
        >>> best.to_dict()["sizes"]
        {'plot': 10, 'rows': 5}
        >>> best.table().columns
        ['stage', 'total', 'within', 'each has']
    """
    stages = _stages(costs)
    names = [*stages, "rows"]
    of = "coef" if target == "Intercept" and of == "variance" else of
    stage = _target(stages, target, of, balanced)
    guesses = _guesses([*stages, "residual"], variances)
    # A variance is told from the next one only if some group holds two of the next.
    replicated = np.array([of != "coef" or place in (0, stage) for place in range(len(names))])
    prices = np.array([_amount(f"The cost of '{name}'", costs[name], name == "rows") for name in names])
    least, most = _limits(names, limits)
    least = np.maximum(least, 1 + replicated * balanced)
    spending = Budget(_amount("The budget", budget, True), prices, least, most)
    if (most < 1 + replicated).any():
        name = names[np.argmax(most < 1 + replicated)]
        raise InputError(f"This target needs at least 2 of '{name}' in a parent. Raise its limit.")
    listed = None if balanced else every_design(spending)
    totals = affordable_totals(spending, balanced) if listed is None else listed[0]
    usable = np.flatnonzero(np.all((sizes_of(totals) > 1) | ~replicated, axis=1))
    totals = totals[usable]

    def trees_at(places: np.ndarray) -> Tree:
        if listed is None:
            return trees(totals[places], balanced)
        return jax.tree.map(lambda array: array[usable[places]], listed[1])

    if not len(totals):
        raise InputError(
            f"A budget of {budget:g} affords no design that can estimate this. Raise it, or lower the limits."
        )
    losses = _losses(trees_at, len(totals), guesses, stage, of)
    efficiency, cost = np.min(losses.min(axis=0) / losses, axis=1), totals @ prices
    best = np.argmin(np.where(efficiency >= efficiency.max() * (1 - 1e-12), cost, np.inf))
    se = float(np.sqrt(losses[best].max()))
    notes = [f"It costs {number(cost[best])} of {number(budget)}. The standard error is about {number(se)}."]
    if len(guesses) > 1:
        notes[0] = (
            f"{notes[0][:-1]} at most, and the efficiency over the range at least {efficiency[best]:.1%}."
        )
    if (sizes_of(totals[best]) == 1).any():
        notes.append(
            "With a single one in each parent, not every variance can be estimated. Limits can ask for two."
        )
    if not balanced and listed is None:
        notes.append("Only evenly spread sizes were compared: the budget affords too many others.")
    if not balanced and totals[best, -2] > _MOST_LISTED:
        raise too_many()
    sizes = [int(size) for size in sizes_of(totals[best])] if balanced else _sizes(trees_at(np.array([best])))
    return Allocation(
        sizes=dict(zip(names, sizes, strict=True)),
        totals=dict(zip(names, map(int, totals[best]), strict=True)),
        cost=float(cost[best]),
        se=se,
        efficiency=float(efficiency[best]),
        target=target,
        of=of,
        _notes=tuple(notes),
    )


def _losses(
    trees_at: Callable[[np.ndarray], Tree], designs: int, guesses: np.ndarray, stage: int, of: str
) -> np.ndarray:
    """Return the sampling variance of the target, for each allocation and each guess."""
    count = designs * len(guesses)
    if count > _MOST_EVALUATIONS:
        raise too_many()
    parts = []
    with jax.enable_x64(True):
        for start in range(0, count, _CHUNK):
            design, guess = np.divmod(np.arange(start, start + _CHUNK) % count, len(guesses))
            parts.append(np.asarray(_chunk(trees_at(design), guesses[guess], stage, of)))
    losses = np.concatenate(parts)[:count].reshape(designs, len(guesses))
    if not np.all(np.isfinite(losses) & (losses > 0)):
        raise InputError(
            "The variances lie too far apart, or too far from 1, to compare designs. Check them."
        )
    return losses


_chunk = quick_jit(jax.vmap(sampling_variance, (0, 0, None, None)), static_argnums=(2, 3))


def _sizes(one: Tree) -> list[Any]:
    """List the number in each parent, for the one design along the tree's leading axis."""
    tree = jax.tree.map(lambda array: array[0].astype(int), one)
    kinds, sizes = np.zeros(1, int), []
    for count in tree.counts:
        children = count.reshape(-1, count.shape[-1])[kinds]
        sizes.append(children.sum(axis=1))
        kinds = np.repeat(kinds[:, None] * count.shape[-1] + np.arange(count.shape[-1]), children.ravel())
    return [size.tolist() if np.ptp(size) else int(size[0]) for size in [*sizes, tree.rows.ravel()[kinds]]]


def _stages(costs: Any) -> list[str]:
    stages = [name for name in costs if name != "rows"] if isinstance(costs, Mapping) else []
    if not 1 <= len(stages) <= _MOST_STAGES or "rows" not in costs or {"residual", "Intercept"} & set(stages):
        raise InputError(
            f"Give the cost of a group at each of 1 to {_MOST_STAGES} stages, outermost first, and of a "
            "row under 'rows': for example batch=50, cask=10, rows=2. No stage may be called 'residual' or "
            "'Intercept'."
        )
    return stages


def _target(stages: list[str], target: str, of: str, balanced: bool) -> int:
    names = [*stages, "residual", "Intercept"]
    if target not in names:
        raise InputError(f"{quoted(target)} is no target. Choose one of {listing(names)}.")
    kinds = {"Intercept": ["coef"], "residual": ["variance", "icc", "coef"]}.get(
        target, ["variance", "ratio", "icc", "coef"]
    )
    if of not in kinds:
        raise InputError(
            f"A design for '{target}' cannot be of {quoted(of)}. Choose one of {listing(kinds)}."
        )
    if not balanced and (len(stages) > 2 or (of == "coef" and target != "Intercept")):
        raise InputError(
            "Unbalanced designs are searched for one or two stages, and for a variance, a ratio, an icc or "
            "the mean. Keep this one balanced."
        )
    return 0 if target == "Intercept" else names.index(target)


def _amount(what: str, value: Any, positive: bool) -> float:
    return checks.number(what, value, above=0) if positive else checks.number(what, value, least=0)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _guesses(names: list[str], variances: Any) -> np.ndarray:
    """Return a grid on the ranges, even in the logarithm of each variance."""
    if not isinstance(variances, Mapping) or set(variances) != set(names):
        raise InputError(f"Give a guess, or a range, for the variance of each of {listing(names)}.")
    points = _RANGE_POINTS.get(sum(map(_is_pair, variances.values())), 3)
    axes = []
    for name in names:
        ends = variances[name] if _is_pair(variances[name]) else [variances[name]] * 2
        low, high = (_amount(f"The variance of '{name}'", end, name == "residual") for end in ends)
        if low > high:
            raise InputError(f"The range of the variance of '{name}' runs backwards. Give its low end first.")
        if low == high:
            axes.append([low])
        elif low:
            axes.append(list(np.geomspace(low, high, points)))
        else:
            axes.append([0, *np.geomspace(high / 100, high, points - 1)])
    return np.array(list(product(*axes)))


def _limits(names: list[str], limits: Any) -> tuple[np.ndarray, np.ndarray]:
    least, most = np.ones(len(names)), np.full(len(names), np.inf)
    if limits is not None and not (isinstance(limits, Mapping) and set(limits) <= set(names)):
        raise InputError(f"Limits go by name, and may be set for {listing(names)}.")
    for name, given in (limits or {}).items():
        low, high = given if _is_pair(given) else (given, given)
        ends = [low] if high is None else [low, high]
        if (
            not all(isinstance(end, Real) and float(end) >= 1 and end % 1 == 0 for end in ends)
            or ends[0] > ends[-1]
        ):
            raise InputError(
                f"The limit of '{name}' must be a whole number from 1, or the least and the most. "
                f"It is {given!r}."
            )
        least[names.index(name)], most[names.index(name)] = low, np.inf if high is None else high
    return least, most
