"""The smallest balanced nested design that reaches a power. This module imports no JAX."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from nestedjax.errors import InputError
from nestedjax.planning.curve import PowerCurve, f_critical, t_power, tabulate
from nestedjax.report.table import Table, Tabular
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

# A count is sought up to the first of these. Of two, the smaller goes up to the second.
_MOST, _MOST_OF_TWO = 10**6, 1000


@dataclass(frozen=True, repr=False)
class Plan(Tabular):
    """A balanced design, and its exact power.

    Attributes:
        groups: The number of groups.
        subgroups: The number of subgroups in each group; None if there are two stages.
        size: The number of rows in each of the last of those.
        rows: The number of rows in all.
        cost: The rows, and the cost of the groups and subgroups in rows.
        power: The power against the ratio or the effect that was planned for.
        curve: The power against others.
    """

    groups: int
    subgroups: int | None
    size: int
    rows: int
    cost: float
    power: float
    curve: PowerCurve

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as `--json` prints it."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"curve": self.curve.to_dict()}

    def table(self) -> Table:
        """Return the design and its power."""
        hidden = ["curve", *(["subgroups"] if self.subgroups is None else [])]
        hidden += ["cost"] if self.cost == self.rows else []
        record = {key: value for key, value in self.to_dict().items() if key not in hidden}
        about = self.curve.table()
        return Table.from_records([record], about.title, about.notes, {"power": ".4f", "cost": ",.10g"})


@dataclass(frozen=True)
class _Test:
    """The test at one stage of a balanced design. Counts have a row a stage, and a column a design.

    Attributes:
        ratios: The variance of each stage over the residual's, which comes last.
        stage: Where the variance lies, or where the two treatments are assigned.
        of_effect: Whether the test is of their difference.
        alpha: Its level.
    """

    ratios: np.ndarray
    stage: int
    of_effect: bool
    alpha: float

    def power(self, counts: np.ndarray, value: Any) -> np.ndarray:
        """Return the power against a ratio or an effect; zero where no degrees of freedom are left."""
        units = np.cumprod(counts, axis=0, dtype=float)
        df, sizes = np.diff(units, axis=0, prepend=1), units[-1] / units
        below = self.ratios[self.stage + 1 :] @ sizes[self.stage + 1 :]
        if self.of_effect:
            error_df, variance = df[self.stage] - 1, below + self.ratios[self.stage] * sizes[self.stage]
            found = t_power(value * np.sqrt(units[-1] / variance) / 2, np.maximum(error_df, 1), self.alpha)
        else:
            own_df, error_df = df[self.stage], df[self.stage + 1]
            both = own_df, np.maximum(error_df, 1)
            found = special.fdtrc(
                *both, f_critical(*both, self.alpha) / (1 + value * sizes[self.stage] / below)
            )
        return np.where(error_df > 0, found, 0)


def plan(
    *,
    ratio: float,
    groups: int | None = None,
    size: int | None = None,
    subgroups: int | None = None,
    subgroup_ratio: float | None = None,
    effect: float | None = None,
    at: str = "groups",
    power: float = 0.8,
    alpha: float = 0.05,
    group_cost: float = 0.0,
    subgroup_cost: float = 0.0,
) -> Plan:
    """Find the smallest balanced nested design that reaches a power; or, given all its counts, its power.

    Up to two of the counts may be left out, to be chosen.

    Args:
        ratio: The variance between groups, over the residual variance.
        groups: The number of groups, both treatments' together.
        size: The number of rows in a group, or in a subgroup if there are any.
        subgroups: The number of subgroups in a group.
        subgroup_ratio: Their variance over the residual variance. Giving it makes three stages.
        effect: The difference between two treatments, in residual standard deviations. Without it, the
            test is that a variance is zero.
        at: `groups` or `subgroups`, whose variance is tested. With an effect, these or `rows`: the units
            of which each treatment gets half, within every unit of the stage above.
        power: The power to reach.
        alpha: The test's level.
        group_cost: What a group costs besides its rows, in rows. The cheapest design is chosen.
        subgroup_cost: Likewise.

    Examples:
        >>> design = nj.plan(ratio=0.5, size=4)
        >>> design.groups, round(design.to_dict()["power"], 2)
        (15, 0.82)
        >>> design.table().columns
        ['groups', 'size', 'rows', 'power']
    """
    if subgroup_ratio is None and (subgroups is not None or subgroup_cost):
        raise InputError("Subgroups need a subgroup ratio: their variance over the residual variance.")
    amount = partial(checks.number, least=0)
    stages = {"groups": (groups, amount("The ratio", ratio), amount("The group cost", group_cost))}
    if subgroup_ratio is not None:
        own = amount("The subgroup ratio", subgroup_ratio), amount("The subgroup cost", subgroup_cost)
        stages["subgroups"] = (subgroups, *own)
    stages["rows"] = (size, 1.0, 1.0)
    places = list(stages)[: -1 if effect is None else None]
    if at not in places:
        raise InputError(f"In this design, at must be one of {listing(places)}. It is {quoted(at)}.")
    given, ratios, costs = zip(*stages.values(), strict=True)
    test = _Test(
        np.array(ratios), places.index(at), effect is not None, checks.probability("alpha", alpha, 0.05)
    )
    value = ratios[test.stage] if effect is None else checks.number("The effect", effect)
    for k, (name, count) in enumerate(zip(stages, given, strict=True)):
        _require_count(name, count, halved=test.of_effect and k == test.stage)
    target = checks.probability("The power to reach", power, 0.8)
    counts = _cheapest(test, value, given, np.array(costs), target)
    (reached,), units = test.power(counts, value), np.cumprod(counts[:, 0].astype(object))
    if reached == 0:
        raise InputError("That design leaves no degrees of freedom for the test's error. Make it larger.")
    of, subject = (
        ("ratio", f"the variance of {at}") if effect is None else ("effect", f"treatments given to {at}")
    )
    points = tabulate(lambda values: test.power(counts, values), None, 0.0, 0.1, of)
    curve = PowerCurve(subject, of, "exact", True, test.alpha, 0.0, *points)
    first, *middle, last = counts[:, 0].tolist()
    return Plan(
        first, middle[0] if middle else None, last, units[-1], float(units @ costs), float(reached), curve
    )


def _cheapest(
    test: _Test, value: float, given: tuple[Any, ...], costs: np.ndarray, target: float
) -> np.ndarray:
    """Return the counts, as one column. Power rises with each, so one is bisected while another is listed."""
    free = [k for k, count in enumerate(given) if count is None]
    known = np.array([[count or 0] for count in given], dtype=np.int64)
    if not free:
        return known
    if len(free) > 2:
        raise InputError("At most two counts can be chosen. Give the groups, the subgroups or the size.")
    steps = [2 if test.of_effect and k == test.stage else 1 for k in range(len(given))]
    candidates = []
    for sought in free:
        counts = known.copy()
        for listed in set(free) - {sought}:
            counts = np.repeat(counts, len(tried := np.arange(2, _MOST_OF_TWO + 1, steps[listed])), axis=1)
            counts[listed] = tried
        step = steps[sought]
        failing, enough = np.full((2, counts.shape[1]), [[1 // step], [_MOST // step]])
        while np.any(enough - failing > 1):
            middle = (failing + enough + 1) // 2
            counts[sought] = step * middle
            reaches = test.power(counts, value) >= target
            failing, enough = np.where(reaches, failing, middle), np.where(reaches, middle, enough)
        counts[sought] = step * enough
        candidates.append(counts)
    counts = np.hstack(candidates)
    powers, cost = test.power(counts, value), costs @ np.cumprod(counts, axis=0, dtype=float)
    if powers.max() < target:
        cure = "Plan for a larger ratio or effect" + (", or for more groups." if given[0] else ".")
        raise InputError(
            f"No such design reaches a power of {target:g}: the most is {powers.max():.3f}. {cure}"
        )
    return counts[:, [np.lexsort((-powers, np.where(powers >= target, cost, np.inf)))[0]]]


def _require_count(stage: str, count: Any, halved: bool) -> None:
    if count is None:
        return
    what = "The size" if stage == "rows" else f"The number of {stage}"
    if checks.whole(what, count, 2, _MOST) % 2 and halved:
        raise InputError(f"{what} must be even, so that each treatment gets half. It is {count}.")
