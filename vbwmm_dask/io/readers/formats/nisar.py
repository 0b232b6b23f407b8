"""HDF5 products of ISCE3: NISAR's GCOV, GSLC and RSLC, and OPERA's CSLC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Band, BandStore, Coding, Mask, Options, Product
from vbwmm_dask.io.readers.crs import checked, grid_control_points
from vbwmm_dask.io.readers.nd_arrays import StoredArray, container_kind, open_hdf5
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, File

# Early samples call the RSLC group SLC.
_IMAGES = ("GCOV/grids", "GSLC/grids", "RSLC/swaths", "SLC/swaths")
_BAND_NAME = re.compile("([HVRL][HV]){1,2}")
# The date, the direction and the relative orbit.
_NISAR_KEYS = ("zeroDopplerStartTime", "orbitPassDirection", "trackNumber")
_OPERA_KEYS = ("zero_doppler_start_time", "orbit_pass_direction", "track_number")
# In inputDataExceptionMask the low byte flags anomalies, of which only this one is documented to
# spoil a pixel. A high byte, where there is one, has a bit for each fully focused channel.
_SAMPLE_SLIP = 2
_FOCUSED = {pol: 256 << n for n, pol in enumerate(("HH", "HV", "VH", "VV", "LH", "LV", "RH", "RV"))}


def claims(file: File) -> bool:
    if file.suffix in (*RASTER_SUFFIXES, ".zarr") or container_kind(file) != "hdf5":
        return False
    with file.reading(), open_hdf5(file) as root:
        # OPERA RTC's .h5 has the same grid, but is only the metadata of the rasters beside it.
        is_opera = "data/projection" in root and any(map(_BAND_NAME.fullmatch, root["data"]))
        return is_opera or "science/LSAR" in root or "science/SSAR" in root


def open_product(file: File, options: Options) -> Product:
    file = file.stamped()
    with open_hdf5(file) as root:
        if "science" in root:
            return _nisar(root, file, options)
        group = root["data"]
        georef = _map_grid(group, "{}_coordinates", "{}_spacing")
        product = Product(file, "OPERA HDF5", _bands(file, group), georef, [file])
        return _dated(product, root, _OPERA_KEYS)


def _dated(product: Product, group: Any, keys: Sequence[str]) -> Product:
    """The product with the date and orbit that these keys of the identification give."""
    found = group.get("identification", {})
    stated = {key: np.array(found[key][()], "S").astype(str) for key in keys if key in found}
    return replace(product, times=[date_in(stated.get(keys[0]))], orbits=[Orbit.stated(stated)])


def _nisar(root: Any, file: File, options: Options) -> Product:
    paths = [f"science/{radar}/{images}" for radar in ("LSAR", "SSAR") for images in _IMAGES]
    path = next((path for path in paths if path in root), None)
    if path is None:
        raise InputError(f"{file} is a NISAR product without backscatter. Use GCOV, GSLC or RSLC.")
    images, kind = root[path], path.split("/")[2]
    present = [letter for letter in "AB" if f"frequency{letter}" in images]
    letter = options.frequency or (present or ["A"])[0]
    if letter not in present:
        raise InputError(
            f"{file} has no frequency {letter}. Set the frequency option to one that it has: "
            f"{', '.join(present) or 'none'}."
        )
    group = images[f"frequency{letter}"]
    bands = _bands(file, group)
    listed = group.get("listOfCovarianceTerms" if kind == "GCOV" else "listOfPolarizations", ())
    missing = [name for name in np.array(listed, "S").astype(str) if name not in bands]
    if not bands or (missing and not options.bands):
        raise InputError(
            f"{file} lacks {', '.join(missing) or 'the images'} of frequency {letter}. "
            "Download it again, or pick what it has with the bands option."
        )
    if "xCoordinates" in group:
        georef = _map_grid(group, "{}Coordinates", "{}CoordinateSpacing")
    else:
        georef = _control_points(images, group)
    wanted = {*re.findall("..", "".join(options.bands or bands).upper())}
    masks = _masks(file, group, next(iter(bands.values())).shape, wanted)
    product = Product(file, f"NISAR {kind} (frequency {letter})", bands, georef, [file])
    return _dated(replace(product, masks=masks), images.parent.parent, _NISAR_KEYS)


def _bands(file: File, group: Any) -> dict[str, Band]:
    return {name: _band(file, group[name]) for name in group if _BAND_NAME.fullmatch(name)}


def _band(file: File, dataset: Any, mask: Mask | None = None) -> Band:
    store = StoredArray(file, dataset.shape, dataset.chunks, ("y", "x"), "hdf5", dataset.name)
    fill, is_complex = np.ravel(dataset.attrs.get("_FillValue"))[0], dataset.dtype.kind in "cV"
    coding = Coding((fill.real,) if isinstance(fill, np.number) else ())
    return Band(store, (), is_complex, coding, "" if is_complex else "power", mask=mask)


def _masks(file: File, group: Any, shape: tuple[int, int], channels: set[str]) -> list[Band]:
    # 0 is partly focused, 255 is outside the image, and the rest number the sub-swaths.
    masks = [_band(file, group["mask"], Mask(1, 254))] if "mask" in group else []
    if (flags := group.get("inputDataExceptionMask")) is not None and flags.shape == shape:
        stored = "".join(filter(_BAND_NAME.fullmatch, group))
        present = {*re.findall("..", stored)}
        bits = [_FOCUSED.get(pol, 0) for pol in channels & present or present]
        focused = sum(bits) if flags.dtype.itemsize > 1 else 0
        masks.append(_band(file, flags, Mask(set_bits=focused, clear_bits=_SAMPLE_SLIP)))
    count = int(group["numberOfSubSwaths"][()]) if "numberOfSubSwaths" in group else 5
    tables = [group.get(f"validSamplesSubSwath{n}") for n in range(1, min(count, 5) + 1)]
    spans = [_band(file, t) for t in tables if t is not None and t.shape == (shape[0], 2)]
    return [*masks, Band(_ValidSamples(file, shape, None, spans), mask=Mask(1))] if spans else masks


@dataclass(frozen=True)
class _ValidSamples(BandStore):
    """1 within any sub-swath. Each table has the first and the end column of every row."""

    tables: Sequence[Band]

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        outs[0][...] = 0
        columns = np.arange(box.left, box.right)
        for spans in (table.read(Box(box.top, 0, box.bottom, 2)) for table in self.tables):
            outs[0][(spans[:, :1] <= columns) & (columns < spans[:, 1:])] = 1


def _map_grid(group: Any, coordinates: str, spacing: str) -> Georef:
    def edge_and_step(axis: str) -> tuple[float, float]:
        centres = group[coordinates.format(axis)][:2]
        step = centres[1] - centres[0] if len(centres) > 1 else group[spacing.format(axis)][()]
        return float(centres[0] - step / 2), float(step)

    (left, width), (top, height) = edge_and_step("x"), edge_and_step("y")
    projection = group["projection"]
    code = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    return checked(Georef(f"EPSG:{code}", Affine(width, 0, left, 0, height, top)))


def _control_points(swaths: Any, group: Any) -> Georef:
    """From the layer of the geolocation cube that is nearest to the ellipsoid."""
    cube = swaths.parent.get("metadata/geolocationGrid")
    if cube is None or "coordinateX" not in cube:
        return Georef()

    def pixel_positions(axis: Any, nodes: Any) -> np.ndarray:
        return 0.5 + (nodes[()] - axis[0]) * (len(axis) - 1) / ((axis[-1] - axis[0]) or 1)

    heights = cube["heightAboveEllipsoid"][()]
    layer = int(np.abs(heights).argmin())
    return grid_control_points(
        pixel_positions(swaths["zeroDopplerTime"], cube["zeroDopplerTime"]),
        pixel_positions(group["slantRange"], cube["slantRange"]),
        cube["coordinateX"][layer],
        cube["coordinateY"][layer],
        f"EPSG:{int(cube['epsg'][()])}",
        heights[layer],
    )
