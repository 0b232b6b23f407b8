"""A fit's state between iterations, in a folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.atomic import StrPath, check_target
from vbwmm_dask.io.storage.documents import read_document, reporting_damage, write_document
from vbwmm_dask.io.storage.files import is_url, without_secrets

T = TypeVar("T")
FORMAT_VERSION = 3
FILE_NAME = "checkpoint.json"
# These only say when to stop, so a resumed fit may change them.
_FREE_OPTIONS = ("max_iter", "tol")


class Checkpoint:
    """With no folder, it keeps nothing. `seed` is that of the run being resumed, if any."""

    def __init__(self, folder: StrPath | None, options: dict[str, Any], seed: int) -> None:
        if folder is not None and is_url(os.fspath(folder)):
            raise InputError(
                f"The checkpoint {without_secrets(os.fspath(folder))} is a URL. Give a folder."
            )
        self.seed = seed
        self._options = {name: v for name, v in options.items() if name not in _FREE_OPTIONS}
        self._path = None if folder is None else Path(folder).expanduser() / FILE_NAME
        self._scene: dict[str, str] = {}
        self._saved: dict[str, Any] = {}
        if self._path and os.path.exists(self._path):  # noqa: PTH110 (Path.exists can raise)
            self._saved = read_document(self._path, "checkpoint", FORMAT_VERSION)
            with reporting_damage(self._path):
                self.seed, stored = abs(int(self._saved["seed"])), dict(self._saved["options"])
                self._scene = {key: str(self._saved["scene"][key]) for key in ("name", "identity")}
            # An option that a later release added is absent, and cannot differ.
            for name, value in stored.items():
                if self._options.get(name) != value:
                    raise self._refusal(f"{name}={value!r}, not {self._options.get(name)!r}")

    @property
    def is_kept(self) -> bool:
        return self._path is not None

    @property
    def has_quality_mask(self) -> bool:
        """False for a fit that began without a quality mask. It must end as it began."""
        return not self._saved or bool(self._saved.get("screened"))

    def belongs_to(self, name: str, identity: str) -> None:
        """Refuse another scene's checkpoint, and a folder that cannot be written."""
        if self._saved and self._scene["identity"] != identity:
            raise self._refusal(f"another scene ({self._scene['name']}) or another subset of it")
        self._scene = {"name": name, "identity": identity}
        if self._path:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"The checkpoint folder {self._path.parent} cannot be made: {error.strerror}."
                ) from error
            check_target(self._path, overwrite=True)

    def restore(self, decode: Callable[[dict[str, Any]], T]) -> T | None:
        """The saved state, if there is one."""
        if not (self._path and self._saved):
            return None
        with reporting_damage(self._path):
            return decode(self._saved["state"])

    def save(self, state: dict[str, Any]) -> None:
        if self._path:
            run = {"options": self._options, "seed": self.seed, "scene": self._scene}
            content = run | {"screened": self.has_quality_mask, "state": state}
            write_document(self._path, True, "checkpoint", FORMAT_VERSION, content)

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} was made with {difference}. "
            "Repeat the original call, or choose another checkpoint folder."
        )
