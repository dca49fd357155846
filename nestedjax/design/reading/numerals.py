"""Numbers as people write them: with either decimal mark, and with thousands separators."""

import re
from collections import Counter
from collections.abc import Iterable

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
_AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def parse_number(text: str, decimal: str) -> float | None:
    """Return the value of a cell, or None if it is no number with this decimal mark."""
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
