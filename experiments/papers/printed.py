"""A paper's printed tables, and the rule by which a computed figure agrees with them."""

import math
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# From a row's label and the labels of its printed columns, to what nestedjax computes for them.
RowFunction = Callable[[str, list[str]], Sequence[float]]


@dataclass(frozen=True)
class Cell:
    """A printed figure beside ours.

    Attributes:
        row: Its row's label.
        column: Its column's.
        printed: As the paper has it. Trailing zeros count.
        computed: By nestedjax.
        correct: For a known erratum, the value found without nestedjax.
        cause: For a known erratum, a key of the paper's causes.
    """

    row: str
    column: str
    printed: str
    computed: float
    correct: float | None = None
    cause: str | None = None

    @property
    def decimals(self) -> int:
        """The number of printed decimals."""
        return len(self.printed.partition(".")[2])

    @property
    def agrees(self) -> bool:
        """Whether they are within one unit of the last printed digit: some papers cut, and some round."""
        return abs(float(self.printed) - self.computed) <= 1.000001 * 10.0**-self.decimals

    @property
    def is_as_expected(self) -> bool:
        """Whether it agrees or, for a known erratum, disagrees and has the correct value."""
        if self.correct is None:
            return self.agrees
        return not self.agrees and math.isclose(self.computed, self.correct, rel_tol=1e-6)


def load(paper: str) -> dict[str, Any]:
    """Return a paper's `tables` and `causes`. Some papers print no figures."""
    path = Path(__file__).with_name("tables") / f"{paper}.toml"
    return tomllib.loads(path.read_text(encoding="utf-8")) if path.exists() else {"tables": {}, "causes": {}}


def header(table: dict[str, Any]) -> list[str]:
    """Return what the rows are, then the labels of the columns."""
    return table["printed"].partition("\n")[0].split("; ")


def cells(table: dict[str, Any], compute: RowFunction) -> list[Cell]:
    """Set every printed figure of a table beside ours."""
    errata = {(row, column): rest for row, column, *rest in table.get("errata", ())}
    found = []
    for line in table["printed"].splitlines()[1:]:
        row, *texts = line.split("; ")
        printed = {column: text for column, text in zip(header(table)[1:], texts, strict=True) if text != "-"}
        for (column, text), value in zip(printed.items(), compute(row, list(printed)), strict=True):
            found.append(Cell(row, column, text, float(value), *errata.get((row, column), ())))
    return found
