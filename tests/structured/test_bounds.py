"""Inference where a correlation of the errors is on its bound, and their covariance is singular."""

import jax
import numpy as np
from structured_oracle import Case, Dense, by_level, kinship, same, symmetric, table

import nestedjax as nj


def test_standard_errors_of_traits_whose_errors_are_perfectly_correlated():
    def covariance(data, theta):
        genetic, errors = (by_level(data.visit, symmetric(theta[2 * k :][:2], theta[4 + k])) for k in (0, 1))
        return kinship(60)[np.ix_(data.s, data.s)] * genetic + same(data.s) * errors

    truth = [4, 3, 0.25, 4, 1, 1]
    dense = Dense(Case(" + (0 + visit | s)", "us(visit | s)", truth, covariance), table(1, 60).query("t < 2"))
    known = {"s": (list(range(60)), kinship(60))}
    model = nj.Model(dense.case.formula, dense.data, **dense.options, covariances=known)
    with jax.enable_x64(True):
        found = np.asarray(model.information(truth[:4], covariances=truth[4:]))
    along = np.column_stack([np.eye(5), [0, 0, 2, 1 / 8, 0]])  # Steps that keep the correlation at one.
    found, expected = (
        np.diag(np.linalg.inv(along @ own @ along.T)) ** 0.5
        for own in (found, dense.expected_information(dense.truth))
    )
    np.testing.assert_allclose(found, expected, rtol=2e-3)
