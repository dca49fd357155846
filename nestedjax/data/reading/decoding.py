"""Bytes in any usual encoding, with any line end, to UTF-8 with line feeds."""

import codecs

from nestedjax.data.options import setting
from nestedjax.errors import InputError
from nestedjax.support.wording import quoted

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def to_utf8(content: bytes, shown: str, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """Return the text as UTF-8, and a note if its encoding was a guess."""
    notes: tuple[str, ...] = ()
    encoding = encoding or _marked_encoding(content)
    if encoding is not None:
        content = _recode(content, encoding, shown)
    elif b"\0" not in content and not _is_utf8(content):
        content, notes = _from_code_page(content, shown)
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(
            f"{shown} is not a table in a known format: it has a zero byte in line {line}. Save it as CSV or "
            "as a workbook; if it is text, remove that byte or name "
            f"its encoding, as with {setting('encoding', 'utf-16')}."
        )
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a"), notes  # DOS ends a file with Ctrl-Z.


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit and delimiter.
    even, odd = content[0:4000:2].count(0), content[1:4000:2].count(0)
    if max(even, odd) > min(len(content), 4000) / 8 + 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _recode(content: bytes, encoding: str, shown: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{shown} is not {encoding} text (line {line}). Save it as UTF-8, or name its encoding, as with "
            f"{setting('encoding', 'cp1250')}."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{quoted(encoding)} is not an encoding. Try utf-8, cp1252 or shift_jis.") from None


def _from_code_page(content: bytes, shown: str) -> tuple[bytes, tuple[str, ...]]:
    lines = enumerate(content.splitlines(), start=1)
    accented = [(number, line) for number, line in lines if not line.isascii()]
    odd = next((number for number, line in accented if not _is_utf8(line)), 1)
    if any(_is_utf8(line) for _, line in accented):
        # Read as one encoding, a label written in both would become two.
        raise InputError(
            f"{shown} is partly UTF-8, but line {odd} is not. Save all of it as UTF-8, or name its encoding, "
            f"as with {setting('encoding', 'cp1252')}."
        )
    note = (
        f"{shown} is not UTF-8 (line {odd}), and was read as Western European (cp1252). If labels look "
        f"wrong, name the encoding, as with {setting('encoding', 'cp1250')}."
    )
    return _recode(content, "cp1252", shown), (note,)
