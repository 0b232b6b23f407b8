"""Where an output goes, and the options that every format shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vbwmm_dask.io.storage.files import is_url, without_secrets

# Takes how many blocks are done, and how many there are.
BlockProgress = Callable[[int, int], object]
# The bytes of each layer before compression, by name.
Sizes = Mapping[str, int]

# Labels shrink at least this much, unless they are mere noise. Floats may hardly shrink at all.
LABEL_COMPRESSION = 3


@dataclass(frozen=True)
class Output:
    location: str
    overwrite: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    progress: BlockProgress | None = None

    @property
    def is_remote(self) -> bool:
        return is_url(self.location) and not self.location.startswith("file://")

    @property
    def path(self) -> Path:
        return Path(self.location.removeprefix("file://")).expanduser()

    def __str__(self) -> str:
        return without_secrets(self.location) if self.is_remote else self.location


def compressed_size(sizes: Sizes) -> int:
    return sum(n // LABEL_COMPRESSION if name == "labels" else n for name, n in sizes.items())
