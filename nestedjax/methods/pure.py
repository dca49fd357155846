"""Tests and intervals as pure functions of a response, for `jit`, `vmap` and `grad`."""

from typing import Any

from jax import Array

from nestedjax.design.design import Design
from nestedjax.estimators.base import Estimator
from nestedjax.inference.sandwich import with_rows
from nestedjax.likelihood.problem import Problem
from nestedjax.methods.catalogue import bind
from nestedjax.methods.procedures import bind_interval, bind_test, run_after
from nestedjax.runtime.compiling import quick_jit


@quick_jit
def _run(problem: Problem, estimator: Estimator, procedure: Any, y: Array) -> Any:
    return run_after(estimator, with_rows(procedure, lambda: y), problem, problem.reduce(y))


def interval(design: Design, y: Array, name: Any, *, estimator: str = "reml", **arguments: Any) -> Any:
    """Return (low, high) from one response, or NaN where that fails. `arguments` go to `bind_interval`."""
    bound = bind(design, estimator)
    return _run(design.problem(), bound, bind_interval(design, name, estimator=bound, **arguments), y)


def test(design: Design, y: Array, name: Any, *, estimator: str = "reml", **arguments: Any) -> Any:
    """Return (statistic, df, p) from one response, or NaN where that fails. `arguments` go to `bind_test`."""
    bound = bind(design, estimator)
    return _run(design.problem(), bound, bind_test(design, name, estimator=bound, **arguments), y)
