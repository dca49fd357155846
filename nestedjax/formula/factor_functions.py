"""The functions of a formula that make factors, or numbers from factors."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor, as_labels, cross, positions_among, truth_values
from nestedjax.data.times import days_of
from nestedjax.formula.bases import State, count
from nestedjax.formula.contrasts import CODING_NAMES, CODINGS, coding_of, position_of
from nestedjax.support.wording import counted, listing


def _as_fitted(f: Factor, state: State) -> Factor:
    """Order the levels as those of the fitted rows. Other labels follow."""
    if "levels" not in state:
        f = f.take(slice(None)).sorted(natural=False)
        state["levels"] = f.levels
        return f
    unseen = np.flatnonzero(positions_among(f.levels, state["levels"]) < 0)
    if not unseen.size:
        return Factor(f.codes_among(state["levels"]), state["levels"])
    levels = [*state["levels"], *(f.levels[at] for at in unseen.tolist())]
    return Factor(f.codes_among(levels), levels)


def _renamed(codes: np.ndarray, names: Sequence[str]) -> Factor:
    """Name the levels, merging those that get one name."""
    levels = {name: at for at, name in enumerate(dict.fromkeys(names))}
    return Factor(np.array([*map(levels.get, names), -1])[codes], list(levels), declared=True)


def factor(
    f: Factor, state: State, levels: Any = None, labels: Any = None, ordered: bool = False, ref: Any = None
) -> Factor:
    """R's factor(). A label that `levels` leaves out becomes a missing value."""
    if isinstance(levels, str | float | bool):  # One level makes no factor, so it is the baseline.
        levels, ref = None, levels
    if ordered:
        state["coding"] = coding_of("poly")
    if levels is not None:
        wanted = as_labels(levels)
        if len(set(wanted)) < len(wanted):
            raise ValueError("a level is listed twice")
        f = Factor(f.codes_among(wanted), wanted, declared=True)
        if "levels" not in state and f.codes.max() < 0:
            raise ValueError("no row has one of those levels")
        state["levels"] = wanted
    if labels is not None:
        f, names = f if levels is not None else _as_fitted(f, state), as_labels(labels)
        if len(names) != len(state["levels"]):
            raise ValueError(f"it has {counted(len(names), 'label')} for {listing(state['levels'])}")
        f = _renamed(f.codes, [*names, *f.levels[len(names) :]])
    return f if ref is None else relevel(f, state, ref)


def ordered(f: Factor, state: State, levels: Any = None, labels: Any = None) -> Factor:
    """A factor with polynomial contrasts."""
    return factor(f, state, levels, labels, ordered=True)


def relevel(f: Factor, state: State, ref: Any = None) -> Factor:
    """Put one level first."""
    if ref is None or "ref" in state:  # New rows are matched to the fitted levels by label.
        return f
    state["ref"] = ref
    f = f.sorted(natural=False)
    first = position_of(ref, f.levels)
    f = f.arrange([first, *(i for i in range(len(f.levels)) if i != first)])
    return Factor(f.codes, f.levels, declared=True)


def coded(
    f: Factor,
    state: State,
    contr: Any = None,
    *,
    contrasts: Any = None,
    levels: Any = None,
    base: Any = None,
    ref: Any = None,
) -> Factor:
    """C(): a factor with chosen contrasts."""
    contr = contrasts if contr is None else contr
    if isinstance(contr, float | bool) or (isinstance(contr, str) and contr not in CODING_NAMES):
        contr, ref = None, contr
    if base is not None:
        if contr not in (None, "treatment", "contr.treatment"):
            raise ValueError("base= is for treatment contrasts")
        contr = CODINGS["contr.treatment"](base=base)
    if contr is not None:
        state["coding"] = coding_of(contr)
    return factor(f, state, levels, ref=ref)


