"""Rows that a study loses: by dropout, and one at a time. Both are completely at random."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.planning.resizing import Resized
from nestedjax.support import checks
from nestedjax.support.wording import counted, quoted


class Attrition:
    """How many rows go missing. The counts are fixed, and who is lost is drawn."""

    def __init__(self, pilot: Resized, dropout: Any, time: str | None, missing: float) -> None:
        self._time, self._missing = time, checks.number("missing", missing, least=0)
        named = isinstance(dropout, Mapping) and len(dropout) == 1
        ((name, shares),) = dropout.items() if named else ((None, dropout),)
        self._shares, self._group = checks.numbers("dropout", shares), None
        if self._missing >= 1 or np.any(np.diff(self._shares, prepend=0) < 0) or self._shares[-1] >= 1:
            raise InputError(
                "dropout and missing are shares from 0 up to but not including 1, such as 0.2. A list for "
                "dropout has the share that is gone by each time, and so cannot fall."
            )
        if self._shares.any():
            self._group = pilot.subjects() if name is None else pilot.grouping(name)
            if self._group is None:
                raise InputError(f"The model has no grouping {quoted(name)} that could drop out.")
        elif time is not None:
            raise InputError(
                "time tells in which order dropout takes the rows. Give dropout, or leave it out."
            )

    def __bool__(self) -> bool:
        return bool(self._group or self._missing)

    def __str__(self) -> str:
        parts = [f"{100 * self._shares[-1]:g}% of '{self._group}' drop out by the end"] * bool(self._group)
        parts += [f"{100 * self._missing:g}% of the rows go missing"] * bool(self._missing)
        return f"{', and '.join(parts)}, completely at random."

    def draws(self, whole: Resized, count: int, seed: int, alike: bool) -> list[Resized]:
        """Return several choices of the rows that stay.

        Where designs cannot be padded, each new shape would cost a program. So draws that must be `alike`
        pass the losses of the first among the groups that have the same times.
        """
        random = np.random.default_rng(seed)
        if not alike:
            return [whole.take(self._kept(whole, random)) for _ in range(count)]
        kept = self._kept(whole, random)
        units, waves = whole.waves(self._group or whole.subjects(), self._time)
        rows = np.split(np.lexsort((waves, units)), np.cumsum(np.bincount(units))[:-1])
        kinds: dict[bytes, list[np.ndarray]] = {}
        for own in rows:
            kinds.setdefault(waves[own].tobytes(), []).append(own)
        moved = np.zeros((count, units.size), int)
        for members in map(np.array, kinds.values()):
            moved[:, members] = [random.permutation(members) for _ in range(count)]
        return [whole.take(np.sort(own[kept])) for own in moved]

    def _kept(self, whole: Resized, random: np.random.Generator) -> np.ndarray:
        """Choose who drops out, and then which rows are missing."""
        rows = np.arange(whole.rows.size)
        if self._group is not None:
            units, waves = whole.waves(self._group, self._time)
            count = units.max() + 1
            gone = np.floor(count * self._gone_by(waves.max() + 1) + 0.5)
            rows = rows[random.permutation(count)[units] >= gone[waves]]
        return np.delete(rows, random.choice(rows.size, round(self._missing * rows.size), replace=False))

    def _gone_by(self, times: int) -> np.ndarray:
        if self._shares.size == 1 and times > 1:
            return np.linspace(0, self._shares[0], times)
        if self._shares.size != times or times == 1:
            raise InputError(
                f"The groups of '{self._group}' have {counted(times, 'time')}. Dropout needs two or more, "
                "and either one share or one for each time."
            )
        return self._shares
