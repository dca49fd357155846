"""What can be shown about a GPU without one."""

import re
from functools import partial

import jax
import numpy as np
import oracle
import pytest
from jax.sharding import Mesh

import nestedjax as nj
from nestedjax.methods import tuned
from nestedjax.methods.catalogue import METHODS, bind
from nestedjax.simulation.monte_carlo import monte_carlo
from nestedjax.simulation.replicate import AXIS, run_batch
from nestedjax.simulation.requests import read_requests
from nestedjax.simulation.scenario_run import make_plans
from nestedjax.simulation.scenarios import Scenario
from nestedjax.simulation.workloads import FORMULAS, workload

pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")


def require_full_precision(exported):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", exported.mlir_module())
    assert products
    assert not [line for line in products if "HIGHEST, HIGHEST" not in line]


def require_lowering(scenario, methods, intervals=(), tests=()):
    (plan,) = make_plans([scenario], read_requests(methods, intervals, tests, (), None), seed=0)
    batch = partial(run_batch, mesh=Mesh(np.array(jax.devices()[:1]), (AXIS,)), span=16, chunk=8)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(batch), platforms=["cuda"])(plan.program, np.uint32(0))
    require_full_precision(exported)
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    assert exported.out_avals[0].shape == (len(plan.rows["results"]), 16)
    assert {part.dtype.name for part in exported.out_avals} == {"float32"}


@pytest.mark.filterwarnings("ignore:Labels of")
@pytest.mark.parametrize("kind", ["weighted", "crossed", "nested_slopes"])
def test_each_structure_lowers_for_cuda(kind):
    dense = oracle.example(kind)
    truth = nj.Params(np.ones(3), *np.split(dense.truth, [dense.n_variances]))
    model = nj.Model(dense.formula, dense.data, **dense.options)
    require_lowering(Scenario(model, truth, effects="contaminated", errors="t(5)"), "reml")


@pytest.mark.filterwarnings("ignore:Labels of")
@pytest.mark.parametrize("kind", ["crossed", "nested_slopes"])
def test_every_product_of_the_pure_functions_and_their_derivatives_asks_for_full_precision(kind):
    dense = oracle.example(kind)
    model = nj.Model(dense.formula, dense.data, **dense.options)

    def total(params, y):
        estimate = model.estimate(y + model.simulate(jax.random.key(0), params))
        parts = estimate.coef, estimate.variances, model.loglik(params, y)
        return sum(part.sum() for part in parts)

    params = nj.Params(np.ones(3), *np.split(dense.truth, [dense.n_variances]))
    with jax.enable_x64(False):
        function = jax.jit(jax.value_and_grad(total, (0, 1)))
        require_full_precision(jax.export.export(function, platforms=["cuda"])(params, model.y))


@pytest.mark.parametrize("name", ["W3", "W4"])
def test_refits_lower_for_cuda_with_no_call_of_a_library(name, monkeypatch):
    design = nj.Model(FORMULAS[name], workload(name, 1)[0])._design
    arguments = (
        design.problem(),
        design.gathers,
        bind(design, "reml"),
        np.zeros(8 * design.n),
        np.int32([0, 1]),
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    refit = jax.jit(partial(tuned._solve_window, size=8, piece=8))
    exported = jax.export.export(refit, platforms=["cuda"])(*arguments)
    require_full_precision(exported)
    assert not re.findall(r"stablehlo\.(custom_call|cholesky|triangular_solve|sort)", exported.mlir_module())


def test_every_family_of_methods_lowers_for_cuda():
    model = nj.Model(FORMULAS["W1"], workload("W1", 1)[0])
    # An ML method and its REML twin are one piece of code.
    methods = [name for name in METHODS if name.replace("reml", "ml") == name and name not in ("ml", "gls")]
    intervals = [
        ("x1", "kenward-roger"),
        ("x1", "bootstrap"),
        ("x1", "within"),
        ("a", "profile"),
        ("a", "mls"),
    ]
    tests = [("x1", "satterthwaite"), ("a", "exact"), ("a", "locally-best"), ("a", "rlrt")]
    require_lowering(
        Scenario(model, nj.Params([1, 1], [0.5, 1])),
        ["reml", *methods],
        *(
            [{"parameter": name, "method": method, "after": "reml"} for name, method in own]
            for own in (intervals, tests)
        ),
    )


@pytest.mark.parametrize("name", FORMULAS)
def test_float32_stays_within_a_hundredth_of_a_standard_error(name):
    model = nj.Model(FORMULAS[name], workload(name, 1)[0])
    truth = nj.Params(np.ones(len(model.coef_names)), [0.5, 0.25, 1] if name in ("W3", "W4") else [0.5, 1])
    double, single = (
        monte_carlo(model, truth, "reml", replicates=1000, dtype=dtype).estimates()
        for dtype in ("float64", "float32")
    )
    spread = double.groupby("parameter").estimate.transform("std")
    assert 0 < np.max(np.abs(single.estimate - double.estimate).to_numpy() / spread.to_numpy()) < 0.01
