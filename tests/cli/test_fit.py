import csv
import io
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.examples import example_path
from nestedjax.report import figures
from nestedjax.report.table import Table

FORMULA = "y ~ x + (1 | dialyzer)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(example_path("dialyzers"), "data.csv")


@pytest.fixture(scope="module")
def fit():
    return nj.fit(FORMULA, example_path("dialyzers"))


@pytest.fixture
def run(capsys):
    def printed(*flags, file="data.csv", formula=FORMULA):
        status = main(["fit", file, formula, *flags])
        out, err = capsys.readouterr()
        assert status == 0, err
        return out

    return printed


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_it_prints_what_python_gives(run, fit):
    assert run() == f"{fit}\n"
    assert json.loads(run("--json")) == fit.to_dict()
    assert [float(row["estimate"]) for row in records(run("--format", "csv"))] == list(
        fit.to_frame().estimate
    )
    assert r"x & 4.410 & 0.03194" in run("--table", "coef", "--format", "latex")


def test_warnings_stay_out_of_the_json(capsys):
    with open("data.csv", "a") as file:
        file.write("1,100,NA\n")
    assert main(["fit", "data.csv", FORMULA, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["n_dropped"] == 1
    assert err.startswith("warning: Dropped 1 of 69 rows")
    assert err.count("\n") == 1


def test_the_reading_flags_reach_the_reader(run, fit):
    rows = [f"{y:.1f}|{x}|{d}".replace(".", ",") for d, x, y in nj.example("dialyzers").itertuples(False)]
    with open("odd.txt", "w", encoding="cp1251") as file:
        file.write("\n".join(["a|b|c", "у|x|dialyzer", *rows, "-999|1|1"]))
    flags = ["--encoding=cp1251", "--delimiter=|", "--decimal=,", "--header=2", "--missing", "-999"]
    result = json.loads(run(*flags, "--json", file="odd.txt", formula="у ~ x + (1 | dialyzer)"))
    assert (result["n_dropped"], result["loglik"]) == (1, pytest.approx(fit.loglik))


def test_weights_and_an_offset(run, fit):
    nj.example("dialyzers").assign(w=4.0).to_csv("more.csv", index=False)
    result = json.loads(run("--weights", "w", "--offset", "x", "--json", file="more.csv"))
    assert result["coef"]["x"]["estimate"] == pytest.approx(fit.coef["x"] - 1)
    assert result["variances"]["residual"]["estimate"] == pytest.approx(4 * fit.variances["residual"])


def test_predictions_take_the_weights_of_their_own_rows(run):
    nj.example("dialyzers").assign(w=4.0).to_csv("more.csv", index=False)
    nj.example("dialyzers").iloc[[0, 0]].assign(w=[1.0, 4.0]).to_csv("new.csv", index=False)
    flags = ["--weights", "w", "--json"]
    light, heavy = json.loads(run(*flags, "--predict", "new.csv", "--df", "wald", file="more.csv"))["rows"]
    residual = json.loads(run(*flags, file="more.csv"))["variances"]["residual"]["estimate"]
    assert light["se"] ** 2 - heavy["se"] ** 2 == pytest.approx(residual * 3 / 4)


def test_a_pedigree_equals_its_matrix(run):
    levels = [str(level) for level in range(1, 18)]
    matrix = np.eye(17)
    matrix[:3, 2] = matrix[2, :3] = [0.5, 0.5, 1]
    with open("matrix.csv", "w") as file:
        file.write(
            Table(["id", *levels], [[a, *row] for a, row in zip(levels, matrix, strict=True)]).to_csv()
        )
    with open("pedigree.csv", "w") as file:
        file.write("id,sire,dam\n" + "".join(f"{a},{'1,2' if a == '3' else ','}\n" for a in levels))
    first, second = (
        [
            float(row["estimate"])
            for row in records(run(flag, f"dialyzer={name}.csv", "--table=blups", "--format=csv"))
        ]
        for flag, name in (("--covariance", "matrix"), ("--pedigree", "pedigree"))
    )
    assert first == pytest.approx(second)
    assert first != pytest.approx(
        [float(r["estimate"]) for r in records(run("--table=blups", "--format=csv"))]
    )


def test_many_responses_give_one_tidy_table(run, fit):
    nj.example("dialyzers").eval("y2 = 2 * y").to_csv("two.csv", index=False)
    rows = records(run("--format", "csv", file="two.csv", formula="cbind(y*) ~ x + (1 | dialyzer)"))
    slopes = {row["response"]: float(row["estimate"]) for row in rows if row["name"] == "x"}
    assert slopes == pytest.approx({"y": fit.coef["x"], "y2": 2 * fit.coef["x"]})


def test_the_other_tables(run, fit):
    def first(*flags):
        return json.loads(run(*flags, "--json"))["rows"][0]

    ratio = first("--table", "ratios", "--level", "0.9")
    assert (ratio["low"], ratio["high"]) == fit.interval("dialyzer", of="ratio", method="exact", level=0.9)
    assert first("--table", "terms")["F"] == pytest.approx(138.062**2, rel=1e-5)
    assert first("--table", "anova")["sum of squares"] == fit.anova().rows[0].ss
    assert first("--table", "residuals")["row"] == 1
    assert first("--predict", "data.csv")["estimate"] == pytest.approx(fit.predict()[0])
    assert first("--means", "dialyzer")["estimate"] == fit.marginal_means("dialyzer").estimate[0]
    assert first("--pairwise", "dialyzer")["estimate"] == pytest.approx(
        fit.ranef["dialyzer"]["1"] - fit.ranef["dialyzer"]["2"]
    )


def test_files_are_written_and_nothing_is_printed(run, tmp_path, fit, monkeypatch):
    monkeypatch.setattr(figures, "FIT_PLOTS", {"shares": figures.FIT_PLOTS["shares"]})  # The rest compile.
    assert run("--out", "fit.txt", "--plot", "shares=shares.svg", "--report", "fit.html") == ""
    assert (tmp_path / "fit.txt").read_text() == f"{fit}\n"
    assert "67.3%" in (tmp_path / "shares.svg").read_text(encoding="utf-8")
    assert "1799.7" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nothing.csv", FORMULA], "nothing.csv"),
        (["data.csv", "y ~ x + (1 | dialyser)"], "Did you mean 'dialyzer'"),
        (["data.csv", "y", "~", "x"], "formula in quotes"),
        ([FORMULA, "data.csv"], "file comes before"),
        (["data.csv", FORMULA, "--report", "./data.csv"], "is an input"),
        (["data.csv", FORMULA, "--pedigree", "dialyzer=data.csv", "--covariance", "dialyzer=a"], "both"),
        (["data.csv", FORMULA, "--covariance", "matrix.csv"], "'='"),
        (["data.csv", FORMULA, "--out", "a", "--report", "a"], "same file"),
        (["data.csv", FORMULA, "--table", "coef", "--means", "x"], "Give one"),
        (["data.csv", FORMULA, "--json", "--format", "csv"], "disagree"),
        (["data.csv", FORMULA, "--plot", "residual=a.png"], "Did you mean 'residuals'"),
        (["data.csv", FORMULA, "--prior", "1"], "minque"),
        (["data.csv", FORMULA, "--level", "nan"], "between 0 and 1"),
        (["data.csv", "cbind(y, x) ~ (1 | dialyzer)", "--report", "a.html"], "one response"),
    ],
)
def test_bad_input_gets_one_message(capsys, tmp_path, arguments, cause):
    assert main(["fit", *arguments]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("error: ")) == ("", 1)
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("res.csv", pd.read_csv),
        ("res.TSV", lambda name: pd.read_csv(name, sep="\t")),
        ("res.xlsx", lambda name: pd.read_excel(name, engine="openpyxl")),
        ("res.xlsx", lambda name: pd.read_excel(name, engine="calamine")),
    ],
)
def test_a_file_has_the_format_of_its_suffix_and_every_digit(run, fit, name, read):
    assert run("--out", name) == ""
    pd.testing.assert_frame_equal(read(name), fit.to_frame(), rtol=1e-13, atol=0, check_dtype=False)


