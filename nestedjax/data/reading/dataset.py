"""Data as loaded: named columns that are converted when a formula says what they are."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.data.reading.columns import BadCell, Column
from nestedjax.errors import InputError
from nestedjax.support.wording import in_formula, listing, quoted, suggestion


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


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
    """

    names: Sequence[str]
    n_rows: int
    fetch: Callable[[int], Column]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    notes: tuple[str, ...] = ()
    hint: str = ""
    _columns: dict[int, Column] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _index(self) -> dict[str, list[int]]:
        index: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            index.setdefault(_loose(name), []).append(position)
        return index

    def _positions(self, name: str) -> list[int]:
        alike = self._index.get(_loose(name), [])
        return [position for position in alike if self.names[position] == name] or alike

    def _position(self, name: str) -> int:
        positions = self._positions(name)
        if not positions:
            named = [name for name in self.names if name]
            raise InputError(
                f"The data have no column {quoted(name)}.{suggestion(name, named)} "
                f"The columns are {listing(named, 20) or 'not named'}.{self.hint}"
            )
        if len(positions) > 1:
            raise InputError(
                f"{quoted(name)} fits {len(positions)} columns: "
                f"{listing([self.names[i] for i in positions])}. Give them different names."
            )
        return positions[0]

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

    def labels(self, name: str | int) -> Factor:
        """Return a column as labels."""
        factor = self.convert(name, "labels")
        assert isinstance(factor, Factor)
        return factor
