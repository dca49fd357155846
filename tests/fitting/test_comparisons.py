"""The reference grid, trends and comparisons of means, beside emmeans 1.8.4."""

import json
from functools import cache

import numpy as np
import pytest
from fitting.test_marginal_means import trial, trial_fit
from numpy.testing import assert_allclose
from scipy import integrate, stats

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.fitting.prediction.multiplicity import max_t, two_sided

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def wider():
    data, row = trial(), np.arange(41)
    slot = np.where(data.variety == "A", row % 3, row % 2).astype(str)
    return data.assign(slot="s" + slot.astype(object), line=data.variety + slot, t=row % 4 * 1.0)


@cache
def fitted(terms, random="(1 | block)"):
    return nj.fit(f"y ~ {terms} + {random}", wider())


@pytest.mark.parametrize(
    ("model", "first", "last"),
    [
        (["variety + factor(t > 0)"], [0.69327446, 0.37961355, 11.253327], 2.49096749),
        (["variety + I(x > 0)"], [0.68128842, 0.40462180, 13.797038], 2.47467474),
        (["variety + factor(t) + x:t"], [0.69190765, 0.37618094, 10.883578], 2.48426458),
        (["variety + factor(t)", "(0 + t | block)"], [0.57138582, 0.34044972, 11.382689], 2.70349308),
        (["variety + line"], [0.69795445, 0.38229789, 11.366794], 2.48560414),
        (["variety / slot"], [0.69795445, 0.38229789, 11.366794], 2.48560414),
    ],
)
def test_the_grid_is_that_of_emmeans(model, first, last):
    means = fitted(*model).marginal_means("variety")
    assert_allclose([*means.iloc[0, 1:4], means.estimate[2]], [*first, last], rtol=1e-5)


def test_a_nested_factor_is_shown_and_compared_within_its_parent():
    fit = fitted("variety + line")
    lines = fit.marginal_means("line")
    assert (lines.variety + lines.line).tolist() == ["AA0", "AA2", "BB0", "BB1", "CC0", "CC1"]
    assert_allclose(lines.iloc[3, 2:5].astype(float), [1.22838352, 0.44343595, 18.408886], rtol=1e-5)
    assert_allclose(fit.marginal_means().estimate, 1.4084358, rtol=1e-6)
    assert_allclose(fit.pairwise("line", by="variety").p, [0.85476404, 0.45653720, 0.99168630], rtol=1e-5)
    assert set(fit.pairwise("line", control="B0")["second"]) == {"B:B0"}
    chosen = fit.marginal_means("variety", at={"line": ["B0", "C0", "C1"]})
    assert_allclose(chosen.estimate, [lines.estimate[2], lines.estimate[4:].mean()])


def test_a_factor_that_the_formula_makes_can_be_named():
    fit = fitted("variety + factor(t > 0)")
    assert_allclose(-fit.pairwise("factor(t > 0)").estimate, list(fit.coef.values())[-1])


def test_an_offset_is_averaged_over_the_grid(reference):
    fit = nj.fit("y ~ f + offset(x) + (1 | g)", reference / "inputs" / "offset.csv")
    for values in ([2, 8], [8, 2]):
        assert fit.marginal_means("f", at={"x": values}).estimate[0] == pytest.approx(25.94, abs=0.005)


def test_an_offset_follows_the_levels_of_its_column():
    fit, levels = fitted("variety + offset(t^2) + factor(t)"), {"variety": ["A"] * 4, "t": [0, 1, 2, 3]}
    assert_allclose(fit.marginal_means("variety").estimate[0], fit.predict(levels, random=False).mean())


def test_an_offset_array_counts_once_beside_an_offset_column():
    both = nj.fit("y ~ variety + offset(x) + (1 | block)", wider(), offset=wider().t.to_numpy())
    columns = fitted("variety + offset(x) + offset(t)")
    assert_allclose(both.marginal_means("variety").estimate, columns.marginal_means("variety").estimate)