def test_other_suffixes(run, fit, capsys):
    for name, start in {
        "r.json": "{",
        "r.tex": r"\begin",
        "r.html": "<!DOC",
        "r.txt": "Linear",
        "r": "Linear",
    }.items():
        run("--out", name)
        with open(name, encoding="utf-8") as file:
            assert file.read().startswith(start)
    for flags in (["--out", "r.xls"], ["--out", "r.csv.gz"], ["--out", "r.xlsx", "--json"]):
        assert main(["fit", "data.csv", FORMULA, *flags]) == 2
        assert flags[1] in capsys.readouterr().err


def test_labels_in_a_workbook_stay_text(run):
    import openpyxl

    labels = ["=1+1", "<&>", "Łódź", "007"]
    data = nj.example("dialyzers")
    data.assign(dialyzer=np.resize(labels, len(data))).to_csv("odd.csv", index=False)
    run("--table", "blups", "--out", "blups.xlsx", file="odd.csv")
    cells = openpyxl.load_workbook("blups.xlsx").active["B"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(label, "s") for label in labels}


@pytest.mark.parametrize(("flags", "asked"), [([], None), (["--format", "csv"], "cp1252")])
def test_redirected_output_is_utf8_whatever_the_console(monkeypatch, flags, asked):
    nj.example("dialyzers").rename(columns={"x": "剂量"}).to_csv("odd.csv", index=False)
    monkeypatch.setenv("PYTHONIOENCODING", asked) if asked else monkeypatch.delenv("PYTHONIOENCODING", False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", "odd.csv", "y ~ 剂量 + (1 | dialyzer)", *flags]) == 0
    assert "剂量" in sys.stdout.buffer.getvalue().decode()


def test_the_options_of_tables(run, fit, capsys):
    (row,) = records(run("--table", "terms", "--type", "1", "--format", "csv"))
    assert float(row["F"]) == pytest.approx(fit.test("x").statistic ** 2)
    _, row = records(run("--table", "r2", "--replicates", "100", "--seed", "3", "--format", "csv"))
    ends = fit.interval("conditional", of="r2", replicates=100, seed=3)
    assert [float(row[key]) for key in ("estimate", "low", "high")] == [fit.r2["conditional"], *ends]
    for flags in (["--type", "1"], ["--adjust", "bh"], ["--table", "correlations", "--seed", "1"]):
        assert main(["fit", "data.csv", FORMULA, *flags]) == 2
        assert flags[-2] in capsys.readouterr().err
