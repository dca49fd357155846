"""Numbers as people write them: with either decimal mark, and with thousands separators."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from nestedjax.data.options import ReadOptions

_SPACES = " '’\xa0\u202f\u2009"


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{thousands}{_SPACES}])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    digits = rf"(?:[0-9]+|{grouped}{lakhs})(?:{mark}[0-9]*)?|{mark}[0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?[0-9]+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def parse_number(text: str, decimal: str) -> float | None:
    """Return the value of a cell, or None if it is no number with this decimal mark."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    return float(text.translate(_TO_PYTHON[decimal])) if _GRAMMARS[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def is_ambiguous(text: str) -> bool:
    """Tell whether a cell, like 1,234, has another value with the other decimal mark."""
    return _AMBIGUOUS.fullmatch(text) is not None


def marks_shown(cells: Iterable[str]) -> Counter[str]:
    """Count, for each decimal mark, the cells that are numbers with it alone. A few hundred are enough."""
    shown: Counter[str] = Counter()
    for text in cells:
        if "." in text or "," in text:
            marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(marks) == 1:
                shown[marks[0]] += 1
                if shown[marks[0]] == 200:
                    break
    return shown


def _count_hundreds(cells: Iterable[str]) -> int:
    return sum(re.fullmatch("-?[0-9]{3}", cell) is not None for cell in cells)


@dataclass(frozen=True)
class Style:
    """How a source writes its cells.

    Attributes:
        options: What the user said.
        usual: The decimal mark that goes with the source's delimiter, if one does.
        shown: Finds the decimal mark that the source's other columns show, if they show just one.
        typed: Whether the source tells text from numbers and from gaps, as a data frame does.
    """

    options: ReadOptions
    usual: str | None
    shown: Callable[[], str | None] = lambda: None
    typed: bool = False

    def decimal_of(self, cells: Sequence[str], beside: Sequence[str]) -> str | None:
        """Return the decimal mark of cells, or None if nothing settles what 1,234 or 1.234 means in them.

        Args:
            cells: The cells of a column that are text.
            beside: All its cells, those stored as numbers too.
        """
        if self.options.decimal is not None:
            return self.options.decimal
        if marks := marks_shown(cells):
            mark, count = marks.most_common(1)[0]
            # A slip such as 12,5 must not make a column of 600 and 1,026 one of decimals.
            n_doubtful = 0 if count > 20 else sum(is_ambiguous(cell) and mark in cell for cell in cells)
            return None if n_doubtful > count and _count_hundreds(beside) > count else mark
        candidates = {cell[-4] for cell in cells if is_ambiguous(cell)}
        if len(candidates) != 1:
            return None if candidates else "."
        (mark,), shown = candidates, self.shown()
        if mark == shown:
            return mark
        if shown is not None:
            return shown if self.usual in (shown, None) else None
        # Beside 600, the cell 1,026 is more likely a thousand than a one.
        has_hundreds = _count_hundreds(beside) > 0
        if mark == (self.usual or "."):
            return None if has_hundreds else mark
        return self.usual if has_hundreds else None
