"""Power against closed forms and dense simulation, the search against enumeration, and the command."""

import itertools
import json

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.examples import example_path
from nestedjax.planning.curve import t_power

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")

DRAWS = 100_000


def assert_frequency(events, probability):
    assert abs(np.mean(events) - probability) < 4 * np.sqrt(probability * (1 - probability) / len(events))


def draw(dense, truth):
    return np.random.default_rng(0).normal(size=(DRAWS, len(dense.x))) @ np.linalg.cholesky(dense.v(truth)).T


def test_a_plan_has_the_textbook_power():
    assert_allclose(
        nj.plan(ratio=0.5, groups=10, size=4).power, stats.f.sf(stats.f.isf(0.05, 9, 30) / 3, 9, 30)
    )
    shift = 0.5 / np.sqrt(4 * (0.1 + 1 / 8) / 20)
    expected = stats.ncf.sf(stats.f.isf(0.01, 1, 18), 1, 18, shift**2)
    assert_allclose(nj.plan(ratio=0.1, groups=20, size=8, effect=0.5, alpha=0.01).power, expected)


@pytest.mark.parametrize(("at", "name"), [("groups", "a"), ("subgroups", "a:b"), ("rows", None)])
def test_a_plan_agrees_with_the_model_of_its_layout(at, name):
    a, b, row = np.indices((6, 4, 2)).reshape(3, -1)
    data = {"a": a, "b": b, "arm": {"groups": a, "subgroups": b, "rows": row}[at] % 2}
    design = {"groups": 6, "subgroups": 4, "size": 2, "ratio": 0.6, "subgroup_ratio": 0.3, "at": at}
    truth = [2.4, 1.2, 4.0]
    for method in ("exact", "satterthwaite"):
        curve = nj.power(nj.Model("y ~ arm + (1 | a/b)", data), "arm", 1.6, variances=truth, method=method)
        assert_allclose(curve.power, nj.plan(effect=0.8, **design).power, rtol=1e-8)
        assert curve.exact == (method == "exact")
    if name:
        curve = nj.power(nj.Model("y ~ (1 | a/b)", data), name, 0.6 if name == "a" else 0.3, variances=truth)
        assert_allclose(curve.power, nj.plan(**design).power, rtol=1e-8)


@pytest.mark.parametrize("aim", [{"ratio": 0.4}, {"ratio": 0.2, "effect": 0.9, "group_cost": 6}])
def test_the_search_finds_the_cheapest_design(aim):
    found = nj.plan(**aim)
    groups = range(4, 31, 2) if "effect" in aim else range(2, 21)
    designs = [
        nj.plan(groups=count, size=size, **aim) for count, size in itertools.product(groups, range(2, 17))
    ]
    best = min((own for own in designs if own.power >= 0.8), key=lambda own: (own.cost, -own.power))
    assert (found.groups, found.size) == (best.groups, best.size)
    assert nj.plan(size=best.size, **aim).groups == best.groups
    assert nj.plan(groups=best.groups, **aim).size == best.size


def test_the_power_of_a_t_test_is_continuous_where_its_formula_changes():
    below, above = t_power(np.array([1e3, 1e3 + 1e-9]), 1, 1e-3)
    assert 0.5 < below < 0.95
    assert_allclose(above, below, rtol=1e-5)


@pytest.mark.parametrize(("df", "alpha"), [(1, 0.5), (30, 0.05), (30, 1e-6), (1e12, 0.05)])
def test_the_power_of_a_t_test_rises_to_one_where_its_series_underflows(df, alpha):
    power = t_power(np.geomspace(1e-3, 1e5, 4000), df, alpha)
    assert np.all(np.diff(power) > -1e-12) and power[-1] == 1


