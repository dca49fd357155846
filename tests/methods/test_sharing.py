"""Models and data sets share compiled programs. These tests count compilations, never seconds."""

import subprocess
import sys

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from experiments.benchmarks.common import FORMULAS, workload
from nestedjax.design.row_pass import row_pass
from nestedjax.likelihood.draws import draw_response, live_coordinates
from nestedjax.methods import batch, sharing
from nestedjax.runtime.compiling import Compiled, quick_jit

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


@pytest.fixture
def programs(monkeypatch):
    """The programs that are asked for, whether they are compiled, loaded or at hand."""
    asked, program = set(), Compiled._program

    def noted(self, signature):
        asked.add((self.__name__, signature))
        return program(self, signature)

    monkeypatch.setattr(Compiled, "_program", noted)
    return asked


def crossed(seed, first, second):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(first, size=140 + seed), rng.integers(second, size=140 + seed)
    y = rng.normal(size=a.size) + rng.normal(size=first)[a] + rng.normal(size=second)[b]
    return {"y": y, "a": a, "b": b, "x1": rng.normal(size=a.size), "x2": rng.normal(size=a.size)}


@pytest.mark.parametrize(
    ("random", "make"),
    [
        ("(1 | a)", lambda seed: workload("W3", 1, seed)[0]),
        ("(1 | a/b)", lambda seed: workload("W3", 1, seed)[0]),
        ("(x1 | a)", lambda seed: workload("W3", 1, seed)[0]),
        ("(1 | a) + (1 | b)", lambda seed: crossed(seed, 14 + seed, 9 + seed)),
        ("(1 | a) + (1 | b)", lambda seed: crossed(seed, 50 + seed, 38 + seed)),
    ],
    ids=["one_way", "nested", "slopes", "crossed", "many_levels"],
)
def test_ml_weights_an_offset_columns_and_other_data_need_no_new_program(programs, random, make):
    repr(nj.fit(f"y ~ x1 + {random}", make(1)))
    assert {name for name, _ in programs} == {"_fit", "_measure"}
    data = make(2)
    data |= {"w": np.random.default_rng(0).uniform(1, 3, len(data["y"])), "between": np.sin(data["a"])}
    repr(nj.fit(f"y ~ 1 + {random}", data, "ml"))
    repr(nj.fit(f"y ~ x1 * x2 + between + {random}", data, weights="w", offset="between"))
    assert len(programs) == 2


@pytest.mark.parametrize("name", ["W2", "W3"])
def test_batches_on_other_group_sizes_need_no_new_program(programs, name):
    rows = set()
    for seed, method, count in [(1, "reml", 3), (2, "ml", 300), (3, "reml", 40)]:
        columns, ys = workload(name, count, seed)
        assert nj.Model(FORMULAS[name], columns).estimate_many(ys, method).converged.all()
        rows.add(ys.shape[1])
    assert len(rows) == 3 and len(programs) == 1


def test_the_tuned_program_takes_over_and_changes_no_estimate(programs, monkeypatch):
    columns, ys = workload("W1", 5000)
    expected = nj.Model(FORMULAS["W1"], columns).estimate_many(ys)
    monkeypatch.setattr(batch, "_LOOK", 0)
    monkeypatch.setattr(batch, "is_tuned", lambda *_: True)
    estimate = nj.Model(FORMULAS["W1"], columns).estimate_many(ys)
    assert {name for name, _ in programs} == {"_solve_responses", "_solve_window"}
    assert_allclose(estimate.variances, expected.variances, rtol=1e-9, atol=1e-12)
    assert_allclose(estimate.coef, expected.coef, rtol=1e-9)


@pytest.mark.parametrize("kind", ["weighted", "slopes", "crossed_slopes", "known_errors"])
def test_the_pass_on_the_host_is_that_of_the_program(kind):
    dense = oracle.example(kind)
    design = nj.Model(dense.formula, dense.data, offset="x", **dense.options)._design
    problem, y = design.problem(single=True), dense.data["y"]
    expected = quick_jit(type(problem).reduce)(problem, design.pad(y))
    for ours, theirs in zip(row_pass(problem)(np.stack([-y, y])), expected, strict=True):
        assert_allclose(ours[1], theirs, atol=1e-11)


@pytest.mark.parametrize("kind", ["one_way", "two_fold", "slopes"])
def test_padding_changes_no_draw(kind):
    dense = oracle.example(kind)
    design = nj.Model(dense.formula, dense.data)._design
    truth = np.ones(3), design.from_user @ dense.truth

    @quick_jit
    def draw(problem):
        return draw_response(problem, jax.random.key(3), *truth, live_coordinates(problem))

    exact, padded = (draw(own.problem()) for own in (design, sharing.batch_view(design)))
    depth, cells = design.compressed.x.shape[1:]
    assert padded.cells.size > exact.cells.size
    assert_allclose(padded.cells.reshape(depth, -1)[:, :cells].ravel(), exact.cells, atol=1e-12)
    for ours, theirs in zip(padded[1:], exact[1:], strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_common_views_have_one_shape_unless_the_padding_would_cost_more():
    sizes = [[4] * 5, [2, 3, 9] * 4, [10] * 40]
    designs = [nj.Model("y ~ 1 + (1 | a)", {"a": np.arange(len(own)).repeat(own)})._design for own in sizes]

    def shapes(replicates):
        problems = [sharing.rowless(view.problem()) for view in sharing.common_views(designs, replicates)]
        return {(jax.tree.structure(own), *map(np.shape, jax.tree.leaves(own))) for own in problems}

    assert len(shapes(1e4)) == 1 and len(shapes(1e9)) == 3


def test_a_fit_and_its_summary_load_no_heavy_module():
    script = """
import sys, nestedjax as nj
repr(nj.fit("y ~ 1 + (1 | a)", {"y": [1, 3, 2, 7, 5, 9, 4], "a": list("aabbccc")}))
assert not {"optax", "scipy.stats", "scipy.optimize", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
