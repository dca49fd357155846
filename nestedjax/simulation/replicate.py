"""One replicate of a study as a pure function of its index, and a batch of them over devices."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from nestedjax.design.parameter_maps import LinearParameters, Parameters
from nestedjax.estimators.base import Estimator
from nestedjax.inference.bootstrap import Resampler
from nestedjax.inference.sandwich import reads_rows, with_rows
from nestedjax.likelihood import draws
from nestedjax.likelihood.information import effective, expected_information, invert_information
from nestedjax.likelihood.problem import Problem, Response, Sample
from nestedjax.runtime.compiling import batch_jit
from nestedjax.structures import unrolled
from nestedjax.structures.base import NARROW, pytree, static, stored

AXIS = "replicates"
_RESPONSE, _ROWS, _RESAMPLES = range(3)


class Findings(NamedTuple):
    """What a replicate gives, with NaN for a failure. In a batch, the replicates are the last axis.

    Attributes:
        estimates: Of each parameter, by each method in turn.
        squared_errors: The model-based variance of each estimate, or NaN if the method has none.
        lows: The lower end of each interval.
        highs: The upper end.
        p_values: Of each test.
    """

    estimates: Any
    squared_errors: Any
    lows: Any
    highs: Any
    p_values: Any


class Data(NamedTuple):
    """A data set in its two forms, each made only if it is asked for, and a seed for resampling it."""

    response: Callable[[], Response]
    rows: Callable[[], Array]
    seed: Array


@pytree
class Source:
    """How a scenario's data are drawn.

    Attributes:
        problem: The true model. It lacks its compression if nothing needs the rows.
        words: The scenario's Threefry key.
        coef: The true coefficients.
        components: The true components.
        live: The problem's `live_coordinates`.
        effect_distribution: None for the normal.
        error_distribution: None for the normal, whose responses are drawn without their rows.
    """

    problem: Problem
    words: Any
    coef: Any
    components: Any
    live: Any
    effect_distribution: draws.Sampler | None
    error_distribution: draws.Sampler | None

    def draw(self, index: Array) -> Data:
        """Return the data of a replicate."""
        key = draws.subkey(jax.random.wrap_key_data(self.words, impl="threefry2x32"), index)
        problem, truth = self.problem, (self.coef, self.components)

        @cache
        def response() -> Response:
            if self.error_distribution is not None:
                return problem.reduce(rows())
            return draws.draw_response(
                problem, draws.subkey(key, _RESPONSE), *truth, self.live, self.effect_distribution
            )

        @cache
        def rows() -> Array:
            own = draws.subkey(key, _ROWS)
            if self.error_distribution is None:
                return draws.rows_of(problem, own, response())
            return draws.draw_rows(
                problem, own, *truth, self.effect_distribution or draws.normal, self.error_distribution
            )

        return Data(response, rows, jax.random.key_data(draws.subkey(key, _RESAMPLES))[0])


@pytree
class BuiltIn:
    """A built-in estimator, with the intervals and tests that follow it.

    Attributes:
        problem: The fitted model, or None if it is the true one.
        estimator: The estimator.
        parameters: Takes components to the user's variances, covariances and other parameters.
        intervals: Procedures that give (low, high).
        tests: Procedures that give a p-value.
        reml: Which likelihood's information gives the standard errors of the variances, if any.
        variances: The number of variances.
        derived: The functions of them to add.
    """

    problem: Problem | None
    estimator: Estimator
    parameters: Parameters
    intervals: tuple[Any, ...]
    tests: tuple[Any, ...]
    reml: bool | None
    variances: int = static()
    derived: tuple[str, ...] = static()

    def __call__(self, true_problem: Problem, data: Data) -> Findings:
        problem = true_problem if self.problem is None else self.problem
        response = data.response() if self.problem is None else problem.reduce(data.rows())
        solution, covariance, _ = self.estimator.fit(problem, response)
        if isinstance(self.parameters, LinearParameters):  # As a sum, it fuses with what is round it.
            user = jnp.sum(self.parameters.to_user * solution.components[None], axis=1)
        else:
            user = self.parameters.values(solution.components)
        own = jnp.concatenate([solution.coef, user])
        errors = [jnp.diagonal(covariance)]
        if self.reml is not None:
            errors.append(
                _asymptotic_variances(problem.blank(), solution.working, self.parameters, self.reml)
            )
        extra = [derive(kind, user[: self.variances]) for kind in self.derived]
        intervals, tests = with_rows((_reseeded(self.intervals, data.seed), self.tests), data.rows)
        ends = [interval(problem, response, solution) for interval in intervals]
        outcome = _outcome(jnp.concatenate([own, *extra]), jnp.concatenate(errors))._replace(
            lows=jnp.array([low for low, _ in ends], float),
            highs=jnp.array([high for _, high in ends], float),
            p_values=jnp.array([test(problem, response, solution).p for test in tests], float),
        )
        # A range may be infinite, which spoils no other estimate.
        is_finite = jnp.isfinite(solution.coef).all() & jnp.isfinite(solution.components).all()
        return _unless_failed(outcome, solution.converged & is_finite)


@pytree
class Custom:
    """A user's estimator: a function of the rows that gives (estimates, converged)."""

    function: Callable[[Array], tuple[Array, Array]] = static()

    def __call__(self, true_problem: Problem, data: Data) -> Findings:
        estimates, converged = self.function(data.rows())
        return _unless_failed(_outcome(estimates, jnp.zeros(0)), converged)


