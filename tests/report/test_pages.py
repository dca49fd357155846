import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import nestedjax as nj
from nestedjax.report import figures, plots
from nestedjax.report.study import measure_figure, plot_measure, study_page
from nestedjax.report.table import Table

GROUP, RESPONSE = "<script>document.title='ran'</script>", "<b>y</b>"
LABELS = {1: "<img src=x>", 2: "$x^$ &amp;", 3: "_日本"}
OWN_TAGS = {"html", "head", "meta", "title", "style", "body", "h1", "h2", "p", "code", "ul", "li", "div"}
OWN_TAGS |= {"table", "caption", "thead", "tbody", "tr", "th", "td", "figure", "img", "figcaption", "footer"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            prefix, content = dict(attributes)["src"].split(",")
            assert prefix == "data:image/svg+xml;base64"
            self.images.append("".join(ElementTree.fromstring(base64.b64decode(content)).itertext()))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    data = nj.example("dialyzers")
    data["dialyzer"] = [LABELS.get(level, str(level)) for level in data.dialyzer]
    path = tmp_path_factory.mktemp("report") / "data.csv"
    data[["x", "y", "dialyzer"]].rename(columns={"dialyzer": GROUP, "y": RESPONSE}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fit(source):
    return nj.fit(f"`{RESPONSE}` ~ x + (1 | `{GROUP}`)", source)


@pytest.fixture(scope="module")
def report(fit, source):
    fit.report(source.with_name("fit.html"))
    return source.with_name("fit.html")


def test_markup_in_labels_stays_text(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert page.tags <= OWN_TAGS
    assert (
        f"Levels of {GROUP} differ in their mean {RESPONSE} with a standard deviation of 42.4: 67%"
        in page.text
    )
    assert len(page.images) == len(figures.FIT_PLOTS.keys() - {"autocorrelation", "variogram"})
    assert all(label in page.images[1] for label in LABELS.values())


def test_a_browser_finds_no_markup_either(report, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", f"user-data-dir={tmp_path}", "dump-dom"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *(f"--{flag}" for flag in flags), report.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    assert "<title>Linear mixed model fit by REML</title>" in dom
    assert Page(dom).tags <= OWN_TAGS
    assert GROUP in Page(dom).text


def test_a_report_spares_its_data(fit, source):
    with pytest.raises(nj.InputError, match="is an input"):
        fit.report(source)


def test_without_matplotlib_a_report_has_its_tables(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "can_plot", lambda: False)
    with pytest.warns(nj.NestedjaxWarning, match="pip install"):
        fit.report(tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert "1799.7" in page.text
    assert not page.images
    with pytest.raises(nj.InputError, match="pip install"):
        fit.plot()


def test_residuals_are_standardised_as_dense_algebra_says(fit):
    frame = fit._design.frame
    z = np.eye(17)[frame.terms[0].codes]
    between, residual = fit.variances.values()
    inverse = np.linalg.inv(between * z @ z.T + residual * np.eye(68))
    weighted = inverse @ frame.x
    projection = inverse - weighted @ np.linalg.solve(frame.x.T @ weighted, weighted.T)
    axes = fit.plot("residuals").axes
    for axis, columns in ((axes[1], np.eye(68)), (axes[3], z)):
        expected = columns.T @ projection @ frame.y / np.sqrt(np.diag(columns.T @ projection @ columns))
        np.testing.assert_allclose(axis.lines[-1].get_ydata(), np.sort(expected), rtol=1e-6)


def test_the_caterpillar_keeps_labels_with_their_blups(fit):
    (axis,) = fit.plot("caterpillar").axes
    blups = fit.ranef[GROUP]
    names = [tick.get_text().replace("\\$", "$").strip() for tick in axis.get_xticklabels()]
    assert names == sorted(blups, key=blups.get)
    np.testing.assert_allclose(axis.lines[-1].get_ydata(), sorted(blups.values()))


def test_the_profile_crosses_its_line_at_the_interval(fit):
    curve, _, cut = fit.plot("profile", level=0.9).axes[0].lines
    ends = fit.interval(GROUP, method="profile", level=0.9)
    np.testing.assert_allclose(np.interp(ends, *curve.get_data()), cut.get_ydata(), rtol=0.02)


@pytest.mark.parametrize("wrong", [{"kind": "qq"}, {"group": "a"}, {"level": 95}])
def test_a_wrong_plot_is_refused(fit, wrong):
    with pytest.raises(nj.InputError):
        fit.plot(**wrong)


def test_a_large_plot_stays_small_and_keeps_its_outlier():
    values = np.random.default_rng(0).normal(size=200_000)
    values[123_457] = 9
    figure = plots.residuals([plots.Residuals("rows", values, np.arange(values.size), "row")])
    assert tuple(figure.axes[0].lines[-1].get_xydata()[-1]) == (123_457, 9)
    assert len(figures.render(figure, "svg")) < 500_000


def test_power_curves_are_saved_as_the_name_says(tmp_path):
    figure = plots.power_curves({"a": ([2, 4, 8], [0.2, 0.5, 0.9])}, "groups", 0.8)
    figures.save(figure, tmp_path / "power.PNG")
    assert (tmp_path / "power.PNG").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"
    with pytest.raises(nj.InputError, match="format"):
        figures.save(figure, tmp_path / "power.txt")


def study():
    shared = {"formula": "y ~ (1 | a)", "n_obs": 20, "groups": {"a": 5}, "replicates": 100}
    shared |= {"effects": "normal", "errors": "normal"}
    scenarios = [{"scenario": i, "labels": {GROUP: size}, **shared} for i, size in enumerate([8, 2, 4])]
    results = [
        {**own["labels"], "scenario": own["scenario"], "method": method, "parameter": "a", "kind": "variance"}
        | {"bias": sign / own["labels"][GROUP], "bias_mcse": 0.1, "zero": 0.0}
        for own in scenarios
        for method, sign in (("ml", -1), ("<i>own</i>", 1))
    ]
    rest = {"seed": 0, "dtype": "float64", "intervals": [], "tests": [], "warnings": ["<u>failed</u>"]}
    return {"scenarios": scenarios, "results": results, **rest}


def test_a_measure_is_drawn_in_order_with_its_error():
    (axis,) = plot_measure(study()["results"], "bias", GROUP).axes
    line, _, (bars,) = axis.containers[0]
    np.testing.assert_allclose(line.get_xydata(), [[2, -1 / 2], [4, -1 / 4], [8, -1 / 8]])
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], [-0.696, -0.304])


def test_a_label_that_follows_from_another_gets_no_panels():
    record = study()
    for own in (*record["results"], *(scenario["labels"] for scenario in record["scenarios"])):
        own["design"] = f"size {own[GROUP]}"
    (axis,) = measure_figure(record["scenarios"], record["results"], "bias").axes
    assert axis.containers[0][0].get_xdata().tolist() == [2, 4, 8]


def test_the_panels_of_a_parameter_stand_together():
    rows = [row | {"parameter": name} for row in study()["results"] for name in ("a", "residual")]
    figure = plot_measure(rows, "bias", panels=["parameter", "scenario"])
    assert [axis.get_title().partition("\n")[0] for axis in figure.axes] == ["a"] * 3 + ["residual"] * 3


def test_markup_in_a_study_stays_text():
    page = Page(study_page(study(), [Table.from_records(study()["results"])]))
    assert page.tags <= OWN_TAGS | {"b"}
    assert "<u>failed</u>" in page.text
    (bias,) = page.images
    assert "<i>own</i>" in bias
