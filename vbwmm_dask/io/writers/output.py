"""Where an output goes, and the options that every format shares."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vbwmm_dask.core.progress import Step, reporting
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.atomic import StorageOptions, atomic_write_all, check_target
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.journal import located

# Takes how many blocks are done, and how many there are. A `ProgressDisplay` takes a `Step`.
BlockProgress = Callable[..., object]
# The bytes of each layer before compression, by name.
Sizes = Mapping[str, int]

# Labels shrink at least this much, unless they are mere noise. Floats may hardly shrink at all.
LABEL_COMPRESSION = 3


@dataclass(frozen=True)
class Output:
    """A path or URL, as the user gave it."""

    location: str
    overwrite: bool = False
    storage_options: StorageOptions = field(default=None, repr=False)

    @property
    def file(self) -> File:
        return located(self.location, self.storage_options)

    @property
    def path(self) -> Path:
        """Of an output on a disk."""
        return Path(self.file.location)

    def check(self, *locations: str) -> None:
        """`check_target` of these files of the output, or else of its own."""
        for location in locations or [self.location]:
            check_target(location, self.overwrite, self.storage_options)

    def staged(self, *locations: str) -> AbstractContextManager[list[Path]]:
        """`atomic_write_all` of these files of the output, or else of its own."""
        return atomic_write_all(locations or [self.location], self.overwrite, self.storage_options)

    def __str__(self) -> str:
        return without_secrets(self.location)


def reporting_blocks(progress: Any) -> AbstractContextManager[None]:
    """Report a write to a `ProgressDisplay`, or each new count of blocks to a `BlockProgress`."""
    if progress is None or getattr(progress, "_takes_steps", False):
        return reporting("write", progress)
    counts = set()

    def forward(step: Step) -> None:
        if step.stage == "write" and step.parts and step.parts not in counts:
            counts.add(step.parts)
            progress(*step.parts)

    return reporting("write", forward)


def compressed_size(sizes: Sizes) -> int:
    return sum(n // LABEL_COMPRESSION if name == "labels" else n for name, n in sizes.items())
