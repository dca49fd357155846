"""Many responses against the dense oracle on each one's own rows."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from nestedjax.fitting.responses import batch, result

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def with_gaps(kind, count):
    dense, rng = oracle.example(kind), np.random.default_rng(2)
    noise = rng.normal(size=(count, dense.y.size))
    ys = dense.data["y"] + noise @ np.linalg.cholesky(dense.v(dense.truth)).T
    ys[1:][rng.random(noise.shape)[1:] < 0.1] = np.nan
    ys[1, dense.data["a"] == 2] = np.nan  # A whole group.
    return dense, {f"y{i}": y for i, y in enumerate(ys)}


def on_own_rows(dense, y):
    kept = ~np.isnan(y)
    data = {name: values[kept] for name, values in {**dense.data, "y": y}.items()}
    return replace(
        dense, data=data, x=dense.x[kept], patterns=[v[np.ix_(kept, kept)] for v in dense.patterns]
    )


def test_every_pattern_of_gaps_is_fitted_in_one_batch(monkeypatch):
    monkeypatch.setattr(result, "design_of", lambda *_: pytest.fail("a response was analysed on its own"))
    dense, ys = with_gaps("weighted", 11)
    fits = nj.fit(f"cbind({', '.join(ys)}) {dense.formula[2:]}", dense.data | ys, "ml", **dense.options)
    table = fits.to_frame()
    for name, y in ys.items():
        own, rows = on_own_rows(dense, y), table[table.response == name]
        coef, theta = rows[rows.kind == "coef"], rows.estimate[rows.kind != "coef"].to_numpy()
        assert rows.converged.all() and (rows.n_obs == own.y.size).all()
        assert_allclose(rows.loglik, own.loglik(theta))
        assert_allclose(own.score(theta, reml=False) * theta, 0, atol=1e-6)
        assert_allclose(coef.estimate, own.gls(theta))
        assert_allclose(coef.se**2, np.diag(own.coef_covariance(theta)))


@cache
def troubled():
    dense, ys = with_gaps("one_way", 3)
    data, y = {name: dense.data[name] for name in ("a", "x")}, ys["y0"]
    data["f"] = np.array(list("uvw"))[np.arange(y.size) % 3]
    first_of_group = np.isin(np.arange(y.size), np.unique(data["a"], return_index=True)[1])
    ys |= {
        "constant": 0 * y + 4,
        "empty": np.nan * y,
        "exact": 2 * data["x"],
        "unreplicated": np.where(first_of_group, y, np.nan),
        "baseless": np.where(data["f"] == "u", np.nan, y),
    }
    return nj.fit(f"cbind({', '.join(ys)}) ~ x + f + (1 | a)", data | ys), data | ys


def test_a_bad_response_is_flagged_and_spoils_no_other():
    fits, _ = troubled()
    reasons = {
        "constant": "is 4 in every row",
        "empty": "missing in every row",
        "exact": "exactly",
        "unreplicated": "7 levels in 7 rows",
    }
    assert list(fits) == ["y0", "y1", "y2", "baseless"] and list(fits.failures) == list(reasons)
    table = fits.to_frame().set_index("response")
    for name, reason in reasons.items():
        assert table.estimate[name].isna().all() and not table.converged[name].any()
        assert table.note[name].str.contains(reason).all() and name not in fits
        with pytest.raises(nj.InputError, match=reason):
            fits[name]
    assert "No fit for 'constant'" in str(fits)


@pytest.mark.parametrize("name", ["y0", "y1"])
def test_the_table_and_the_fit_on_demand_are_the_single_fit(name):
    fits, data = troubled()
    single, ours = nj.fit(f"{name} ~ x + f + (1 | a)", data), fits.to_dict()["responses"][name]
    test = single.test("x", method="satterthwaite")
    assert_allclose(
        [ours["coef"]["x"][key] for key in ("t", "df", "p")], [test.statistic, test.df, test.p], rtol=1e-6
    )
    assert (ours["n_obs"], ours["n_dropped"]) == (single.n_obs, single.n_dropped)
    assert (fits[name].n_dropped, fits[name].groups) == (single.n_dropped, single.groups)
    assert fits[name].ranef["a"] == pytest.approx(single.ranef["a"])
    assert_allclose(fits[name].predict(data), single.predict(data))


def test_coefficients_that_gaps_leave_inestimable_are_blank():
    fits, data = troubled()
    ours = json.loads(json.dumps(fits.to_dict(), allow_nan=False))["responses"]["baseless"]
    assert [name for name, coef in ours["coef"].items() if coef["estimate"] is not None] == ["x"]
    assert ours["coef"]["x"]["estimate"] == pytest.approx(
        nj.fit("baseless ~ x + f + (1 | a)", data).coef["x"]
    )
    assert "Not estimable" in ours["warnings"][0]
    assert len(fits.table().to_csv().splitlines()) == 1 + 8 * 6


def test_other_estimators_fit_each_response_on_its_own_rows():
    dense, ys = with_gaps("known", 2)
    fits = nj.fit("cbind(y0, y1) ~ x + w + (1 | b)", dense.data | ys, "gls", prior=2, **dense.options)
    table = fits.to_frame().query("kind == 'coef'").set_index("response")
    for name, y in ys.items():
        assert_allclose(table.estimate[name], on_own_rows(dense, y).gls([2, 1]))


@pytest.mark.parametrize("method", ["bh", "holm", "bonferroni"])
def test_p_values_are_adjusted_across_the_responses_that_have_one(method):
    fits, _ = troubled()
    table = fits.to_frame(adjust=method)
    assert table.p_adjusted.isna().equals(table.p.isna())
    for _, rows in table.dropna(subset="p").groupby("name"):
        p, count = rows.p.to_numpy(), len(rows)
        below = (p[:, None] >= p).sum(axis=1)
        expected = {
            "bh": [np.min((p * count / below)[p >= own]) for own in p],
            "holm": [np.max((p * (count + 1 - below))[p <= own]) for own in p],
            "bonferroni": p * count,
        }
        assert_allclose(rows.p_adjusted, np.minimum(expected[method], 1))


def test_a_whole_term_is_tested_as_in_the_single_fit():
    fits, data = troubled()
    table = fits.to_frame(terms=True).query("kind == 'term'").set_index(["response", "name"])
    for name in ("y0", "y1"):
        for term, df, denominator, f, p in nj.fit(f"{name} ~ x + f + (1 | a)", data).term_tests().rows:
            assert_allclose(
                table.loc[(name, term), ["numerator_df", "df", "F", "p"]].tolist(),
                [df, denominator, f, p],
                1e-6,
            )
    single = nj.fit("baseless ~ x + f + (1 | a)", data)
    assert table.p["baseless", "x"] == pytest.approx(single.test("x").p)
    assert np.isnan(table.p["baseless", "f"]) and table.p["constant"].isna().all()
    assert_allclose(fits.term_tests().to_frame().p, table.p)
    with pytest.raises(nj.InputError, match="no fixed term 'g'"):
        fits.to_frame(terms="g")


@pytest.mark.parametrize("tuned", [False, True])
def test_complete_responses_are_fitted_alike_by_either_program(monkeypatch, tuned):
    monkeypatch.setattr(batch, "repays_tuning", lambda _: tuned)
    dense, rng = oracle.example("one_way"), np.random.default_rng(3)
    ys = {f"y{i}": dense.data["y"] + rng.normal(size=dense.y.size) + 1e7 * (i == 2) for i in range(3)}
    fits = nj.fit(f"cbind(y0, y1, y2) {dense.formula[2:]}", dense.data | ys)
    table = fits.to_frame(terms="x").set_index(["response", "kind", "name"])
    for name in ys:
        test = fits[name].test("x")
        assert_allclose(table.loc[name, "coef", "x"][["t", "df"]].tolist(), [test.statistic, test.df], 1e-6)
        assert_allclose(table.loc[name, "term", "x"][["F", "p"]].tolist(), [test.statistic**2, test.p], 1e-5)


def test_many_responses_with_gaps_are_fitted_alike_in_lanes(monkeypatch):
    monkeypatch.setattr(batch, "repays_tuning", lambda _: True)
    monkeypatch.setattr(batch, "_side_by_side", pytest.fail)
    dense, rng = oracle.example("one_way"), np.random.default_rng(4)
    ys = dense.data["y"] + rng.normal(size=(260, dense.y.size))
    ys[rng.random(ys.shape) < 0.1] = np.nan
    fits = nj.fit(f"cbind(r*) {dense.formula[2:]}", dense.data | {f"r{i}": y for i, y in enumerate(ys)})
    table = fits.to_frame().set_index(["response", "kind", "name"])
    for name in ("r0", "r131", "r259"):
        test, row = fits[name].test("x"), table.loc[name, "coef", "x"]
        assert_allclose(
            row[["t", "df", "loglik"]].tolist(), [test.statistic, test.df, fits[name].loglik], 1e-6
        )


def test_gaps_cost_a_steep_response_no_digits():
    fits, data = troubled()
    steep = nj.fit(
        "cbind(y1, steep) ~ x + f + (1 | a)", data | {"steep": data["y1"] + 1e8 * data["x"]}
    ).to_frame()
    assert_allclose(*steep.query("kind == 'variance'").estimate.to_numpy().reshape(2, 2), rtol=1e-6)
    assert steep.loglik.iloc[-1] == pytest.approx(fits["y1"].loglik, abs=1e-5)
