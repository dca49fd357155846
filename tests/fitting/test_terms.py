"""Tables of terms, against lmerTest 3.1 and lme4 1.1.31."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import nestedjax as nj


@pytest.fixture(scope="module")
def pups(reference):
    return nj.fit("weight ~ Treatment * sex + Lsize + (1 | Litter)", reference / "lme4/ratpups.csv")


def test_type_one(pups):
    table = pups.term_tests(type=1).to_frame()
    assert list(table.term) == ["Treatment", "sex", "Lsize", "Treatment:sex"]
    assert_allclose(table.F, [4.45458718, 42.37092585, 47.35205530, 0.46558058], rtol=1e-4)
    assert_allclose(table["denominator df"], [23.653632, 306.674890, 31.736114, 302.048159], rtol=1e-4)


def test_drop1(pups):
    table = pups.drop1().to_frame()
    assert list(table.term) == ["<none>", "Lsize", "Treatment:sex"]
    assert_allclose(table.AIC, [395.81358, 425.96719, 392.78571], rtol=1e-7)
    assert_allclose(table[["df", "p"]][1:], [[1, 1.4245227e-08], [2, 0.61504372]], rtol=1e-5)


def test_a_factor_takes_over_the_intercept_of_one_that_is_dropped(reference):
    fit = nj.fit("weight ~ 0 + Treatment + sex + (1 | Litter)", reference / "lme4/ratpups.csv", "ml")
    assert_allclose(
        fit.drop1().to_frame()[["statistic", "df"]][1:], [[2.6679469, 2], [51.2965041, 1]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("file", "formula", "expected"),
    [
        (
            "lme4/sleepstudy",
            "Reaction ~ Days + (Days | Subject)",
            {"Days in (Days | Subject)": (42.836813, 2)},
        ),
        (
            "structured/machines",
            "score ~ Machine + (1 | Worker/Machine)",
            {"(1 | Worker)": (5.568022, 1), "(1 | Worker:Machine)": (71.190634, 1)},
        ),
        (
            "structured/machines",
            "score ~ Machine + (0 + Machine | Worker)",
            {"Machine in (0 + Machine | Worker)": (78.566983, 5)},
        ),
    ],
)
def test_random_terms(reference, file, formula, expected):
    table = nj.fit(formula, reference / f"{file}.csv").random_tests().to_frame()[1:]
    statistic, df = np.transpose(list(expected.values()))
    assert list(table.term) == list(expected) and list(table.df) == list(df)
    assert_allclose(table.statistic, statistic, rtol=1e-6)
    assert_allclose(table.p, chi2.sf(statistic, df), rtol=1e-4)
    assert_allclose(table["boundary p"], (table.p + np.nan_to_num(chi2.sf(statistic, df - 1))) / 2, rtol=1e-4)


def test_the_profile_interval_of_a_correlation(reference):
    fit = nj.fit("Reaction ~ Days + (Days | Subject)", reference / "lme4/sleepstudy.csv", "ml")
    assert_allclose(fit.interval("Days|Subject", of="correlation"), [-0.4815, 0.6850], rtol=1e-3)


def test_the_only_random_term_is_tested_against_ordinary_least_squares(pups):
    assert_allclose(pups.random_tests().rows[1][1:6], [8, -245.25497, 506.50994, 89.405618, 1], rtol=1e-7)
