"""Which rows a model uses, and what to tell the user about them and their labels."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nestedjax.data.factors import CellLabels, Factor, cross, is_missing
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.summaries import summary_rows
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Bar
from nestedjax.formula.syntax import Name, Node
from nestedjax.formula.transforms import Scope, Use, Values
from nestedjax.support.wording import counted, listing, quoted


class Cases(NamedTuple):
    """The rows in use: their columns, their positions in the table, and sentences on the others."""

    scope: Scope
    rows: np.ndarray
    dropped: list[str]


def complete_rows(
    table: Dataset, needed: Sequence[Use], optional: Sequence[Use], made: Iterable[Node]
) -> Cases:
    """Convert columns, and keep the rows that have the needed ones and the variables made from them."""
    if table.n_rows == 0:
        raise InputError("The data have no rows.")
    columns = {use: table.convert(*use) for use in dict.fromkeys([*needed, *optional])}
    gaps = {use[0].strip("`"): is_missing(columns[use]) for use in needed}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    rows = _complete(gaps, table.n_rows)
    kept = rows if gaps else slice(None)
    hints = [_fill_down_hint(name, columns[name, kind]) for name, kind in columns if name in gaps]
    for use, values in columns.items():
        natural = use[1] == "labels"
        columns[use] = (
            values.take(kept).sorted(natural=natural) if isinstance(values, Factor) else values[kept]
        )
    scope = Scope(columns, len(rows), table.place.take(rows))
    scope, undefined = evaluated(scope, made)
    for node, gap in undefined.items():
        gaps[str(node)] = np.isin(np.arange(table.n_rows), rows[gap])
    if undefined:
        before, rows = rows, _complete(gaps, table.n_rows)
        scope = scope.take(np.flatnonzero(np.isin(before, rows)))
    if not gaps:
        return Cases(scope, rows, [])
    note = (
        f"Dropped {table.n_rows - len(rows):,} of {counted(table.n_rows, 'row')} for missing values "
        f"({_counts(gaps)}), first {table.place(min(int(gap.argmax()) for gap in gaps.values()))}."
    )
    return Cases(scope, rows, [note, *dict.fromkeys(filter(None, hints))])


def evaluated(scope: Scope, nodes: Iterable[Node]) -> tuple[Scope, dict[Node, np.ndarray]]:
    """Compute variables once, and find the rows where one has no value, as outside the breaks of cut()."""
    known: dict[Node, Values] = {node: scope.variable(node) for node in nodes if not isinstance(node, Name)}
    gaps = {node: is_missing(values) for node, values in known.items()}
    gaps = {node: np.any(gap.reshape(len(gap), -1), axis=1) for node, gap in gaps.items() if gap.any()}
    return replace(scope, known=scope.known | known), gaps


def _counts(gaps: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{quoted(name)} in {np.count_nonzero(gap):,}" for name, gap in gaps.items())


def _complete(gaps: dict[str, np.ndarray], n_rows: int) -> np.ndarray:
    dropped = np.zeros(n_rows, dtype=bool)
    for name, gap in gaps.items():
        if gap.all():
            raise InputError(
                f"{quoted(name)} is missing in every row. Fill it in, or leave it out of the model."
            )
        dropped |= gap
    if dropped.all():
        raise InputError(f"No row is complete: values are missing for {_counts(gaps)} rows.")
    return np.flatnonzero(~dropped)


def _fill_down_hint(name: str, values: Values) -> str:
    """Recognise a label that is written on the first row of its group only."""
    if not isinstance(values, Factor) or values.codes[0] < 0:
        return ""
    written = np.flatnonzero(values.codes >= 0)
    run_lengths = np.diff(written, append=len(values))
    if (
        len(written) < 2
        or np.mean(run_lengths > 1) < 0.7
        or np.mean(np.diff(values.codes[written]) != 0) < 0.9
    ):
        return ""
    return (
        f"{quoted(name)} seems to be written on the first row of each group only. If so, fill each label "
        "down into the empty cells below it."
    )


def summary_notes(scope: Scope) -> list[str]:
    """Point out rows in use that seem to be totals or means. A file's were left out in reading."""
    labels = [own for own in scope.columns.values() if isinstance(own, Factor)]
    numbers = [own for own in scope.columns.values() if not isinstance(own, Factor)]
    if not (found := summary_rows(labels, numbers[:10])).size:
        return []
    shown = "".join(f" ({quoted(own.levels[own.codes[found[0]]])})" for own in labels[:1])
    return [
        f"Totals or other summaries of the rows seem to stand in {counted(len(found), 'row')}, first "
        f"{scope.place(int(found[0]))}{shown}. They were fitted as data; if they are summaries, remove them."
    ]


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
    if 2 * len(outer) <= n_outer * n_inner:  # The last test below, with rows for cells, spares a sort.
        last = np.zeros(n_outer, np.intp)
        for step in (1 + len(outer) // (2 * n_outer), 1):  # Some two rows of each group mostly settle it.
            np.maximum.at(last, outer.codes[::step], inner.codes[::step])
            if 2 * np.count_nonzero(last < outer.counts) <= n_outer:
                return False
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
