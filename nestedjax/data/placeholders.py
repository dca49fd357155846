"""Cells that may stand for a missing value, and labels that may be one label typed in two ways."""

import calendar
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from nestedjax.data.factors import Factor, NumberLabels, number_label, values_of
from nestedjax.data.options import setting
from nestedjax.support.wording import counted, listing, quoted

_WORDS = (
    r"n\.? ?[ad]\.?|n/[ad]|n\.?r\.|nan|nil|null|\\n|k\.? ?a\.|tb[acd]|unk(?:nown)?|miss(?:ing)?|blank|empty|"
    r"undefined|no ?data|not[ _](?:available|applicable|recorded|known|given|measured)"
)
_ERRORS = r"#(?:n/[ad]|nv|(?:value|div/0|ref|name|num|null|wert|valeur)[!?])"
_TEXT = re.compile(rf"^(?:[-–—−‒?*_/.]+|[(<\[]?(?:{_WORDS})[)>\]]?|{_ERRORS})$", re.MULTILINE | re.IGNORECASE)
# Runs of nines, and their neighbours that surveys use for "refused" and "does not know".
_HIGH = [
    99,
    99.9,
    99.99,
    888,
    999.9,
    999.99,
    8888,
    9999.9,
    *(10**n - k for n in range(3, 10) for k in (1, 2, 3)),
]
CODES = frozenset([*_HIGH, *(-code for code in _HIGH), -9, -88, -77, -98, -32768])

_SIGNS = str.maketrans("‘’´`“”–—−‐", "''''\"\"----")
_MARKUP = r"\x1b\[[0-9;]*m|</?[a-z]+ ?/?>|&nbsp;|\*\*|^'|'$"  # colours, HTML, Markdown, Excel's mark of text
_FOLDS = [
    (re.compile(pattern, re.MULTILINE), replacement)
    for pattern, replacement in [
        (f"{_MARKUP}|\t.*|[\u0300-\u036f]|(?<=\\w)[.,;。]+$", ""),  # also accents and a trailing stop
        (r"(?<=\w)[ _-]+(?=\w)| +", " "),
        (r"(?<=[^\W\d]) (?=\d)|(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$", ""),  # pen 01 and pen1
    ]
]
_TYPED_BY_HAND = 20_000  # Among more labels, only case and spacing are compared.
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_DATE = re.compile(
    r"([0-9]{1,4}|[a-z]{3,9})[-/. ]+([0-9]{1,2}|[a-z]{3,9})[-/., ]+([0-9]{1,4})(?: 0?0:00(?::00)?)?"
)


def is_placeholder(label: str) -> bool:
    """Tell whether a label is a usual way to write "unknown", such as -, ?, n.a. or -99."""
    return _TEXT.fullmatch(label) is not None or not CODES.isdisjoint(values_of([label]) or ())


def doubts(name: str, values: np.ndarray | Factor) -> Iterator[str]:
    """Point out a column's placeholders, and its labels that are nearly the same."""
    if not isinstance(values, Factor):
        for code in _outlying_codes(values):
            yield _placeholder_note(name, [number_label(code)], int(np.sum(values == code)), "number")
        return
    levels = values.levels
    numbers = levels.values if isinstance(levels, NumberLabels) else values_of(levels)
    if numbers is None:
        found = _text_codes(levels)
    else:
        numbers = np.asarray(numbers, dtype=float)
        found = [
            levels[int((numbers == code).argmax())] for code in _outlying_codes(numbers, are_labels=True)
        ]
    if found:
        rows = int(np.sum(values.codes_among(found) >= 0))
        yield _placeholder_note(name, found, rows, "level")
    if not isinstance(levels, NumberLabels) and (pair := _alike(levels) or _one_date(levels)):
        yield (
            f"{quoted(name)} has labels that differ only in case, spacing or form, such as "
            f"{quoted(pair[0])} and {quoted(pair[1])}. They were taken as different levels; if they are one, "
            "spell them alike."
        )


def _placeholder_note(name: str, cells: list[str], n_rows: int, noun: str) -> str:
    return (
        f"{quoted(name)} has {listing(cells)} in {counted(n_rows, 'row')}, which was taken as a {noun} like "
        f"any other. If it stands for a missing value, say so with {setting('missing', cells)}."
    )


def _outlying_codes(values: np.ndarray, are_labels: bool = False) -> list[float]:
    """Return the least and the greatest value, if each is a code and stands apart from the others."""
    found = []
    for end in {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}:
        if end in CODES or (end == -1 and are_labels and len(values) > 4):
            others = values[np.abs(values - end) > 0]
            if others.size > 1 and (spread := np.ptp(others)) > 0:
                is_far = np.abs(others - end).min() > spread
                is_lone_negative = end < 0 <= others.min() and (are_labels or end < -9 or end < -spread / 4)
                found += [end] * bool(is_far or is_lone_negative)
    return sorted(found)


def _text_codes(levels: Sequence[str]) -> list[str]:
    joined = "\n".join([level for level in levels if not (level[-1:].isdigit() and level[0].isalpha())])
    found = _TEXT.findall(joined)
    if re.search(r"^\++$", joined, re.MULTILINE):  # Beside a plus, a minus is a label.
        found = [label for label in found if label.strip("-–—−")]
    # Among states or elements, ND and Na are labels.
    if sum(len(level) <= 2 for level in levels[:50]) > min(len(levels), 50) * 0.7:
        found = [label for label in found if not (len(label) == 2 and label.isalpha())]
    numbers = re.findall(r"^-?[0-9][0-9.]*$", joined, re.MULTILINE)
    found += [label for label in numbers if (label[0] == "-" or len(numbers) == 1) and is_placeholder(label)]
    return [label for label in found if label in levels]


def _alike(levels: Sequence[str]) -> tuple[str, str] | None:
    if len(levels) > _TYPED_BY_HAND:
        folded = list(map(str.casefold, levels))
        folded = [" ".join(label.split()) for label in folded] if "  " in "".join(folded) else folded
    else:
        text = "\n".join(level.replace("\n", "\t") for level in levels).casefold()
        text = text if text.isascii() else unicodedata.normalize("NFKD", text.translate(_SIGNS))
        for pattern, replacement in _FOLDS:
            text = pattern.sub(replacement, text)
        folded = text.split("\n")
    if len(set(folded)) == len(levels):
        return None
    last = dict(zip(folded, levels, strict=True))
    return next(
        pair for pair in zip(levels, map(last.__getitem__, folded), strict=True) if pair[0] != pair[1]
    )


def _one_date(levels: Sequence[str]) -> tuple[str, str] | None:
    """Find one day that is written in two formats."""
    seen: dict[tuple[int, ...], tuple[str, str]] = {}
    for level in levels if any(_DATE.fullmatch(level.lower()) for level in levels[:50]) else ():
        if match := _DATE.fullmatch(level.lower()):
            shape = re.sub("[a-z]", "a", re.sub(r"(?<![0-9])[0-9]{1,2}(?![0-9])", "d", match[0]))
            shape = re.sub("[0-9]", "y", shape)
            a, b, c = (int(part) if part.isdigit() else _MONTHS.get(part[:3], 0) for part in match.groups())
            readings = [(a % 100, b, c)] if a > 31 else [(c % 100, b, a), (c % 100, a, b)]
            for day in readings if max(a, c) > 31 or "/" in level or "a" in shape else ():
                if seen.setdefault(day, (shape, level))[0] != shape:
                    return seen[day][1], level
    return None
