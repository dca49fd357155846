"""Structures that cannot be fitted are refused by a message that names the cause and a cure."""

import numpy as np
import pytest
from structured_oracle import table

import nestedjax as nj

DATA = table().assign(y=lambda data: np.sin(np.arange(len(data)) ** 2.0), lone=lambda data: data.index == 0)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        ("ar1(t)", "its own t, but row 4 and row 5 have the same.*groups after a bar"),
        ("exp(t | arm)", "row 18 and row 21 have the same within arm 'a'.*Group more finely"),
        ("us(third | g)", "its own third, but row 44 and row 58"),
        ("ar1(trial):ar1(t)", "its own trial and t"),
        ("ar1(hour | g)", r"whole numbers, and one is 3\.28.*exp\("),
        ("toep(hour | g)", "whole numbers"),
        ("toep(day | g)", "no two rows of a group that are 1 apart"),
        ("ar1(t + s)", r"one column of times.*exp\(x \+ y\)"),
        ("ar1(1 | g)", "needs a column before the bar"),
        ("ar1(t | x)", "no two times in one group"),
        ("cs(1 | x)", "no two rows in one group"),
        ("exp(s + t | x)", "no two places in one group"),
        ("ar1(t):ar1(t | g)", "two correlations along t"),
        ("power(t)", "row 4, where t is 0"),
        ("power(I(0 * t + 2))", "one size in every row"),
        ("diag(x)", "61 rows are too few"),
        ("diag(visit) * us(visit | g)", "already has"),
        ("us(x | g)", "2 to 20 levels"),
        ("corAR1(t | g)", "Did you mean 'ar1'.*ar1, cs, exp, toep, us"),
    ],
)
def test_errors_that_the_rows_do_not_allow(residual, message):
    with pytest.raises(nj.InputError, match=message):
        nj.fit("y ~ x", DATA, residual=residual)


def test_two_visits_that_are_never_seen_together():
    apart = DATA[DATA.t != np.where(DATA.s < 7, 0, 4)]
    with pytest.raises(nj.InputError, match=r"no group with both 'v0' and 'v4'.*fewer parameters"):
        nj.fit("y ~ x", apart, residual="us(visit | g)")


@pytest.mark.parametrize(
    ("formula", "residual", "message"),
    [
        ("y ~ (1 | g)", "cs(1 | g)", r"'g', 'residual', 'rho\|residual' cannot be told apart"),
        ("y ~ (1 | g)", "toep(t | g)", r"'g', 'residual', 'rho\[1\]\|residual'.*Drop a random term"),
        ("y ~ g", "cs(1 | g)", r"design, 'residual', 'rho\|residual' cannot be told apart"),
        ("y ~ lone", "diag(lone)", r"no information on 'lone\[True\]\|residual'"),
        ("y ~ first", "diag(first)", r"no information on 'first\[a\]\|residual'"),
        ("y ~ cs(0 + arm | g)", None, r"no information on 'rho\|g', since no group has rows"),
        ("y ~ toep(0 + visit | g)", None, r"us, diag, cs, ar1, rr.*residual="),
    ],
)
def test_parameters_that_cannot_be_told_apart(formula, residual, message):
    with pytest.raises(nj.InputError, match=message):
        nj.fit(formula, DATA.assign(first=np.where(DATA.lone, "a", "b")), residual=residual)


@pytest.mark.parametrize(
    ("residual", "given", "message"),
    [
        ("ar1(t | g)", {"structure": [1.2]}, "between -1 and 1. It is 1.2"),
        ("ar1(t | g)", {"structure": [np.nan]}, "It is nan"),
        ("ar1(t | g)", {}, r"rho\|residual. Give them as structure="),
        ("ar1(age | g)", {"structure": [-0.3]}, "between 0 and 1"),
        ("cs(1 | g)", {"structure": [-0.6]}, "between -0.5 and 1"),
        ("exp(t | g)", {"structure": [-1]}, r"'range\|residual'.*It is -1"),
        ("toep(t | g)", {"structure": [0.9, -0.9]}, "no covariance matrix"),
        ("us(visit | g)", {"covariances": [2, 0, 0]}, "no covariance matrix"),
    ],
)
def test_parameters_out_of_bounds(residual, given, message):
    model = nj.Model("y ~ 1", DATA[DATA.t < 3], residual=residual)
    with pytest.raises(nj.InputError, match=message):
        model.simulate(0, nj.Params([0], np.ones(len(model.variance_names)), **given))


@pytest.mark.parametrize("method", ["anova", "minque", "henderson3"])
def test_estimators_that_need_independent_errors(method):
    with pytest.raises(nj.InputError, match=r"independent errors.*Use method 'reml'"):
        nj.fit("y ~ x + (1 | rater)", DATA, method, residual="diag(arm)")


def test_errors_are_either_known_or_estimated():
    with pytest.raises(nj.InputError, match="both a known covariance and a structure"):
        nj.fit("y ~ x", DATA, residual="ar1(t | g)", covariances={"residual": np.eye(len(DATA))})
