"""The table of the analysis of variance."""

import json

import jax
import numpy as np
import oracle
import pytest
from estimators import textbook
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj
from nestedjax.fitting.anova import Analysis
from nestedjax.likelihood.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:Labels of")


def table_of(formula, data, method="anova", **options):
    model = nj.Model(formula, data, **options)
    response = jax.jit(Problem.reduce)(model._design.problem(), model.y)
    return Analysis(model._design, jax.device_get(response)).table(method)


@pytest.mark.parametrize("method", ["anova", "henderson3"])
@pytest.mark.parametrize(
    "kind", ["three_fold", "weighted", "crossed", "nested_slopes", "uncorrelated_slopes", "known_errors"]
)
def test_every_line_is_a_projection(kind, method):
    dense = oracle.example(kind)
    white, identity = textbook.whitened(dense), np.eye(len(dense.x))
    random = white.patterns[: dense.n_variances - 1]
    ends = [2, 3] if kind == "nested_slopes" else range(1, len(random) + 1)
    first = white.x if method == "henderson3" else 0 * identity
    spaces = [0 * identity, *(textbook.projector(first, *random[:end]) for end in [0, *ends]), identity]
    lines = []
    for stratum in np.diff(spaces, axis=0):
        steps = [textbook.projector(stratum @ white.x[:, :end]) for end in (1, 2, 3)]
        lines += [line for line in np.diff([*steps, stratum], axis=0) if np.trace(line) > 0.5]
    rows = table_of(dense.formula, dense.data, method, **dense.options).rows
    assert [row.df for row in rows] == [round(np.trace(line)) for line in lines]
    assert_allclose([row.ss for row in rows], [white.y @ line @ white.y for line in lines], rtol=1e-8)
    expected = [[np.vdot(line, pattern) / np.trace(line) for pattern in white.patterns] for line in lines]
    assert_allclose([list(row.ems.values()) for row in rows], expected, rtol=1e-8, atol=1e-9)
    for row, line in zip(rows, lines, strict=True):
        if row.f is not None:  # In these unbalanced designs, only a test against the residual is exact.
            assert row.f == pytest.approx(row.ms / rows[-1].ms)
            assert all(np.vdot(line, pattern) < 1e-9 for pattern in random[:-1])


def test_split_plot():
    block, whole, sub = np.indices((4, 3, 2)).reshape(3, -1)
    y = np.random.default_rng(0).normal(size=24)
    data = {"block": block, "A": np.array(list("pqr"))[whole], "B": np.array(list("st"))[sub], "y": 1e6 + y}
    table = nj.fit("y ~ A * B + (1 | block:A) + (1 | block)", data, "anova", truncate=True).anova()
    lines = [("block", 3), ("A", 2), ("block:A", 6), ("B", 1), ("A:B", 2), ("residual", 9)]
    assert [(row.source, row.df) for row in table.rows] == lines
    assert table["block"].ems == pytest.approx({"block": 6, "block:A": 2, "residual": 1})
    assert table["A"].ms == pytest.approx(8 * np.var(y.reshape(4, 3, 2).mean(axis=(0, 2)), ddof=1), rel=1e-8)
    assert sum(row.ss for row in table.rows) == pytest.approx(24 * y.var(), rel=1e-8)
    for source, error in [
        ("block", "block:A"),
        ("A", "block:A"),
        ("block:A", "residual"),
        ("A:B", "residual"),
    ]:
        f = table[source].ms / table[error].ms
        assert table[source].p == pytest.approx(stats.f.sf(f, table[source].df, table[error].df))
    assert "residual + 2 block:A + 6 block" in str(table)
    assert json.loads(json.dumps(table.to_dict()))["rows"][1]["fixed"] is True
    assert table.to_frame().shape[0] == 6


def test_a_combination_of_columns_that_is_constant_within_groups():
    rng = np.random.default_rng(1)
    a, u = np.repeat(np.arange(6), [2, 3, 4, 5, 3, 4]), rng.normal(size=21)
    data = {"a": a, "u": u, "v": rng.normal(size=6)[a] - u, "y": rng.normal(size=21)}
    assert table_of("y ~ u + v + (1 | a)", data, "henderson3")["residual"].df == 21 - 6 - 1
    with pytest.raises(nj.InputError, match=r"2 lines.*\('a', 'u'\)"):
        table_of("y ~ u + v + (1 | a)", data)["u"]


def test_a_hundred_thousand_levels():
    rng = np.random.default_rng(2)
    b = np.repeat(np.arange(100_000), rng.integers(1, 4, 100_000))
    a = np.sort(rng.integers(0, 10_000, 100_000))[b]
    y = rng.normal(size=10_000)[a] + 2 * rng.normal(size=100_000)[b] + rng.normal(size=b.size)
    fit = nj.fit("y ~ x + (1 | a/b)", {"a": a, "b": b, "x": rng.normal(size=b.size), "y": y}, "henderson3")
    assert_allclose(fit.params.variances, [1, 4, 1], rtol=0.06)
    assert fit.anova()["residual"].df == b.size - 100_000 - 1
