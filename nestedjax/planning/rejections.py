"""The p-values of one test in data simulated from several designs, by one compiled program if can be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.arguments import known_components
from nestedjax.design.design import Design
from nestedjax.design.parameters import Params
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood import draws
from nestedjax.likelihood.problem import Problem
from nestedjax.methods import procedures
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.catalogue import bind
from nestedjax.methods.sharing import common_views, rowless
from nestedjax.runtime.chunks import map_chunks
from nestedjax.runtime.compiling import on_device, quick_jit

# One small chunk serves every count of replicates, and so does its program.
_CHUNK = 64
# About 20 seconds of unoptimised code. A shorter job does not repay optimising it.
_LONG_JOB = 2e8


@dataclass(frozen=True)
class Trial:
    """A design with its truth, and the range of the replicates to draw from it."""

    design: Design
    truth: Params
    replicates: range


_live_coordinates = quick_jit(draws.live_coordinates)


@quick_jit
def _p_values(problem: Problem, estimator: Estimator, test: Any, truth: Any, seed: Array, at: Array) -> Array:
    key = jax.random.wrap_key_data(jnp.stack([0 * seed, seed]), impl="threefry2x32")

    def replicate(index: Array) -> Array:
        response = draws.draw_response(problem, draws.subkey(key, index), *truth)
        return procedures.run_after(estimator, test, problem, response).p

    return jax.vmap(replicate)(at)


def p_values(
    trials: Sequence[Trial], others: Sequence[Design], estimator: str, test: Mapping[str, Any], seed: int
) -> list[np.ndarray]:
    """Return each trial's p-values, with NaN for a failed fit.

    Args:
        trials: What to simulate.
        others: Designs that the program should serve too.
        estimator: The method of the fits.
        test: The arguments of `procedures.bind_test`.
        seed: A replicate's draws depend on this and on its index.
    """
    most = max(len(trial.replicates) for trial in trials)
    views = [trial.design for trial in trials]
    if not views[0].is_structured:
        views = common_views([*views, *others], most)
    size = min(_CHUNK, *(chunk_size(view, _CHUNK) for view in views))
    programs = len({view.n for view in views}) if views[0].is_structured else 1
    work = sum(len(trial.replicates) * trial.design.footprint for trial in trials) / programs
    program = _p_values.at("lean" if work > _LONG_JOB else "quick")

    def run(arguments: tuple[Any, ...], first: int, start: int) -> Array:
        return program(*arguments, (first + start + np.arange(size)).astype(np.uint32))

    found = []
    with jax.enable_x64(True):
        for trial, view in zip(trials, views, strict=False):
            problem, fitting = view.problem(), bind(view, estimator)
            truth = trial.truth.coef, known_components(view, trial.truth), _live_coordinates(problem)
            bound = procedures.bind_test(view, estimator=fitting, **test)
            arguments = on_device((rowless(problem), fitting, bound, truth, np.uint32(seed)))
            found.append(
                map_chunks(partial(run, arguments, trial.replicates.start), len(trial.replicates), size)
            )
    return found
