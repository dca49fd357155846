"""The additive relationships of a pedigree."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Sequence

import numpy as np

from nestedjax.data.factors import respell
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted

_ANIMAL = ("id", "animal", "individual", "iid", "progeny", "offspring")
_SIRE = ("sire", "father", "parent1")
_DAM = ("dam", "mother", "parent2")
_UNKNOWN = frozenset(["0", "-1", "-", "*", "?", ".", "na", "nan", "none", "unknown"])

_Parents = dict[str, tuple[str, ...]]  # Each animal's known parents; one twice if it was selfed.


def _column(table: Dataset, words: Sequence[str]) -> str | None:
    plain = {re.sub(r"[\W_]|(?<=.)id$", "", name.casefold()): name for name in table.names}
    return next((plain[word] for word in words if word in plain), None)


def is_pedigree(table: Dataset) -> bool:
    """Tell whether a table has columns named for both parents."""
    return _column(table, _SIRE) is not None and _column(table, _DAM) is not None


def additive_relationships(table: Dataset, columns: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """Return the animals, listed ones first, and their relationships by the tabular method."""
    parents = _parents(table, _three_columns(table, columns))
    size = len(parents)
    require_memory(
        2 * size**2,
        f"The relationships of {size:,} animals",
        "Prune the pedigree to the animals with records and their near ancestors.",
    )
    try:
        ancestors_first = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        loop = error.args[1]
        raise InputError(
            f"The pedigree has a loop: {quoted(loop[0])} is its own ancestor, from parent to offspring "
            f"through {listing(loop, 20)}. Correct the parents of one of them."
        ) from None
    position = {animal: at for at, animal in enumerate(ancestors_first)}
    matrix = np.eye(size)
    for at, animal in enumerate(ancestors_first):
        known = [position[parent] for parent in parents[animal]]
        if known:
            matrix[at, :at] = matrix[:at, at] = matrix[known, :at].sum(axis=0) / 2
        if len(known) == 2:
            matrix[at, at] += matrix[known[0], known[1]] / 2  # its inbreeding
    order = [position[animal] for animal in parents]
    return list(parents), matrix[np.ix_(order, order)]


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


def _parents(table: Dataset, columns: Sequence[str]) -> _Parents:
    animals, sires, dams = (np.asarray(table.labels(name)).tolist() for name in columns)
    if not animals:
        raise InputError("The pedigree has no rows.")
    if None in animals:
        raise InputError(f"The pedigree names no animal in {table.place(animals.index(None))}. Fill it in.")
    listed = set(animals)
    alike = {respell(animal).casefold(): animal for animal in animals}

    def identify(parent: str | None, row: int) -> str | None:
        if parent is None or parent in listed:
            return parent
        plain = respell(parent).casefold()
        if plain not in alike:
            return None if plain in _UNKNOWN else parent
        if parent == f"{alike[plain]}.0":  # A data frame writes whole numbers so, in a column with gaps.
            return alike[plain]
        raise InputError(
            f"The pedigree has the parent {quoted(parent)} in {table.place(row)}, and lists only "
            f"{quoted(alike[plain])}. Spell them alike, or give each a row if they are two animals."
        )

    parents: _Parents = {}
    for row, (animal, *pair) in enumerate(zip(animals, sires, dams, strict=True)):
        known = tuple(parent for parent in (identify(parent, row) for parent in pair) if parent is not None)
        if parents.setdefault(animal, known) != known:
            raise InputError(
                f"The pedigree lists {quoted(animal)} again in {table.place(row)}, with other parents. "
                "Keep one."
            )
    return parents | {parent: () for known in parents.values() for parent in known if parent not in listed}
