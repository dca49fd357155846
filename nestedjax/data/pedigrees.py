"""A table of animals and their parents, checked and numbered."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nestedjax.data.factors import Factor, NumberLabels, respell, values_of
from nestedjax.data.heredity import Lineage, generations
from nestedjax.data.options import setting
from nestedjax.data.placeholders import is_placeholder
from nestedjax.data.precision import Precision
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted

_ANIMAL = ("id", "animal", "individual", "iid", "progeny", "offspring")
_SIRE = ("sire", "father", "parent1")
_DAM = ("dam", "mother", "parent2")
_UNKNOWN = frozenset(["0", "-1", "-", "*", "?", ".", "na", "nan", "none", "unknown"])


class Pedigree(NamedTuple):
    """The animals, listed ones first, with the place of each in their lineage."""

    animals: list[str]
    places: np.ndarray
    lineage: Lineage

    def relationships(self) -> np.ndarray:
        """Return A."""
        size, cure = len(self.animals), "Use pedigree(data, sparse=True), which holds only their inverse."
        require_memory(2 * size**2, f"The relationships of {size:,} animals", cure)
        return self.lineage.relationships()[np.ix_(self.places, self.places)]

    def precision(self) -> Precision:
        """Return A⁻¹."""
        return Precision._of(self.animals, self.lineage.covariance().rearranged(self.places))


def _column(table: Dataset, words: Sequence[str]) -> str | None:
    plain = {re.sub(r"[\W_]|(?<=.)id$", "", name.casefold()): name for name in table.names}
    return next((plain[word] for word in words if word in plain), None)


def is_pedigree(table: Dataset) -> bool:
    """Tell whether a table has columns named for both parents."""
    return _column(table, _SIRE) is not None and _column(table, _DAM) is not None


def read_pedigree(table: Dataset, columns: Sequence[str] | None, missing: Iterable[str] = ()) -> Pedigree:
    """Check a pedigree. `missing` holds further codes for an unknown parent."""
    own, *sides = (table.labels(name).take(slice(None)) for name in _three_columns(table, columns))
    if not table.n_rows:
        raise InputError("The pedigree has no rows.")
    if own.codes.min() < 0:
        raise InputError(
            f"The pedigree names no animal in {table.place(int(own.codes.argmin()))}. Fill it in."
        )
    rows = np.sort(np.unique(own.codes, return_index=True)[1])  # The first of each animal.
    own = own.arrange(own.codes[rows])
    animals = list(own.levels)
    by_row = _parents(table, animals, isinstance(own.levels, NumberLabels), sides, missing)
    parents = np.full((2, len(animals)), -1)
    parents[:, : rows.size] = by_row[:, rows]
    if (differs := np.any(parents[:, own.codes] != by_row, axis=0)).any():
        row = differs.argmax()
        raise InputError(
            f"The pedigree lists {quoted(animals[own.codes[row]])} again in {table.place(row)}, with other "
            "parents. Keep one."
        )
    depth = generations(parents)
    if depth.min() < 0:
        loop = [animals[at] for at in _loop(parents, depth < 0)]
        raise InputError(
            f"The pedigree has a loop: {quoted(loop[0])} is its own ancestor, from parent to offspring "
            f"through {listing(loop, 20)}. Correct the parents of one of them."
        )
    order = np.argsort(depth, kind="stable")
    places = np.argsort(order)
    return Pedigree(animals, places, Lineage(np.append(places, -1)[parents[:, order]], depth[order]))


def _loop(parents: np.ndarray, stuck: np.ndarray) -> list[int]:
    """Follow parents that have no generation until one repeats."""
    path: dict[int, int] = {}
    animal = int(stuck.argmax())
    while animal not in path:
        path[animal] = len(path)
        animal = next(parent for parent in parents[:, animal].tolist() if parent >= 0 and stuck[parent])
    return [animal, *reversed(list(path)[path[animal] :])]


def _three_columns(table: Dataset, columns: Sequence[str] | None) -> Sequence[str]:
    if columns is not None:
        if isinstance(columns, str) or len(set(columns)) != 3:
            raise InputError("columns= takes three names: those of the animal, its sire and its dam.")
        return columns
    named = [name for name in table.names if name]
    sire, dam = _column(table, _SIRE), _column(table, _DAM)
    others = [name for name in named if name not in (sire, dam)]
    animal = others[0] if len(others) == 1 else _column(table, _ANIMAL)
    if animal and sire and dam:
        return animal, sire, dam
    raise InputError(
        f"A pedigree needs the columns id, sire and dam, and this one has {listing(named)}. Rename them, or "
        "in Python name them with pedigree(data, columns=(animal, sire, dam))."
    )


def _parents(
    table: Dataset, animals: list[str], are_numbers: bool, sides: Sequence[Factor], missing: Iterable[str]
) -> np.ndarray:
    """Return each row's sire and dam among the animals, to which parents without a row are added."""
    positions = {animal: at for at, animal in enumerate(animals)}
    alike = {animal if are_numbers else respell(animal).casefold(): animal for animal in animals}
    unlisted = list(dict.fromkeys(label for side in sides for label in side.levels if label not in positions))
    for label in unlisted:
        if (twin := alike.get(respell(label).casefold())) is None:
            continue
        if label != f"{twin}.0":  # A data frame writes whole numbers so, in a column with gaps.
            row = np.any([np.asarray(side) == label for side in sides], axis=0).argmax()
            raise InputError(
                f"The pedigree has the parent {quoted(label)} in {table.place(row)}, and lists only "
                f"{quoted(twin)}. Spell them alike, or give each a row if they are two animals."
            )
        positions[label] = positions[twin]
    unlisted = [label for label in unlisted if label not in positions]
    positions |= {label: len(animals) + at for at, label in enumerate(unlisted)}
    parents = np.array([np.array([*map(positions.get, side.levels), -1])[side.codes] for side in sides])
    selfed = np.bincount(parents[0, (parents[0] == parents[1]) & (parents[0] >= 0)], minlength=len(positions))
    unknown = _unknown(unlisted, selfed[len(animals) :], animals, missing)
    # The other parents are numbered as they first occur.
    new = parents.T[len(animals) <= parents.T] - len(animals)
    founders = [at for at in dict.fromkeys(new.tolist()) if unlisted[at] not in unknown]
    renumbered = np.append(np.arange(len(animals)), np.full(len(unlisted) + 1, -1))
    renumbered[len(animals) + np.array(founders, int)] = len(animals) + np.arange(len(founders))
    animals += [unlisted[at] for at in founders]
    return renumbered[parents]


