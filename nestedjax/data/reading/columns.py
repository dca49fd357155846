"""What a column offers a formula, and columns whose cells are numbers already."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nestedjax.data.factors import Factor, NumberLabels, factor_of_numbers, number_label
from nestedjax.data.reading.numerals import parse_number


@dataclass(eq=False)
class BadCell(Exception):
    """A cell that cannot be converted. The table knows the column's name and the row's place."""

    row: int
    cell: str
    problem: str
    may_be_factor: bool = False


class Column(ABC):
    """Cells that a formula may want as numbers or as labels."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def numbers(self) -> np.ndarray:
        """Return finite float64 values, and NaN where one is missing."""

    @abstractmethod
    def labels(self) -> Factor:
        """Return the cells as labels, spelt as they were."""

    def variable(self) -> np.ndarray | Factor:
        """Return numbers if the column holds numbers, and else labels."""
        return self.numbers()

    def scores(self) -> np.ndarray | Factor:
        """Return numbers if the cells spell any, and else labels."""
        return self.numbers()

    def notes(self, kind: str, name: str) -> list[str]:
        """Say what the conversion of this kind assumed."""
        return []


def _missing_values(missing: Sequence[str] | None) -> list[float]:
    values = (parse_number(cell, ".") for cell in missing or ())
    return [value for value in values if value is not None]


def finite(values: np.ndarray, missing: Sequence[str] | None) -> np.ndarray:
    """Blank the codes for a missing value, and refuse infinity."""
    if codes := _missing_values(missing):
        values = np.where(np.isin(values, codes), np.nan, values)
    if (infinite := np.isinf(values)).any():
        row = int(infinite.argmax())
        raise BadCell(
            row, str(values[row]), "is infinite. Correct the value, or leave it empty to drop the row."
        )
    return values


@dataclass(frozen=True, eq=False)
class NumberColumn(Column):
    """Cells that are numbers already. `spelling` fetches their text, where labels need it."""

    values: np.ndarray
    missing: Sequence[str] | None = None
    spelling: Callable[[], Column] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def numbers(self) -> np.ndarray:
        return finite(self.values.astype(np.float64, copy=False), self.missing)

    def labels(self) -> Factor:
        if self.spelling is not None:
            return self.spelling().labels()
        factor = factor_of_numbers(self.values)
        if absent := {number_label(value) for value in _missing_values(self.missing)}:
            return factor.arrange([i for i, level in enumerate(factor.levels) if level not in absent])
        return factor


@dataclass(frozen=True, eq=False)
class CodedNumbers(Column):
    """A categorical column whose levels are numbers, with a name for each or without."""

    codes: np.ndarray
    values: np.ndarray
    names: Sequence[str] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def numbers(self) -> np.ndarray:
        return np.append(self.values, np.nan)[self.codes]

    def labels(self) -> Factor:
        return Factor(self.codes, self.names or NumberLabels(self.values), declared=True)

    def variable(self) -> Factor:
        return self.labels()
