"""Which models `compare` takes as nested, and whether the null hypothesis lies on a boundary."""

import numpy as np
import pytest

import nestedjax as nj
from nestedjax.fitting.nesting import boundary_rank

RNG = np.random.default_rng(0)
G, F, _ = np.indices((6, 3, 3)).reshape(3, -1)
DATA = {"g": G, "f": np.array(list("uvw"))[F], "code": F, "h": G % 3, "x": RNG.normal(size=G.size)}
DATA["cell"], DATA["w"] = 3 * G + F, RNG.uniform(1, 2, G.size)


def design(terms, **options):
    return nj.Model(f"~ f + {terms}", DATA, **options)._design


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        ("(1 | g/f)", "(0 + f | g)", 0),
        ("(1 | g) + (1 | cell)", "(f | g)", 0),
        ("(1 | g:f)", "(0 + f | g)", 0),
        ("(1 | cell)", "(0 + f || g)", 0),
        ("(1 | g)", "(0 + f | g)", 2),
        ("(code | g)", "(f | g)", 1),
        ("(1 | g)", "(x | g)", 1),
        ("(x || g)", "(x | g)", 0),
        ("(I(1e4 * x + 1e3) || g)", "(x | g)", 0),
        ("(1 | g)", "(1 | h/g)", 1),
        ("(1 | g)", "(1 | g:f)", None),
        ("(1 | g)", "(0 + f || g)", None),
        ("(I(x + 1) || g)", "(x || g) + (1 | h)", None),
        ("(1 | h)", "(f | g)", None),
        ("x + (1 | g)", "(x | g)", None),
        # In the span, but only at a negative variance: (1 - c)(1 - c)ᵀ = 2·11ᵀ + 2·ccᵀ - (1 + c)(1 + c)ᵀ.
        ("(0 + I(1 - x) | g)", "(x || g) + (0 + I(1 + x) | g)", None),
    ],
)
def test_nesting_is_decided_by_the_covariances(small, large, expected):
    assert boundary_rank(design(small), design(large)) == expected


def test_weights_and_known_covariances_count():
    related = (list(map(str, range(6))), 0.5 + np.eye(6) / 2)
    assert boundary_rank(design("(1 | g)", weights="w"), design("(x | g)")) is None
    assert boundary_rank(design("(1 | g)", weights=3 * DATA["w"]), design("(x | g)", weights="w")) == 1
    assert boundary_rank(design("(1 | g)", covariances={"g": related}), design("(1 | g/f)")) is None
    assert (
        boundary_rank(*(design(terms, covariances={"g": related}) for terms in ("(1 | g)", "(1 | g/f)"))) == 1
    )


def test_machines_as_lme4_compares_them(reference):
    terms = ("(1 | Worker/Machine)", "(0 + Machine | Worker)", "(Machine | Worker)")
    table = nj.compare(
        *(nj.fit(f"score ~ Machine + {own}", reference / "structured/machines.csv") for own in terms)
    )
    assert table.rows[1][-3:] == pytest.approx([7.3763495, 4, 0.11728699], rel=1e-5)
    assert table.notes == ["Models 2 and 3 are one model, written in two ways."]
