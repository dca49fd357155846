"""A result in the format that a flag or a file's name asks for."""

import re
from pathlib import PurePath
from typing import Any

from nestedjax.errors import InputError
from nestedjax.report import page
from nestedjax.report.output import to_json, write_file
from nestedjax.report.table import Table

_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".json": "json",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".xlsx": "xlsx",
}
# Text in a file of such a name would only fail in the program that opens it.
_UNWRITTEN = re.compile(
    r"\.(xls[bm]?|od[st]|docx?|rtf|pdf|png|svg|parquet|pq|feather|arrow|z?sav|por|dta|xpt|sas7bdat|rds|rdata"
    r"|pkl|npz|xml|ya?ml|toml|gz|bz2|xz|zst|zip)"
)


def format_for(path: str | None, asked: str | None) -> str:
    """Return the format that was asked for or else, for a file, the one that its suffix stands for."""
    suffix = PurePath(path or "").suffix.lower()
    if _UNWRITTEN.fullmatch(suffix):
        raise InputError(
            f"Cannot write '{path}' in the format that its name says. End the name in .csv, .tsv, .xlsx, "
            ".json, .tex, .html or .txt."
        )
    if suffix == ".xlsx" and asked is not None:
        raise InputError(f"'{path}' is a workbook, and the format asked for is {asked}. Give one of them.")
    return asked or _BY_SUFFIX.get(suffix, "text")


def written(result: Any, format: str) -> str:
    """Write a table, or a result that has a `table()` and a `to_dict()`."""
    if format == "text":
        return f"{result}\n"
    if format == "json":
        return to_json(result.to_dict()) + "\n"
    table = _table(result)
    if format == "html":
        return page.page(table.title or "Estimates", [table.to_html()])
    return table.to_latex() if format == "latex" else table.to_csv("\t" if format == "tsv" else ",")


def save(result: Any, path: str, format: str) -> None:
    """Write a result to a file, in a format from `format_for`."""
    from nestedjax.report.workbook import to_workbook

    write_file(path, to_workbook(_table(result)) if format == "xlsx" else written(result, format))


def _table(result: Any) -> Table:
    return result if isinstance(result, Table) else result.table()
