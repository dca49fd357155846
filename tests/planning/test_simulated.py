"""Power by simulation beside the noncentral F, and the designs that it is simulated on."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.planning.attrition import Attrition
from nestedjax.planning.resizing import Resized
from nestedjax.planning.simulated_curve import SizePower

FORMULA, PLOTS = "y ~ variety + (1 | block)", nj.layout(block=4, variety=["A", "B", "C"])
BLOCKS = nj.Model(FORMULA, PLOTS)
# With so large a block variance no estimate is zero, and Satterthwaite's F is that of the classical table.
TRUTH = {"coef": {"variety[T.C]": 1.5}, "variances": [400, 1]}


def exact_power(blocks, effect=1.5):
    df = 2 * (np.asarray(blocks) - 1)
    return stats.ncf.sf(stats.f.isf(0.05, 2, df), 2, df, np.asarray(blocks) * effect**2 * 2 / 3)


def test_the_power_of_a_factor_is_that_of_the_noncentral_f():
    coef = {"variety[T.C]": [1e-9, 1.5]}
    curve = nj.simulate_power(
        BLOCKS, "variety", {"block": [3, 6, 12]}, coef=coef, variances=[400, 1], replicates=8000
    )
    assert curve.varied["block"] == [3, 3, 6, 6, 12, 12] and curve.n_obs[::2] == [9, 18, 36]
    expected = exact_power(curve.varied["block"], np.array(curve.varied["coef variety[T.C]"]))
    assert np.all(np.abs(curve.power - expected) < 3.5 * np.array(curve.se))
    interval = stats.binomtest(round(8000 * curve.power[1]), 8000).proportion_ci()
    assert_allclose([curve.low[1], curve.high[1]], interval)
    assert not any(curve.failed) and len(curve.plot().axes[0].get_legend_handles_labels()[1]) == 2


def test_the_smallest_size_is_that_of_the_noncentral_f():
    assert exact_power(7) < 0.77 < exact_power(8) - 0.015
    found = nj.smallest_size(BLOCKS, "variety", "block", power=0.77, replicates=8000, **TRUTH)
    assert found.size == 8 and {7, 8} <= set(found.varied["block"])


def test_dropout_costs_the_power_that_the_noncentral_f_says():
    """The last variety's plot is lost in half the blocks. Within blocks, least squares gives the F test."""
    found = nj.simulate_power(BLOCKS, "variety", {"block": 10}, dropout=[0, 0, 0.5], replicates=8000, **TRUTH)
    plots = pd.DataFrame(nj.layout(block=10, variety=["A", "B", "C"])).drop(range(2, 15, 3))
    mean = 1.5 * (plots.variety == "C")
    shift = np.sum((mean - mean.groupby(plots.block).transform("mean")) ** 2)
    assert found.n_obs == [25]
    assert abs(found.power[0] - stats.ncf.sf(stats.f.isf(0.05, 2, 13), 2, 13, shift)) < 3.5 * found.se[0]


def test_patterns_that_differ_widen_the_error():
    alike, apart = [np.tile([0.0, 1.0], 50)] * 10, [np.zeros(100), np.ones(100)] * 5
    assert_allclose([SizePower.of(own, 0.05, 1).se for own in (alike, apart)], [0.5 / 1000**0.5, 0.5 / 3])
    assert SizePower.of([np.array([0.0, np.nan])], 0.05, 1)[1::4] == (0.5, 1)


def pilot():
    data = pd.DataFrame(nj.layout(school=2, pupil=6, week={"crossed": [0, 2, 4]}))
    data["arm"] = np.tile(np.repeat(["new", "old"], 9), 2)
    return nj.Model("y ~ arm * poly(week, 2) + (1 | school) + (1 | pupil)", data)._design.frame


def columns(resized):
    return pd.DataFrame({name: np.asarray(values) for name, values in resized.frame().variables.items()})


