"""What a format takes (`Options`) and returns: a `Product` of named bands in their stores."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.axes import INPUT_FILES
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Basis
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.band_names import Scale
from vbwmm_dask.io.readers.bands.dates import Period
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.text import MAX_SIDE

MAX_BANDS = 10_000
MAX_PIXELS = 10**11


@dataclass(frozen=True)
class Options:
    """The options of `open_scene` that decide what is read. None is what the user left out."""

    bands: tuple[str, ...] | None = None
    scale: Scale | None = None
    basis: Basis | None = None
    nodata: float | None = None
    frequency: str | None = None
    reciprocal: bool = True
    time: Period | None = None
    orbit: Orbit | None = None
    mosaic: bool = True
    scale_factor: float | None = None
    add_offset: float | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class BandStore(ABC):
    """Where bands are stored together, such as one raster file or one HDF5 dataset.

    It holds no open file, so it can be pickled. Its repr is used in dask tokens.
    """

    # A `File`, or None for an array in memory.
    file: Any
    shape: tuple[int, int]
    # The rows and columns that are fetched and decoded whole, if any.
    chunks: tuple[int, int] | None

    def damaged_part(self, bands: Sequence["Band"], box: Box) -> str:
        """What in the file made a read fail, in words such as "the variable VV of "."""
        return ""

    @abstractmethod
    def read(self, bands: Sequence["Band"], outs: Sequence[np.ndarray], box: Box) -> None:
        """Copy the bands' stored values into contiguous float32 or complex64 arrays.

        Each chunk is fetched once, however many of the bands it holds.
        """


@dataclass(frozen=True)
class Coding:
    """A band's no-data values, and its scaling: stored · gain + offset, then 10^that if `log10`."""

    # A format may give None or NaN, which `choice` drops.
    fills: tuple[Any, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    log10: bool = False
    # xarray has turned the zeros into NaN, though in some bands they are data.
    hides_zeros: bool = field(default=False, compare=False)
    # The gain and offset that xarray has applied already.
    applied: tuple[float, float] = field(default=(1.0, 0.0), repr=False)

    def decode(self, values: np.ndarray) -> None:
        """Convert floating-point values in place."""
        if self.gain != 1:
            values *= self.gain
        if self.offset:
            values += self.offset
        if self.log10:
            np.power(10, values, out=values)


@dataclass(frozen=True)
class Mask:
    """A quality band's valid values: in a range, with all `set_bits` and no `clear_bits`."""

    lowest: float = 0
    highest: float = np.inf
    set_bits: int = 0
    clear_bits: int = 0

    def rejects(self, values: np.ndarray) -> np.ndarray:
        is_good = (values >= self.lowest) & (values <= self.highest)
        if tested := self.set_bits | self.clear_bits:
            is_good &= np.where(is_good, values, 0).astype(np.uint32) & tested == self.set_bits
        return ~is_good


@dataclass(frozen=True)
class Band:
    """The image at `index` in a store. Each kind of store defines what an index is.

    `step` is its index along the store's time axis, and `unit` is what the product states, such as
    "dB". A quality band has a `mask`.
    """

    store: BandStore
    index: Any = 0
    is_complex: bool = False
    coding: Coding = Coding()
    unit: str = ""
    step: int = 0
    mask: Mask | None = None
    # Why it cannot be read. That is an error only if the band is chosen.
    fault: str = field(default="", repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.store.shape

    def read(self, box: Box) -> np.ndarray:
        """Its stored values."""
        values = np.empty(box.shape, np.complex64 if self.is_complex else np.float32)
        self.store.read([self], [values], box)
        return values


@dataclass(frozen=True)
class Product:
    """What a format found in a file or folder: named bands on one grid, and their metadata.

    No pixel has been read yet. `origin` names the product in messages.
    """

    origin: object
    format: str
    bands: Mapping[str, Band]
    georef: Georef = field(default_factory=Georef)
    # Every file and folder that belongs to it, whether it is read or not.
    files: Sequence[File] = ()
    # The date at each index of the bands' time axis, as datetime64 or as a number.
    times: Sequence[Any] | np.ndarray = (None,)
    masks: Sequence[Band] = ()
    channels: tuple[str, ...] = ()
    nominal_looks: float | None = None
    # Whether the C or T in the elements' names is only a guess.
    lacks_basis: bool = False
    # What stands in for the bands option, as where that names a whole variable. Empty for all.
    selection: tuple[str, ...] | None = None
    # An xarray object's own coordinates, under a scene's names, and the attributes to keep.
    frame: xr.Dataset | None = None
    # One for each of the times.
    orbits: Sequence[Orbit] = (Orbit(),)

    def __post_init__(self) -> None:
        if len(self.orbits) != len(self.times):
            object.__setattr__(self, "orbits", [self.orbits[0]] * len(self.times))

    @property
    def paths(self) -> list[str]:
        """The paths of all its files, which no output may replace."""
        known = () if self.frame is None else self.frame.encoding.get(INPUT_FILES, ())
        return [*known, *(str(file.archive) for file in self.files)]

    def check_sizes(self, names: Sequence[str]) -> None:
        """Refuse these bands unless they and the masks have one size, and a possible one."""
        shapes = {name: self.bands[name].shape for name in names}
        shapes |= {f"mask {n}": mask.shape for n, mask in enumerate(self.masks, 1)}
        check_same_shape(shapes, self.origin)
        check_size(shapes[names[0]], self.origin)


def check_size(shape: tuple[int, ...], origin: object) -> None:
    """Refuse an absurd (rows, cols), as a damaged header of a compressed file may state."""
    if len(shape) != 2 or not 0 < shape[0] * shape[1] <= MAX_PIXELS or max(shape) > MAX_SIDE:
        raise InputError(
            f"{origin} claims a size of {' by '.join(map(str, shape))}, outside the limits of 1 to "
            f"{MAX_SIDE:,} pixels a side and {MAX_PIXELS:.0e} in all. Check that it is not damaged."
        )


def check_same_shape(shapes: Mapping[str, tuple[int, ...]], origin: object) -> None:
    first, expected = next(iter(shapes.items()))
    for name, shape in shapes.items():
        if shape != expected:
            raise InputError(
                f"Sizes disagree in {origin}: {first} has {expected[0]} rows by {expected[1]} "
                f"columns, but {name} has {shape[0]} by {shape[1]}. Replace the one that is wrong."
            )