@pytree
class Replication:
    """A scenario with all that is computed on its data. Those of one shape share a compilation."""

    source: Source
    analyses: tuple[BuiltIn | Custom, ...]

    def __call__(self, index: Array, looped: bool = False) -> Findings:
        """Run a replicate. With `looped`, methods of one kind take turns in one piece of code."""
        data, problem = self.source.draw(index), self.source.problem
        found: dict[int, Findings] = {}
        for places in self._alike() if looped else ():
            data.response()  # Drawn here, it is shared, and does not belong to the loop.
            stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *(self.analyses[i] for i in places))
            turns = jax.lax.map(lambda analysis: analysis(problem, data), stacked)
            found |= {place: jax.tree.map(itemgetter(turn), turns) for turn, place in enumerate(places)}
        outcomes = [found[i] if i in found else own(problem, data) for i, own in enumerate(self.analyses)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *outcomes)

    def _alike(self) -> list[list[int]]:
        """Return the places of methods that need no rows and differ in numbers alone, as ML and REML do."""
        places: dict[Hashable, list[int]] = {}
        for place, analysis in enumerate(self.analyses):
            if isinstance(analysis, BuiltIn) and analysis.problem is None and not reads_rows(analysis):
                places.setdefault(shape_of(analysis), []).append(place)
        return [own for own in places.values() if len(own) > 1]


def shape_of(tree: Any) -> Hashable:
    """Return what pytrees have in common if they share compiled code."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jnp.shape, leaves))


def derive(kind: str, variances: Any) -> Any:
    """Return each random term's ratio to the residual variance, or its share of the total."""
    return variances[:-1] / (variances[-1] if kind == "ratio" else variances.sum())


@partial(batch_jit, static_argnames=("mesh", "span", "chunk", "looped"))
def run_batch(
    program: Replication, first: Array, *, mesh: Mesh, span: int, chunk: int, looped: bool = False
) -> Findings:
    """Run `span` replicates on each device, from index `first` on, `chunk` at a time."""

    def on_device(program: Replication, first: Array) -> Findings:
        start = first + jax.lax.axis_index(AXIS).astype(jnp.uint32) * span
        indices = start + jnp.arange(-(-span // chunk) * chunk, dtype=jnp.uint32)
        outcome = jax.lax.map(
            jax.vmap(lambda index: program(index, looped), out_axes=1), indices.reshape(-1, chunk)
        )
        return jax.tree.map(
            lambda part: part.swapaxes(0, 1).reshape(part.shape[1], indices.size)[:, :span], outcome
        )

    everywhere, shared_out = PartitionSpec(), PartitionSpec(None, AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=everywhere, out_specs=shared_out, check_vma=False)
    return sharded(program, first)


def _reseeded(procedure: Any, seed: Array) -> Any:
    """Give a bootstrap its own draws. Shared ones would add an error that no replicate averages out."""

    def is_resampler(part: Any) -> bool:
        return isinstance(part, Resampler)

    def reseed(part: Any) -> Any:
        return dataclasses.replace(part, seed=part.seed ^ seed) if is_resampler(part) else part

    return jax.tree.map(reseed, procedure, is_leaf=is_resampler)


def _outcome(estimates: Array, squared_errors: Array) -> Findings:
    unknown = jnp.full(estimates.size - squared_errors.size, jnp.nan)
    return Findings(estimates, jnp.concatenate([squared_errors, unknown]), *[jnp.zeros(0)] * 3)


def _unless_failed(outcome: Findings, converged: Array) -> Findings:
    return jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), outcome)


def _asymptotic_variances(sample: Sample, components: Array, parameters: Parameters, reml: bool) -> Array:
    """Return the diagonal of the inverse expected information, for the user's parameters."""
    unit = components[-1]  # Working in this unit keeps the information within the range of float32.
    information = stored(expected_information(sample, stored(components / unit), reml))
    to_user = parameters.jacobian(components)
    if not isinstance(parameters, LinearParameters):
        covariance = invert_information(information, effective(sample, information))
        return unit**2 * jnp.sum(to_user @ covariance * to_user, axis=1)
    if components.size > NARROW:
        return unit**2 * jnp.sum(to_user.T * jnp.linalg.solve(information, to_user.T), axis=0)
    lower, pivots = unrolled.factor(lambda i, j: information[i, j], components.size)
    reduced = unrolled.forward(lower, list(to_user.T))
    return unit**2 * sum(row**2 / pivot for row, pivot in zip(reduced, pivots, strict=True))
