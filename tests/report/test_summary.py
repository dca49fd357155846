import json

import jax
import numpy as np
import pytest

import nestedjax as nj
from nestedjax.report import summary

FORMULA = "y ~ x + (1 | dialyzer)"


@pytest.fixture(scope="module")
def data():
    return nj.example("dialyzers")


@pytest.fixture(scope="module")
def fit(data):
    return nj.fit(FORMULA, data)


def line(text, start):
    return next(row.split() for row in text.splitlines() if row.startswith(start))


def test_the_summary_shows_what_lmertest_does(fit):
    text = str(fit)
    assert "REML criterion: 687.9" in text
    assert "Number of obs: 68, groups: dialyzer, 17" in text
    assert line(text, " dialyzer")[:4] == ["dialyzer", "Intercept", "1799.7", "42.42"]
    assert line(text, " Residual")[:3] == ["Residual", "875.5", "29.59"]
    assert line(text, " Intercept")[1:6] == ["-173.913", "14.74760", "43.9", "-11.79", "3.3e-15"]
    assert line(text, " x")[1:6] == ["4.410", "0.03194", "50.0", "138.06", "<2e-16"]
    assert "1799.7</td>" in fit._repr_html_()


def test_the_dict_is_plain_and_agrees_with_the_methods(fit):
    result = fit.to_dict()
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    promised = {"method": "reml", "n_obs": 68, "n_dropped": 0, "groups": {"dialyzer": 17}, "boundary": []}
    assert promised.items() <= result.items()
    assert result["converged"] is True
    assert result["coef"]["x"]["se"] == pytest.approx(fit.se["x"])
    for part, name, of in (("coef", "x", None), ("variances", "dialyzer", None), ("icc", "dialyzer", "icc")):
        row = result[part][name]
        assert (row["low"], row["high"]) == pytest.approx(fit.interval(name, of=of))
    result["coef"].clear()
    assert list(fit.to_dict()["coef"]) == ["Intercept", "x"]


def test_the_summary_needs_no_x64(data, fit):
    with jax.enable_x64(False):
        assert nj.fit(FORMULA, data).to_dict() == fit.to_dict()


def test_level_and_df_reach_the_table(fit):
    table = fit.summary(level=0.9, df="wald").table("coef").to_frame().set_index("Name")
    assert "df" not in table
    assert table.loc["x", "95%"] == pytest.approx(fit.coef["x"] + 1.6448536 * fit.se["x"])
    for wrong in ({"level": 95}, {"df": "kr"}):
        with pytest.raises(nj.InputError):
            fit.summary(**wrong)


def test_the_frame_is_tidy(fit):
    frame = fit.to_frame().set_index(["kind", "name"])
    assert list(frame.index.unique("kind")) == ["coef", "variance", "icc"]
    assert frame.loc[("variance", "residual"), "estimate"] == fit.variances["residual"]
    assert set(frame.dtypes) == {np.dtype(float)}


def test_what_was_dropped_or_is_zero_stays_with_the_tables(data):
    flat = data.assign(y=data.y - data.groupby("dialyzer").y.transform("mean"), twice=2 * data.x)
    flat["y"] += 4.41 * flat.groupby("dialyzer").x.transform("mean")
    flat.loc[68] = {"dialyzer": 1, "x": 1, "y": np.nan, "twice": 2}
    with pytest.warns(nj.NestedjaxWarning):
        fit = nj.fit("y ~ x + twice + (1 | dialyzer)", flat)
    text, result = str(fit), fit.to_dict()
    assert "68 (1 dropped for a missing value)" in text
    assert "the variance of 'dialyzer' is estimated at exactly zero" in text
    assert "determine: 'twice'" in text
    assert result["variances"]["dialyzer"]["high"] >= 0
    assert "no more than chance" in next(summary.meanings(result))
    assert "did NOT converge" in str(summary.Summary({**result, "converged": False}))


def test_an_unbounded_interval_shows_as_such(fit):
    result = fit.to_dict()
    result["variances"]["dialyzer"]["high"] = None
    assert line(str(summary.Summary(result)), " dialyzer")[-1] == "inf"


def test_slopes_show_their_correlation_and_share(data):
    weights = np.linspace(0.5, 2, len(data))
    fit = nj.fit("y ~ x + (x | dialyzer)", data, weights=weights)
    result = fit.to_dict()
    assert result["covariances"]["x|dialyzer"]["between"] == ["dialyzer", "x|dialyzer"]
    assert line(str(fit), " dialyzer  x")[4] == f"{fit.correlations['x|dialyzer']:.2f}"
    intercept, slope, residual = fit.variances.values()
    between = np.mean(intercept + 2 * fit.covariances["x|dialyzer"] * data.x + slope * data.x**2)
    assert result["shares"]["dialyzer"] == pytest.approx(between / (between + np.mean(residual / weights)))
    first, second, third = summary.meanings(result)
    assert "(at x = 0)" in first
    assert second.startswith("The effect of x on y")
    assert "at a weight of 1" in third
