"""One plain table, written as text, HTML, CSV or LaTeX. Whatever its cells hold stays text."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeGuard

from nestedjax.report import numbers
from nestedjax.report.output import plain

if TYPE_CHECKING:
    import pandas as pd

_LINE_WIDTH = 100
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
_SIGNED_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Table:
    """A table of results. It prints as text, and shows as a table in a notebook.

    Attributes:
        columns: The headings.
        rows: Cells of text, numbers or None. None and NaN are shown blank.
        title: A line above the table.
        notes: Sentences below it.
        formats: For a heading, how to show its numbers: "p" for p-values, or a specification such as ".1%".

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> fit.term_tests().to_csv().splitlines()[0]
        'term,df,denominator df,F,p'
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    notes: Sequence[str] = ()
    formats: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_records(
        cls,
        records: Iterable[Mapping[str, Any]],
        title: str = "",
        notes: Sequence[str] = (),
        formats: Mapping[str, str] | None = None,
    ) -> "Table":
        """Make a table of one dict a row. Its columns are all their keys, in order of appearance.

        Args:
            records: The rows, each a dict from a column to its cell.
            title: The line above the table.
            notes: Sentences below it.
            formats: For a heading, how to show its numbers, as in `Table`.

        Examples:
            >>> table = nj.Table.from_records([{"term": "x", "p": 0.03}])
            >>> table.to_dict()["rows"]
            [{'term': 'x', 'p': 0.03}]
            >>> table.to_frame().shape
            (1, 2)
            >>> html, latex = table.to_html(), table.to_latex()
        """
        listed = list(records)
        columns = list(dict.fromkeys(key for record in listed for key in record))
        rows = [[record.get(key) for key in columns] for record in listed]
        return cls(columns, rows, title, notes, formats or {})

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, with one dict for each row."""
        rows = [dict(zip(self.columns, row, strict=True)) for row in self.rows]
        return plain({"title": self.title, "rows": rows, "notes": self.notes})

    def to_frame(self) -> "pd.DataFrame":
        """Return the cells as a pandas frame."""
        import pandas as pd

        return pd.DataFrame([list(row) for row in self.rows], columns=list(self.columns))

    def _values(self) -> Iterator[list[Any]]:
        """Yield the headings, then each row, as Python's own types. NaN becomes None."""
        return ([_cell(cell) for cell in row] for row in [self.columns, *self.rows])

    def to_csv(self, delimiter: str = ",") -> str:
        """Return CSV with numbers in full. Text that a spreadsheet would run gets an apostrophe in front.

        Args:
            delimiter: The character between cells.

        Examples:
            >>> nj.Table.from_records([{"term": "x", "p": 0.03}]).to_csv(";").splitlines()
            ['term;p', 'x;0.03']
        """
        buffer = io.StringIO()
        writer = csv.writer(buffer, delimiter=delimiter, lineterminator="\n")
        writer.writerows(map(_csv_cell, row) for row in self._values())
        return buffer.getvalue()

    def to_html(self) -> str:
        """Return an HTML table, followed by its notes."""
        (head, *body), numeric = self._shown()

        def line(cells: Sequence[str], tag: str) -> str:
            parts = (
                f'<{tag} style="text-align:{"right" if right else "left"}">{html.escape(cell)}</{tag}>'
                for cell, right in zip(cells, numeric, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        caption = f"<caption>{html.escape(visible(self.title).rstrip(':'))}</caption>" if self.title else ""
        return "\n".join(
            [
                # These two classes stop a notebook from typesetting what lies between dollar signs.
                f'<div class="result tex2jax_ignore mathjax_ignore"><table>{caption}',
                f"<thead>{line(head, 'th')}</thead><tbody>",
                *(line(cells, "td") for cells in body),
                "</tbody></table>",
                *(f'<p class="note">{html.escape(visible(note))}</p>' for note in self.notes),
                "</div>",
            ]
        )

    def to_latex(self) -> str:
        """Return a `tabular` that needs no package. The title and notes are comments."""
        shown, numeric = self._shown()
        head, *body = (" & ".join(cell.translate(_LATEX) for cell in cells) + r" \\" for cells in shown)
        comments = [f"% {visible(text)}" for text in (self.title, *self.notes) if text]
        begin = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
        return "\n".join(
            [*comments, begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
        )

    def __str__(self) -> str:
        shown, numeric = self._shown()
        widths = [max(map(_width, cells)) for cells in zip(*shown, strict=True)]
        lines = [
            " " + "  ".join(map(_padded, cells, widths, numeric)).rstrip() for cells in shown if self.columns
        ]
        return "\n".join([*filter(None, [visible(self.title)]), *lines, *map(paragraph, self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()

    def _shown(self) -> tuple[list[list[str]], list[bool]]:
        """Return the headings and rows as text, and which columns hold numbers."""
        columns, numeric = [], []
        for index, heading in enumerate(self.columns):
            cells = [_cell(row[index]) for row in self.rows]
            values = [cell for cell in cells if _is_number(cell)]
            written = iter(numbers.column(values, self.formats.get(heading)))
            texts = [next(written) if _is_number(cell) else _word(cell) for cell in cells]
            columns.append([visible(heading), *texts])
            numeric.append(bool(values))
        return [list(cells) for cells in zip(*columns, strict=True)] or [[]], numeric


class Tabular:
    """A result that prints as its `table()`, in a terminal and in a notebook."""

    def table(self) -> Table:
        """Return the result as a table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()


def visible(text: object) -> str:
    """Spell out control characters, which could move a terminal's cursor or break a line."""
    whole = str(text)
    if whole.isprintable():
        return whole
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else repr(c)[1:-1] for c in whole)


def paragraph(text: str) -> str:
    """Wrap a sentence for the terminal."""
    return textwrap.fill(visible(text), _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def _cell(cell: Any) -> str | bool | int | float | None:
    value = cell.item() if hasattr(cell, "item") else cell
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if value == value else None
    return str(value)


def _is_number(cell: Any) -> TypeGuard[float]:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _word(cell: Any) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return "" if cell is None else visible(cell)


def _csv_cell(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(cell)
    return "'" + cell if runs or cell.startswith(("\t", "\r")) else cell


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else not unicodedata.combining(c) for c in text)


def _padded(text: str, width: int, right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space