def test_power_with_a_wrongly_given_ratio_and_at_known_ratios():
    dense = oracle.example("two_fold")
    model, ys = nj.Model(dense.formula, dense.data), draw(dense, [0.8, 1.5, 1])
    contrasts = linalg.null_space(np.hstack([dense.x, dense.patterns[0]]).T, rcond=1e-10)
    within = contrasts @ np.linalg.solve(contrasts.T @ dense.v([0, 0.2, 1]) @ contrasts, contrasts.T)
    total, error = (np.sum(ys @ form * ys, axis=1) for form in (dense.projection([0.1, 0.2, 1]), within))
    df = len(dense.x) - 3 - contrasts.shape[1], contrasts.shape[1]
    (ours,) = nj.power(model, "a", 0.8, null=0.1, given=0.2, variances=[0, 3, 2]).power
    assert_frequency((total - error) / df[0] / (error / df[1]) > stats.f.isf(0.05, *df), ours)
    shift, df = 1 / dense.coef_covariance([1, 3, 2])[2, 2], len(dense.x) - 3
    curve = nj.power(model, "w", 1, method="exact", given={"a": 0.5, "a:b": 1.5}, variances=[1, 3, 2])
    assert_allclose(curve.power, stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, shift))


def test_each_optimal_test_wins_where_theory_says():
    model, ratios = nj.Model("y ~ (1 | a)", nj.layout(a=5, rows=[2, 2, 3, 4, 30])), [0, 0.005, 0.5, 50]
    tests = [{"method": "locally-best"}, {"method": "spjotvoll", "alternative": 0.5}, {"method": "exact"}]
    powers = np.array([nj.power(model, "a", ratios, **test).power for test in tests])
    assert_allclose(powers[:, 0], 0.05, rtol=1e-8)
    assert powers[:, 1:].argmax(axis=0).tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", ["two_fold", "crossed"])
def test_negative_estimates_are_as_frequent_as_said(kind):
    dense, truth = oracle.example(kind), [0.1, 0.2, 2.0]
    ys, blocks = draw(dense, truth), [dense.x, *dense.patterns[:2]]
    bases = [linalg.null_space(np.hstack(blocks[:k]).T, rcond=1e-10) for k in (1, 2, 3)]
    expected = [[np.trace(basis.T @ pattern @ basis) for pattern in dense.patterns] for basis in bases]
    estimates = np.linalg.solve(expected, [np.sum((ys @ basis) ** 2, axis=1) for basis in bases])
    ours = nj.negative_probability(nj.Model(dense.formula, dense.data), truth)
    for own, probability in zip(estimates, ours.values(), strict=False):
        assert_frequency(own < 0, probability)


def test_the_command(capsys, tmp_path):
    assert main(["power", "--ratio", "0.5", "--size", "4", "--power", "0.9", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["groups"] == 20
    assert printed["curve"]["power"][0] == pytest.approx(0.05)
    assert printed["curve"]["power"][-1] >= 0.95
    plot = tmp_path / "power.svg"
    assert (
        main(["power", str(example_path("bulls")), "y ~ (1 | bull)", "--ratio", "0,1", "--plot", str(plot)])
        == 0
    )
    assert "0.0500" in capsys.readouterr().out
    assert "<svg" in plot.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give --ratio"),
        ("--ratio 0", "the most is 0.050"),
        ("--ratio nan", "zero or more"),
        ("--ratio 1,2", "one --ratio"),
        ("--ratio 1 --alpha 5", "probability"),
        ("--ratio 1 --groups 1", "whole number"),
        ("--ratio 1 --effect 1 --groups 5", "even"),
        ("--ratio 1 --effect 1 --groups 2 --size 3", "no degrees of freedom"),
        ("--ratio 1 --at rows", "at must be one of 'groups'"),
        ("--ratio 1 --subgroups 3", "subgroup ratio"),
        ("--ratio 1 --subgroup-ratio 1", "At most two"),
        ("--ratio 1 --test a", "needs a data file"),
        ("BULLS", "needs a formula"),
        ("BULLS y~(1|bull) --size 3", "takes no data file"),
        ("BULLS y~(1|bull) --effect 1", "Give --test"),
        ("BULLS y~(1|bull) --test bul", "Did you mean 'bull'"),
        ("BULLS y~(1|bull) --method rlrt", "monte_carlo"),
        ("BULLS z~(1|bull) --test Intercept", "true variances"),
    ],
)
def test_the_command_refuses_with_a_reason(capsys, arguments, message):
    words = [str(example_path("bulls")) if word == "BULLS" else word for word in arguments.split()]
    assert main(["power", *words]) == 2
    assert message in capsys.readouterr().err