@pytest.mark.parametrize(
    ("sizes", "schools", "pupils", "weeks", "rows"),
    [
        ({"pupil": 4}, 2, 8, [0, 2, 4], 24),
        ({"pupil": 10}, 2, 20, [0, 2, 4], 60),
        ({"school": 5, "pupil": 2}, 5, 10, [0, 2, 4], 30),
        ({"week": 5}, 2, 12, [0, 2, 4, 6, 8], 60),
        ({"week": 2}, 2, 12, [0, 2], 24),
        ({"rows": 6}, 2, 12, [0, 2, 4], 72),
    ],
)
def test_a_resized_design_stays_nested_and_balanced(sizes, schools, pupils, weeks, rows):
    data = columns(Resized.of(pilot(), sizes))
    assert (data.school.nunique(), data.pupil.nunique(), len(data)) == (schools, pupils, rows)
    assert sorted(set(data.week)) == weeks and (data.groupby("pupil")[["school", "arm"]].nunique() == 1).all(
        axis=None
    )
    assert np.ptp(pd.crosstab([data.school, data.week], data.arm).to_numpy()) == 0


def test_coefficients_keep_their_meaning_at_another_size():
    frame = pilot()
    resized = Resized.of(frame, {"school": 3, "rows": 5})
    assert_allclose(resized.frame().x, frame.x[resized.rows])
    assert Resized.of(frame, {}).size("pupil") == (6, 2)


def test_dropout_is_for_good_and_follows_the_time():
    whole = Resized.of(pilot(), {"pupil": 10})
    shuffled = whole.take(np.random.default_rng(0).permutation(60))
    data = columns(Attrition(whole, 0.4, "week", 0).draws(shuffled, 1, 1, False)[0])
    assert data.groupby("week").size().tolist() == [20, 16, 12]
    assert (data.groupby("pupil").week.max() == 2 * data.groupby("pupil").size() - 2).all()
    assert len(columns(Attrition(whole, 0, None, 0.25).draws(whole, 1, 1, False)[0])) == 45


def test_draws_that_must_be_alike_have_the_same_patterns_of_times():
    whole = Resized.of(pilot(), {"pupil": 10}).take(np.delete(np.arange(60), [1, 5, 22, 40]))
    draws = [columns(own) for own in Attrition(whole, 0.4, "week", 0.1).draws(whole, 4, 0, True)]
    patterns = [data.groupby("pupil").week.agg(tuple) for data in draws]
    assert len({tuple(sorted(own)) for own in patterns}) == 1
    assert len({tuple(own.items()) for own in patterns}) == 4


def test_the_command_gives_the_same_curve(tmp_path, capsys):
    pd.DataFrame(PLOTS).to_csv(file := tmp_path / "plan.csv", index=False)
    flags = (
        "--test variety --coef variety[T.C]=1.5 --variance block=400 --variance residual=1 --replicates 8000"
    )
    assert main(["power", str(file), FORMULA, *flags.split(), "--vary", "block=6,12", "--json"]) == 0
    own = nj.simulate_power(BLOCKS, "variety", {"block": [6, 12]}, replicates=8000, **TRUTH)
    assert json.loads(capsys.readouterr().out) == own.to_dict()
    assert main(["power", str(file), FORMULA, *flags.split(), "--smallest", "block", "--power", "0.77"]) == 0
    assert "with a power of 0.77 is 8," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": {"blok": 5}}, "Did you mean 'block'"),
        ({"sizes": [4, 8]}, "sizes go by name"),
        ({"sizes": {"block": 2.5}}, "whole number"),
        ({"sizes": {"block": 1}}, "cannot be fitted with 1 of 'block'"),
        ({"sizes": {"rows": 2}}, r"whether it can estimate 'variety\[T.C\]'"),
        ({"sizes": {"block": 10**4, "rows": 10**7}}, "memory"),
        ({"coef": {"variety": 1}}, "which the model lacks"),
        ({"variances": None}, "no estimates to simulate from"),
        ({"variances": {"block": 1}}, "lacks 'residual'"),
        ({"dropout": 20}, "shares from 0"),
        ({"dropout": [0, 0.1]}, "have 3 times"),
        ({"dropout": 0.1, "time": "day"}, "no column 'day'"),
        ({"method": "cr2"}, "monte_carlo"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(nj.InputError, match=message):
        nj.simulate_power(BLOCKS, "variety", **TRUTH | options)
