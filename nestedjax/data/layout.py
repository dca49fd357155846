"""A design laid out from its sizes, with no file and no response."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.support.limits import MAX_TERM_ORDER
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import counted, quoted

Counts = int | Sequence[int] | np.ndarray


def layout(
    *, rows: Counts = 1, **stages: Counts | Sequence[str] | Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Lay out a design as a dict of columns. Each stage splits the groups of the stages before it.

    Args:
        rows: The number of rows in each of the last groups, or a list with one number for each.
        **stages: A column's name, and how it splits each group so far. A number nests that many new
            groups in each, and a list of numbers gives one count for each. A list of text crosses those
            levels with every group. So does `{"crossed": levels}`, where the levels may be a count, text,
            or the values of a covariate.

    Returns:
        A column for each stage. Counted levels are labelled by the stage's initial: "b1", "b2" and so on.

    Examples:
        >>> import nestedjax as nj
        >>> len(nj.layout(batch=6, rows=5)["batch"])
        30
        >>> unbalanced = nj.layout(sire=2, dam=[2, 3], rows=[4, 2, 3, 3, 1])
        >>> split_plot = nj.layout(block=6, variety=["old", "new"], nitrogen={"crossed": [0, 0.2, 0.4]})
    """
    if not 1 <= len(stages) <= MAX_TERM_ORDER:
        raise InputError(f"A layout needs from 1 to {MAX_TERM_ORDER} stages, as in layout(batch=6, rows=5).")
    columns: dict[str, np.ndarray] = {}
    n_groups = 1
    for name, split in stages.items():
        if isinstance(split, Mapping) or _is_text(split):
            levels = _crossed_levels(name, split)
            counts = _counts(name, len(levels), n_groups, len(stages))
            new = np.tile(levels, n_groups)
        else:
            counts = _counts(name, split, n_groups, len(stages))
            new = _numbered(name, int(counts.sum()))
        columns = {earlier: np.repeat(column, counts) for earlier, column in columns.items()} | {name: new}
        n_groups = len(new)
    counts = _counts("rows", rows, n_groups, len(stages))
    return {name: np.repeat(column, counts) for name, column in columns.items()}


def _is_list(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str | Mapping) and getattr(value, "ndim", 1) > 0
    )


def _is_text(split: Any) -> bool:
    return _is_list(split) and any(isinstance(level, str) for level in split)


def _flatten(value: Any) -> Iterator[Any]:
    if _is_list(value):
        for item in value:
            yield from _flatten(item)
    else:
        yield value.item() if hasattr(value, "item") else value


def _counts(name: str, given: Any, n_groups: int, n_columns: int) -> np.ndarray:
    """Return how many parts each group splits into."""
    counts = list(_flatten(given))
    is_whole = all(type(count) in (int, float) and count >= 0 and count % 1 == 0 for count in counts)
    if not is_whole or not any(counts):
        raise InputError(
            f"In the layout, {quoted(name)} must be a whole number above 0, or a list of such counts, not "
            f"{quoted(given)}. The values of a covariate are written {{'crossed': [0, 0.5, 1]}}."
        )
    if _is_list(given) and len(counts) != n_groups:
        cure = (
            "Give one count for each, or write the values of a covariate as {'crossed': [...]}."
            if n_groups > 1
            else f"For groups of these sizes, write {name}={len(counts)}, rows=[...]; for the values of a "
            "covariate, {'crossed': [...]}."
        )
        raise InputError(
            f"In the layout, {quoted(name)} has {counted(len(counts), 'count')} for the "
            f"{counted(n_groups, 'group')} before it. {cure}"
        )
    total = sum(map(int, counts)) * (1 if _is_list(given) else n_groups)
    require_memory(total * (n_columns + 10), f"A layout of {total:,} rows", "Use smaller sizes.")
    return np.broadcast_to(np.array(counts, dtype=np.intp), n_groups)


def _numbered(name: str, count: int) -> np.ndarray:
    # Text, so that a formula never takes the levels for a covariate; padded, so that they sort in order.
    initial = next(filter(str.isalpha, name), "g")
    width = len(str(count))
    return np.array([f"{initial}{number:0{width}}" for number in range(1, count + 1)], dtype=object)


def _crossed_levels(name: str, split: Any) -> np.ndarray:
    if isinstance(split, Mapping) and list(split) != ["crossed"]:
        raise InputError(
            f"In the layout, {quoted(name)} takes the one key 'crossed', as in {{'crossed': 3}}."
        )
    given = split["crossed"] if isinstance(split, Mapping) else split
    if not _is_list(given):
        return _numbered(name, int(_counts(name, given, 1, 1)[0]))
    levels = list(_flatten(given))
    if levels and all(isinstance(level, str) and level.strip() for level in levels):
        return np.array(levels, dtype=object)
    if levels and all(isinstance(level, numbers.Real) and abs(float(level)) < np.inf for level in levels):
        return np.array(levels)
    raise InputError(f"In the layout, the levels of {quoted(name)} must be all text or all finite numbers.")
