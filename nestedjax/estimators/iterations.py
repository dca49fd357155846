"""The classical fixed-point iterations. Each finds a local solution, from its start."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators import quadratic
from nestedjax.estimators.base import Estimator, admissible, estimated_gls
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.implicit import solved
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.likelihood.solver import local_maximum
from nestedjax.structures.base import pytree, static

# A falling variance is tried at zero once its term's BLUPs have less than this share of it.
_NEGLIGIBLE = 0.01


class Iterate(NamedTuple):
    """The state of an iteration. `memory` is the algorithm's own, with one number for each component."""

    components: Array
    memory: Array
    steps: Array
    converged: Array


@pytree
class Iteration(Estimator):
    """An iteration from prior ratios, with the residual variance that is best for them."""

    prior: Array
    max_iterations: Array
    reml: bool

    @abstractmethod
    def step(self, sample: Sample, components: Array, memory: Array) -> tuple[Array, Array, Array]:
        """Return the next components and memory, and whether the iteration has converged."""

    def start(self, sample: Sample) -> Iterate:
        """Return the state before the first step."""
        residual = quadratic.mean_square(sample, self.prior, self.reml)
        components = quadratic.with_residual(self.prior) * residual
        return Iterate(components, jnp.zeros_like(components), jnp.zeros((), jnp.int32), jnp.zeros((), bool))

    def advance(self, sample: Sample, state: Iterate) -> Iterate:
        """Take one step."""
        components, memory, converged = self.step(sample, state.components, state.memory)
        return Iterate(components, memory, state.steps + 1, converged)

    def unfinished(self, state: Iterate) -> Array:
        """Tell whether to take another step."""
        return (
            ~state.converged & (state.steps < self.max_iterations) & jnp.all(jnp.isfinite(state.components))
        )

    def run(self, sample: Sample) -> Iterate:
        """Iterate to the end, with no derivatives."""
        iteration, frozen = jax.lax.stop_gradient((self, sample))
        return jax.lax.while_loop(
            iteration.unfinished, lambda state: iteration.advance(frozen, state), iteration.start(frozen)
        )

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample = problem.sample(response)
        last = self.run(sample)
        ratios, _ = split(last.components)
        return local_maximum(sample, ratios, ratios > 0, self.reml, last.converged)


@pytree
class Anderson(Iteration):
    """Fisher scoring (Anderson 1973), with each step solved over variances ≥ 0 (Verdooren 1988, ch. 8)."""

    def step(self, sample: Sample, components: Array, memory: Array) -> tuple[Array, Array, Array]:
        ratios, residual = split(components)
        products = quadratic.trace_products(sample.problem, ratios, self.reml)
        target = quadratic.solve_non_negative(products, quadratic.residual_forms(sample, ratios))
        # A step to a residual variance of zero would leave the model, so it stops half way.
        target = jnp.where(target[-1] > 0, target, (components + target) / 2)
        return _relaxed(components, target, memory, jnp.diagonal(products) ** 0.5 / residual, sample)


@pytree
class IteratedMinque(Iteration):
    """MINQUE with its last estimate, truncated, as the prior (Rao 1972; Verdooren 1988, section 8.3)."""

    def step(self, sample: Sample, components: Array, memory: Array) -> tuple[Array, Array, Array]:
        target, precision = _minque_after(components, sample)
        return _relaxed(components, target, memory, precision, sample)

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample = problem.sample(response)
        last = self.run(sample)
        free = jnp.ones(last.components.shape, bool)
        components = solved(lambda at, data: _minque_after(at, data)[0] - at, last.components, free, sample)
        solution = estimated_gls(sample, components, working_iterate(sample, components))
        return dataclasses.replace(solution, converged=solution.converged & last.converged)


@pytree
class Multiplicative(Iteration):
    """Henderson's (1973) iteration, or EM (Dempster, Laird and Rubin 1977).

    Both multiply a variance by a positive factor, so they only creep towards a maximum at zero. A variance
    that is negligible and still falling is therefore tried at zero, once, and restored if the likelihood
    rises from there. The memory marks those that were restored.

    Attributes:
        counts: The number of effects of each term, then of rows.
        em: Which of the two.
    """

    counts: Array
    em: bool = static()

    def step(self, sample: Sample, components: Array, memory: Array) -> tuple[Array, Array, Array]:
        ratios, residual = split(components)
        traces = quadratic.traces(sample.problem, ratios, self.reml)
        excess = quadratic.residual_forms(sample, ratios) / (residual * traces) - 1
        share = components / residual * traces / self.counts
        if self.em:
            moved = components * (1 + share * excess)
        else:
            moved = components * (1 + excess)
            moved = moved.at[-1].set(quadratic.mean_square(sample, ratios, self.reml))
        tolerance, zero = _tolerance(components), components == 0
        settled = jnp.all(zero | (jnp.abs(excess) < tolerance))
        restore = settled & zero & (excess > tolerance)
        is_term = jnp.arange(components.size) < ratios.size
        drop = is_term & ~settled & (memory == 0) & (excess < 0) & (share < _NEGLIGIBLE)
        moved = jnp.where(restore, _NEGLIGIBLE * residual * self.counts / traces, jnp.where(drop, 0, moved))
        return moved, jnp.where(restore, 1, memory), settled & ~jnp.any(restore)


def working_iterate(sample: Sample, components: Array) -> Array:
    """Return the admissible components that stand for an iterate.

    A negative residual variance is noise from ratios that were taken far too small. Its size gives larger
    ones, and their mean square replaces it. A fixed replacement could lead back to the same iterate.
    """
    least = jnp.finfo(components.dtype).eps * jnp.max(jnp.abs(components))
    rough = admissible(sample.problem.cone, components, jnp.maximum(-components[-1], least))
    spare = quadratic.mean_square(sample, split(rough)[0])
    return rough.at[-1].set(jnp.where(components[-1] > 0, components[-1], spare))


def _minque_after(components: Array, sample: Sample) -> tuple[Array, Array]:
    """Return MINQUE at an iterate, and about one over the standard error of each component."""
    ratios, residual = split(working_iterate(sample, components))
    products = quadratic.trace_products(sample.problem, ratios, reml=True)
    estimate = quadratic.apply(quadratic.invert(products), quadratic.residual_forms(sample, ratios))
    return estimate, jnp.diagonal(products) ** 0.5 / residual


def _relaxed(
    components: Array, target: Array, previous: Array, precision: Array, sample: Sample
) -> tuple[Array, Array, Array]:
    """Step to the target; but where scoring swings to and fro without settling, to the swing's centre."""
    step = (target - components) * precision
    last = previous * precision
    rate = step @ last / jnp.maximum(last @ last, jnp.finfo(step.dtype).tiny)
    converged = jnp.max(jnp.abs(step)) < _tolerance(step) * jnp.sqrt(sample.problem.n)
    swings = (rate < -0.5) & ~converged
    moved = jnp.where(swings, components + (target - components) / (1 - jnp.minimum(rate, 0)), target)
    return moved, jnp.where(swings, 0, target - components), converged


def _tolerance(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps) ** 0.68
