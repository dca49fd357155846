"""Studies on a balanced one-way design, where the right answers have closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nestedjax as nj
from nestedjax.simulation.distributions import bind_distribution
from nestedjax.simulation.monte_carlo import monte_carlo
from nestedjax.simulation.replicate import run_batch
from nestedjax.simulation.scenarios import Scenario

GROUPS, ROWS, RATIO = 6, 4, 0.5
DATA = nj.layout(a=GROUPS, rows=ROWS)
MODEL = nj.Model("y ~ 1 + (1 | a)", DATA)
TRUTH = nj.Params([3.0], [2 * RATIO, 2.0])
BETWEEN, WITHIN = GROUPS - 1, GROUPS * (ROWS - 1)


def row(study, part="results", **where):
    (found,) = (own for own in study.to_dict()[part] if where.items() <= own.items())
    return found


def agrees(found, measure, expected):
    assert found[f"{measure}_mcse"] > 0
    assert abs(found[measure] - expected) < 4 * found[f"{measure}_mcse"], (measure, found[measure], expected)


@pytest.fixture(scope="module")
def study():
    with jax.enable_x64(False):  # It computes in float64 all the same.
        return monte_carlo(
            MODEL,
            nj.Params(jnp.array([3.0]), jnp.array([1.0, 2.0])),
            ["anova", "reml"],
            replicates=40_000,
            derived=["ratio"],
            intervals=[{"parameter": "a", "of": "ratio", "method": "exact", "level": 0.9, "after": "reml"}],
            tests=[{"parameter": "a", "null": null, "after": "reml"} for null in (0, "truth")],
        )


def test_estimates_follow_the_theory_of_mean_squares(study):
    anova, reml = (row(study, method=method, parameter="a") for method in ("anova", "reml"))
    variance = 2 * ((2 + ROWS) ** 2 / BETWEEN + 2**2 / WITHIN) / ROWS**2
    below = stats.f.cdf(1 / (1 + ROWS * RATIO), BETWEEN, WITHIN)
    agrees(anova, "bias", 0)
    agrees(anova, "mse", variance)
    agrees(anova, "empirical_se", variance**0.5)
    agrees(anova, "negative", below)
    agrees(row(study, method="anova", parameter="Intercept"), "mse", (2 + ROWS) / MODEL.n_obs)
    assert reml["zero"] == anova["negative"]  # The methods see the same data.
    assert reml["relative_efficiency"] == pytest.approx(anova["mse"] / reml["mse"])
    assert reml["difference_mcse"] < reml["bias_mcse"] / 10
    assert (reml["truth"], reml["used"], reml["failed"]) == (1, 40_000, 0)
    expected_f = (1 + ROWS * RATIO) * WITHIN / (WITHIN - 2)
    agrees(row(study, method="anova", parameter="ratio(a)"), "bias", (expected_f - 1) / ROWS - RATIO)


def test_coverage_size_and_power_follow_the_f_law(study):
    agrees(row(study, "intervals", parameter="ratio(a)"), "coverage", 0.9)
    agrees(row(study, "tests", kind="size", null=RATIO, procedure="exact(null=truth)"), "rejection", 0.05)
    power = stats.f.sf(stats.f.isf(0.05, BETWEEN, WITHIN) / (1 + ROWS * RATIO), BETWEEN, WITHIN)
    agrees(row(study, "tests", kind="power"), "rejection", power)


def test_a_replicate_is_regenerated_by_its_index(study):
    everything = study.estimates().query("method == 'reml' and parameter == 'a'").dropna(subset="estimate")
    assert everything.estimate.mean() == pytest.approx(row(study, method="reml", parameter="a")["mean"])
    index = int(everything.replicate[everything.estimate > 0].iloc[-1])
    y = study.response(index).reshape(GROUPS, ROWS)
    between, within = ROWS * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    own = study.estimates([5, index]).query(f"method == 'reml' and replicate == {index}").iloc[:3]
    np.testing.assert_allclose(own.estimate, [y.mean(), (between - within) / ROWS, within], rtol=1e-8)
    variances = [
        between / y.size,
        2 * (between**2 / BETWEEN + within**2 / WITHIN) / ROWS**2,
        2 * within**2 / WITHIN,
    ]
    np.testing.assert_allclose(own.se**2, variances, rtol=1e-7)


def test_every_output_holds_the_same_numbers(study, tmp_path):
    reml = row(study, method="reml", parameter="a")
    tidy = study.to_frame().query("method == 'reml' and parameter == 'a' and measure == 'mse'")
    assert tidy[["value", "mcse"]].values.tolist() == [[reml["mse"], reml["mse_mcse"]]]
    for name in ("s.json", "s.csv", "s.tex"):
        study.save(tmp_path / name)
    assert json.loads((tmp_path / "s.json").read_text()) == study.to_dict()
    assert f"mse,{reml['mse']!r},{reml['mse_mcse']!r}" in (tmp_path / "s.csv").read_text()
    digits = 1 - int(np.floor(np.log10(reml["mse_mcse"])))
    shown = f"{reml['mse']:.{digits}f} ({reml['mse_mcse']:.{digits}f})"
    assert all(shown in text for text in (str(study), study._repr_html_(), (tmp_path / "s.tex").read_text()))
    with pytest.raises(nj.InputError, match="Did you mean 'coverage'"):
        study.plot("coverag")
    with pytest.raises(nj.InputError, match="from 0 to 39,999"):
        study.response(40_000)


def test_the_chunk_size_and_the_number_of_replicates_do_not_change_a_replicate():
    usual = monte_carlo(MODEL, TRUTH, "anova", replicates=1500, seed=7)
    odd = monte_carlo(MODEL, TRUTH, "anova", replicates=1500, seed=7, chunk_size=300)
    np.testing.assert_allclose(odd.to_frame().value, usual.to_frame().value, rtol=1e-11)
    short = monte_carlo(MODEL, TRUTH, "anova", replicates=10, seed=7)
    assert short.estimates().equals(usual.estimates(range(10)))
    other = monte_carlo(MODEL, TRUTH, "anova", replicates=10, seed=8)
    assert not set(other.estimates().estimate) & set(usual.estimates().estimate)


def test_a_grid_compiles_once_whatever_its_truth_and_its_number_of_rows(monkeypatch):
    monkeypatch.setattr(run_batch, "_programs", programs := {})
    models = {rows: nj.Model("y ~ 1 + (1 | a)", nj.layout(a=7, rows=rows)) for rows in (3, 300)}
    truths = {value: nj.Params([0], [value, 1]) for value in (0, 2)}
    study = monte_carlo(models, truths, "anova", replicates=2000)
    assert len(programs) == 1
    agrees(row(study, design=300, setting=2, parameter="residual"), "mse", 2 / (7 * 299))
    agrees(row(study, design=3, setting=2, parameter="a"), "bias", 0)
    axis = study.plot("mse", x="setting", parameters=["a"]).axes[0]
    assert axis.lines[0].get_ydata()[1] == row(study, design=3, setting=2, parameter="a")["mse"]


def test_own_estimators_run_on_the_same_data_and_their_failures_are_counted():
    def mean_if_high(y):
        return {"Intercept": y.mean(), "converged": y.mean() > 2.5}

    methods = {"anova": "anova", "mine": mean_if_high, "wrapped": lambda model, y: model.estimate(y, "anova")}
    with pytest.warns(nj.NestedjaxWarning, match="'mine' failed in"):
        study = monte_carlo(MODEL, TRUTH, methods, replicates=1500, seed=7)
    alone = monte_carlo(MODEL, TRUTH, "anova", replicates=1500, seed=7)
    for method in ("anova", "wrapped"):
        assert row(study, method=method, parameter="a")["mse"] == pytest.approx(
            row(alone, parameter="a")["mse"]
        )
    means = alone.estimates().query("parameter == 'Intercept'").estimate.to_numpy()
    mine, (failure,) = row(study, method="mine"), study.to_dict()["failures"]
    assert mine["failed"] == failure["count"] == np.sum(means <= 2.5)
    assert mine["mean"] == pytest.approx(means[means > 2.5].mean())
    assert failure["replicates"] == np.flatnonzero(means <= 2.5)[:10].tolist()
    assert study.response(failure["replicates"][0]).mean() <= 2.5


def test_other_laws_change_the_variance_of_an_estimate_as_their_kurtosis_says():
    scenarios = [
        Scenario(MODEL, TRUTH, errors=jax.random.rademacher, labels={"distribution": "errors"}),
        Scenario(MODEL, TRUTH, effects="skewed(1)", labels={"distribution": "effects"}),
    ]
    study = monte_carlo(scenarios, methods="anova", replicates=20_000)
    flat = 2**2 * (2 / WITHIN - 2 / MODEL.n_obs)
    agrees(row(study, distribution="errors", parameter="residual"), "mse", flat)
    normal = 2 * ((2 + ROWS) ** 2 / BETWEEN + 2**2 / WITHIN) / ROWS**2
    agrees(row(study, distribution="effects", parameter="a"), "mse", normal + 1.5 / GROUPS)


def test_a_sampler_that_is_not_standardised_is_pointed_out():
    with pytest.warns(nj.NestedjaxWarning, match=r"'laplace' has .* a variance of about (1\.9|2)"):
        bind_distribution(jax.random.laplace)


def test_each_replicate_has_a_bootstrap_of_its_own():
    request = {"parameter": "residual", "method": "bootstrap", "replicates": 50}
    each = monte_carlo(MODEL, TRUTH, "anova", intervals=[request], replicates=40).estimates()
    own = each.query("parameter == 'residual'").groupby("replicate")[["estimate", "low"]].first()
    # Resampled, this estimate is itself times a χ² over its degrees of freedom.
    factors = own.low / own.estimate
    assert factors.std() > 0.02
    assert factors.mean() == pytest.approx(stats.chi2.ppf(2.225 / 51, WITHIN) / WITHIN, abs=0.05)


def test_an_omitted_stage_biases_the_variances_as_the_expected_mean_squares_say():
    model = nj.Model("y ~ 1 + (1 | a/b)", nj.layout(a=6, b=2, rows=2))
    study = monte_carlo(model, nj.Params([0], [1, 3, 2]), "anova", fitted="y ~ 1 + (1 | a)", replicates=2000)
    assert [own["parameter"] for own in study.to_dict()["results"]] == ["Intercept", "a", "residual"]
    agrees(row(study, parameter="residual"), "bias", 3 * 2 / 3)
    agrees(row(study, parameter="a"), "bias", 3 / 3)


def test_a_study_stops_at_a_stated_error_or_says_that_it_did_not():
    study = monte_carlo(MODEL, TRUTH, "anova", replicates=4000, mcse={"bias": {"a": 0.022}})
    assert 0.92 * 0.022 < row(study, parameter="a")["bias_mcse"] <= 0.022
    assert study.to_dict()["scenarios"][0]["replicates"] < 4000
    with pytest.warns(nj.NestedjaxWarning, match="stopped at 4,000"):
        monte_carlo(MODEL, TRUTH, "anova", replicates=4000, mcse={"bias": 0.001})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": None}, "needs true parameters"),
        ({"truth": nj.Params([0], [1])}, "must hold 2 numbers"),
        ({"truth": nj.Params([0], [-1, 1])}, "'a' is -1"),
        ({"truth": [TRUTH, nj.Params([0], [1, 0])]}, "scenario 1, setting = 1: .*'residual' is 0"),
        ({"truth": nj.Params([np.nan], [1, 1])}, "finite"),
        ({"truth": [TRUTH] * 5001, "errors": ["normal", "t"]}, "10,002 scenarios, and the limit"),
        ({"model": DATA}, "runs on a Model"),
        ({"methods": ["reml", "reml"]}, "Two methods"),
        ({"methods": []}, "at least one"),
        ({"methods": ["remll"]}, "Did you mean 'reml'"),
        ({"methods": [{"metod": "ml"}]}, "'metod' a typo"),
        ({"methods": [{"method": "minque", "priors": 1}]}, "'priors'"),
        ({"methods": [lambda y: y.mean()]}, "returns Params"),
        ({"methods": [lambda y: {"b": y.mean()}]}, "gave 'b'"),
        ({"methods": [lambda y: {"a": np.asarray(y).mean()}]}, "not a pure JAX function"),
        ({"replicates": 0}, "whole number from 2"),
        ({"replicates": 10.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"errors": "t(2)"}, "df > 2"),
        ({"effects": "gauss"}, "Unknown distribution"),
        ({"errors": lambda key, shape: jax.random.normal(key)}, "ignores the shape"),
        ({"fitted": "y ~ x + (1 | a)"}, "pass a Model"),
        ({"intervals": [0.95]}, "names a parameter"),
        ({"tests": [{"parameter": {"Intercept": []}}]}, "no contrast"),
        ({"intervals": ["b"]}, "no parameter 'b'"),
        ({"intervals": [{"parameter": "a", "level": 95}]}, "between 0 and 1"),
        ({"intervals": [{"parameter": "a", "levl": 0.9}]}, "'levl'"),
        ({"tests": [{"parameter": "a", "after": "minque"}]}, "follows built-in methods"),
        ({"mcse": {"coverage": 0.01}}, "does not measure"),
        ({"mcse": {"bias": 0}}, "above zero"),
        ({"dtype": "float16"}, "float64 or float32"),
        ({"device": "quantum"}, "cpu, gpu or tpu"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(changes, message):
    with pytest.raises(nj.InputError, match=message):
        monte_carlo(**{"model": MODEL, "truth": TRUTH, **changes})