def test_an_empty_cell_blanks_only_its_own_means(reference, capsys):
    file, formula = reference / "inputs" / "empty_cell.csv", "y ~ f * h + (1 | g)"
    fit = nj.fit(formula, file)
    with pytest.warns(nj.NestedjaxWarning, match="mean for f 'c' is not estimable"):
        assert_allclose(fit.marginal_means("f").estimate, [26.3150, 27.4285, np.nan], atol=5e-5)
    pairs = fit.pairwise("f", by="h", method="satterthwaite")
    assert_allclose(pairs.p, [0.60585065, 0.00190756, 0.01775992, 0.10870839, np.nan, np.nan], rtol=1e-3)
    assert main(["fit", str(file), formula, "--means", "f"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if "not estimable" in line] == [
        "c"
    ]


def test_a_missing_cell_blanks_its_row_only_if_it_is_needed():
    fit, new = trial_fit(), trial()[:4].astype({"block": float})
    whole, population = fit.predict(new, interval="prediction"), fit.predict(new, random=False)
    new.loc[0, "x"], new.loc[1, "block"], new.loc[2, "y"] = np.nan, np.nan, np.nan
    with pytest.warns(nj.NestedjaxWarning, match="2 rows"):
        found = fit.predict(new, interval="prediction")
    assert found[:2].isna().all(axis=None)
    assert_allclose(found[2:], whole[2:])
    assert_allclose(fit.predict(new, random=False), [np.nan, *population[1:]])
    assert fit.predict(new[2:], interval="prediction", weights=[1, np.nan]).se.isna().tolist() == [
        False,
        True,
    ]


def test_dunnett_agrees_with_emmeans():
    found = trial_fit().pairwise("variety", by="dose", control="A")
    assert found.iloc[1, :3].tolist() == ["0", "C", "A"]
    # emmeans rounds the degrees of freedom down for the multivariate t, which moves the far tail.
    assert_allclose(found.p[[0, 2]], [0.86886918, 0.11625425], rtol=2e-3)
    assert_allclose(found.high, [0.97569519, 2.82737694, 1.54110124, 2.32259196], rtol=1e-3)


@pytest.mark.parametrize(("count", "df"), [(2, 4.0), (5, 20.0), (20, 60.0)])
def test_the_largest_t_agrees_with_dunnetts_integral(count, df):
    loadings = np.linspace(0.5, 0.85, count)
    z, dz = np.linspace(-9, 9, 601, retstep=True)

    def tail(t):
        def given(square):
            ends = np.multiply.outer([1, -1], [t * np.sqrt(square / df)])[..., None] - np.outer(loadings, z)
            inside = -np.diff(stats.norm.cdf(ends / np.sqrt(1 - loadings**2)[:, None]), axis=0)[0]
            return (1 - inside.prod(axis=0)) @ stats.norm.pdf(z) * dz * stats.chi2.pdf(square, df)

        return integrate.fixed_quad(np.vectorize(given), 0, stats.chi2.isf(1e-12, df), n=150)[0]

    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    p, critical = max_t(np.array([1.0, -2.5, 5.0]), np.full(3, df), 0.95, covariance)
    assert_allclose([*p, 0.05], [tail(t) for t in (1, 2.5, 5, critical[0])], rtol=1e-3)


def test_the_largest_t_of_all_pairs_is_tukeys():
    each, t, df = np.eye(4), np.array([0.5, 2.0, 4.0]), np.full(3, 9.0)
    pairs = (each[:, None] - each[None]).reshape(-1, 4)  # With zeros, and with each pair twice.
    assert_allclose(max_t(t, df, 0.9, pairs @ pairs.T), two_sided(t, df, 0.9, "tukey", 4), rtol=1e-3)


def test_weighted_contrasts_agree_with_emmeans():
    weights = {"linear": {"C": 1, "A": -1}, "bend": [1, -2, 1]}
    found = trial_fit().mean_contrasts("variety", weights, by="dose")
    assert found.contrast.tolist() == ["linear", "bend"] * 2
    expected = [1.65608447, 0.60748507, 27.136606, 0.40992159, 2.9022474, 2.72613196, 1.1088156e-02]
    assert_allclose(found.iloc[1, 2:].astype(float), expected, rtol=1e-5)
    assert_allclose(found.p[2], 8.9577469e-05, rtol=1e-4)
    matrix = np.array([[-1, 0, 1], [1, -2, 1]])
    assert_allclose(trial_fit().mean_contrasts("variety", matrix, by="dose").p, found.p)


def test_trends_agree_with_emtrends():
    fit, asked = fitted("variety * x + I(x^2)"), {"trend": "x", "at": {"x": 0.5}}
    expected = [0.35363340, 0.50416733, 28.131724, -0.67888875, 1.38615555]
    assert_allclose(fit.marginal_means("variety", **asked).iloc[1, 1:].astype(float), expected, rtol=1e-5)
    assert_allclose(fit.pairwise("variety", **asked).p, [0.79111459, 0.95745352, 0.54511362], rtol=1e-5)


def test_the_trend_of_a_group_adds_its_random_slope():
    fit = fitted("variety + t", "(0 + t | block)")
    own = fit.predict_function({"t": 1}, {"t|block": {3: 1}})
    assert_allclose(fit.marginal_means("block", trend="t").iloc[3, 1:].astype(float), own, rtol=1e-6)


def test_the_command_compares_means(tmp_path, capsys):
    trial().to_csv(file := tmp_path / "trial.csv", index=False)

    def rows(*flags):
        assert main(["fit", str(file), trial_fit().formula, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)["rows"]

    assert rows("--pairwise", "variety", "--by", "dose", "--control", "A")[1]["high"] == pytest.approx(
        2.827, 1e-3
    )
    (bend,) = rows("--means", "variety", "--at", "dose=0", "--contrast", "bend=1,-2,1")
    assert bend["p"] == pytest.approx(1.1088156e-02, 1e-4)
    slope = rows("--means", "dose", "--trend", "x", "--at", "x=0,1")[0]["estimate"]
    assert slope == pytest.approx(trial_fit().coef["x"])
    assert main(["fit", str(file), trial_fit().formula, "--means", "variety", "--control", "A"]) == 2
    assert "--control goes with --pairwise" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trial_fit().pairwise("variety", control="Z"), "No mean is named 'Z'"),
        (lambda: trial_fit().pairwise("variety", control="A", adjust="tukey"), "Use 'dunnett'"),
        (lambda: trial_fit().mean_contrasts("variety", [1, -1]), "needs 3 weights"),
        (lambda: trial_fit().mean_contrasts("variety", {"a": [0, 0, 0]}), "not all zero"),
        (lambda: trial_fit().marginal_means("variety", trend="dose"), "no slope"),
        (lambda: fitted("variety + I(x > 0)").marginal_means(trend="x", at={"x": 0}), "jump or a corner"),
        (
            lambda: fitted("variety + line").marginal_means(at={"line": "B0", "variety": "A"}),
            "No chosen level",
        ),
    ],
)
def test_bad_comparisons_name_their_cause(call, message):
    with pytest.raises(nj.InputError, match=message):
        call()
