"""CSV, TSV and whitespace tables."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Sequence

from nestedjax.data.options import ReadOptions, setting
from nestedjax.data.reading import grid
from nestedjax.data.reading.bulk import read_bulk
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.reading.decoding import to_utf8
from nestedjax.data.reading.grid import Row, commonest, is_filled, is_numeric
from nestedjax.data.summaries import is_summary_word
from nestedjax.errors import InputError
from nestedjax.support.wording import counted, quoted

BULK_BYTES = 500_000  # From about here, pandas' parser repays the time to import it.
# What settles a tie: commas and spaces also occur inside cells.
_PREFERENCE = {"\t": 0.03, ";": 0.02, "|": 0.01, ",": 0.0, " ": -0.2}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
# A name such as <id> is no tag: markup declares itself, closes a tag, or starts with one of HTML's.
_MARKUP = re.compile(
    r"""\s*(<[?!]|<[a-z][\s\S]*</[a-z]|<[a-z][^,;\t\n<]*>\s*\n\s*<|"""
    r"""<(html|table)\b[^,;\t>]*>\s*<|[\[{]\s*[\[{"])""",
    re.IGNORECASE,
)
_USUAL_DECIMAL = {",": ".", ";": ","}


def read_delimited(raw: bytes, path: str | None, shown: str, options: ReadOptions) -> Dataset:
    """Read a text table, whatever its encoding, delimiter and surroundings. `path`, if given, holds `raw`."""
    content, notes = to_utf8(raw, shown, options.encoding)
    first_lines = itertools.islice(io.BytesIO(content), grid.SAMPLE_ROWS + (options.header or 0))
    head = [line.decode() for line in first_lines] or [""]
    if _MARKUP.match("".join(head[:3])):
        raise InputError(f"{shown} looks like HTML, XML or JSON. Save the table as CSV or as a workbook.")
    declared = re.fullmatch(r'"?sep=(.)"?\n', head[0])  # Excel's own hint
    delimiter = _given_delimiter(options.delimiter or (declared[1] if declared else None))
    reader = _Reader(shown, delimiter or _sniff(head[(options.header or 1) - 1 :]), options, notes)
    if len(content) > BULK_BYTES and (table := reader.bulk(content, path if content is raw else None, head)):
        return table
    return reader.table(content.decode().split("\n"))


def _given_delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n\0' or delimiter.isalnum():
        raise InputError(f"The delimiter must be one sign such as ';', or tab or space, not {quoted(given)}.")
    return delimiter


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    """Split lines into the rows that are not blank."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ended = (line if line.endswith("\n") else line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:  # A cell of over 100,000 characters
        raise _open_quote(line) from None
    return rows


def _open_quote(line: int) -> InputError:
    return InputError(
        f'A cell in line {line} runs on, as after a " that is not closed. Close it, or remove it.'
    )


def _may_be_summarised(ends: Sequence[Row], others: Sequence[Row]) -> bool:
    """Tell whether the ends of a table have a word such as "SD" that the other rows lack."""
    words = {cell for row in ends for cell in row.cells[:5] if is_summary_word(cell.strip())}
    return bool(words.difference(cell for row in others for cell in row.cells[:5]))


def _sniff(head: Sequence[str]) -> str:
    """Choose the delimiter that splits the lines most evenly, a line of names among them."""
    scores = {}
    lines = [line[:100_000] for line in head[:60] if line.strip()]
    for delimiter, preference in _PREFERENCE.items():
        # Quoted text is blanked line by line, so that one stray quote does not hide the rest.
        plain = [re.sub(r'"[^"]*"', "q", line).replace('"', "") for line in lines]
        rows = [row.cells for row in _split(plain, delimiter) if len(row.cells) > 1]
        if rows:
            width = commonest(len(cells) for cells in reversed(rows))
            evenness = sum(1 if len(cells) == width else 0.5 for cells in rows) / len(lines)
            has_names = any(
                len(cells) >= width - 1 and not any(cell.strip()[:1].isdigit() for cell in cells[:2])
                for cells in rows[:20]
            )
            scores[delimiter] = evenness + preference + 0.4 * has_names if evenness > 0.25 else -1
    return max(scores, key=scores.__getitem__) if max(scores.values(), default=-1) > 0 else ","


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Reads lines once the delimiter is known."""

    shown: str
    delimiter: str
    options: ReadOptions
    notes: tuple[str, ...]

    def table(self, lines: Sequence[str]) -> Dataset:
        header, names, body, notes = self._parse(lines)
        style = grid.style_of(body, self.options, _USUAL_DECIMAL.get(self.delimiter))
        return grid.grid_table(names, body, style, "line", notes, self._hint(header, names))

    def bulk(self, content: bytes, path: str | None, head: list[str]) -> Dataset | None:
        """Read a large file quickly if all its lines are regular. Otherwise `table` must look at each."""
        try:
            header, names, sample, notes = self._parse(head)
            tail = _split(content[-20_000:].decode(errors="replace").split("\n")[1:], self.delimiter)
        except InputError:
            return None
        if not sample or grid.trim_footer([*sample, *tail], sum(map(bool, names)), "line")[1]:
            return None
        if _may_be_summarised([*sample[:3], *tail[-10:]], [*sample[3:], *tail[:-10]]):
            return None
        style = grid.style_of(sample, self.options, _USUAL_DECIMAL.get(self.delimiter))
        start = sum(len(line.encode()) for line in head[: sample[0].line - 1])
        table = read_bulk(content, path, start, self.delimiter, names, sample, style)
        return table and dataclasses.replace(table, notes=tuple(notes), hint=self._hint(header, names))

    def _hint(self, header: Row, names: list[str]) -> str:
        if len(names) == 1 or any(re.search("[;|]", name) for name in names):
            return (
                f" If the cells were split wrongly, name the delimiter, as with {setting('delimiter', ';')}."
            )
        return grid.header_hint(header, "line")

    def _parse(self, lines: Sequence[str]) -> tuple[Row, list[str], Sequence[Row], list[str]]:
        rows = _split(lines, self.delimiter)
        at = grid.find_header(rows, self.shown, self.options)
        header = rows[at]
        names = grid.column_names(header)
        self._require_closed_quotes(rows, lines, len(names))
        body: Sequence[Row] = [row for row in rows[at + 1 :] if not self._is_remark(row)]
        if self.delimiter == " " and names[0] == "#" and body and len(body[0].cells) < len(names):
            names = names[1:]
        body, notes = grid.trim(body, names, "line")
        if self._has_row_names(names, body, lines):
            names = ["", *names]
            notes.append(
                "Every row has one cell more than the header, so the first was taken as the row's name, as R "
                "writes it. If that is wrong, add the missing name to the header."
            )
        return header, names, self._aligned(names, body), [*self.notes, *notes]

    def _is_remark(self, row: Row) -> bool:
        if not grid.is_comment(row):
            return False
        return self.delimiter == " " or not any(map(is_numeric, row.cells[1:]))

    def _require_closed_quotes(self, rows: Sequence[Row], lines: Sequence[str], width: int) -> None:
        """Refuse a quoted cell that has swallowed rows."""
        for row in rows:
            if lines[row.line - 1].count('"') % 2:
                for cell in row.cells:
                    swallowed = _split(cell.replace('"', "").split("\n")[1:], self.delimiter)
                    like_rows = [
                        len(r.cells) >= width - 1 and any(map(is_numeric, r.cells)) for r in swallowed
                    ]
                    if 2 * sum(like_rows) > len(like_rows):
                        raise _open_quote(row.line)

    def _has_row_names(self, names: list[str], body: Sequence[Row], lines: Sequence[str]) -> bool:
        if len(body) < 2 or not names[0] or commonest(len(row.cells) for row in body) != len(names) + 1:
            return False
        first = [row.cells[0].strip() for row in body]
        if len(set(first)) < len(first) or not any(is_filled(row.cells[-1]) for row in body):
            return False
        if lines[body[0].line - 1].lstrip().startswith('"'):
            return True
        # R quotes row names unless told not to, and never leaves out the corner in write.csv.
        if self.delimiter in ",;":
            return False
        if all(re.fullmatch("[0-9]{1,18}", cell) for cell in first):
            return all(int(one) < int(other) for one, other in itertools.pairwise(first))
        return not any(map(is_numeric, first))

    def _aligned(self, names: list[str], body: Sequence[Row]) -> Sequence[Row]:
        """Give each row a cell under each name. Only empty cells at the end may be added or left off."""
        lengths = {len(row.cells) for row in body}
        if lengths <= {len(names)}:
            return body
        usual = commonest(len(row.cells) for row in body)
        n_named = max((at + 1 for at, name in enumerate(names) if name), default=1)
        full = [row for row in body if len(row.cells) >= n_named]
        n_ending = sum(is_filled(row.cells[n_named - 1]) for row in full)
        for row in body:
            length = len(row.cells)
            if length < n_named:
                # Some programs leave off empty cells at the end, but then they write none there.
                is_wrong = self.delimiter == " " or n_ending < len(full) or 2 * n_ending > len(body)
            else:
                # Where the last column has gaps, an empty cell too many may hide a shift.
                is_wrong = any(map(is_filled, row.cells[max(n_named, min(usual, len(names))) :])) or (
                    length > max(usual, len(names)) and n_ending < len(full)
                )
            if is_wrong:
                raise self._ragged(row, len(names))
        return [Row(row.line, [*row.cells, *[""] * (len(names) - len(row.cells))]) for row in body]

    def _ragged(self, row: Row, width: int) -> InputError:
        mark = {"\t": "a tab", " ": "a space"}.get(self.delimiter, f"'{self.delimiter}'")
        other = {",": ";", "\t": "space"}.get(self.delimiter, ",")
        cure = (
            f"Remove the extra cell, or put quotes round a cell that holds {mark}."
            if len(row.cells) > width
            else "Give it a cell for each column, with NA where a value is missing."
        )
        return InputError(
            f"{self.shown} has {counted(len(row.cells), 'cell')} in line {row.line}, and {width} in its "
            f"header: {quoted(self.delimiter.join(row.cells))}. {cure} If the delimiter is not {mark}, name "
            f"it, as with {setting('delimiter', other)}."
        )
