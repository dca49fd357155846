"""Options for reading a data file. Standard library only, so that `--help` stays fast."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nestedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a data file. Whatever is left out is worked out from the file.

    Attributes:
        sheet: Name or number (from 1) of the workbook's sheet that holds the data.
        encoding: Text encoding, such as utf-8, cp1250 or shift_jis.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        header: Number (from 1) of the line that holds the column names.
        missing: Cells that mean a missing value, such as -999, in place of NA and the like.

    Examples:
        >>> import nestedjax as nj
        >>> read = nj.ReadOptions(missing=["-999"])
        >>> nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"), read=read).n_dropped
        0
    """

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        for name in ("encoding", "delimiter"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"The {name} must be text, not {getattr(self, name)!r}.")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 1):
            raise InputError(f"The header must be a line number from 1, not {self.header!r}.")
        if self.missing is not None:
            several = isinstance(self.missing, Iterable) and not isinstance(self.missing, str)
            cells = self.missing if several else [self.missing]
            object.__setattr__(self, "missing", tuple(str(cell).strip() for cell in cells))


def setting(name: str, value: str | int | list[str]) -> str:
    """Spell a reading option for a message, as a flag and in Python."""
    words = map(str, value if isinstance(value, list) else [value])
    flags = (word if word.replace("-", "").replace("_", "").isalnum() else f"'{word}'" for word in words)
    spelt = " ".join(f"--{name}{'=' if '-' in flag[:2] else ' '}{flag}" for flag in flags)
    return f"{spelt} (in Python, read=ReadOptions({name}={value!r}))"
