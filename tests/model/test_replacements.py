"""Covariates and weights that replace the model's own, and derivatives of the estimate in them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


@pytest.mark.parametrize(
    "kind", ["weighted", "nested_slopes", "crossed_slopes", "known_and_plain", "known_errors"]
)
def test_the_likelihood_of_other_covariates_and_weights_is_the_dense_one(kind):
    dense, rng = oracle.example(kind), np.random.default_rng(1)
    model, residual = nj.Model(dense.formula, dense.data, **dense.options), dense.n_variances - 1
    x, weights = rng.normal(size=(model.n_obs, 2)) + 5, rng.uniform(0.2, 4, model.n_obs)
    kept = np.arange(model.n_obs) % 7 != 0
    patterns = list(dense.patterns)
    errors = patterns[residual] if kind == "known_errors" else np.eye(model.n_obs)
    patterns[residual] = errors / np.sqrt(np.outer(weights, weights))
    changed = replace(
        dense, data={"y": dense.y[kept]}, x=x[kept], patterns=[v[np.ix_(kept, kept)] for v in patterns]
    )
    variances, covariances = np.split(dense.truth, [dense.n_variances])
    ours = model.restricted_loglik(
        variances, np.where(kept, model.y, np.nan), covariances=covariances, x=x, weights=weights * kept
    )
    assert_allclose(ours, changed.restricted_loglik(dense.truth), rtol=1e-11)


def test_another_slope_column_gives_the_likelihood_of_a_model_built_on_it():
    dense = oracle.example("nested_slopes")
    model, new = nj.Model(dense.formula, dense.data), np.round(dense.data["x"] ** 2)
    other = nj.Model(dense.formula, {**dense.data, "x": new})
    params = nj.Params(np.array([3.0, 1.0, 0.0]), *np.split(dense.truth, [dense.n_variances]))
    assert_allclose(model.loglik(params, model.y, x=other.x, z={"x|a": new}), other.loglik(params, model.y))


def test_a_slope_column_with_zeros_keeps_those_rows():
    dense = oracle.example("one_slope")
    model = nj.Model(dense.formula, {**dense.data, "x": np.round(dense.data["x"])})
    rowwise = model.restricted_loglik(dense.truth, model.y, weights=np.ones(model.n_obs))
    assert_allclose(rowwise, model.restricted_loglik(dense.truth, model.y), rtol=1e-12)


def test_first_and_second_derivatives_match_differences_inside_and_on_the_boundary():
    dense, rng = oracle.example("one_way"), np.random.default_rng(2)
    model, groups = nj.Model(dense.formula, dense.data), dense.data["a"]
    dy, dx, dw = rng.normal(size=model.n_obs), rng.normal(size=model.x.shape), rng.uniform(-1, 1, model.n_obs)

    def along(t, y):
        found = model.estimate(y + t * dy, x=model.x + t * dx, weights=1 + t * dw)
        values = jnp.concatenate([found.variances, found.coef, found.loglik[None]])
        return values, values

    @jax.jit
    def expansion(t, y):
        def slope(at):
            first, values = jax.jacrev(along, has_aux=True)(at, y)
            return first, (values, first)

        second, (values, first) = jax.jacfwd(slope, has_aux=True)(t)
        return jnp.stack([values, first, second])

    flat = model.y - dense.data["x"]
    flat -= (np.bincount(groups, flat) / np.bincount(groups))[groups]
    for y, on_boundary in [(model.y, False), (flat, True)]:
        here, step = np.asarray(expansion(0.0, y)), 2e-5
        differences = (expansion(step, y) - expansion(-step, y)) / (2 * step)
        assert_allclose(here[1:], differences[:2], rtol=1e-6)
        assert np.all(here[:, 0] == 0) == on_boundary


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.ones(68)}, "whole matrix"),
        ({"x": np.full((68, 1), np.nan)}, "missing or infinite"),
        ({"weights": -np.ones(68)}, "precisions"),
        ({"weights": np.ones(3)}, r"shape \(68,\)"),
        ({"weights": "x"}, "array of numbers"),
        ({"z": {"x|dialyzer": np.ones(68)}}, "has none"),
        ({"weights": np.ones(68), "method": "henderson3"}, "'reml' or 'ml'"),
    ],
)
def test_bad_replacements_are_refused(arguments, message):
    model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
    with pytest.raises(nj.InputError, match=message):
        model.estimate(model.y, **arguments)


def test_dependent_columns_give_no_number():
    model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
    assert np.isnan(model.restricted_loglik([1.0, 1.0], model.y, x=model.x[:, [1, 1]]))
