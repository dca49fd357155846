"""The manual's tables of tests and intervals say what the catalogue says."""

import re
from pathlib import Path

import pytest

from nestedjax.methods.procedure_catalogue import INTERVALS, TESTS

DOCS = Path(__file__).parents[2] / "docs"


def first_table(page, heading):
    section = (DOCS / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1]
    lines = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {row[0].split("`")[1]: dict(zip(head, row, strict=True)) for row in rows}


@pytest.mark.parametrize(
    ("page", "kind", "heading"),
    [
        *((page, "coef", "Coefficients") for page in ("inference.md", "exact.md")),
        *((page, "variance", "Variances") for page in ("inference.md", "exact.md")),
        ("inference.md", "correlation", "Correlations and covariances"),
    ],
)
def test_the_manual_lists_each_method_with_its_uses_and_options(page, kind, heading):
    catalogued = {}
    for use, methods in {"Interval": INTERVALS[kind], "Test": TESTS.get(kind, {})}.items():
        for name, method in methods.items():
            if (method.basis == "exact") == (page == "exact.md"):
                catalogued.setdefault(name, set()).update([use, *method.options])
    listed = {
        name: {use for use in ("Interval", "Test") if row.get(use) != "no"}
        | set(re.findall(r"`(\w+)`", row["Options"]))
        for name, row in first_table(page, heading).items()
    }
    assert listed == catalogued
