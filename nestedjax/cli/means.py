"""The marginal means, comparisons and predictions of `nestedjax fit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from nestedjax.cli.options import floats, pairs, words
from nestedjax.cli.tables import of_frame
from nestedjax.errors import InputError
from nestedjax.report.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_ADJUSTED = {
    "tukey": ", Tukey's adjustment",
    "dunnett": ", Dunnett's adjustment",
    "mvt": ", multivariate t adjustment",
    "bonferroni": ", Bonferroni's adjustment",
    "none": ", not adjusted",
}


@Parameter(name="*", group=Group("With --means or --pairwise", sort_key=0.25))
@dataclass(frozen=True, kw_only=True)
class MeansOptions:
    """Which means to take, and how to compare them.

    Attributes:
        by: Within each level of these columns.
        at: The values of a covariate, or the levels of a factor, to use. Repeatable.
        trend: Take the slopes in this covariate, in place of the means.
        control: With `--pairwise`, compare each level with this one, with Dunnett's adjustment.
        contrast: With `--means`, a weighted sum of them, such as `B-A=-1,1,0`. Repeatable.
    """

    by: Annotated[str | None, Parameter(metavar="COLUMNS")] = None
    at: Annotated[list[str] | None, Parameter(metavar="COLUMN=VALUES")] = None
    trend: Annotated[str | None, Parameter(metavar="COLUMN")] = None
    control: Annotated[str | None, Parameter(metavar="LEVEL", allow_leading_hyphen=True)] = None
    contrast: Annotated[list[str] | None, Parameter(metavar="NAME=WEIGHTS")] = None

    def check(self, means: str | None, pairwise: str | None, adjust: str | None) -> None:
        """Refuse a flag that would have no effect, or that cannot be read."""
        needs = dict.fromkeys(vars(self), ("--means or --pairwise", pairwise if means is None else means))
        needs |= {"control": ("--pairwise", pairwise), "contrast": ("--means", means)}
        for flag, (other, given) in needs.items():
            if getattr(self, flag) is not None and given is None:
                raise InputError(f"--{flag} goes with {other}. Add that, or leave it out.")
        if adjust is not None and pairwise is None and not self.contrast:
            raise InputError("--adjust is for the many responses of cbind(), --pairwise or --contrast.")
        self._at(), self._weights()

    def table(
        self, fit: Fit, means: str | None, pairwise: str | None, adjust: str | None, level: float, method: str
    ) -> Table:
        """Return the table that `--means` or `--pairwise` asks for."""
        by, about = words(self.by or ""), f"{100 * level:g}% intervals, {method}"
        shared: dict[str, Any] = {"at": self._at(), "trend": self.trend, "level": level, "method": method}
        subject = "marginal means" if self.trend is None else f"slopes in {self.trend}"
        if pairwise is not None:
            adjust = adjust or ("tukey" if self.control is None else "dunnett")
            found = fit.pairwise(words(pairwise), by=by, control=self.control, adjust=adjust, **shared)
            title = f"Differences of {subject} ({about}{_ADJUSTED[adjust]})"
        elif self.contrast:
            adjust = adjust or "none"
            found = fit.mean_contrasts(words(means or ""), self._weights(), by=by, adjust=adjust, **shared)
            title = f"Contrasts of {subject} ({about}{_ADJUSTED[adjust]})"
        else:
            found = fit.marginal_means([*by, *words(means or "")], **shared)
            title = f"{subject[0].upper()}{subject[1:]} ({about})"
        return _table(found, title, "not estimable")

    def _at(self) -> dict[str, list[str]]:
        return {name: words(text) for name, text in pairs("--at", self.at).items()}

    def _weights(self) -> dict[str, list[float]]:
        return {name: floats("--contrast", text) for name, text in pairs("--contrast", self.contrast).items()}


def predictions(fit: Fit, file: str, weights: str | None, level: float, method: str) -> Table:
    """Return the table of `--predict`."""
    found = fit.predict(file, interval="prediction", weights=weights, level=level, method=method)
    found.insert(0, "row", range(1, len(found) + 1))
    title = f"Predictions of new observations ({100 * level:g}% intervals, {method})"
    return _table(found, title, "no prediction")


def _table(frame: pd.DataFrame, title: str, blank: str) -> Table:
    if frame["estimate"].isna().any():
        notes = [blank if gap else None for gap in frame["estimate"].isna()]
        frame.insert(frame.shape[1], "note", notes, allow_duplicates=True)
    return of_frame(frame, title)