def cut(
    x: np.ndarray,
    state: State,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: float = 3,
    ordered_result: bool = False,
) -> Factor | np.ndarray:
    """R's cut(). A value outside the breaks becomes a missing one."""
    if not state:
        state["breaks"] = _equal_breaks(x, breaks) if np.size(breaks) == 1 else np.sort(np.ravel(breaks))
    breaks = state["breaks"].astype(float)
    if len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError("the breaks must all differ")
    if ordered_result:
        state["coding"] = coding_of("poly")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes == len(breaks) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        labels = _intervals(breaks, count(dig_lab, "dig.lab"), right, include_lowest)
    if len(names := as_labels(labels)) != len(breaks) - 1:
        raise ValueError(f"it has {counted(len(names), 'label')} for {counted(len(breaks) - 1, 'interval')}")
    return _renamed(codes, list(names))


def _equal_breaks(x: np.ndarray, pieces: Any) -> np.ndarray:
    low, high = np.nanmin(x), np.nanmax(x)
    breaks = np.linspace(low, high, count(np.ravel(pieces)[0], "the number of intervals") + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return breaks


def _intervals(breaks: np.ndarray, least_digits: int, right: bool, closed: bool) -> list[str]:
    for digits in range(min(least_digits, 17), 18):
        ends = [f"{value:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed:
        at = 0 if right else -1
        names[at] = f"[{names[at][1:-1]}]"
    return names


def interaction(
    factors: list[Factor], state: State, sep: str = ".", drop: bool = True, lex_order: bool = False
) -> Factor:
    """One factor of the cells that occur. The first runs fastest, unless `lex_order`."""
    known = np.all([f.codes >= 0 for f in factors], axis=0)
    parts = [_as_fitted(f, state.setdefault(str(at), {})) for at, f in enumerate(factors)]
    parts = [Factor(part.codes[known], part.levels) for part in parts]
    cells = cross(parts if lex_order else parts[::-1])
    _, first_rows, cell_codes = np.unique(cells.codes, return_index=True, return_inverse=True)
    names = [sep.join(part.levels[part.codes[row]] for part in parts) for row in first_rows]
    if len(set(names)) < len(names):
        raise ValueError(f"two cells would have one label. Give another sep= than '{sep}'")
    codes = np.full(len(known), -1)
    codes[known] = cell_codes
    return Factor(codes, names, declared=True)


def paste(factors: list[Factor], state: State, sep: str = " ") -> Factor:
    """Labels joined as text."""
    cells = interaction(factors, state, sep)
    return Factor(cells.codes, cells.levels)


def ave(columns: list[Any], state: State) -> np.ndarray:
    """The mean of each row's group. A new row of a fitted group gets that group's fitted mean."""
    x, groups = columns[0], columns[1:] or [Factor(np.zeros(len(columns[0]), int), [""])]
    cells, known = interaction(groups, state, "\0"), ~np.isnan(x)
    sums, counts = (np.bincount(cells.codes + 1, w, len(cells.levels) + 1) for w in (np.nan_to_num(x), known))
    means = dict(zip(cells.levels, (sums / counts)[1:], strict=True))
    means |= state.setdefault("means", means)
    return np.array([*(means[level] for level in cells.levels), np.nan])[cells.codes]


def unique(f: Factor, state: State) -> list[str]:
    """The labels in the order in which they first occur."""
    return [f.levels[code] for code in dict.fromkeys(f.codes.tolist()) if code >= 0]


def dummy(f: Factor, state: State, level: Any) -> np.ndarray:
    """lme4's indicator of one level, as a number."""
    if not state:
        state["level"] = f.levels[position_of(level, f.levels)]
    return np.where(f.codes < 0, np.nan, f.codes_among([state["level"]]) == 0)


def as_number(x: np.ndarray | Factor, state: State) -> np.ndarray:
    """Numbers as they are, dates as days, and other labels as their place among the levels, from 1."""
    if not isinstance(x, Factor):
        return x
    if (truths := truth_values(x)) is not None:
        return truths
    if "levels" not in state and (days := days_of(x.levels)) is not None:
        return np.append(days, np.nan)[x.codes]
    x = _as_fitted(x, state)
    if len(x.levels) > len(state["levels"]):
        raise ValueError(f"'{x.levels[-1]}' is not among the fitted levels {listing(state['levels'])}")
    return np.where(x.codes < 0, np.nan, x.codes + 1.0)
