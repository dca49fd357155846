"""Rows that summarise others, such as totals, subtotals and means, told by what they hold.

A row is suspect if it looks unlike the rest: by its gaps, by a label of its own or by a word such as "Total".
So is the row that closes, or opens, each group, if it is always about the sum or the mean of the others.
A suspect is a summary if its numbers are statistics of other rows, more closely than chance would have it.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from nestedjax.data.factors import CellLabels, Factor, NumberLabels, is_missing
from nestedjax.support.memory import row_blocks

_TOTALS = (
    r"(?:sub|grand|sous)?-?tota(?:ls?|le|al|ux)|\w*summe|sum|summa|suma|soma|somme|gesamt\w*|\w*ergebnis|"
    r"means?|median[ae]?|averages?|avg|mittel(?:wert)?|moyenne|m[eé]dia|promedio|gemiddelde|"
    r"overall|итого|合計|合计|平均"
)
_OTHERS = (
    r"s\.?[de]\.?m?|st(?:d|andard)?[. _]*(?:dev\w*|err\w*)?|var(?:iance)?|cv|n|count|anzahl|all|"
    r"m(?:in|ax)(?:imum)?|range|iqr|q[13]|[257][05]%"
)
_TOTAL_WORD = re.compile(rf"(?:.* )?(?:{_TOTALS})(?: .*|\W*)", re.IGNORECASE)
_OTHER_WORD = re.compile(rf"(?:{_OTHERS})\W*", re.IGNORECASE)
_MANY = 50_000  # From so many rows or labels on, only the ends of the table are searched.
_END = 20
_RUNS = 1000


class _Looks(NamedTuple):
    """How each row differs from an ordinary one."""

    gappy: np.ndarray
    lone: np.ndarray
    worded: np.ndarray
    named: np.ndarray  # worded by a label of its own
    hinted: np.ndarray  # by a label of its own such as "Max", which may be a name
    pattern: np.ndarray  # the same for rows that look alike


def is_summary_word(label: str) -> bool:
    """Tell whether a label is one such as "Total", "Farm A mean" or "SD"."""
    return len(label) < 100 and bool(_TOTAL_WORD.fullmatch(label) or _OTHER_WORD.fullmatch(label))


def summary_rows(
    labels: Sequence[Factor], numbers: Sequence[np.ndarray], apart: np.ndarray | None = None
) -> np.ndarray:
    """Return the positions of the rows that summarise others.

    Args:
        labels: The columns of text.
        numbers: The columns of numbers, with NaN for a gap.
        apart: Which rows a blank line sets off from the table.
    """
    found = _found(labels, numbers, apart)
    if not found.size:
        return found
    # Without the subtotals, a grand total may show.
    rest = np.delete(np.arange(len(numbers[0])), found)
    more = _found([own.take(rest) for own in labels], [own[rest] for own in numbers], None)
    return np.union1d(found, rest[more])


def _found(labels: Sequence[Factor], numbers: Sequence[np.ndarray], apart: np.ndarray | None) -> np.ndarray:
    none = np.zeros(0, np.intp)
    if not numbers or len(numbers[0]) < 5:
        return none
    if (looks := _looks(labels, numbers)) is None:
        return none
    suspect = looks.gappy | looks.lone | looks.worded
    if not suspect.any() or np.count_nonzero(~suspect) < 2:
        return none
    values = np.array([column for column in numbers if not _counts_rows(column)]).reshape(-1, len(suspect))
    rows = np.flatnonzero(suspect & ~np.isnan(values).all(axis=0))
    if not rows.size:
        return none
    with np.errstate(all="ignore"):
        chance = _chance(values, rows, suspect, looks, labels)
    gappy, lone, worded, named, hinted, pattern = (own[rows] for own in looks)
    runs = np.cumsum(~suspect)[rows]
    is_short = np.bincount(runs)[runs] <= 12
    at_end = is_short & ((runs == 0) | (runs == np.count_nonzero(~suspect)))
    set_off = np.zeros(len(rows), bool) if apart is None else apart[rows]
    alike = np.bincount(pattern)[pattern]

    # The more rows are suspect, and the less one stands out, the closer it must agree.
    found = chance * len(rows) < np.where(at_end, 1e-3, 1e-5)
    found |= (chance < 0.02) & at_end & gappy & lone & (alike < 10)
    found |= (chance < 0.2) & lone & (named | set_off)
    found |= (chance <= 1) & gappy & (named | (set_off & (worded | lone)))
    found |= at_end & named & gappy
    found |= at_end & (runs > 15) & hinted & lone & _are_extremes(values, rows, gappy)
    # Subtotals vouch for each other.
    agrees = chance < 0.2
    joint = np.bincount(pattern, np.log(np.where(agrees, 5 * chance, 1) + 1e-300))[pattern]
    found |= (
        agrees & (np.bincount(pattern, agrees)[pattern] >= 0.8 * alike) & (joint < np.log(1e-4)) & (alike > 1)
    )
    # Beside a mean stand a count, a range and the like.
    beside = np.isin(runs, runs[found]) & (is_short | set_off)
    like_found = np.isin(pattern, pattern[found])
    found |= beside & (
        (worded & (gappy | named | like_found)) | (at_end & lone & like_found & (gappy | (chance <= 1)))
    )
    return rows[found]


def _are_extremes(values: np.ndarray, rows: np.ndarray, gappy: np.ndarray) -> np.ndarray:
    """Tell which rows hold nothing but the least, the greatest or the count of the others, beside a gap."""
    own, others = values[:, rows], np.delete(values, rows, axis=1)
    statistics = (
        np.fmin.reduce(others, axis=1),
        np.fmax.reduce(others, axis=1),
        (~np.isnan(others)).sum(axis=1),
    )
    agrees = [((own == statistic[:, None]) | np.isnan(own)).all(axis=0) for statistic in statistics]
    return np.any(agrees, axis=0) & (gappy | (len(values) > 1))


def _looks(labels: Sequence[Factor], numbers: Sequence[np.ndarray]) -> _Looks | None:
    """Return how the rows look, or None if nothing marks any."""
    n = len(numbers[0])
    gappy, lone, worded, named, hinted = np.zeros((5, n), bool)
    searched = np.r_[:_END, n - _END : n] if n > _MANY else np.arange(n)
    for own in labels:
        counts = own.counts
        if np.count_nonzero(counts == 1) < 0.4 * n:
            lone[searched] |= np.append(counts == 1, False)[own.codes[searched]]
        if not isinstance(own.levels, NumberLabels | CellLabels):
            seen = np.unique(own.codes[searched]) if len(counts) > _MANY / 10 else range(len(counts))
            words = [at for at in seen if at >= 0 and 2 * counts[at] < n and is_summary_word(own.levels[at])]
            words = [at for at in words if counts[at] == 1 or counts[words].sum() < 0.6 * n]
            once = np.isin(own.codes, [at for at in words if counts[at] == 1]) if words else False
            hinted |= once
            # Max, N and SD are also a name, an element and a state, so they count only beside a plain word.
            if any(_TOTAL_WORD.fullmatch(own.levels[at]) for at in words):
                worded |= np.isin(own.codes, words)
                named |= once
    lone |= named
    for codes in [*(own.codes for own in labels[:3]), numbers[0]]:
        lone[_group_summaries(codes, numbers)] = True
    has_gap = [*(own.codes[searched] < 0 for own in labels), *(np.isnan(own[searched]) for own in numbers)]
    if not (np.any(has_gap) or lone.any() or worded.any()):
        return None
    pattern = np.zeros(n, np.uint64)
    for gaps in chain(map(is_missing, labels), map(is_missing, numbers)):
        if gaps.any():
            gappy[searched] |= gaps[searched] & (2 * np.count_nonzero(gaps) < n)
            pattern = 3 * pattern + ~gaps
    return _Looks(gappy, lone, worded, named, hinted, _numbered(3 * pattern + (worded | lone)))


def _group_summaries(codes: np.ndarray, numbers: Sequence[np.ndarray]) -> np.ndarray:
    """Return the groups' last or first rows, if nearly all are about the sum or the mean of the rest."""
    edges = _first_runs(codes)
    is_long = np.diff(edges) > 2
    starts, sizes = edges[:-1][is_long], np.diff(edges)[is_long]
    for column in numbers[-3:] if len(starts) > 2 else ():
        head = column[: edges[-1]]
        if np.isnan(totals := np.add.reduceat(head, edges[:-1])).any():
            totals = np.add.reduceat(np.nan_to_num(head), edges[:-1])
        for ends in (starts + sizes - 1, starts):
            own = column[ends]
            rest = totals[is_long] - own
            gaps = np.fmin(np.abs(own - rest), np.abs(own - rest / (sizes - 1)))
            # A covariate of 1, 2 and 3 ends in its sum too, but in every group alike.
            step = np.mean(
                np.abs(np.nan_to_num(column[starts + 1] - column[starts + 2 * (ends[0] == starts[0])]))
            )
            if np.mean(gaps < step / 20) >= 0.8 and 2 * len(np.unique(own)) > len(own):
                return ends
    return starts[:0]


