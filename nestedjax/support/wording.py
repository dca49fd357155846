"""Pieces of messages."""

import difflib
import re
from collections.abc import Iterable, Sequence

PLAIN_NAME = r"(?:[^\W\d]|\.)[\w.\u0300-\u036f]*"


def in_formula(column: str) -> str:
    """Spell a column's name as a formula must: in backticks, unless it is a plain name."""
    return column if re.fullmatch(PLAIN_NAME, column) else f"`{column}`"


def quoted(text: object, width: int = 60) -> str:
    """Quote a user's text, cut short and with control characters made visible."""
    plain = str(text)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in plain[:width])
    return f"'{shown}...'" if len(plain) > width else f"'{shown}'"


def listing(items: Sequence[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or nothing if none is near."""
    by_fold = {choice.casefold(): choice for choice in choices}
    folded = word.casefold()
    near = difflib.get_close_matches(folded, by_fold, n=1) or [c for c in by_fold if c.startswith(folded)]
    return f" Did you mean {quoted(by_fold[near[0]])}?" if near else ""
