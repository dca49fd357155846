"""Which rows a model uses, and what to tell the user about them and their labels."""

import itertools
from collections.abc import Sequence

import numpy as np

from nestedjax.data.factors import CellLabels, Factor, NumberLabels, cross, is_missing
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Bar
from nestedjax.formula.syntax import Name
from nestedjax.formula.transforms import Scope, Use
from nestedjax.support.wording import counted, listing, quoted


def complete_rows(
    table: Dataset, needed: Sequence[Use], optional: Sequence[Use]
) -> tuple[Scope, np.ndarray, list[str]]:
    """Convert columns, and keep the rows that have all the needed ones.

    Returns:
        The kept rows' columns, their positions in the table, and notes.
    """
    if table.n_rows == 0:
        raise InputError("The data have no rows.")
    columns = {use: table.convert(*use) for use in dict.fromkeys([*needed, *optional])}
    notes = [*table.notes, *(note for name, kind in columns for note in table.column(name).notes(kind, name))]
    dropped = np.zeros(table.n_rows, dtype=bool)
    counts = {}
    for use in dict.fromkeys(needed):
        values, name = columns[use], quoted(use[0].strip("`"))
        gaps = is_missing(values)
        if (count := np.count_nonzero(gaps)) == table.n_rows:
            raise InputError(f"{name} is missing in every row. Fill it in, or leave it out of the model.")
        if count:
            counts[name] = f"{name} in {count:,}"
            dropped |= gaps
    rows = np.flatnonzero(~dropped)
    if len(rows) == 0:
        raise InputError(f"No row is complete: values are missing for {', '.join(counts.values())} rows.")
    if counts:
        notes.append(
            f"Dropped {table.n_rows - len(rows):,} of {counted(table.n_rows, 'row')} for missing values "
            f"({', '.join(counts.values())}), first {table.place(int(dropped.argmax()))}."
        )
    kept = rows if counts else slice(None)
    for use, values in columns.items():
        natural = use[1] == "labels"
        columns[use] = (
            values.take(kept).sorted(natural=natural) if isinstance(values, Factor) else values[kept]
        )
    return Scope(columns, len(rows), lambda row: table.place(int(rows[row]))), rows, notes


def label_notes(scope: Scope) -> list[str]:
    """Point out labels that may be one label typed in two ways."""
    notes = []
    for (name, _), factor in scope.columns.items():
        if isinstance(factor, Factor) and not isinstance(factor.levels, NumberLabels):
            folded = [" ".join(level.casefold().split()) for level in factor.levels]
            if len(set(folded)) < len(folded):
                last = dict(zip(folded, factor.levels, strict=True))
                pairs = zip(factor.levels, map(last.__getitem__, folded), strict=True)
                one, other = next(pair for pair in pairs if pair[0] != pair[1])
                notes.append(
                    f"{quoted(name)} has labels that differ only in case or spacing, such as {quoted(one)} "
                    f"and {quoted(other)}. They were taken as different levels; if they are one, spell them "
                    "alike."
                )
    return notes


def reused_label_notes(bars: Sequence[Bar], scope: Scope) -> list[str]:
    """Say that (1 | a) + (1 | b) was taken as crossed, where b may be numbered afresh within each a."""
    groups = [frozenset(bar.group) for bar in bars]
    names = dict.fromkeys(bar.group[0] for bar in bars if len(bar.group) == 1)
    notes = []
    for first, second in itertools.combinations([name for name in names if isinstance(name, Name)], 2):
        if any({first, second} <= group for group in groups):
            continue  # Whoever writes a:b knows the difference.
        for outer, inner in ((first, second), (second, first)):
            if _may_be_nested(scope.labels(outer), scope.labels(inner)):
                notes.append(
                    f"Labels of {quoted(inner.name)} repeat across levels of {quoted(outer.name)}, so the "
                    f"two were taken as crossed: {listing(scope.labels(inner).levels[:1])} is the same "
                    f"{inner.name} in every {outer.name}. If each {outer.name} has its own, write "
                    f"(1 | {outer}/{inner})."
                )
                break
    return notes


def _may_be_nested(outer: Factor, inner: Factor) -> bool:
    n_outer, n_inner = len(outer.levels), len(inner.levels)
    cells = cross([outer, inner])
    n_cells = len(cells.levels)
    if n_cells == max(n_outer, n_inner):  # Nested by their labels already.
        return False
    if n_cells == len(cells):  # With one row a cell, outer:inner would be the residual.
        return False
    if 2 * n_cells > n_outer * n_inner:
        return True
    # Numbering afresh gives a group the first few labels, as a sparse crossing seldom does.
    assert isinstance(cells.levels, CellLabels)
    sizes = np.bincount(cells.levels.parts[0].codes)
    last = cells.levels.parts[1].codes[np.cumsum(sizes) - 1]
    return bool(2 * np.count_nonzero(last < sizes) > n_outer)
