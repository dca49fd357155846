"""The correlation structures. Each is the module of its name, with a function `build(positions)`."""

import pkgutil
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np

from nestedjax.errors import InputError
from nestedjax.structures.correlation import Correlation
from nestedjax.support.wording import quoted, suggestion


@dataclass(frozen=True, eq=False)
class Positions:
    """Where the rows stand, in one factor of a correlation.

    Attributes:
        text: The factor as the user wrote it.
        values: (dimensions, rows) their coordinates, or the numbers of their levels.
        groups: (rows,) the independent group of each.
        levels: The labels, if the positions are the levels of a factor.
        closest: How near to 1 the correlation of neighbours may come before R⁻¹ has too few digits.
    """

    text: str
    values: np.ndarray
    groups: np.ndarray
    levels: tuple[str, ...] = ()
    closest: float = 1e-6

    def refusal(self, reason: str) -> InputError:
        """Return the error that says, in whole sentences, why the structure cannot be fitted."""
        return InputError(f"{quoted(self.text)} {reason}")

    def line(self, whole: bool = False) -> np.ndarray:
        """Return the one coordinate of a structure in time."""
        if len(self.values) != 1:
            raise self.refusal("needs one column of times before the bar. For several, use exp(x + y).")
        broken = self.values[0][self.values[0] != np.round(self.values[0])]
        if whole and broken.size:
            raise self.refusal(
                f"needs times that are whole numbers, and one is {broken[0]:g}. Number the occasions, or use "
                "exp(...), which takes any times."
            )
        return self.values[0]

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distances between neighbours on a line, within groups. There is one at least."""
        order = np.lexsort((self.line(), self.groups))
        gaps = np.diff(self.line()[order])[np.diff(self.groups[order]) == 0]
        if not gaps.any():
            raise self.refusal("has no two times in one group, so it has no correlation to estimate.")
        return gaps[gaps > 0]

    def seen_together(self, codes: np.ndarray) -> np.ndarray:
        """Tell, for each two of these codes of the rows, whether some group has both."""
        from scipy import sparse

        seen = sparse.csr_array((np.ones(codes.size), (codes, self.groups)))
        return (seen @ seen.T).toarray() > 0


def correlation_of(kind: str, positions: Positions) -> Correlation:
    """Return the structure of this name, checked against the positions."""
    kinds = [module.name for module in pkgutil.iter_modules(__path__)]
    if kind not in kinds:
        raise InputError(
            f"{quoted(kind)} is no structure of the errors.{suggestion(kind, [*kinds, 'diag', 'power'])} "
            f"The correlations are {', '.join(kinds)}, and the variances are diag and power."
        )
    return import_module(f"{__name__}.{kind}").build(positions)
