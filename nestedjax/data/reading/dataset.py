"""Data as loaded: named columns that are converted when a formula says what they are."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.data.reading.columns import BadCell, Column
from nestedjax.errors import InputError
from nestedjax.support.wording import in_formula, listing, quoted, suggestion


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True, eq=False)
class Places:
    """Names a row as its owner would look for it.

    Attributes:
        lines: The line of the file or the row of the sheet that each row was read from, if any.
        unit: "line" or "row".
        rows: The positions of the rows that are counted here, if they are not all.
    """

    lines: Sequence[int] | None = None
    unit: str = "line"
    rows: np.ndarray | None = None

    def __call__(self, row: int) -> str:
        row = int(row if self.rows is None else self.rows[row])
        if self.lines is None:
            return f"row {row + 1}"
        line = self.lines[row]
        return f"row {line} of the sheet" if self.unit == "row" else f"row {row + 1} (line {line})"

    def take(self, rows: np.ndarray) -> Places:
        """Count among some of the rows."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Named columns of one length.

    Attributes:
        names: The names as the data give them. They may repeat, or be empty.
        n_rows: The number of rows.
        fetch: Makes the column at a position. A column that nobody asks for costs and breaks nothing.
        place: Says where a row is, for messages.
        notes: What was assumed in reading.
        hint: A sentence to add when a column is not found.
        index: The index of a pandas frame, by which a series is matched to the rows.
        fetch_block: Makes a (columns, rows) array of several columns, or None unless all hold plain numbers.
    """

    names: Sequence[str]
    n_rows: int
    fetch: Callable[[int], Column]
    place: Places = field(default_factory=Places)
    notes: tuple[str, ...] = ()
    hint: str = ""
    index: Any = None
    fetch_block: Callable[[np.ndarray], np.ndarray | None] | None = None
    _columns: dict[int, Column] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _index(self) -> dict[str, list[int]]:
        index: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            index.setdefault(_loose(name), []).append(position)
        return index

    @cached_property
    def _exact(self) -> dict[str, int]:
        """The position of each name, unless some repeat. It spares a wide table the loose index."""
        index = dict(zip(self.names, range(len(self.names)), strict=True))
        return index if len(index) == len(self.names) else {}

    def _positions(self, name: str) -> list[int]:
        if name in self._exact:
            return [self._exact[name]]
        alike = self._index.get(_loose(name), [])
        return [position for position in alike if self.names[position] == name] or alike

    def _position(self, name: str) -> int:
        positions = self._positions(name)
        if not positions:
            named, hints = [name for name in self.names if name], f"{self.hint} {self.reshape_hint()}"
            raise InputError(
                f"The data have no column {quoted(name)}.{suggestion(name, named)} "
                f"The columns are {listing(named, 20) or 'not named'}.{hints.rstrip()}"
            )
        if len(positions) > 1:
            raise InputError(
                f"{quoted(name)} fits {len(positions)} columns: "
                f"{listing([self.names[i] for i in positions])}. Give them different names."
            )
        return positions[0]

    def reshape_hint(self, sure: bool = True) -> str:
        """Say how to reshape a wide layout; if `sure`, only where the columns' names show one."""
        stems = [re.sub(r"[0-9]+(?:[.,][0-9]+)?", "#", name.casefold()) for name in self.names[:100]]
        [(stem, count)] = Counter(stem for stem in stems if "#" in stem).most_common(1) or [("", 0)]
        if count < 2 + sure and (sure or len(self.names) < 3):
            return ""
        alike = [name for name, own in zip(self.names, stems, strict=False) if own == stem]
        return (
            f"If {listing(alike, 3) if count > 1 else 'several columns'} hold repeated measurements, the "
            "layout is wide. Reshape it to long, with one row for each measurement, as pandas' melt and "
            "tidyr's pivot_longer do."
        )

    def has(self, name: str) -> bool:
        """Tell whether a column has this name, in any letter case."""
        return bool(self._positions(name))

    def resolve(self, name: str) -> str:
        """Return the data's own spelling of a column's name."""
        return self.names[self._position(name)]

    def column(self, name: str | int) -> Column:
        """Return a column by its name, in any letter case, or by its position."""
        position = name if isinstance(name, int) else self._position(name)
        if position not in self._columns:
            self._columns[position] = self.fetch(position)
        return self._columns[position]

    def convert(self, name: str | int, kind: str) -> np.ndarray | Factor:
        """Return a column as "numbers", as "labels", or as the "variable" that its cells suggest."""
        try:
            return getattr(self.column(name), kind)()
        except BadCell as bad:
            shown = (self.names[name] if isinstance(name, int) else name).strip("`")
            cure = f" If the column holds labels, write factor({in_formula(shown)})." * bad.may_be_factor
            raise InputError(
                f"{quoted(shown)} has {quoted(bad.cell)} in {self.place(bad.row)}, which {bad.problem}{cure}"
            ) from None

    def numbers(self, name: str | int) -> np.ndarray:
        """Return a column as float64, with NaN where it is missing."""
        return np.asarray(self.convert(name, "numbers"))

    def numbers_at_once(self, names: Sequence[str]) -> np.ndarray | None:
        """Return a new (columns, rows) array, or None if the columns must be converted one by one."""
        try:
            positions = np.fromiter(map(self._exact.__getitem__, names), np.intp, len(names))
        except KeyError:
            return None
        return None if self.fetch_block is None else self.fetch_block(positions)

    def labels(self, name: str | int) -> Factor:
        """Return a column as labels."""
        factor = self.convert(name, "labels")
        assert isinstance(factor, Factor)
        return factor
