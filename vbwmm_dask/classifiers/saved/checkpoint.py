"""A fit's state between iterations, in a folder on a disk or at a URL."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, check_target, remote_errors
from vbwmm_dask.io.storage.documents import document_bytes, read_document, reporting_damage
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.storage.journal import located, put

T = TypeVar("T")
FORMAT_VERSION = 4
FILE_NAME = "checkpoint.json"
_REMEDY = "Check its path, and any credentials."
# These only say when to stop, so a resumed fit may change them.
_FREE_OPTIONS = ("max_iter", "tol")
# The keys in the file, and the keywords of `prepare` that they stand for.
_SAMPLING = {"screened": "with_mask", "paired": "in_pairs"}


class Checkpoint:
    """With no folder, it keeps nothing. `seed` is that of the run being resumed, if any."""

    def __init__(
        self,
        folder: StrPath | None,
        options: dict[str, Any],
        seed: int,
        storage_options: StorageOptions = None,
    ) -> None:
        self.seed, self._storage_options = seed, storage_options
        self._options = {name: v for name, v in options.items() if name not in _FREE_OPTIONS}
        self._file = None if folder is None else located(folder, storage_options) / FILE_NAME
        self._scene: dict[str, str] = {}
        self._saved: dict[str, Any] = {}
        with explained(InputError, f"The checkpoint {self._file}", _REMEDY):
            is_begun = self._file and self._file.exists()
        if self._file and is_begun:
            path = self._file.location
            self._saved = read_document(path, "checkpoint", FORMAT_VERSION, storage_options)
            with reporting_damage(str(self._file)):
                self.seed, stored = abs(int(self._saved["seed"])), dict(self._saved["options"])
                self._scene = {key: str(self._saved["scene"][key]) for key in ("name", "identity")}
            # An option that a later release added is absent, and cannot differ.
            for name, value in stored.items():
                if self._options.get(name) != value:
                    raise self._refusal(f"{name}={value!r}, not {self._options.get(name)!r}")

    @property
    def is_kept(self) -> bool:
        return self._file is not None

    @property
    def sampling(self) -> dict[str, bool]:
        """Keywords of `prepare`. A fit that began without these must end without them."""
        return {
            name: not self._saved or bool(self._saved.get(key)) for key, name in _SAMPLING.items()
        }

    def restore(self, name: str, identity: str, decode: Callable[[dict[str, Any]], T]) -> T | None:
        """The saved state, if any. Another scene's is refused, and so is an unwritable folder."""
        if not self._file:
            return None
        if self._saved and self._scene["identity"] != identity:
            raise self._refusal(f"another scene ({self._scene['name']}) or another subset of it")
        self._scene, folder = {"name": name, "identity": identity}, self._file.parent
        if not folder.is_remote:
            with explained(InputError, f"The checkpoint folder {folder} cannot be made", _REMEDY):
                Path(folder.location).mkdir(parents=True, exist_ok=True)
        check_target(self._file.location, True, self._storage_options)
        with reporting_damage(str(self._file)):
            return decode(self._saved["state"]) if self._saved else None

    def save(self, state: dict[str, Any]) -> None:
        if self._file:
            run = {"options": self._options, "seed": self.seed, "scene": self._scene}
            sampling = {key: self.sampling[name] for key, name in _SAMPLING.items()}
            content = run | sampling | {"state": state}
            with remote_errors(self._file):
                put(self._file, document_bytes("checkpoint", FORMAT_VERSION, content))

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {self._file} was made with {difference}. "
            "Repeat the original call, or choose another checkpoint folder."
        )
