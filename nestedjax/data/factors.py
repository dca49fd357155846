"""Columns of labels, held as codes into their distinct levels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

TRUTH = ("False", "True")  # the levels of a boolean, however its source spells them
_TRUTHS = {"false": 0, "true": 1, "f": 0, "t": 1, "0": 0, "1": 1}
_DIGITS = re.compile(r"[0-9]+")
_NO_FRACTION = re.compile(r"(?<=[0-9])\.0+$")


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels.

    Attributes:
        codes: The position of each row's label among the levels, or -1 where it is missing.
        levels: The distinct labels, as text.
        declared: Whether the order of the levels is the data's own, as in a categorical column.
    """

    codes: np.ndarray
    levels: Sequence[str]
    declared: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array([*self.levels, None], dtype=object)[self.codes]

    @property
    def has_order(self) -> bool:
        """Whether the levels have an order of their own: a declared one, or that of the numbers in them."""
        return self.declared or values_of(self.levels) is not None or _serial_numbers(self.levels) is not None

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows of each level."""
        complete = self.codes if self.codes.min(initial=0) >= 0 else self.codes[self.codes >= 0]
        return np.bincount(complete, minlength=len(self.levels))

    def take(self, rows: np.ndarray | slice) -> Factor:
        """Keep some rows, and only the levels that occur in them."""
        taken = Factor(self.codes[rows], self.levels, self.declared)
        return taken if taken.counts.all() else taken.arrange(np.flatnonzero(taken.counts))

    def arrange(self, order: Sequence[int] | np.ndarray) -> Factor:
        """Keep the levels at these positions, in this order. Rows of the others become missing."""
        positions = np.asarray(order, dtype=np.intp)
        recode = np.full(len(self.levels) + 1, -1, dtype=np.intp)
        recode[positions] = np.arange(len(positions))
        if isinstance(self.levels, NumberLabels):
            return Factor(recode[self.codes], NumberLabels(self.levels.values[positions]), self.declared)
        if isinstance(self.levels, CellLabels):
            parts = [Factor(part.codes[positions], part.levels) for part in self.levels.parts]
            return Factor(recode[self.codes], CellLabels(parts), self.declared)
        return Factor(recode[self.codes], [self.levels[i] for i in positions.tolist()], self.declared)

    def sorted(self, *, natural: bool) -> Factor:
        """Order the levels: by value if all are numbers, else as text; `natural` puts b2 before b10."""
        if self.declared or isinstance(self.levels, _LazyLabels):
            return self
        if natural and (numbers := _serial_numbers(self.levels)) is not None:
            return self.arrange(np.argsort(numbers))
        keys: Sequence[Any] = self.levels
        if (values := values_of(self.levels)) is not None:
            keys = list(zip(values, self.levels, strict=True))
        elif natural:
            keys = [f"{_DIGITS.sub(_pad, level.casefold())}\0{level}" for level in self.levels]
        return self.arrange(sorted(range(len(keys)), key=keys.__getitem__))

    def spelt_as(self, levels: Sequence[str]) -> Factor:
        """Give the labels that match other levels the spelling of those."""
        found = positions_among(self.levels, levels).tolist()
        spelt = [own if at < 0 else levels[at] for own, at in zip(self.levels, found, strict=True)]
        return Factor(self.codes, spelt)

    def codes_among(self, levels: Sequence[str]) -> np.ndarray:
        """Return each row's position among other levels, or -1."""
        return np.append(positions_among(self.levels, levels), -1)[self.codes]


def is_missing(values: np.ndarray | Factor) -> np.ndarray:
    """Tell which rows of a column have no value."""
    return values.codes < 0 if isinstance(values, Factor) else np.isnan(values)


def truth_values(factor: Factor) -> np.ndarray | None:
    """Return a boolean's rows as 0, 1 or NaN, or None for any other factor."""
    if len(factor.levels) > 2 or not set(factor.levels) <= set(TRUTH):
        return None
    return np.array([*map(TRUTH.index, factor.levels), np.nan])[factor.codes]


def as_labels(given: Any) -> Sequence[str]:
    """Return a label, a number or a list of them as labels."""
    values = np.ravel(given)
    return NumberLabels(values) if values.dtype.kind in "iuf" else [str(value) for value in values]


def joined(factors: Sequence[Factor]) -> Factor:
    """Put factors end to end, on shared levels in natural order."""
    levels, parts = list(factors[0].levels), [factors[0].codes]
    for factor in factors[1:]:
        factor = factor.take(slice(None)).spelt_as(factors[0].levels)
        levels = list(dict.fromkeys([*levels, *factor.levels]))
        parts.append(factor.codes_among(levels))
    return Factor(np.concatenate(parts), levels).sorted(natural=True)


