import io
import json

import numpy as np
import pandas as pd
import pytest

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.examples import example_path
from nestedjax.report import figures
from nestedjax.simulation.spec import read_spec

FILE, FORMULA = str(example_path("dialyzers")), "y ~ x + (1 | dialyzer)"
SIMULATE = ["simulate", FILE, FORMULA, "--replicates", "2000"]
SPEC = """
formula = "y ~ 1 + (1 | a)"
methods = ["anova"]
replicates = 1000
[designs.small]
layout = { a = 6, rows = 4 }
[truth]
variances = { a = [0.5, 2], residual = 1 }
"""


def run(capsys, *arguments, status=0):
    code = main([str(argument) for argument in arguments])
    out, err = capsys.readouterr()
    assert code == status, err
    assert out == "" or status == 0
    return err if status else out


def test_the_demo_fits_the_dialyzers_and_finds_ml_biased(capsys):
    both = json.loads(run(capsys, "demo", "--replicates", 2000, "--json"))
    ml, reml = (row for row in both["study"]["results"] if row["parameter"] == "dialyzer")
    assert ml["truth"] == both["fit"]["variances"]["dialyzer"]["estimate"]
    assert ml["bias"] < -4 * ml["bias_mcse"]
    assert abs(reml["bias"]) < 4 * reml["bias_mcse"]
    text = " ".join(run(capsys, "demo", "--replicates", 2000).split())
    assert f"has a bias of {ml['bias'] / ml['truth']:+.1%}" in text
    assert json.loads(run(capsys, *SIMULATE, "--json")) == both["study"]


def test_flags_replace_parts_of_the_fitted_truth(capsys):
    printed = run(capsys, *SIMULATE, "--coef", "-1,2", "--variances", "dialyzer=0", "--format", "csv")
    truth = pd.read_csv(io.StringIO(printed)).groupby("parameter").truth.first().to_dict()
    residual = nj.fit(FORMULA, FILE).variances["residual"]
    assert truth == pytest.approx({"Intercept": -1, "x": 2, "dialyzer": 0, "residual": residual})


def test_the_printed_data_of_a_replicate_give_its_written_estimates(capsys, tmp_path):
    data = run(capsys, *SIMULATE, "--replicate", 1999, "--estimates", tmp_path / "each.csv")
    fit = nj.fit(FORMULA, pd.read_csv(io.StringIO(data)))
    each = pd.read_csv(tmp_path / "each.csv").query("replicate == 1999 and method == 'reml'")
    np.testing.assert_allclose(each.estimate, [*fit.coef.values(), *fit.variances.values()], rtol=1e-7)


@pytest.mark.parametrize(
    ("written", "name"), [("`the rate`", "the rate"), ("abs(`the rate`)", "abs(`the rate`)")]
)
def test_a_printed_replicate_never_holds_the_observed_response(capsys, tmp_path, written, name):
    nj.example("dialyzers").rename(columns={"y": "the rate"}).to_csv(tmp_path / "d.csv", index=False)
    flags = ["--replicates", 2000, "--replicate", 0, "--coef", "0,0", "--variances", "1,1"]
    printed = run(capsys, "simulate", tmp_path / "d.csv", f"{written} ~ x + (1 | dialyzer)", *flags)
    data = pd.read_csv(io.StringIO(printed))
    assert list(data) == [name, "dialyzer", "x"]
    assert data[name].abs().max() < 10


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--variances", "1,2,3"], "has 3 numbers, and the model 2"),
        (["--variances", "dialyser=1"], "Did you mean 'dialyzer'"),
        (["--coef", "x=high"], "--coef takes numbers"),
        (["--prior", "1"], "none of ml, reml takes one"),
        (["--interval", "icc(dialyzer)=exakt"], "Did you mean 'exact'"),
        (["--estimates", FILE], "is an input"),
        (["--json", "--format", "csv"], "disagree"),
        (["--dtype", "half"], "--dtype"),
    ],
)
def test_simulate_refuses_bad_flags(capsys, flags, message):
    assert message in run(capsys, *SIMULATE, *flags, status=2)


def test_a_study_writes_its_folder_and_keeps_it_from_another_spec(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "can_plot", lambda: False)
    spec, out = tmp_path / "spec.toml", tmp_path / "deep" / "out"
    spec.write_text(SPEC)
    printed = json.loads(run(capsys, "study", spec, "--out", out, "--json", "--estimates"))
    assert [row["truth"] for row in printed["results"] if row["parameter"] == "a"] == [0.5, 2]
    files = {path.name: path.read_bytes() for path in out.iterdir()}
    assert json.loads(files["results.json"]) == printed
    assert {"checkpoint.json", "results.csv", "results.tex", "report.html"} < set(files)
    means = pd.read_csv(out / "estimates.csv").groupby(["scenario", "parameter"], sort=False).estimate.mean()
    np.testing.assert_allclose(means, [row["mean"] for row in printed["results"]])
    spec.write_text("seed = 1" + SPEC)
    assert "differs in its seed" in run(capsys, "study", spec, "--out", out, status=2)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == files


