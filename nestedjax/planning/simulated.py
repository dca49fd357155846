"""Power by simulation, at other sizes of a design (Green and MacLeod 2016)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from nestedjax.design.arguments import design_of
from nestedjax.design.design import Design
from nestedjax.design.structured import design_for
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.result import Fit
from nestedjax.methods import procedures
from nestedjax.methods.procedure_catalogue import look_up
from nestedjax.methods.targets import Contrasts
from nestedjax.planning.assumptions import assumed
from nestedjax.planning.attrition import Attrition
from nestedjax.planning.rejections import Trial, p_values
from nestedjax.planning.resizing import Resized
from nestedjax.planning.simulated_curve import SimulatedPower, SizePower
from nestedjax.support import checks
from nestedjax.support.wording import counted, listing, quoted

if TYPE_CHECKING:
    from nestedjax.model.model import Model

_Values = Mapping[str, float] | Sequence[float]
# The replicates of a design that loses rows are shared among this many patterns of them.
_PATTERNS = 20
_LARGEST = 10**7
# A search starts on a program for this many nested groups, which costs less than compiling a second one.
_ROOM = 160


def simulate_power(
    model: Model | Fit,
    name: str | Mapping[str, float] | Sequence[Any],
    sizes: Mapping[str, int | Sequence[int]] | None = None,
    *,
    coef: Mapping[str, float | Sequence[float]] | Sequence[float] | None = None,
    variances: _Values | None = None,
    covariances: _Values | None = None,
    structure: _Values | None = None,
    dropout: float | Sequence[float] | Mapping[str, float | Sequence[float]] = 0.0,
    time: str | None = None,
    missing: float = 0.0,
    replicates: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    method: str | None = None,
    estimator: str = "reml",
    of: str | None = None,
    null: float | Sequence[float] = 0.0,
) -> SimulatedPower:
    """Return the power of a test by simulation, for a design as it is or at other sizes.

    Args:
        model: A pilot fit, or a `Model`, which needs no response.
        name: What to test, as for `Fit.test`: a whole factor or interaction, a coefficient, contrasts, or
            a random term.
        sizes: One number or several, by name. For a grouping, its groups in each group that holds it. For
            `rows`, the rows in each innermost group. For a covariate such as time, how many of its values
            to keep, or to continue at the same spacing. Every combination is simulated.
        coef: True coefficients, by name. A list of values makes a curve. Those that are left out are the
            fit's or, for a `Model`, zero.
        variances: True variances, by name. Those that are left out are the fit's.
        covariances: True covariances of correlated terms. Those left out are the fit's, or else zero.
        structure: True correlations, ranges and the like, named as `structure_names`; by default the fit's.
        dropout: The share of the subjects that has left by the last time, at an even rate; or a list of the
            share gone by each time. The subjects are the innermost grouping, unless a dict names another.
        time: The column that orders a subject's rows for dropout. By default the time of `residual=`, or
            else their order in the data.
        missing: The share of the rows that go missing one by one.
        replicates: The number of data sets for each design.
        seed: The seed of their draws.
        alpha: The test's level.
        method: The test, as for `Fit.test`. For fixed effects, Satterthwaite's by default.
        estimator: How each data set is fitted: `reml`, `ml`, or another method of `fit`.
        of: `coef` or `variance`, where a name is both.
        null: The value under the hypothesis.

    Examples:
        >>> plots = nj.layout(block=4, variety=["A", "B", "C"])
        >>> model = nj.Model("y ~ variety + (1 | block)", plots)
        >>> truth = {"coef": {"variety[T.C]": 1.5}, "variances": [1, 1]}
        >>> curve = nj.simulate_power(model, "variety", {"block": [4, 20]}, **truth)
        >>> [round(power, 1) for power in curve.power]
        [0.4, 1.0]
        >>> table, frame, plain, figure = curve.table(), curve.to_frame(), curve.to_dict(), curve.plot()
    """
    design, axes = design_of(model), _checked_sizes(sizes)
    truths, pilot = assumed(model, coef, variances, covariances, structure), Resized.of(design.frame, {})
    test = {"name": name, "of": of, "method": method, "null": null}
    simulation = _Simulation(
        design, Attrition(pilot, dropout, time, missing), test, estimator, replicates, seed, alpha
    )
    points = [dict(zip(axes, own, strict=True)) for own in product(*axes.values())]
    designs = [simulation.designs(own) for own in points]
    found = simulation.run([(own, truth) for own in designs for _, truth in truths])
    varied = [own | effects for own in points for effects, _ in truths]
    return simulation.result(varied, found, model, [truth for _, truth in truths])


def smallest_size(
    model: Model | Fit,
    name: str | Mapping[str, float] | Sequence[Any],
    along: str,
    *,
    power: float = 0.8,
    sizes: Mapping[str, int] | None = None,
    step: int | None = None,
    most: int = 10_000,
    coef: _Values | None = None,
    variances: _Values | None = None,
    covariances: _Values | None = None,
    structure: _Values | None = None,
    dropout: float | Sequence[float] | Mapping[str, float | Sequence[float]] = 0.0,
    time: str | None = None,
    missing: float = 0.0,
    replicates: int = 2000,
    seed: int = 0,
    alpha: float = 0.05,
    method: str | None = None,
    estimator: str = "reml",
    of: str | None = None,
    null: float | Sequence[float] = 0.0,
) -> SimulatedPower:
    """Find by simulation the size at which a test reaches a power, and one step below which it does not.

    Args:
        model: A pilot fit, or a `Model`, which needs no response.
        name: What to test, as for `Fit.test`.
        along: The size to choose: a grouping, `rows` or a covariate, as in `simulate_power`.
        power: The power to reach.
        sizes: Other sizes, which stay fixed.
        step: Try only multiples of this. By default, those that keep equal treatments equal.
        most: The largest size to try.
        coef: True coefficients, by name. Those that are left out are the fit's or, for a `Model`, zero.
        variances: True variances, by name. Those that are left out are the fit's.
        covariances: True covariances of correlated terms. Those left out are the fit's, or else zero.
        structure: True correlations, ranges and the like, named as `structure_names`; by default the fit's.
        dropout: The share of the subjects that has left by the last time, as in `simulate_power`.
        time: The column that orders a subject's rows for dropout.
        missing: The share of the rows that go missing one by one.
        replicates: The number of data sets for each size that is tried.
        seed: The seed of their draws.
        alpha: The test's level.
        method: The test, as for `Fit.test`.
        estimator: How each data set is fitted.
        of: `coef` or `variance`, where a name is both.
        null: The value under the hypothesis.

    Returns:
        The sizes that were tried. The answer is its `size`.

    Examples:
        >>> plots = nj.layout(block=4, variety=["A", "B", "C"])
        >>> model = nj.Model("y ~ variety + (1 | block)", plots)
        >>> truth = {"coef": {"variety[T.C]": 1.5}, "variances": [1, 1]}
        >>> nj.smallest_size(model, "variety", "block", power=0.77, **truth).size
        8
    """
    design, axes = design_of(model), _checked_sizes(sizes)
    truths, target = (
        assumed(model, coef, variances, covariances, structure),
        checks.probability("power", power, 0.8),
    )
    if len(truths) > 1 or along in axes or any(len(own) > 1 for own in axes.values()):
        raise InputError(
            f"Give one value for each coefficient and each other size, and none for {quoted(along)}."
        )
    fixed, truth = {key: own for key, (own,) in axes.items()}, truths[0][1]
    pilot, test = Resized.of(design.frame, fixed), {"name": name, "of": of, "method": method, "null": null}
    simulation = _Simulation(
        design, Attrition(pilot, dropout, time, missing), test, estimator, replicates, seed, alpha
    )
    present, even = pilot.size(along)
    unit = even if step is None else checks.whole("step", step, 1)
    last = checks.whole("most", most, unit, _LARGEST) // unit
    tried: dict[int, SizePower] = {}
    failing, enough, steps = 0, None, min(max(present // unit, 1), last)
    room: list[Design] = []
    capacity, spare = 0, _ROOM // unit if pilot.grouping(along) and design.compressed.is_nested else 0
    while enough is None or enough - failing > 1:
        # A program with room to spare serves the sizes that follow too.
        if steps > capacity:
            capacity = min(max(4 * steps, spare), last)
            room = simulation.designs(fixed | {along: capacity * unit})[:1]
        try:
            designs = simulation.designs(fixed | {along: steps * unit})
        except InputError:  # A larger one can be fitted, so this one is too small.
            failing = steps
        else:
            (tried[steps],) = simulation.run([(designs, truth)], room)
            failing, enough = (failing, steps) if tried[steps].power >= target else (steps, enough)
        if failing == last:
            raise InputError(
                f"With {last * unit:,} of {quoted(along)} the power is {tried[last].power:.3f}, short of "
                f"{target:g}. Assume a larger effect, choose another size to increase, or raise most."
            )
        steps = _next(tried, failing, enough, target, simulation.alpha, last)
    order, size = sorted(tried), enough * unit
    varied = [{along: own * unit} | fixed for own in order]
    result = simulation.result(varied, [tried[own] for own in order], model, [truth])
    answer = (
        f"The smallest number of {along} with a power of {target:g} is {size:,}, up to Monte-Carlo error."
    )
    return replace(result, notes=[answer, *result.notes], target=target, size=size)


def _next(
    tried: dict[int, SizePower], low: int, high: int | None, target: float, alpha: float, last: int
) -> int:
    """Guess the size, between one that fails and one that suffices, as for a normal test."""
    nearest = min(tried, key=lambda size: abs(tried[size].power - target), default=None)
    guess = np.inf
    if nearest is not None:
        shifts = special.ndtri(np.clip([target, tried[nearest].power], alpha, 0.999)) - special.ndtri(
            alpha / 2
        )
        guess = nearest * (shifts[0] / shifts[1]) ** 2
    if high is None:
        return int(min(np.ceil(np.clip(guess, 1.1 * low + len(tried) ** 2 * low / 16, 4 * low)), last))
    margin = max((high - low) // 4, 1)  # A poor guess still shrinks the range.
    return int(np.clip(np.round(guess), low + margin, max(high - margin, low + 1)))


def _estimated(design: Design) -> set[str]:
    return {*design.coef_names, *design.parameter_names}


def _written(name: Any) -> str:
    return ", ".join(map(str, name)) if isinstance(name, list | tuple) else str(name)


def _checked_sizes(sizes: Any) -> dict[str, list[int]]:
    if not isinstance(sizes := {} if sizes is None else sizes, Mapping):
        raise InputError("sizes go by name, as in {'subject': [10, 20, 40]} or {'rows': 5}.")
    axes = {}
    for name, given in sizes.items():
        values = list(given) if np.ndim(given) and len(given) else [given]
        axes[name] = [checks.whole(f"The number of {quoted(name)}", own, 1, _LARGEST) for own in values]
    return axes


class _Simulation:
    """One test, with all that stays the same from one size to the next."""

    def __init__(
        self,
        design: Design,
        attrition: Attrition,
        test: dict[str, Any],
        estimator: str,
        replicates: int,
        seed: int,
        alpha: float,
    ) -> None:
        self.design, self.attrition, self.estimator = design, attrition, estimator
        self.replicates, self.seed = checks.whole("replicates", replicates, 1), checks.whole("seed", seed, 0)
        self.alpha = checks.probability("alpha", alpha, 0.05)
        self.target = procedures.tested(design, test["name"], test["of"], test["null"])
        default = test["method"] is None
        method = (
            procedures.default_test(design, self.target, test["null"], False) if default else test["method"]
        )
        if look_up("test", self.target.kind, method, {}).basis == "clusters":
            raise InputError(f"The test '{method}' reads each row. Simulate its power with monte_carlo.")
        self.test = test | {"method": method}

    def designs(self, sizes: dict[str, int]) -> list[Design]:
        """Return the design of these sizes or, if it loses rows, several draws of it."""
        pilot = self.design
        if not sizes and not self.attrition:
            return [pilot]
        whole = Resized.of(pilot.frame, sizes)
        for group in pilot.covariances:
            if group == "residual" or whole.changed.keys() & set(group.split(":")):
                raise InputError(
                    f"The known covariance of {quoted(group)} is for the design as it is. Build a Model of "
                    "the planned design, with its own covariance, and simulate that."
                )
        count = min(_PATTERNS, self.replicates)
        alike = bool(pilot.groups) and (pilot.is_structured or not pilot.compressed.is_nested)
        layouts = self.attrition.draws(whole, count, self.seed, alike) if self.attrition else [whole]
        where = ", ".join(f"{size:,} of {quoted(name)}" for name, size in sizes.items()) or "its own size"
        where += ", after its losses" * bool(self.attrition)
        try:
            designs = [design_for(layout.frame(), pilot.covariances) for layout in layouts]
        except InputError as error:
            raise InputError(f"The design cannot be fitted with {where}. {error}") from None
        for design in designs:
            if differing := sorted(_estimated(design) ^ _estimated(pilot)):
                raise InputError(
                    f"With {where}, the design differs from the pilot in whether it can estimate "
                    f"{listing(differing)}. Keep to sizes that give the same parameters."
                )
        return designs

    def run(self, cases: list[tuple[list[Design], Any]], others: Sequence[Design] = ()) -> list[SizePower]:
        """Return the power of each case, which is the draws of a design and its truth."""
        patterns = len(cases[0][0])
        edges = np.arange(patterns + 1) * self.replicates // patterns
        shares = [range(start, stop) for start, stop in pairwise(edges.tolist())]
        trials = [
            Trial(design, truth, share)
            for designs, truth in cases
            for design, share in zip(designs, shares, strict=True)
        ]
        found = iter(p_values(trials, others, self.estimator, self.test, self.seed))
        return [
            SizePower.of(
                [next(found) for _ in designs], self.alpha, round(np.mean([own.n for own in designs]))
            )
            for designs, _ in cases
        ]

    def result(
        self, varied: list[dict[str, Any]], points: list[SizePower], model: Any, truths: list[Any]
    ) -> SimulatedPower:
        """Put the points together, with what the reader must know about them."""
        notes = [str(self.attrition)] if self.attrition else []
        if isinstance(self.target, Contrasts):
            effects = np.array([self.target.matrix @ truth.coef for truth in truths])
            if np.all(effects == np.asarray(self.test["null"])):
                notes.append("The hypothesis is true at these coefficients, so this is the test's size.")
            elif isinstance(model, Fit) and np.all(effects == self.target.matrix @ model._solution.coef):
                notes.append(
                    "The effect is the pilot's own estimate, which may be far from the truth. Give the least "
                    "effect that matters as coef."
                )
        if failed := sum(point.failed for point in points):
            notes.append(f"{counted(failed, 'fit')} failed. Each counts as not rejecting.")
            if max(point.failed for point in points) > self.replicates / 100:
                warnings.warn(f"{notes[-1]} The power may be too low.", NestedjaxWarning, stacklevel=3)
        columns: dict[str, Any] = {name: [getattr(own, name) for own in points] for name in SizePower._fields}
        return SimulatedPower(
            parameter=_written(self.test["name"]),
            method=self.test["method"],
            alpha=self.alpha,
            replicates=self.replicates,
            seed=self.seed,
            varied={name: [own[name] for own in varied] for name in varied[0]},
            notes=notes,
            **columns,
        )