def positions_among(labels: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """Find labels among levels, with -1 for those that are absent.

    A label that was stored as a number has no spelling of its own, so it matches the one text of equal value.
    So does one that a library wrote as 3.0, and a boolean matches in any spelling.
    """
    index = {level: position for position, level in enumerate(levels)}
    if isinstance(levels, NumberLabels):
        labels = [respell(label) for label in labels]
    elif isinstance(labels, NumberLabels):
        spellings: dict[str, int] = {}
        for level, position in index.items():
            plain = respell(level)
            spellings[plain] = -1 if plain in spellings else position
        index = spellings | index
    found = np.array([index.get(label, -1) for label in labels], dtype=np.intp)
    if (absent := np.flatnonzero(found < 0).tolist()) and not isinstance(levels, NumberLabels):
        is_truth = len(index) <= 2 and index.keys() <= set(TRUTH)

        def plain_form(label: str) -> Any:
            return _TRUTHS.get(label.lower()) if is_truth else _NO_FRACTION.sub("", label)

        # Where either side has both spellings, they are two labels.
        taken = set(found.tolist())
        others = {plain_form(level): at for level, at in index.items() if at not in taken or is_truth}
        if len(others) == len(index) - len(taken - {-1}) or is_truth:
            found[absent] = [others.get(plain_form(labels[at]), -1) for at in absent]
    return found


def respell(label: str) -> str:
    """Spell a label as its number would be, if it is one."""
    for kind in (int, float):
        try:
            return label if "_" in label else number_label(kind(label))
        except ValueError:
            continue
    return label


def _pad(digits: re.Match[str]) -> str:
    return digits[0].zfill(20)


def _serial_numbers(levels: Sequence[str]) -> np.ndarray | None:
    """Return the numbers of labels such as "pen 12", if they share a stem and differ in value."""
    stem = levels[0].rstrip("0123456789") if levels else ""
    if not all(level.startswith(stem) for level in levels):
        return None
    tails = [level[len(stem) :] for level in levels]
    is_plain = all(map(str.isdecimal, tails)) and max(map(len, tails), default=0) < 19
    if not is_plain or (values_of(levels[:1]) is not None and stem):
        return None
    numbers = np.fromiter(map(int, tails), np.int64, len(tails))
    return numbers if np.diff(np.sort(numbers)).all() else None


def values_of(levels: Sequence[str]) -> list[float] | None:
    """Return the numbers that labels spell, if all do."""
    try:
        values = [float(level) for level in levels]
        return None if any("_" in level for level in levels) else values
    except ValueError:
        return None


def number_label(value: Any) -> str:
    """Write a number as a label: 3.0 is "3", as a frame stores whole numbers that have gaps."""
    if isinstance(value, float | np.floating) and abs(float(value)) < 1e16 and value == int(value):
        return str(int(value))
    return str(value)


class _LazyLabels(Sequence[str]):
    """Labels that are written only when someone looks at them."""

    def label(self, position: int) -> str:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self.label(position) for position in range(len(self))[index]]
        return self.label(index)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(self[:10]) + ("..." if len(self) > 10 else "")


class NumberLabels(_LazyLabels):
    """Distinct numbers as labels."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[str]:
        is_whole = self.values.dtype.kind in "iu"
        return map(str, self.values.tolist()) if is_whole else map(number_label, self.values)

    def label(self, position: int) -> str:
        return number_label(self.values[position])


class CellLabels(_LazyLabels):
    """Labels such as "1:2" for the cells of several factors. Each part has one row for each cell."""

    def __init__(self, parts: Sequence[Factor]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts[0])

    def __iter__(self) -> Iterator[str]:
        quoted = [Factor(part.codes, [_quote(level) for level in part.levels]) for part in self.parts]
        return map(":".join, zip(*map(np.asarray, quoted), strict=True))

    def label(self, position: int) -> str:
        return ":".join(_quote(part.levels[part.codes[position]]) for part in self.parts)


def _quote(level: str) -> str:
    # Unquoted, the cells ("1:2", "3") and ("1", "2:3") would share a label.
    return '"' + level.replace('"', '""') + '"' if ":" in level or level.startswith('"') else level


def rank_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct integers and each value's position among them, without a sort if dense."""
    if len(values) == 0 or (span := int(values.max()) - int(low := values.min())) > 4 * len(values):
        return np.unique(values, return_inverse=True)
    if values.dtype != np.uint64:
        values, low = values.astype(np.int64, copy=False), np.int64(low)
    shifted = (values - low).astype(np.intp, copy=False)
    present = np.zeros(span + 1, dtype=bool)
    present[shifted] = True
    distinct = np.flatnonzero(present).astype(values.dtype) + low
    return distinct, shifted if len(distinct) == len(present) else (np.cumsum(present) - 1)[shifted]


def factor_of_numbers(values: np.ndarray) -> Factor:
    """Label rows by their numbers. NaN is missing."""
    if values.dtype.kind in "iu":
        distinct, codes = rank_integers(values)
        return Factor(codes, NumberLabels(distinct))
    known = ~np.isnan(values)
    numbers, codes = values[known], np.full(len(values), -1, dtype=np.intp)
    if float(np.abs(numbers).max(initial=0)) < 1e16 and (numbers == np.rint(numbers)).all():
        distinct, codes[known] = rank_integers(numbers.astype(np.int64))
    else:
        distinct, codes[known] = np.unique(numbers, return_inverse=True)
    return Factor(codes, NumberLabels(distinct))


def cross(parts: Sequence[Factor]) -> Factor:
    """Label rows by the cells of complete factors, in the order of the first, then of the second."""
    if len(parts) == 1:
        return parts[0]
    codes, size = parts[0].codes, len(parts[0].levels)
    for part in parts[1:]:
        codes, size = _cross_two(codes, size, part)
    return Factor(
        codes, CellLabels([Factor(_by_level(part.codes, codes, size), part.levels) for part in parts])
    )


def _by_level(values: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Return a value from a row of each level, or -1 where it has no row."""
    found = np.full(size, -1, dtype=np.intp)
    found[codes] = values
    return found


def _cross_two(outer: np.ndarray, n_outer: int, inner: Factor) -> tuple[np.ndarray, int]:
    n_inner = len(inner.levels)
    if n_outer * n_inner > 4 * len(outer):
        # Inner labels that are unique across groups need only their levels sorted, not the rows.
        parent = _by_level(outer, inner.codes, n_inner)
        if parent.min() >= 0 and np.array_equal(parent[inner.codes], outer):
            return np.argsort(np.argsort(parent, kind="stable"))[inner.codes], n_inner
    distinct, codes = rank_integers(outer.astype(np.int64, copy=False) * n_inner + inner.codes)
    return codes, len(distinct)
