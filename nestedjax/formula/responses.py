"""The left side of a formula: one response, or the many of cbind()."""

import fnmatch
import re
from collections.abc import Sequence
from itertools import filterfalse
from typing import NamedTuple, cast

import numpy as np

from nestedjax.data.placeholders import CODES
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Formula, Term
from nestedjax.formula.syntax import Name, Node, Wildcard, label
from nestedjax.formula.transforms import Scope, Use, uses
from nestedjax.support.wording import listing


class Responses(NamedTuple):
    """The responses' names, and either their variables or, read at once, their (m, rows) values."""

    names: tuple[str, ...]
    nodes: Term = ()
    block: np.ndarray | None = None

    def values(self, scope: Scope, rows: np.ndarray) -> np.ndarray:
        """Return (m, n) values of their own, which a later change to the user's data does not reach."""
        if self.block is None:
            return np.stack([scope.numbers(node) for node in self.nodes])
        return self.block if len(rows) == self.block.shape[1] else self.block.take(rows, axis=1)


def find_responses(parsed: Formula, table: Dataset, needed: Sequence[Use], required: bool) -> Responses:
    """Expand patterns, and return no response for a design without one."""
    taken = {"", *(table.resolve(name) for name, _ in needed)}
    variables = {node for term in parsed.fixed + tuple(bar.group for bar in parsed.bars) for node in term}
    found: list[Node | str] = []
    for node in parsed.responses:
        if isinstance(node, Wildcard):
            free = list(filterfalse(taken.__contains__, table.names))
            if not (matches := matching(node, free)) and required:
                raise InputError(f"No response matches '{node}'. The other columns are {listing(free)}.")
            found += matches
        elif not any(uses(node, "numbers")):
            raise InputError(f"The response of the formula must be a column, not {node}.")
        elif node in variables:
            raise InputError(
                f"The response '{label(node)}' is on both sides of the formula. Remove it on the right."
            )
        else:
            found.append(node.name if isinstance(node, Name) else node)
    read = (
        name for each in found for name, _ in uses(Name(each) if isinstance(each, str) else each, "numbers")
    )
    if not required and not any(map(table.has, read)):
        return Responses(())
    if len(parsed.responses) > 1:
        found = list(dict.fromkeys(found))
    if parsed.many and found and all(isinstance(node, Name | Wildcard) for node in parsed.responses):
        names = cast(tuple[str, ...], tuple(found))
        if (block := table.numbers_at_once(names)) is not None and _is_plain(block):
            return Responses(names, block=block)
    nodes = tuple(Name(each) if isinstance(each, str) else each for each in found)
    return Responses(tuple(map(label, nodes)), nodes)


def matching(pattern: Wildcard, names: Sequence[str]) -> list[str]:
    """Return the names that fit a pattern, in any letter case."""
    fits = re.compile(fnmatch.translate(pattern.pattern), re.IGNORECASE).match
    if re.fullmatch(r"[^*?\[]*\*", pattern.pattern):  # The usual pattern, among many thousands of names.
        stem = pattern.pattern[:-1]
        return [name for name in names if name.startswith(stem) or fits(name)]
    return list(filter(fits, names))


def _is_plain(block: np.ndarray) -> bool:
    """Tell whether no column needs a message of its own, on infinity or on a code for a missing value."""
    ends = {float(extreme.reduce(block, axis=None, initial=0)) for extreme in (np.fmin, np.fmax)}
    return ends.isdisjoint([np.inf, -np.inf, *CODES])
