"""What commands print. It is all plain text, so a file's name is never taken for markup."""

import json
import re
import shlex
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from vbwmm_dask.core.urls import without_secrets

_LONGEST_MESSAGE = 1000
# The library adds the Python spelling to a flag: "Pass --scale db (scale='db')."
_PYTHON_SPELLING = re.compile(r"(--[a-z-]+(?: \w+)?) \(\w+=[^()]*\)")
# A word that stands alone, and so is not part of a path, with what may mark it as an option.
_WORD = re.compile(
    r"(?<![^\s(`])(?:[Tt]he )?(?P<name>[a-z]\w*)"
    r"(?P<after> option\b|=| (?=')|(?=[\s,;)`]|\.\s|\.?$))"
)


def say(text: str) -> None:
    """Tell the user, on stderr."""
    sys.stderr.write(text + "\n")
    sys.stderr.flush()


def show(text: str) -> None:
    """Print a result, on stdout."""
    sys.stdout.write(text + "\n")


def json_text(content: Mapping[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    loose = json.dumps(content, default=lambda value: value.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None))


def table(rows: Iterable[Iterable[object]], left: int = 0) -> str:
    """Columns of text. The first `left` are aligned left, and the others right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[n]) if n < left else cell.rjust(widths[n])
            for n, cell in enumerate(row)
        ).rstrip()
        for row in cells
    )


def counted(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"


def one_line(text: str) -> str:
    """The text without line breaks or the control characters that a terminal would obey."""
    line = re.sub(r"\s*\n\s*", " ", without_secrets(text.strip()))
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], line)
    half = _LONGEST_MESSAGE // 2
    return line if len(line) <= _LONGEST_MESSAGE else f"{line[:half]} ... {line[-half:]}"


def command_line(arguments: Sequence[str]) -> str:
    """The command as it may be kept in a report: without the values of storage options."""
    words = ["vbwmm"]
    for word in arguments:
        if words[-1] == "--storage-option":
            word = word.partition("=")[0] + "=..."
        elif word.startswith("--storage-option="):
            word = "=".join([*word.split("=")[:2], "..."])
        words.append(without_secrets(word))
    return shlex.join(words)


def with_flags(message: str, flags: Mapping[str, str], typed: Collection[str] = ()) -> str:
    """Turn the names of Python options into `flags`. Words that the user `typed` stay."""

    def replace(match: re.Match[str]) -> str:
        name, after = match.groups()
        # Names such as "window" and "scale" are also plain words.
        is_code = not name.isalpha() or name == "tol" or match.start("name") == 0
        is_marked = after or match.string.endswith("option ", 0, match.start())
        if name not in flags or name in typed or not (is_code or is_marked):
            return match[0]
        return flags[name] + (" " if after in ("=", " ") else "")

    return _WORD.sub(replace, _PYTHON_SPELLING.sub(r"\1", message))