def test_only_a_new_study_removes_the_old_estimates_and_plots(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "can_plot", lambda: False)
    spec, old = tmp_path / "spec.toml", [tmp_path / "estimates.csv", tmp_path / "coverage.png"]
    spec.write_text(SPEC)
    old[0].write_text("my,own\n")
    run(capsys, "study", spec, "--out", tmp_path)
    assert old[0].read_text() == "my,own\n"
    run(capsys, "study", spec, "--out", tmp_path, "--estimates")
    old[1].touch()
    run(capsys, "study", spec, "--out", tmp_path)
    assert all(path.exists() for path in old)
    spec.write_text("seed = 1" + SPEC)
    (tmp_path / "checkpoint.json").unlink()
    run(capsys, "study", spec, "--out", tmp_path)
    assert not any(path.exists() for path in old)
    page = (tmp_path / "report.html").read_text()
    assert page.index("Accuracy") < page.index(">Plots<")


def test_a_replicate_is_printed_or_refused_without_its_study(capsys, tmp_path, monkeypatch):
    spec = tmp_path / "spec.toml"
    spec.write_text("seed = 3" + SPEC)
    given = read_spec(spec)
    expected = nj.monte_carlo(given.scenarios, **given.options).response(999, scenario=1)
    monkeypatch.setattr("nestedjax.simulation.monte_carlo.monte_carlo", None)
    printed = run(capsys, "study", spec, "--replicate", 999, "--scenario", 1)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed)).y, expected, rtol=1e-12)
    assert len(pd.read_csv(io.StringIO(run(capsys, *SIMULATE, "--replicate", 0)))) == 68
    for flags, message in [
        ([*SIMULATE, "--replicate", 2000], "from 0 to 1,999"),
        (["study", spec, "--replicate", 1000], "from 0 to 999"),
        (["study", spec, "--replicate", 0, "--scenario", 2], "The scenario must be"),
        (["study", spec, "--scenario", 1, "--out", tmp_path], "Add --replicate"),
        (["study", spec], "--out results"),
    ]:
        assert message in run(capsys, *flags, status=2)


def test_a_spec_crosses_designs_truths_and_laws_and_finds_files_beside_it(tmp_path):
    pd.DataFrame({"a": list("ppqqrr"), "x": [1, 2, 4, 3, 7, 5]}).to_csv(tmp_path / "trial.csv", index=False)
    more = '[designs.trial]\nfile = "trial.csv"\nlabels = { groups = 3 }\n'
    (tmp_path / "spec.toml").write_text(
        'errors = ["normal", "t(5)"]\nfitted = "y ~ x + (1 | a)"' + SPEC + more
    )
    spec = read_spec(tmp_path / "spec.toml")
    last = spec.scenarios[-1]
    assert len(spec.scenarios) == 8
    assert last.labels == {"design": "trial", "groups": 3, "var(a)": 2, "errors": "t(5)"}
    assert (last.model.n_obs, last.truth.variances, last.errors) == (6, [2, 1], "t(5)")
    assert spec.options["fitted"](last.model).coef_names == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rows = 4 }", 'rows = 4 }\ncovariances.a = "m.csv"\npedigrees.a = "p.csv"', "both a covariance"),
        ("replicates", "replicats", "unknown key 'replicats'. Did you mean 'replicates'?"),
        ("layout", "layot", "unknown key 'designs.small.layot'"),
        ("variances", "variance", "unknown key 'truth.variance'"),
        ("[truth]", "[truth]\nseed = 1", "'truth.seed'. It belongs above"),
        ("residual", "residul", "'residul'"),
        (", residual = 1", "", "true variance of 'residual'"),
        ("[0.5, 2]", '"big"', "'truth.variances.a' must be a finite number"),
        ('["anova"]', '[{ method = "minque", prio = 1 }]', "'prio'"),
        ("1000", '"many"', "replicates must be a whole number"),
        ("[0.5, 2], residual = 1", f"{[1] * 1000}, residual = {[1] * 1000}", "1,000,000 scenarios"),
        ("1000", "", "is not TOML"),
        ("replicates", "version = 2\nreplicates", "version 2"),
        ("layout = { a = 6, rows = 4 }", 'file = "absent.csv"', "absent.csv"),
    ],
)
def test_a_mistake_in_a_spec_is_named(capsys, tmp_path, old, new, message):
    (tmp_path / "spec.toml").write_text(SPEC.replace(old, new))
    assert message in run(capsys, "study", tmp_path / "spec.toml", "--out", tmp_path / "out", status=2)
