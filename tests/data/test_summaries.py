"""Totals and means among the rows are left out, and rows of data never are."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nestedjax.data.reading import delimited, load
from nestedjax.formula.frame import build_frame

rng = np.random.default_rng(0)
FARMS = pd.DataFrame(
    {
        "farm": np.repeat(["Aston", "Brook End", "Cole", "Dale", "Elm", "Ford"], 4),
        "arm": ["control", "treated"] * 12,
        "dose": rng.uniform(0, 8, 24).round(2),
        "weight": (1100 + 150 * rng.normal(size=6).repeat(4) + 50 * rng.normal(size=24)).round(1),
    }
)
NUMBERS = ["dose", "weight"]


def row(rows, statistic, digits=9, **labels):
    return pd.DataFrame([{**labels, **rows.select_dtypes("float").agg(statistic).round(digits)}])


def below(data, **statistics):
    return [data, *(row(data, statistic, farm=label) for label, statistic in statistics.items())]


def subtotals(data, statistic, label, first=False, **others):
    blocks = [
        (own, row(own, statistic, 2, farm=label.format(name), **others)) for name, own in data.groupby("farm")
    ]
    return [part for block in blocks for part in (block[::-1] if first else block)]


LAYOUTS = {
    "mean, SD and n": lambda d: below(d, Mean="mean", SD="std", n="count"),
    "in another language": lambda d: below(d, Keskiarvo="mean", Hajonta="std", Pienin="min", Kpl="count"),
    "a median alone": lambda d: below(d, Median="median"),
    "rounded": lambda d: [d, row(d, "mean", 0, farm="Snitt")],
    "no label": lambda d: [d, row(d, "sum")],
    "every cell filled": lambda d: [d, row(d, "mean", 2, farm="Region", arm="both")],
    "on top": lambda d: [row(d, "sum", farm="Yhteensä"), d],
    "at both ends": lambda d: [row(d, "sum", farm="Yhteensä"), d, row(d, "mean", farm="Snitt")],
    "subtotals": lambda d: [*subtotals(d, "sum", "{} Total"), row(d, "sum", farm="Grand Total")],
    "subtotals with no word": lambda d: [*subtotals(d, "sum", "{}"), row(d, "sum")],
    "means with one word": lambda d: subtotals(d, "mean", "{}", arm="Mean"),
    "means above each group": lambda d: subtotals(d, "mean", "{}", first=True),
    "subtotals that look like data": lambda d: subtotals(d, "sum", "{}", arm="control"),
    "means that look like data": lambda d: subtotals(d, "mean", "{}", arm="both"),
    "a table of means below": lambda d: [d, *subtotals(d, "mean", "{}")[1::2]],
}
SAMPLES = {
    "plain": FARMS,
    "one number": FARMS.drop(columns="dose"),
    "gaps": FARMS.assign(arm=FARMS.arm.mask(FARMS.index == 9), dose=FARMS.dose.mask(FARMS.index == 14)),
}


def csv(parts):
    return io.StringIO(pd.concat(parts)[list(max(parts, key=len))].to_csv(index=False))


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_summaries_are_left_out(layout, sample):
    table = load(csv(LAYOUTS[layout](SAMPLES[sample])))
    assert_array_equal(table.numbers("weight"), FARMS.weight)
    assert table.notes[0].startswith("Left out line")


def test_a_word_among_numbered_groups_and_a_large_file(monkeypatch):
    monkeypatch.setattr(delimited, "BULK_BYTES", 0)
    monkeypatch.setattr(delimited.grid, "SAMPLE_ROWS", 12)
    data = FARMS.assign(farm=np.arange(24) // 4)
    assert_array_equal(load(csv(below(data, Mean="mean", SD="std"))).numbers("farm"), data.farm)


def test_a_frame_is_warned_of():
    (note,) = build_frame("weight ~ dose + (1 | farm)", pd.concat(below(FARMS, Mean="mean", SD="std"))).notes
    assert "2 rows, first row 25 ('Mean')" in note


def test_a_range_or_a_count_alone():
    for parts in (below(FARMS, Min="min", Max="max"), below(FARMS, n="count")):
        assert_array_equal(load(csv(parts)).numbers("weight"), FARMS.weight)


def test_a_covariate_that_ends_in_its_sum_stays():
    design = pd.DataFrame({"subject": np.repeat(list("abcdefgh"), 3), "time": [100, 200, 300] * 8})
    assert load(csv([design])).n_rows == 24


def test_rows_of_data_stay():
    rng = np.random.default_rng(1)
    for _ in range(300):
        n, digits = rng.choice([6, 12, 40, 300]), rng.choice([0, 1, 3])
        data = pd.DataFrame(
            {
                "id": np.arange(n) + 1,
                "group": np.sort(rng.choice(["a", "Max", "N", "SD", *(f"g{i}" for i in range(n // 3))], n)),
                "trait": rng.choice(["total", "part", "mean"] if n > 12 else ["u", "v"], n),
                "score": rng.integers(1, 6, n),
                "y": (rng.choice([0, 10]) + rng.choice([1, 30]) * rng.normal(size=n)).round(digits),
            }
        )
        data = data.mask((rng.random(data.shape) < rng.choice([0, 0.03, 0.2])) & (data.columns != "y"))
        text = data[
            ["group", *rng.choice(["id", "trait", "score"], rng.integers(3), replace=False), "y"]
        ].to_csv(index=False)
        assert not [note for note in load(io.StringIO(text)).notes if "summaries" in note], text


def test_the_reference_workbook(reference):
    formula = "weight ~ dose + (1 | farm)"
    frame, clean = (
        build_frame(formula, reference / "inputs" / name) for name in ("mean_sd.xlsx", "clean.csv")
    )
    assert_array_equal(frame.y, clean.y)
    assert "Left out rows 27, 28, 29 ('Mean')" in frame.notes[0]


@pytest.mark.parametrize("size", [4, 400])
def test_subtotals_in_a_long_frame_are_warned_of(size):
    weight = np.random.default_rng(0).uniform(5, 9, (100_000 // size, size))
    data = {"pen": np.arange(weight.size) // size, "weight": weight.ravel()}
    assert not build_frame("weight ~ (1 | pen)", data).notes
    weight[:, -1] = weight[:, :-1].sum(axis=1)
    (note,) = build_frame("weight ~ (1 | pen)", data).notes
    assert f"first row {size}" in note
