"""Open a file, and hand it to the reader of its format."""

import importlib
import io
import os
import sys
from pathlib import Path
from typing import Any

from nestedjax.data.options import ReadOptions, setting
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.reading.delimited import read_delimited
from nestedjax.data.reading.formats import read_arrow, read_statistical
from nestedjax.data.reading.workbook import read_workbook
from nestedjax.errors import InputError
from nestedjax.support.limits import MAX_UNPACKED_BYTES
from nestedjax.support.wording import quoted, suggestion

_PACKINGS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma", **{b"BZh%d1AY" % n: "bz2" for n in range(1, 10)}}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STATISTICAL = {b"$FL2": "sav", b"$FL3": "sav", b"<stata_dta>": "dta", b"HEADER RECORD*": "xport"}
_STATISTICAL_SUFFIXES = {".dta": "dta", ".sas7bdat": "sas7bdat", ".por": "por"}


def read_file(source: Any, options: ReadOptions) -> Dataset:
    """Read a path, "-" or an open file. Its first bytes tell its format, for names often lie."""
    stored, name = _content(source)
    shown = quoted(name, 200) if name else "The input"
    content = _unpack(stored, shown)
    if not content or content.isspace():
        raise InputError(f"{shown} is empty. It needs a line of column names, then the rows.")
    if content.startswith(_WORKBOOKS):
        return read_workbook(content, shown, options)
    if options.sheet is not None:
        raise InputError(f"{shown} is not a workbook, so leave out {setting('sheet', options.sheet)}.")
    if content.startswith((b"PAR1\x15", b"ARROW1\0")):
        return read_arrow(content, shown, options)
    kinds = (kind for start, kind in _STATISTICAL.items() if content.startswith(start))
    if kind := next(kinds, _STATISTICAL_SUFFIXES.get(Path(name).suffix.lower())):
        return read_statistical(content, kind, shown, options)
    is_on_disk = content is stored and os.path.isfile(name)
    return read_delimited(content, os.path.abspath(name) if is_on_disk else None, shown, options)


def _content(source: Any) -> tuple[bytes, str]:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' stands for standard input, and nothing is piped in. Give a file's path.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        if hasattr(source, "read"):
            content = source.read()
            return content.encode() if isinstance(content, str) else content, ""
        name = os.fspath(source)
        if "://" in name:
            raise InputError(f"{quoted(name, 200)} is an address. Download the file, and give its path.")
        return Path(os.path.expanduser(name)).read_bytes(), name
    except InputError:
        raise
    except FileNotFoundError:
        path = Path(source)
        nearby = os.listdir(path.parent) if path.parent.is_dir() and os.access(path.parent, os.R_OK) else []
        raise InputError(f"There is no file {quoted(source, 200)}.{suggestion(path.name, nearby)}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{quoted(source, 200)} cannot be read: {cause}. Give a data file's path.") from None


def _unpack(content: bytes, shown: str) -> bytes:
    module = next((module for start, module in _PACKINGS.items() if content.startswith(start)), None)
    if module is None:
        return content
    unpacked = io.BytesIO()
    try:
        with importlib.import_module(module).open(io.BytesIO(content)) as stream:
            while unpacked.tell() <= MAX_UNPACKED_BYTES and (block := stream.read(2**24)):
                unpacked.write(block)
    except Exception as error:  # Each of the three has errors of its own.
        raise InputError(f"{shown} is a damaged {module} file ({error}). Get a fresh copy.") from None
    if unpacked.tell() > MAX_UNPACKED_BYTES:
        raise InputError(f"{shown} unpacks to over {MAX_UNPACKED_BYTES // 10**9} GB. Unpack it first.")
    return unpacked.getvalue()