def _first_runs(codes: np.ndarray) -> np.ndarray:
    """Return the edges of the first runs of equal codes."""
    edges = [0]
    for rows in row_blocks(len(codes) - 1):
        edges += (1 + rows.start + np.flatnonzero(codes[1:][rows] != codes[rows])[:_RUNS]).tolist()
        if len(edges) >= _RUNS:
            return np.array(edges[:_RUNS])
    return np.array([*edges, len(codes)])


def _numbered(keys: np.ndarray) -> np.ndarray:
    marked = np.flatnonzero(keys != keys[len(keys) // 2])
    numbers = np.zeros(len(keys), np.intp)
    numbers[marked] = 1 + np.unique(keys[marked], return_inverse=True)[1]
    return numbers


def _counts_rows(column: np.ndarray) -> bool:
    """Tell a column of serial numbers, one of which is bound to be the mean of others."""
    return bool(np.mean(np.diff(column[:1000]) == 1) > 0.6) and not np.isnan(column).any()


def _chance(
    values: np.ndarray, rows: np.ndarray, suspect: np.ndarray, looks: _Looks, labels: Sequence[Factor]
) -> np.ndarray:
    """Return how likely each row would be to agree so well with some statistics; infinite if it does not."""
    own, ordinary = values[:, rows], np.ma.masked_invalid(values[:, ~suspect])
    low, middle, high = (
        f(ordinary, axis=1).filled(np.nan)[:, None] for f in (np.ma.min, np.ma.median, np.ma.max)
    )
    slack = np.full(own.shape, 1e-9) * np.abs(own)
    for digits in range(8, -1, -1):
        slack = np.where(np.round(own, digits) == own, 0.5001 * 10.0**-digits, slack)
    # A value that ordinary rows have too is one of few, however many digits it has.
    width = 2 * slack
    for at, column in enumerate(ordinary):
        distinct = np.unique(column.compressed())
        if len(distinct) > 1:
            width[at] = np.where(
                np.isin(own[at], distinct), np.maximum(width[at], np.diff(distinct).min()), width[at]
            )
    is_outside = (own < low) | (own > high)
    is_order_statistic = np.any([np.abs(own - value) <= slack for value in (low, middle, high)], axis=0)
    best = np.full(len(rows), np.inf)
    for count, total, squares in _sums(values - middle, rows, suspect, looks, labels):
        mean, scatter = total / count + middle, np.maximum(squares - total**2 / count, 0)
        spread = np.sqrt(scatter / (count - 1))
        closeness = np.fmin(width / spread, 1)
        spreads = (spread, spread**2, spread / np.sqrt(count), np.sqrt(scatter / count))
        cells = np.where(is_order_statistic | (own == count), 1.0, np.inf)
        for statistic in (mean, *spreads):
            cells = np.where((np.abs(own - statistic) <= slack) & (count > 1), closeness, cells)
        is_total = (np.abs(own - mean * count) <= slack + 1e-9 * np.abs(own)) & (count > 1)
        cells = np.where(is_total, closeness * np.where(is_outside, 0.02, 1), cells)
        cells[np.isnan(own)] = 1
        # One cell, such as a group's number, may be something else if the others leave no doubt.
        strays, rest = np.isinf(cells).sum(axis=0), np.where(np.isinf(cells), 1, cells).prod(axis=0)
        best = np.minimum(
            best, np.where(strays == 0, rest, np.where((strays == 1) & (rest < 1e-6), 1e3 * rest, np.inf))
        )
    return best


def _sums(
    values: np.ndarray, rows: np.ndarray, suspect: np.ndarray, looks: _Looks, labels: Sequence[Factor]
) -> Iterator[np.ndarray]:
    """Yield the (3, columns, rows) count, sum and sum of squares of each set that a row may summarise.

    The sets are all rows, those above and below it as far as the next row like it, and those with its label.
    """
    n, pattern = len(suspect), looks.pattern[rows]
    starts, stops = np.zeros((2, len(rows)), np.intp), np.zeros((2, len(rows)), np.intp)
    for kind in np.unique(pattern):
        at = np.flatnonzero(pattern == kind)
        is_first = np.diff(rows[at], prepend=-2) > 1
        firsts, lasts, run = rows[at][is_first], rows[at][np.roll(is_first, -1)], np.cumsum(is_first) - 1
        starts[:, at] = np.r_[0, lasts + 1][run], lasts[run] + 1
        stops[:, at] = firsts[run], np.r_[firsts[1:], n][run]
    # A row with a gap may be data, which a total counts.
    for counted in [~suspect, *([~looks.worded] if (suspect != looks.worded).any() else [])]:
        known = ~np.isnan(values) & counted
        terms = np.array([known, np.where(known, values, 0), np.where(known, values, 0) ** 2])
        running = np.concatenate([0 * terms[..., :1], terms.cumsum(axis=-1)], axis=-1)
        yield running[..., -1:] - _by_group(terms[..., rows], pattern)[..., pattern]
        for start, stop in zip(starts, stops, strict=True):
            yield running[..., stop] - running[..., start]
        yield running[..., -1:] - terms[..., rows]
        for own in labels[:5] if n <= _MANY else ():
            yield _by_group(terms, own.codes + 1)[..., own.codes[rows] + 1] - terms[..., rows]


def _by_group(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.array([[np.bincount(groups, column) for column in power] for power in terms])
