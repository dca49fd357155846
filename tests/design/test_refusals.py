"""Designs and responses that cannot be fitted are refused by name."""

import numpy as np
import pytest

import nestedjax as nj

ROW = np.arange(24)
RNG = np.random.default_rng(0)
DATA = {
    "y": RNG.normal(size=24),
    "x": RNG.normal(size=24),
    "batch": ROW // 4,
    "tray": [f"t{5 - i // 4}" for i in ROW],
    "half": ROW // 4 % 2,
    "row": ROW,
    "site": ["here"] * 24,
    "flat": np.full(24, 0.1),
    "residual": ROW // 3,
}
DATA |= {"line": 0.3 * DATA["x"] + 0.7, "steps": np.sqrt(1 + DATA["batch"]), "twice": 2 * DATA["x"]}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | site)", "'site' has only one level"),
        ("y ~ x + (1 | row)", "'row' has 24 levels in 24 rows"),
        ("y ~ x + (1 | batch) + (1 | tray)", "'tray' and 'batch' group the rows alike"),
        ("y ~ tray + (1 | tray)", "each level of 'tray'"),
        ("y ~ tray + (1 | half)", "each level of 'half'"),
        ("y ~ x + (half | batch)", r"'half\|batch' cannot be told from"),
        ("y ~ x + (flat | batch)", r"'flat\|batch' is zero, or repeats"),
        ("y ~ C(row) + (1 | batch)", "24 rows are too few"),
        ("y ~ x + (1 | residual)", "named 'residual'"),
        ("flat ~ x + (1 | batch)", "'flat' is 0.1 in every row"),
        ("line ~ x + (1 | batch)", "fits the response 'line' exactly"),
        ("steps ~ x + (1 | batch)", "fits the response 'steps' exactly"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(nj.InputError, match=message):
        nj.fit(formula, DATA)


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        ({"lot": np.eye(6)}, "'lot', which is no random term"),
        ({"residual": np.eye(5)}, "24 × 24"),
        ({"residual": np.tri(24)}, "not symmetric"),
        ({"residual": np.ones((24, 24))}, "not positive definite"),
    ],
)
def test_bad_covariances(covariances, message):
    with pytest.raises(nj.InputError, match=message):
        nj.fit("y ~ x + (1 | batch)", DATA, covariances=covariances)


def test_the_later_aliased_column_is_dropped_and_named():
    with pytest.warns(nj.NestedjaxWarning, match="earlier columns: flat, x"):
        fit = nj.fit("y ~ flat + twice + x + (1 | batch)", DATA)
    assert fit.aliased == ["flat", "x"]
    assert fit.coef["twice"] == pytest.approx(nj.fit("y ~ x + (1 | batch)", DATA).coef["x"] / 2)


def test_a_model_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("nestedjax.support.memory.available_bytes", lambda: 2**34)
    monkeypatch.setattr("nestedjax.algebra.planning.minimum_degree", None)  # That would take a minute.
    rng, n = np.random.default_rng(0), 600_000
    data = {"y": rng.normal(size=n), "a": np.arange(n) // 3, "b": rng.permutation(n) // 3}
    with pytest.raises(nj.InputError, match=r"linked so widely .* GiB"):
        nj.fit("y ~ 1 + (1 | a) + (1 | b)", data)


def test_wrong_shapes_say_what_is_wanted():
    model = nj.Model("y ~ x + (1 | batch)", DATA)
    with pytest.raises(nj.InputError, match="batch, residual"):
        model.restricted_loglik([1.0], model.y)
    with pytest.raises(nj.InputError, match=r"\(24,\)"):
        model.estimate(np.zeros(23))
    with pytest.raises(nj.InputError, match="data sets, 24"):
        model.estimate_many(np.zeros(24))


def test_an_effect_for_every_row_is_refused_without_pairing_all_its_covariances(monkeypatch):
    from nestedjax.design import identifiability

    monkeypatch.setattr(identifiability, "pattern_products", None)
    subject, week = np.indices((10, 25)).reshape(2, -1)
    with pytest.raises(nj.InputError, match=r"25 effects for each level.*250 for 250 rows.*as numbers"):
        nj.Model("y ~ week + (week | subject)", {"subject": subject, "week": [f"w{k}" for k in week]})
    replicated = {"subject": np.tile(subject, 2), "week": [f"w{k % 6}" for k in np.tile(week, 2)]}
    assert len(nj.Model("y ~ week + (week | subject)", replicated).covariance_names) == 15
