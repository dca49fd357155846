"""Tables of terms, against lmerTest 3.1 and lme4 1.1.31."""

import pytest
from numpy.testing import assert_allclose

import nestedjax as nj


@pytest.fixture(scope="module")
def pups(reference):
    return nj.fit("weight ~ Treatment * sex + Lsize + (1 | Litter)", reference / "lme4/ratpups.csv")


def test_type_one(pups):
    table = pups.term_tests(type=1).to_frame()
    assert list(table.term) == ["Treatment", "sex", "Lsize", "Treatment:sex"]
    assert_allclose(table.F, [4.45458718, 42.37092585, 47.35205530, 0.46558058], rtol=1e-4)
    assert_allclose(table["denominator df"], [23.653632, 306.674890, 31.736114, 302.048159], rtol=1e-4)
