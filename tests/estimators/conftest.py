import jax
import pytest

from nestedjax.methods.catalogue import bind


@jax.jit
def _forms(problem, estimator, y):
    return estimator.forms(problem, problem.reduce(y))


@pytest.fixture(scope="session")
def forms():
    """Give a quadratic estimator's variances and covariances alone, which compile much faster than a fit."""

    def estimate(model, method, **options):
        design = model._design
        estimator = bind(design, method, single=True, **options)
        return design.to_user @ jax.device_get(
            _forms(design.problem(single=True), estimator, design.pad(model.y))
        )

    return estimate
