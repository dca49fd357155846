"""A column of text to numbers or to labels, by what its cells spell."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.data.factors import TRUTH, Factor, NumberLabels, number_label
from nestedjax.data.options import setting
from nestedjax.data.reading.columns import BadCell, Column, finite
from nestedjax.data.reading.numerals import Style, is_ambiguous, is_number, parse_number
from nestedjax.data.times import are_elapsed, days_of, elapsed_days, plain_moments
from nestedjax.support.wording import in_formula, listing, quoted

MISSING = frozenset(["", "NA", ".", "#N/A", "NaN", "nan", "N/A", "n/a", "<NA>", "NULL", "#NULL!"])
# These could be labels, but are no numbers.
_MISSING_NUMBER = frozenset(["na", "n.a.", "null", "\\n", "#nv", "#n/d", *(cell.lower() for cell in MISSING)])
_INVISIBLE = str.maketrans("\xa0", " ", "\u200b\u200e\u200f\ufeff")
_PLAIN = re.compile("[-0-9.]+")
_PADDED = re.compile("0[0-9]+")
_DATE = re.compile("[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]")
_DRESSED_NUMBER = re.compile(r"[<>≤≥~$€£(]?\s*[-+]?[0-9][0-9.,]*\s*[^0-9]{0,8}")


@dataclass(frozen=True, eq=False)
class TextColumn(Column):
    """Cells of text, as codes (-1 for a gap) into the distinct ones. A workbook mixes numbers in."""

    codes: np.ndarray
    cells: Sequence[Any]
    style: Style
    declared: bool = False

    @classmethod
    def of(cls, cells: Sequence[Any], style: Style) -> TextColumn:
        """Make a column from the cell of each row."""
        index = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return cls(np.fromiter(map(index.__getitem__, cells), np.intp, len(cells)), list(index), style)

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def _texts(self) -> list[str]:
        is_plain = set(map(type, self.cells)) == {str} and all(map(str.isascii, self.cells))
        texts = plain_moments(list(map(str.strip if is_plain else clean_text, self.cells)))
        written = [text for text in texts[:30] if text not in self._missing]
        if len(texts) < 30 and all(text.capitalize() in TRUTH for text in written):
            return [text.capitalize() if text in written else text for text in texts]
        return texts

    @cached_property
    def _spelt_values(self) -> dict[str, float]:
        """The values of cells that are all booleans, or all elapsed times; or else nothing."""
        values = {}
        for text in self._texts:
            if text not in self._missing and text != "NaT":
                if (value := TRUTH.index(text) if text in TRUTH else elapsed_days(text)) is None:
                    return {}
                values[text] = value
        return values

    @cached_property
    def _is_elapsed(self) -> bool:
        return bool(self._spelt_values) and self._spelt_values.keys().isdisjoint(TRUTH)

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.cells) + 1)[1:]

    @cached_property
    def _missing(self) -> frozenset[str]:
        if self.style.options.missing is not None:
            return frozenset(["", *self.style.options.missing])
        return frozenset([""]) if self.style.typed else MISSING

    def labels(self) -> Factor:
        factor = self._labels()
        if self._is_elapsed and not self.declared:
            factor = factor.arrange(np.argsort([self._spelt_values.get(level, 0) for level in factor.levels]))
            return Factor(factor.codes, factor.levels, declared=True)
        if not self.declared and set(self._written) <= self._missing:  # Stored as numbers, with gaps.
            return _as_numbers(factor)
        return factor

    def _labels(self) -> Factor:
        if len(distinct := set(self._texts)) == len(self._texts) and not distinct & self._missing:
            return Factor(self.codes, self._texts, self.declared)
        levels: dict[str, int] = {}
        recode = [
            -1 if text in self._missing else levels.setdefault(text, len(levels)) for text in self._texts
        ]
        return Factor(np.array([*recode, -1], dtype=np.intp)[self.codes], list(levels), self.declared)

    def numbers(self) -> np.ndarray:
        return self._numbers(may_be_factor=False)

    def variable(self) -> np.ndarray | Factor:
        return self._numbers(may_be_factor=True) if self._holds_numbers else self.labels()

    def words_and_numbers(self) -> tuple[Factor | None, np.ndarray | None]:
        """Split a column of numbers into its stray cells and its values. Any other is all words."""
        first = [text for text in self._texts[:200] if text not in self._missing]
        if not any(map(is_number, first)) or not self._holds_numbers or self._spelt_values:
            return self.labels(), None
        values, stray = self._parsed
        words = Factor(self.codes, self._texts).arrange(np.flatnonzero(stray)) if stray.any() else None
        return words, np.append(np.where(np.isinf(values), np.nan, values), np.nan)[self.codes]

    def scores(self) -> np.ndarray | Factor:
        values, stray = self._parsed
        return (
            self.labels()
            if stray.any() and np.isnan(values).all() and not self._holds_numbers
            else self.numbers()
        )

    def notes(self, kind: str, name: str) -> list[str]:
        if kind == "scores" and isinstance(scores := self.scores(), Factor):
            order = listing(scores.take(slice(None)).sorted(natural=False).levels)
            is_plain = self.declared or _DATE.match(scores.levels[0])
            return (
                []
                if is_plain
                else [f"{quoted(name)} holds labels, which were numbered from 1 in the order {order}."]
            )
        if kind in ("numbers", "scores") or (kind == "variable" and self._holds_numbers):
            return [f"{quoted(name)} {note}" for note in self._number_notes(kind, in_formula(name))]
        return [f"{quoted(name)} {note}" for note in self._label_notes(kind, in_formula(name))]

    def _number_notes(self, kind: str, name: str) -> Iterator[str]:
        if self._is_elapsed and kind == "variable":
            yield f"holds elapsed times, which were taken in days. For levels, write factor({name})."
        mark = "." if self._decimal == "," else ","
        grouped = [text for text in self._written if mark in text and text not in MISSING]
        if self.style.options.decimal is None and grouped and all(map(is_ambiguous, grouped)):
            yield (
                f"has {quoted(grouped[0])}, which was read with a thousands separator. If '{mark}' is its "
                f"decimal mark, use {setting('decimal', mark)}."
            )
        if kind == "variable" and (padded := next(filter(_PADDED.fullmatch, self._written), None)):
            yield (
                f"was taken as numbers, though {quoted(padded)} looks like a label. "
                f"If so, write factor({name})."
            )

    def _label_notes(self, kind: str, name: str) -> Iterator[str]:
        if not self.style.typed and (kept := MISSING.intersection(self._texts) - self._missing):
            yield f"has {quoted(min(kept))}, which was taken as a label and not as a missing value."
        if kind != "variable" or self.declared:
            return
        if self._spelt_values:
            if self._is_elapsed:
                yield f"holds times, and was taken as a factor. For days, write as.numeric({name})."
        elif not self._parsed[1].any():
            yield (
                "holds numbers stored as text, and was taken as a factor. "
                f"For a slope, write as.numeric({name})."
            )
        elif all(map(_DATE.match, self.labels().levels)):
            trend = (
                f"write as.numeric({name})" if days_of(self.labels().levels) is not None else "use numbers"
            )
            yield f"holds dates, and was taken as a factor. For a trend by the day, {trend}."

    @cached_property
    def _written(self) -> list[str]:
        return [text for text, cell in zip(self._texts, self.cells, strict=True) if isinstance(cell, str)]

    @cached_property
    def _decimal(self) -> str | None:
        return self.style.decimal_of(self._written, self._texts)

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each distinct cell's value, NaN if it has none; and whether it is a stray in use."""
        values = np.full(len(self.cells), np.nan)
        stray = np.zeros(len(self.cells), dtype=bool)
        if self._spelt_values:
            return np.array([self._spelt_values.get(text, np.nan) for text in self._texts], float), stray
        decimal = self._decimal or "."
        if decimal == "." and (plain := self._plain_numbers()) is not None:
            return plain, stray
        for code, (cell, text) in enumerate(zip(self.cells, self._texts, strict=True)):
            if text in self._missing:
                continue
            value = parse_number(text, decimal if isinstance(cell, str) else ".")
            if value is not None:
                values[code] = value
            elif text.lower() not in _MISSING_NUMBER:
                stray[code] = True
        return values, stray & (self._counts > 0)

    def _plain_numbers(self) -> np.ndarray | None:
        """Read cells such as -1.5 at once, if all are so."""
        texts = ["0" if text in self._missing else text for text in self._texts]
        try:
            values = np.array(list(map(float, texts))) if _PLAIN.fullmatch("".join(texts)) else None
        except ValueError:
            return None
        return (
            None
            if values is None
            else np.where([text in self._missing for text in self._texts], np.nan, values)
        )

    @cached_property
    def _holds_numbers(self) -> bool:
        """Tell a number column, with or without stray cells, from a factor."""
        if self.declared:
            return False
        if self._spelt_values:
            return self._is_elapsed and are_elapsed(list(self._spelt_values))
        values, stray = self._parsed
        numeric = ~np.isnan(values)
        if not stray.any():
            # Whoever stores whole numbers as text in a frame means labels.
            is_text = self.style.typed and all(isinstance(cell, str) for cell in self.cells)
            whole = (
                text.lstrip("-").isdigit() for text, known in zip(self._texts, numeric, strict=True) if known
            )
            return not (is_text and numeric.any() and all(whole))
        if self._counts[numeric].sum() >= self._counts[stray].sum() or numeric.sum() > stray.sum():
            return True
        if numeric.any() and all(self._texts[code][0] in "<>≤≥" for code in np.flatnonzero(stray)):
            return True  # most are below a limit of detection
        # Measurements with their unit, as against a few doses such as "10 mg".
        dressed = sum(bool(_DRESSED_NUMBER.fullmatch(self._texts[code])) for code in np.flatnonzero(stray))
        n_distinct = int(stray.sum() + numeric.sum())
        return n_distinct > min(20, max(6, len(self) // 3)) and 2 * (dressed + numeric.sum()) > n_distinct

    def _numbers(self, may_be_factor: bool) -> np.ndarray:
        values, stray = self._parsed
        if stray.any():
            row = int(np.append(stray, False)[self.codes].argmax())
            cell = self._texts[self.codes[row]]
            problem = (
                f"is not a number. Correct it, or mark it as missing with {setting('missing', [cell[:60]])}."
            )
            if parse_number(cell, "," if self._decimal != "," else ".") is not None:
                problem = (
                    f"does not have the decimal mark '{self._decimal}'. Write the column's numbers alike, "
                    f"and name their mark with {setting('decimal', self._decimal or '.')}."
                )
            raise BadCell(row, cell, problem, may_be_factor=may_be_factor)
        if self._decimal is None:
            code = self._texts.index(next(filter(is_ambiguous, self._written)))
            raise BadCell(
                int((self.codes == code).argmax()),
                self._texts[code],
                "may have a decimal mark or a thousands separator. Name the decimal mark with "
                f"{setting('decimal', ',')} or --decimal '.'.",
            )
        return finite(np.append(values, np.nan)[self.codes], self.style.options.missing)


def _as_numbers(factor: Factor) -> Factor:
    """Mark labels as numbers with no spelling of their own, unless one would lose digits."""
    values = np.array([float(level) for level in factor.levels])
    if list(NumberLabels(values)) != list(factor.levels):
        return factor
    return Factor(factor.codes, NumberLabels(values)).arrange(np.argsort(values))


def clean_text(cell: Any) -> str:
    """Write a cell without the spaces round it, and with one spelling for each accented letter."""
    if not isinstance(cell, str):
        return number_label(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return cell.strip()
