"""Small tables that people type, or save from a spreadsheet. Every cell stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.storage.atomic import StrPath
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.text import encoding_of

_MAX_BYTES = 64 * 2**20
_DELIMITERS = ",;\t|"
_TITLE_LINES = 5
# A line's number, its cells, and whether it is a comment.
_Line = tuple[int, list[str], bool]
# A spreadsheet would run a cell that starts so. A ' before it keeps it text.
_GUARDED = re.compile(r"^'(?='*[=+\-@])")


@dataclass(frozen=True)
class Row:
    """The filled cells of one line, of the table's `columns`. `where` names it in messages.

    A feature's `place` is its geometry and frame.
    """

    where: str
    cells: dict[str, str]
    columns: Sequence[str]
    place: tuple[Any, str] | None = None

    def number(self, column: str) -> float:
        """The cell as a float, written with a decimal point or comma."""
        text = unicodedata.normalize("NFKC", self.cells.get(column, "")).replace("−", "-")
        if re.fullmatch(r"[+-]?(\d{1,99}([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,2})?", text):
            return float(text.replace(",", "."))
        raise InputError(
            f"{self.where}: {column} is {text[:40]!r}. Give a number, without thousands separators."
        )

    def whole(self, column: str) -> int:
        """The cell as an integer. 1,200 and 1.200 are refused as ambiguous."""
        text = self.cells.get(column, "")
        if (number := self.number(column)) % 1 or re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            raise InputError(f"{self.where}: {column} is {text!r}. Give a whole number in digits.")
        return int(number)


def column_key(heading: object, synonyms: Mapping[str, str]) -> str:
    """A heading in lower case, or the name that `synonyms` gives for it."""
    key = str(heading).strip().lower()
    return synonyms.get(key, key)


def _cell_text(value: Any) -> str:
    """A value in memory as a CSV would hold it."""
    if np.ndim(value) or pd.isna(value):
        return ""
    # Seventeen digits are exact, and never look like thousands.
    if isinstance(value, float | np.floating):
        return str(int(value)) if value % 1 == 0 else f"{value:.16e}"
    return str(value).strip()


def rows_of(table: pd.DataFrame, synonyms: Mapping[str, str], noun: str) -> list[Row]:
    """The rows of a DataFrame, as `read_table` gives those of a file."""
    keys = [column_key(key, synonyms) for key in table.columns]
    records = table.itertuples(name=None)
    return [_row(f"{noun} {n}", keys, map(_cell_text, values)) for n, *values in records]


def _row(where: str, keys: Sequence[str], texts: Iterable[str]) -> Row:
    return Row(where, {key: text for key, text in zip(keys, texts, strict=False) if text}, keys)


def read_table(
    path: StrPath,
    layouts: Sequence[Collection[str]],
    synonyms: Mapping[str, str],
    wanted: str,
    bare: Sequence[str] = (),
) -> list[Row]:
    """Read a CSV whose delimiter is detected. Lines above its heading are skipped.

    The heading is the first line with all the columns of one of `layouts`, which `wanted` puts in
    words. If `bare` is given, a file that starts with a number needs no heading, and has those
    columns.
    """
    text, widest = _text_of(path), list[str]()
    for is_bare in (False, True):
        for delimiter in _DELIMITERS:
            lines = _lines(path, text, delimiter)
            for position, (_, cells, is_comment) in enumerate(lines):
                # NumPy writes its heading as a comment.
                keys = [column_key(cell.removeprefix("# "), synonyms) for cell in cells]
                widest = max(widest, cells, key=len) if position < _TITLE_LINES else widest
                if is_bare and not is_comment:
                    if bare and len(cells) > 1 and cells[0].isdecimal():
                        return _rows(path, bare, lines[position:], delimiter)
                    break
                is_heading = any({*layout} <= {*keys} for layout in layouts)
                if is_heading and is_comment == is_bare:
                    return _rows(path, keys, lines[position + 1 :], delimiter)
    found = "has no line that names its columns"
    if widest:
        found = f"has the columns {', '.join(cell[:30] for cell in widest[:30])}"
    raise InputError(f"{path} {found}. Start it with a heading of {wanted}.")


def _lines(path: StrPath, text: str, delimiter: str) -> list[_Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    raw, lines, start = text.split("\n"), [], 0
    try:
        for cells in reader:
            is_comment = raw[start].lstrip().startswith("# ")
            lines.append((start := reader.line_num, [cell.strip() for cell in cells], is_comment))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Save it as CSV.") from error
    return [line for line in lines if any(line[1])]


def _rows(path: StrPath, keys: Sequence[str], lines: list[_Line], delimiter: str) -> list[Row]:
    def is_record(cells: list[str]) -> bool:
        has_number = any(re.fullmatch(r"\s*-?[\d.,]+\s*", cell) for cell in cells)
        return has_number and len(cells) >= min(len(keys), 3)

    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise InputError(f"{path} has two columns for {twice[0]}. Keep one.")
    rows = []
    for number, cells, is_comment in lines:
        where = f"{path}, line {number}"
        if is_comment:
            if is_record(cells):
                warn(f"{where} starts with #, and is skipped. If that is a name, put it in quotes.")
            continue
        # A note may have several lines, but a stray quote swallows whole records.
        later = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
        if any(is_record(own) or (len(own) > 1 and own[0].isdecimal()) for own in later):
            raise InputError(f"{where}: a cell runs over several lines. Check its quotes.")
        if any(cells[len(keys) :]):
            raise InputError(f"{where} has more cells than the heading. Quote names with commas.")
        if [cell.lower() for cell in cells] != list(keys):
            rows.append(_row(where, keys, (_GUARDED.sub("", cell) for cell in cells)))
    return rows


def _text_of(path: StrPath) -> str:
    file = local_path(path)
    if not file.is_file():
        raise InputError(f"{path} {'is no file' if file.exists() else 'does not exist'}. Check it.")
    with file.open("rb") as stream:
        content = stream.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES or content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is no small table of text. Save it as CSV, in UTF-8.")
    return re.sub("\r+\n|\r", "\n", re.sub("[\0\x1a\ufeff\u200b]", "", decoded(content, path)))


def decoded(content: bytes, path: StrPath) -> str:
    """Text that states no encoding: UTF if it can be, and else Windows-1252 with a warning."""
    try:
        return content.decode(encoding := encoding_of(content))
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not whole {encoding} text. Save it as UTF-8.") from None
    text = content.decode("cp1252", errors="replace")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252, which gives {word!r}. "
        "If that is wrong, save it as UTF-8."
    )
    return text
