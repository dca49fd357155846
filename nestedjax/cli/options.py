"""Arguments that several commands share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from nestedjax.data.options import ReadOptions
from nestedjax.errors import InputError
from nestedjax.report.output import check_target

_MODEL = Group("Weights, errors and known covariances", sort_key=1)
_READING = Group("Reading the file (what is left out is worked out)", sort_key=2)

File = Annotated[
    str,
    Parameter(
        help="The data: CSV or other text, Excel, Parquet, Stata, SPSS or SAS; `-` for standard input.",
        allow_leading_hyphen=True,
    ),
]
Formula = Annotated[str, Parameter(help='The model, as in lme4: `"y ~ x + (1 | a/b)"`.')]
Json = Annotated[bool, Parameter(help="Print JSON instead of tables.", show_default=False)]
Format = Annotated[
    Literal["text", "csv", "latex", "json"],
    Parameter(help="How to print the results. CSV is the tidy table."),
]
Report = Annotated[
    str | None, Parameter(help="Also write one self-contained HTML page to this file.", metavar="FILE")
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """How to read a data file, and what the model takes besides its formula.

    Attributes:
        weights: A column of precision weights: a row's error variance is the residual's over its weight.
        offset: A column that enters the mean with a coefficient of one.
        residual: A structure of the errors to estimate, such as `"ar1(time | subject)"` or `"diag(sex)"`.
        covariance: The known covariance of a term's levels, as a labelled square matrix.
        pedigree: A pedigree of a term's levels, with columns for individual, sire and dam.
        sheet: Name or number (from 1) of the workbook's sheet.
        encoding: Text encoding, such as utf-8, cp1250 or shift_jis.
        delimiter: The character between cells, or `tab` or `space`.
        decimal: The decimal mark, `.` or `,`.
        header: Number (from 1) of the line that holds the column names.
        missing: A cell that means a missing value, such as -999, in place of NA and the like. Repeatable.
    """

    weights: Annotated[str | None, Parameter(group=_MODEL, metavar="COLUMN")] = None
    offset: Annotated[str | None, Parameter(group=_MODEL, metavar="COLUMN")] = None
    residual: Annotated[str | None, Parameter(group=_MODEL, metavar="STRUCTURE")] = None
    covariance: Annotated[list[str] | None, Parameter(group=_MODEL, metavar="TERM=FILE")] = None
    pedigree: Annotated[list[str] | None, Parameter(group=_MODEL, metavar="TERM=FILE")] = None
    sheet: Annotated[str | None, Parameter(group=_READING)] = None
    encoding: Annotated[str | None, Parameter(group=_READING)] = None
    delimiter: Annotated[str | None, Parameter(group=_READING)] = None
    decimal: Annotated[str | None, Parameter(group=_READING)] = None
    header: Annotated[int | None, Parameter(group=_READING)] = None
    missing: Annotated[list[str] | None, Parameter(group=_READING, allow_leading_hyphen=True)] = None

    def read(self) -> ReadOptions:
        """Return the options for reading the data file."""
        return ReadOptions(
            sheet=self.sheet,
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            header=self.header,
            missing=tuple(self.missing) if self.missing else None,
        )

    def files(self) -> list[str]:
        """Return the files that these options name, which no output may overwrite."""
        return [
            *pairs("--covariance", self.covariance).values(),
            *pairs("--pedigree", self.pedigree).values(),
        ]

    def keywords(self) -> dict[str, Any]:
        """Return the keyword arguments of `fit` and `Model`."""
        read = self.read()
        covariances = None
        if self.covariance or self.pedigree:
            from nestedjax.data.relationship import known_covariances

            covariances = known_covariances(
                pairs("--covariance", self.covariance), pairs("--pedigree", self.pedigree), read
            )
        return {
            "weights": self.weights,
            "offset": self.offset,
            "residual": self.residual,
            "covariances": covariances,
            "read": read,
        }


DEFAULT_DATA = DataOptions()


def chosen_format(json: bool, format: Format) -> Format:
    """Reconcile `--json` and `--format`."""
    if json and format not in ("text", "json"):
        raise InputError(f"--json and --format {format} disagree. Give one of them.")
    return "json" if json else format


def check_outputs(paths: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Refuse files that cannot be written, that are inputs, or that two outputs share."""
    targets = [check_target(path, inputs) for path in paths if path is not None]
    if len(set(targets)) < len(targets):
        raise InputError("Two outputs name the same file. Give each a file of its own.")


def words(text: str) -> list[str]:
    """Split `ml,reml` at its commas."""
    return [word.strip() for word in text.split(",") if word.strip()]


def floats(flag: str, text: str) -> list[float]:
    """Read `0.5,2`."""
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, such as 0.5,2. It is '{text}'.") from None


def prior_ratios(text: str) -> float | list[float]:
    """Read `--prior`."""
    ratios = floats("--prior", text)
    return ratios[0] if len(ratios) == 1 else ratios


def pairs(flag: str, items: Sequence[str] | None) -> dict[str, str]:
    """Read the `NAME=VALUE` of each use of a flag."""
    found: dict[str, str] = {}
    for item in items or ():
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes a name, '=' and a value, with no spaces. It is '{item}'.")
        if name in found:
            raise InputError(f"{flag} names '{name}' twice. Give it once.")
        found[name] = value
    return found
