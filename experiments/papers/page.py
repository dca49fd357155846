"""A paper's page of the manual, and the record of what agreed with the paper."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from experiments.papers import printed
from experiments.papers.printed import Cell, RowFunction
from experiments.publishing import markdown, save

# A simulated figure fails its check by chance once in 16,000 times.
ERRORS = 4
GENERATED = "<!-- Written by `python -m experiments.papers`. Edit experiments/papers/ instead. -->"


class Claim(NamedTuple):
    """A number that a paper's theory gives, beside ours."""

    what: str
    expected: float
    computed: float
    tolerance: float

    @property
    def holds(self) -> bool:
        """Whether they are within the tolerance."""
        return bool(abs(self.computed - self.expected) <= self.tolerance)


class Page:
    """What a paper's script fills in."""

    def __init__(self, paper: str, title: str, introduction: str, folder: Path) -> None:
        self.name, self.title = paper.replace("_", "-"), title
        self.cells: list[tuple[str, Cell]] = []
        self.claims: list[Claim] = []
        self._introduction, self._folder, self._printed = introduction, folder, printed.load(paper)
        self._parts: list[str] = []

    def add(self, *paragraphs: str) -> None:
        """Add Markdown."""
        self._parts += [text.strip() for text in paragraphs if text]

    def show(self, figure: Figure, caption: str) -> None:
        """Add the paper's figure."""
        save(figure, self._folder / "figures" / f"{self.name}.png")
        self.add(f"![{self.title}](../figures/{self.name}.png)", caption)

    def claim(self, what: str, expected: float, computed: float, tolerance: float) -> None:
        """Check a number against the paper's theory."""
        self.claims.append(Claim(what, float(expected), float(computed), float(tolerance)))

    def compare(self, key: str, computed: RowFunction | Mapping[str, float]) -> list[Cell]:
        """Add a printed table with our figures: from a function of a row, or by name for a single column."""
        table = self._printed["tables"][key]
        corner, *columns = printed.header(table)
        cells = printed.cells(table, computed if callable(computed) else lambda row, _: [computed[row]])
        self.cells += [(table["title"], cell) for cell in cells]
        if len(columns) == 1:
            body = markdown([corner, "Printed", "Computed"], [[cell.row, *_pair(cell)] for cell in cells])
        else:
            rows = []
            for row, own in groupby(cells, lambda cell: cell.row):
                texts = {cell.column: "<br>".join(_pair(cell)) for cell in own}
                rows.append([row, *(texts.get(column, "") for column in columns)])
            body = markdown([corner, *columns], rows)
        self.add(f"## {table['title']}", _escaped(table.get("note", "")), body)
        return cells

    def surprises(self) -> list[str]:
        """Return each number that should agree, with the paper or with its correction, and does not."""
        return [
            f"{title}, {cell.row}, {cell.column}: printed {cell.printed}, computed {cell.computed:.9g}"
            + ("" if cell.correct is None else f", corrected to {cell.correct}")
            for title, cell in self.cells
            if not cell.is_as_expected
        ] + [str(claim) for claim in self.claims if not claim.holds]

    def write(self) -> None:
        """Write the page."""
        parts = [GENERATED, f"# {self.title}", self._introduction.strip()]
        if self.cells:
            agreeing = sum(cell.agrees for _, cell in self.cells)
            parts.append(
                f"Of {len(self.cells):,} printed figures, {agreeing:,} [agree](../papers.md#the-rule) with "
                "ours. The others are bold, and are listed under\n[Disagreements](#disagreements). Where a "
                "cell has two lines, the printed figure stands above the computed one."
            )
        parts += [*self._parts, *self._checks(), *self._disagreements()]
        (self._folder / "papers").mkdir(exist_ok=True)
        (self._folder / "papers" / f"{self.name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")

    def _checks(self) -> list[str]:
        rows = [
            [what, _short(expected), _short(computed), f"{tolerance:.2g}", "yes" if claim.holds else "**no**"]
            for claim in self.claims
            for what, expected, computed, tolerance in [claim]
        ]
        table = markdown(["Quantity", "Theory", "Computed", "Tolerance", "Holds"], rows)
        return ["## Checks against the theory", table] if rows else []

    def _disagreements(self) -> list[str]:
        parts = []
        for key, cause in {**self._printed["causes"], None: "No erratum explains these."}.items():
            rows = [
                [title, cell.row, "" if cell.column == "value" else cell.column, cell.printed, _ours(cell)]
                for title, cell in self.cells
                if not cell.agrees and cell.cause == key
            ]
            if rows:
                parts += [
                    _escaped(cause),
                    markdown(["Table", "Row", "Column", "Printed", "Computed"], rows, 3),
                ]
        return ["## Disagreements", *parts] if parts else []


def _escaped(text: str) -> str:
    return text.replace("*", "\\*")


def _ours(cell: Cell) -> str:
    """One more digit than the paper's shows which way it rounded."""
    return f"{cell.computed:.{cell.decimals + 1}f}"


def _pair(cell: Cell) -> list[str]:
    return [text if cell.agrees else f"**{text}**" for text in (cell.printed, _ours(cell))]


def _short(value: float) -> str:
    return f"{round(value, 10) + 0:.5g}"  # Rounding errors would change the page from run to run.
