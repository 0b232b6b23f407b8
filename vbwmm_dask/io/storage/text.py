"""The small text files that describe rasters, as any editor may have saved them."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.files import File

MAX_TEXT_BYTES = 4 * 2**20
# Far beyond any sensor, and small enough that a grid of chunks can be listed.
MAX_SIDE = 10_000_000


def encoding_of(content: bytes) -> str:
    """The UTF encoding that a byte-order mark or the position of zero bytes shows."""
    return json.detect_encoding(content).removesuffix("-sig")


def decode(content: bytes) -> str:
    """Text with Unix line ends. Keys and numbers are ASCII, so the code page does not matter."""
    if (encoding := encoding_of(content)) == "utf-8":
        content = content.replace(b"\xc2\xa0", b" ").replace(b"\xa0", b" ")
    text = content.decode(encoding, errors="replace")
    return re.sub("(?<!\r)\r+\n|\r", "\n", re.sub("[\0\x1a\ufeff]", "", text))


def read_text(file: File) -> str:
    if file.size() > MAX_TEXT_BYTES:
        raise InputError(f"{file} is too large to be a header. Restore it from the product.")
    return decode(file.read())


def parse_xml(xml: bytes | str, origin: object) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml.lstrip() if xml[1:2] != b"\0" else xml)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{origin} has damaged XML ({error}). Export it again.") from error


def is_xml(file: File) -> bool:
    with suppress(FileNotFoundError, ElementTree.ParseError):
        return ElementTree.fromstring(decode(file.read()).lstrip()) is not None
    return False


def normal_key(key: str) -> str:
    """A header's key in lower case, with single spaces."""
    return " ".join(key.lower().split())


@dataclass(frozen=True)
class Fields:
    """A header's values by `normal_key`, with errors that name the file (`origin`) and the key."""

    origin: Any
    values: Mapping[str, str]

    def get(self, key: str, default: str = "") -> str:
        return self.values.get(normal_key(key), default)

    def numbers(self, key: str, count: int, default: float | None = None) -> list[float]:
        """So many numbers between commas. Without a default, the key is required."""
        if not (text := self.get(key)) and default is None:
            raise InputError(f"{self.origin} does not give '{key}'. Add it, or copy it again.")
        with suppress(ValueError):
            found = np.array(text.split(",") if text else [default] * count, float)
            return found.reshape(count).tolist()
        raise self.refusal(key, f"{count} numbers" if count > 1 else "a number")

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, 1, default)[0]

    def whole(self, key: str, default: int | None = None) -> int:
        """The value as an integer of at least 0. Without a default, the key is required."""
        value = self.number(key, default)
        if not (value >= 0 and value.is_integer()):
            raise self.refusal(key, "a whole number")
        return int(value)

    def shape(self, rows_key: str, cols_key: str) -> tuple[int, int]:
        for key in (rows_key, cols_key):
            if not 1 <= self.whole(key) <= MAX_SIDE:
                raise self.refusal(key, f"a size from 1 to {MAX_SIDE:,}")
        return self.whole(rows_key), self.whole(cols_key)

    def refusal(self, key: str, expected: str) -> InputError:
        """The error to raise for a value that is not what was `expected`."""
        return InputError(
            f"{self.origin} gives {self.get(key)[:40]!r} for '{key}', which must be {expected}. "
            "Correct it."
        )
