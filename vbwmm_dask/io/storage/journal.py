"""What a run has begun to write, noted in its checkpoint folder for the run that resumes it.

A killed run leaves scratch folders, and perhaps some of its outputs. The next run removes the
first, and may replace the second without `--overwrite`. A run that ends well leaves no note.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vbwmm_dask.core.context import setting
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.files import File, explained

FILE_NAME = "vbwmm-outputs.json"
BLOCKS_FOLDER = "vbwmm-map-blocks"
_FORMAT = "vbwmm-outputs-1"
_SCRATCH_NAME = re.compile(r"\.vbwmm-\w+\.partial")


def located(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> File:
    """An output's path or URL, as the user gave it, as a `File`."""
    if (file := File.at(path, storage_options)).is_on_web:
        raise InputError(f"{file} is on a web server, which takes no output. Use a disk or bucket.")
    return file


@dataclass
class Journal:
    """The scratch folders and the outputs of this run, and the outputs of `earlier` ones.

    Each output has its stamp. While it is being moved into place, its size stands for that.
    """

    folder: File
    earlier: dict[str, str]
    outputs: dict[str, str] = field(default_factory=dict)
    scratch: list[str] = field(default_factory=list)

    def save(self) -> None:
        note = {"format": _FORMAT, "scratch": self.scratch, "outputs": self.earlier | self.outputs}
        with _errors(self.folder):
            put(self.folder / FILE_NAME, json.dumps(note, indent=1).encode())


_ACTIVE: ContextVar[Journal | None] = ContextVar("journal", default=None)
active_journal = _ACTIVE.get


@contextmanager
def resumable(
    folder: str | os.PathLike[str] | None, storage_options: Mapping[str, Any] | None = None
) -> Iterator[None]:
    """Note all that is written within this in a checkpoint folder. Without one, do nothing."""
    if folder is None:
        yield
        return
    checkpoint = located(folder, storage_options)
    with _errors(checkpoint):
        scratch, earlier = _read(checkpoint / FILE_NAME)
        for left in (located(str(location), storage_options) for location in scratch):
            # Whatever the note says, only scratch folders go.
            if _SCRATCH_NAME.fullmatch(left.name):
                left.remove()
    with setting(_ACTIVE, journal := Journal(checkpoint, earlier)):
        yield
    with _errors(checkpoint):
        (checkpoint / BLOCKS_FOLDER).remove()
        (checkpoint / FILE_NAME).remove()
    # Another command with this checkpoint may come back to its outputs.
    if others := {name: stamp for name, stamp in earlier.items() if name not in journal.outputs}:
        Journal(checkpoint, others).save()


def _read(file: File) -> tuple[list[str], dict[str, str]]:
    """A note's scratch folders and outputs. A damaged one has none."""
    with suppress(ValueError, LookupError, TypeError):
        if file.exists() and (note := json.loads(file.read()))["format"] == _FORMAT:
            return list(note["scratch"]), dict(note["outputs"])
    return [], {}


def _errors(checkpoint: File) -> AbstractContextManager[None]:
    remedy = "Choose a folder that can be written."
    return explained(InputError, f"The checkpoint {checkpoint} cannot be used", remedy)


def is_resumed(output: File) -> bool:
    """Whether a run with this checkpoint wrote the output, and nobody has changed it since."""
    journal = active_journal()
    if not (noted := journal and (journal.earlier | journal.outputs).get(str(output))):
        return False
    if not (file := _marker_of(output)).exists():
        return noted.isdecimal()
    return noted in (str(file.size()), file.stamped().stamp)


def note_scratch(folder: File) -> None:
    if journal := active_journal():
        journal.scratch.append(str(folder))
        journal.save()


@contextmanager
def publishing(outputs: Mapping[File, File]) -> Iterator[None]:
    """Wrap the moment in which outputs take their names. Each comes with its scratch copy."""
    if journal := active_journal():
        journal.outputs |= {str(f): str(_marker_of(f, new).size()) for f, new in outputs.items()}
        journal.save()
    yield
    if journal:
        journal.outputs |= {str(file): _marker_of(file).stamped().stamp for file in outputs}
        journal.save()


def put(file: File, content: bytes) -> None:
    """Write a file of the checkpoint, whole or not at all, and make its folder if need be."""
    if file.is_remote:
        return file.write(content)
    try:
        (unfinished := file.parent / f".{file.name}").write(content)
        Path(unfinished.location).replace(file.location)
    finally:
        unfinished.remove()


def _marker_of(output: File, copy: File | None = None) -> File:
    """A Zarr store's metadata is written last, and stands for all of it, or of a `copy` of it."""
    return (copy or output) / ".zmetadata" if output.suffix == ".zarr" else copy or output
