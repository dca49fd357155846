"""Studies with structured errors. Compound symmetry in balanced groups has closed forms."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.simulation.checkpoint import _design_digest
from nestedjax.simulation.fitted import Translation, fitted_model
from nestedjax.simulation.requests import read_requests
from nestedjax.simulation.scenario_run import make_plans
from nestedjax.simulation.spec import read_spec

GROUPS, ROWS, RHO = 30, 4, 0.4
DATA = nj.layout(a=GROUPS, rows=ROWS) | {"t": np.tile(np.arange(ROWS), GROUPS)}
SPEC = f"""
formula = "y ~ 1"
residual = "cs(1 | a)"
methods = ["reml", {{ method = "reml", residual = "none", name = "plain" }}]
intervals = [{{ parameter = "Intercept", method = "wald" }}]
replicates = 2000
designs.even.layout = {{ a = {GROUPS}, rows = {ROWS} }}
truth.variances = {{ residual = 2 }}
truth.structure = {{ "rho|residual" = [{RHO}, -0.2] }}
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("structured") / "spec.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def study(spec):
    given = read_spec(spec)
    return nj.monte_carlo(given.scenarios, **given.options, checkpoint=spec.with_name("checkpoint.json"))


def row(study, part, **where):
    (found,) = (own for own in study.to_dict()[part] if where.items() <= own.items())
    return found


@pytest.mark.parametrize(("scenario", "rho"), [(0, RHO), (1, -0.2)])
def test_the_correlation_follows_the_f_distribution(study, scenario, rho):
    inflation = 1 + (ROWS - 1) * rho
    ratio = stats.f(GROUPS - 1, GROUPS * (ROWS - 1), scale=inflation / (1 - rho))
    found = row(study, "results", scenario=scenario, method="reml", parameter="rho|residual")
    assert (found["truth"], found["rho|residual"], found["negative"], found["failed"]) == (rho, rho, None, 0)
    assert abs(found["mean"] - ratio.expect(lambda f: (f - 1) / (f - 1 + ROWS))) < 4 * found["bias_mcse"]
    large_sample = (1 - rho) * inflation * np.sqrt(2 / (GROUPS * ROWS * (ROWS - 1)))
    assert found["model_se"] == pytest.approx(large_sample, rel=0.05)
    plain = row(study, "results", scenario=scenario, method="plain", parameter="residual")
    assert abs(plain["bias"] - 2 * (1 - inflation) / (GROUPS * ROWS - 1)) < 4 * plain["bias_mcse"]


def test_ignoring_the_correlation_spoils_the_coverage(study):
    right, wrong = (row(study, "intervals", scenario=0, method=name) for name in ("reml", "plain"))
    assert abs(right["coverage"] - (2 * stats.t.cdf(1.96, GROUPS - 1) - 1)) < 4 * right["coverage_mcse"]
    assert wrong["coverage"] < 0.85


def test_a_printed_replicate_gives_its_estimate_and_the_checkpoint_resumes(study, spec, capsys, monkeypatch):
    assert main(["study", str(spec), "--replicate", "7", "--scenario", "1"]) == 0
    groups = pd.read_csv(io.StringIO(capsys.readouterr().out)).groupby("a").y
    f = ROWS * groups.mean().var() / groups.var().mean()
    each = study.estimates([7], scenario=1).set_index("parameter")
    assert each.estimate["rho|residual"] == pytest.approx((f - 1) / (f - 1 + ROWS), abs=1e-6)
    monkeypatch.setattr("nestedjax.simulation.runner.Runner.tallies", None)
    monkeypatch.setattr("nestedjax.report.figures.can_plot", lambda: False)
    assert main(["study", str(spec), "--out", str(spec.parent), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == study.to_dict()
    assert "cs(1 | a)" in (spec.parent / "report.html").read_text()


def test_each_structure_and_its_times_make_another_study():
    later = DATA | {"t": DATA["t"] ** 2}
    cases = [
        (DATA, "cs(1 | a)"),
        (DATA, "ar1(t | a)"),
        (later, "ar1(t | a)"),
        (DATA, "diag(t)"),
        (DATA, None),
    ]
    designs = [nj.Model("y ~ 1", data, residual=residual)._design for data, residual in cases]
    assert len(set(map(_design_digest, designs))) == len(cases)


def test_a_fitted_formula_keeps_the_errors_and_their_variances_are_matched():
    true = nj.Model("y ~ 1", DATA, residual="diag(t)")
    assert fitted_model(true, "y ~ 1 + factor(t)").variance_names == true.variance_names
    truth = {("coef", "Intercept"): 0.0} | {
        ("variance", n): v + 1.0 for v, n in enumerate(true.variance_names)
    }
    assert Translation(true, fitted_model(true, None, "none"))(truth)["variance", "residual"] == 2.5


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (None, {}, "structure must hold 1"),
        ([1.5], {}, "must lie between"),
        ([0.5], {"methods": "anova"}, "anova"),
        ([0.5], {"methods": {"method": "reml", "residual": 1}}, "residual is text"),
        ([0.5], {"methods": {"method": "reml", "residual": "diag(t)"}, "derived": "icc"}, "differs between"),
    ],
)
def test_what_cannot_be_studied_is_refused(structure, options, message):
    model = nj.Model("y ~ 1", DATA, residual="ar1(t | a)")
    with pytest.raises(nj.InputError, match=message):
        nj.monte_carlo(model, nj.Params([0], [1], structure=structure), **options)


@pytest.mark.parametrize(
    ("formula", "residual", "truth", "asked", "expected"),
    [
        ("y ~ 1 + (t | a)", None, nj.Params([0], [4, 1, 1], [0.5]), ("t|a", "correlation"), 0.25),
        ("y ~ 1 + (1 | a)", None, nj.Params([0], [1, 3]), ("a", "heritability"), 0.25),
        ("y ~ 1 + (1 | a)", "ar1(t | a)", nj.Params([0], [1, 4], None, [0.3]), ("a", "ratio"), 0.25),
        ("y ~ 1", "ar1(t | a)", nj.Params([0], [4], None, [0.3]), ("rho|residual", None), 0.3),
    ],
)
def test_an_interval_is_judged_against_its_own_true_value(formula, residual, truth, asked, expected):
    interval = {"parameter": asked[0], "of": asked[1], "method": "profile"}
    scenario = nj.Scenario(nj.Model(formula, DATA, residual=residual), truth)
    (plan,) = make_plans([scenario], read_requests("reml", interval, (), (), None), seed=0)
    assert plan.targets.covered == pytest.approx([expected])


def test_simulate_takes_true_and_fitted_errors(tmp_path, capsys):
    pd.DataFrame(DATA).to_csv(tmp_path / "design.csv", index=False)
    flags = ["--residual", "ar1(t | a)", "--variances", "2", "--structure", "rho|residual=-0.5", "--json"]
    command = ["simulate", str(tmp_path / "design.csv"), "y ~ 1", "--methods", "reml", "--replicates", "2000"]
    assert main([*command, *flags, "--fitted-residual", "none"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["scenarios"][0]["residual"] == "ar1(t | a)"
    mean, _ = printed["results"]
    exact = 2 * np.sum((-0.5) ** np.abs(np.subtract.outer(range(ROWS), range(ROWS)))) / (GROUPS * ROWS**2)
    assert abs(mean["mse"] - exact) < 4 * mean["mse_mcse"]
