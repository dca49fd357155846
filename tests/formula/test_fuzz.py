"""Seeded damage to formulas and files ends in a result or an InputError, and nothing else."""

import io
import random

import numpy as np
import pandas as pd
import pytest

from nestedjax.data.options import ReadOptions
from nestedjax.data.reading import delimited
from nestedjax.data.relationship import known_covariance
from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

pytestmark = pytest.mark.filterwarnings("error")

DATA = pd.DataFrame(
    {
        "g": [1, 2, 3, 4] * 6,
        "f": ["a", "b b", "é,c"] * 8,
        "x": np.linspace(-3, 8.5, 24),
        "y": np.arange(24) ** 2 * 7.25,
    }
)
FORMULAS = [
    "y ~ x * f + ( 1 + x | g / f )",
    "log( y + 1 ) ~ 0 + poly( x , 2 ) + I( x ^ 2 ) + ( x || g )",
    "cbind( y , x* ) ~ relevel( f , ref = 'a' ) + offset( g ) + ( 1 | factor( g ) )",
    "~ ( scale( x ) + ns( y , 2 ) + bs( x , df = 4 ) ) ^ 2 - 1 + I( f == 'a' )",
    "y ~ cut( x , c( -5 , 0 , Inf ) ) + ifelse( x > 0 & f %in% c( 'a' ) , pi , sd( x ) ) + cs( 0 + f | g )",
    "~ C( f , [ [ 1 , 0 ] , [ 0 , 1 ] , [ 2 , 5 ] ] ) + ns( x , knots = quantile( x , 1 : 2 / 3 ) ) + .",
    "y ~ C( g , contr.treatment( 4 , 2 ) ) + interaction( f , ! x ) + factor( f , NULL , 1 : 3 )",
    "y ~ ave( x , g ) + as.integer( f ) + pmax( x , 0 ) + C( f , { 'a' : seq( 1 , 3 ) } )",
    "y ~ rr( 0 + f | g , 2 ) + diag( 0 + f | g ) + ( 1 | g & f )",
]
TOKENS = [
    *" ".join(FORMULAS).split(),
    *[
        "`",
        "'",
        ".",
        ":",
        "%in%",
        ">",
        "1e999",
        "0.5",
        "TRUE",
        "exp(",
        "C(",
        "unique(",
        "rev(",
        "center(",
        "sqrt(",
        "é",
        "\x00",
        "[",
        "?",
        "2x",
    ],
]
PIECES = [
    *'",;\t\n\r .#-0e|\0',
    "NA",
    "\n\n",
    "\ufeff",
    "1e999",
    "é",
    "1,234",
    '""',
    "9" * 25,
    "Total",
    "inf",
]


def damaged(items, pieces, rng):
    items = list(items)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(items) + 1)
        items[at : at + rng.choice([0, 1, 1, 3])] = rng.choices(pieces, k=rng.choice([0, 1, 1]))
    return items


def outcome(formula, data, read=None):
    try:
        frame = build_frame(formula, data, read=read)
    except InputError:
        return None
    assert np.isfinite(frame.x).all() and (frame.y is None or np.isfinite(frame.y).all())
    return frame


def test_formulas():
    rng, data, n_results = random.Random(0), DATA.to_dict("list"), 0
    for _ in range(3000):
        frame = outcome(" ".join(damaged(rng.choice(FORMULAS).split(), TOKENS, rng)), data)
        if frame is not None:
            n_results += 1
            np.testing.assert_allclose(encode(frame, data).x[frame.rows], frame.x, atol=1e-9)
    assert n_results > 100


def contents(frame):
    return frame and (frame.x.tolist(), frame.y.tolist(), frame.coef_names, list(frame.terms[0].levels))


def test_text_files_read_alike_in_bulk_and_line_by_line(monkeypatch):
    monkeypatch.setattr(delimited.grid, "SAMPLE_ROWS", 12)
    rng, n_results = random.Random(1), 0
    dialects = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " "}, {"quoting": 2}]
    files = [DATA.to_csv(index=False, **dialect) for dialect in dialects]
    for _ in range(500):
        text = "".join(damaged(rng.choice(files), PIECES, rng))
        content = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), errors="replace")
        read = rng.choice(
            [None] * 5 + [ReadOptions(header=2), ReadOptions(decimal=","), ReadOptions(missing="0")]
        )
        results = []
        for threshold in (0, np.inf):
            monkeypatch.setattr(delimited, "BULK_BYTES", threshold)
            results.append(contents(outcome("y ~ x + f + (1 | g)", io.BytesIO(content), read)))
        assert results[0] == results[1], text
        n_results += results[0] is not None
    assert n_results > 50


@pytest.mark.parametrize("write", ["to_excel", "to_parquet", "to_stata"])
def test_binary_files(write):
    rng, stream = random.Random(2), io.BytesIO()
    getattr(DATA, write)(stream, **({"version": 118} if write == "to_stata" else {}))
    assert outcome("y ~ x + f + (1 | g)", io.BytesIO(stream.getvalue())) is not None
    for _ in range(60):
        outcome("y ~ x + f + (1 | g)", io.BytesIO(bytes(damaged(stream.getvalue(), range(256), rng))))


def test_covariance_files():
    rng, n_results = random.Random(3), 0
    for _ in range(400):
        text = rng.choice([",1,2,3\n1,2,1,0\n2,1,2,1\n3,0,1,2\n", "id,sire,dam\n1,0,0\n2,1,\n3,1,2\n"])
        try:
            labels, matrix = known_covariance(io.StringIO("".join(damaged(text, PIECES, rng))), ["2"], "g")
        except InputError:
            continue
        n_results += 1
        if not isinstance(matrix, np.ndarray):  # A pedigree's is held through its inverse.
            matrix = matrix @ np.eye(len(labels))
        assert labels[0] == "2" and matrix.shape == (len(labels),) * 2 and (matrix == matrix.T).all()
    assert n_results > 20
