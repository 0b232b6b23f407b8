"""Small tables that people type, or save from a spreadsheet. Every cell stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.storage.atomic import StrPath
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.text import encoding_of

_MAX_BYTES = 64 * 2**20
_DELIMITERS = ",;\t|"
# A spreadsheet would run a cell that starts so. A ' before it keeps it text.
_GUARDED = re.compile(r"'(?='*[=+\-@])")


@dataclass(frozen=True)
class Row:
    """The filled cells of one line, by column. `where` names the line in messages."""

    where: str
    cells: Mapping[str, str]

    def number(self, column: str) -> float:
        """The cell as a float, written with a decimal point or comma."""
        text = unicodedata.normalize("NFKC", self.cells.get(column, "")).replace("−", "-")
        if re.fullmatch(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,2})?", text):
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


def read_table(
    path: StrPath,
    layouts: Sequence[Collection[str]],
    synonyms: Mapping[str, str],
    bare: Sequence[str] = (),
) -> list[Row]:
    """Read a CSV whose delimiter is detected. Lines above its heading are skipped.

    The heading is the first line with all the columns of one of `layouts`. If `bare` is given, a
    file that starts with a number needs no heading, and has those columns.
    """
    text = _text_of(path)
    for is_bare in (False, True):
        for delimiter in _DELIMITERS:
            lines = _lines(path, text, delimiter)
            for position, (_, cells) in enumerate(lines[:1] if is_bare else lines):
                keys = [column_key(cell, synonyms) for cell in cells]
                if is_bare and bare and len(cells) > 1 and cells[0].isdecimal():
                    return _rows(path, bare, lines)
                if any({*layout} <= {*keys} for layout in layouts):
                    return _rows(path, keys, lines[position + 1 :])
    wanted = " or ".join(",".join(layout) for layout in layouts)
    raise InputError(f"{path} has no line that names its columns. Start it with {wanted}.")


def _lines(path: StrPath, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Save it as CSV.") from error
    return [(n, cells) for n, cells in lines if any(cells) and not cells[0].startswith("# ")]


def _rows(path: StrPath, keys: Sequence[str], lines: list[tuple[int, list[str]]]) -> list[Row]:
    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise InputError(f"{path} has two columns for {twice[0]}. Keep one.")
    rows = []
    for number, cells in lines:
        where = f"{path}, line {number}"
        if any(re.search(f"\n.*[{_DELIMITERS}]", cell) for cell in cells):
            raise InputError(f"{where}: a cell runs over several lines. Check its quotes.")
        if any(cells[len(keys) :]):
            raise InputError(f"{where} has more cells than the heading. Quote names with commas.")
        if [cell.lower() for cell in cells] != list(keys):
            texts = (cell[1:] if _GUARDED.match(cell) else cell for cell in cells)
            rows.append(Row(where, {k: text for k, text in zip(keys, texts, strict=False) if text}))
    return rows


def _text_of(path: StrPath) -> str:
    file = local_path(path)
    if not file.is_file():
        raise InputError(f"{path} {'is no file' if file.exists() else 'does not exist'}. Check it.")
    with file.open("rb") as stream:
        content = stream.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES or content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is no small table of text. Save it as CSV, in UTF-8.")
    try:
        text = content.decode(encoding := encoding_of(content))
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not whole {encoding} text. Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252, which gives {word!r}. "
            "If that is wrong, save it as CSV UTF-8."
        )
    return re.sub("\r+\n|\r", "\n", re.sub("[\0\x1a\ufeff\u200b]", "", text))