def _unknown(unlisted: list[str], selfed: np.ndarray, animals: list[str], missing: Iterable[str]) -> set[str]:
    """Tell which parents without a row are codes for an unknown one, and warn where that is in doubt.

    `selfed` counts the rows in which each is both sire and dam.
    """
    codes = _UNKNOWN | {respell(label).casefold() for label in missing}
    unknown = {label for label in unlisted if respell(label).casefold() in codes}
    others = [label for label in unlisted if label not in unknown]
    for label, twice in zip(unlisted, selfed.tolist(), strict=False):
        if label in unknown:
            continue
        number = next(iter(values_of([label]) or ()), None)
        if number is None or number < 0:
            is_code = is_placeholder(label) or (number is not None and len(others) == 1)
        else:  # 999 may well be an animal among others of like numbers.
            is_code = is_placeholder(label) and (
                twice or len(others) <= 2 or _is_apart(label, others + animals)
            )
        if is_code:
            unknown.add(label)
            _warn(
                f"In the pedigree, {quoted(label)} was taken as an unknown parent. "
                "If it is an animal, give it a row."
            )
        elif twice > 1 and len(others) <= 2:
            _warn(
                f"{quoted(label)} has no row in the pedigree, and is both sire and dam in {twice:,} rows. "
                "It was taken as one selfed ancestor. If it means unknown, say so with "
                f"{setting('missing', [label])}."
            )
    return unknown


def _is_apart(label: str, labels: list[str]) -> bool:
    numbers = values_of([other for other in labels if other != label])
    return numbers is None or float(label) > 1.1 * max(numbers)


def _warn(message: str) -> None:
    warnings.warn(message, NestedjaxWarning, stacklevel=6)
