"""NISAR products: GCOV, GSLC and RSLC."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from affine import Affine

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.files import File
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.band import Coding, Mask, declared_fills
from vbwmm_dask.io.readers.container import StoredArray, StoredBand
from vbwmm_dask.io.readers.crs import grid_control_points
from vbwmm_dask.io.readers.product import Options, Product, product_from_bands

# Early samples call the RSLC group SLC.
_IMAGES = ("GCOV/grids", "GSLC/grids", "RSLC/swaths", "SLC/swaths")
_BAND_NAME = re.compile("([HVRL][HV]){1,2}")


def is_nisar(root: Any) -> bool:
    return "science/LSAR" in root or "science/SSAR" in root


def open_nisar(root: Any, file: File, options: Options) -> Product:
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
    bands = {name: _band(file, group[name]) for name in group if _BAND_NAME.fullmatch(name)}
    listed = group.get("listOfCovarianceTerms" if kind == "GCOV" else "listOfPolarizations", ())
    missing = [name for name in np.array(listed, "S").astype(str) if name not in bands]
    if not bands or (missing and not options.bands):
        raise InputError(
            f"{file} lacks {', '.join(missing) or 'the images'} of frequency {letter}. "
            "Download it again, or pick what it has with the bands option."
        )
    return product_from_bands(
        bands,
        options,
        origin=file,
        format=f"NISAR {kind} (frequency {letter})",
        georef=_map_grid(group) if "xCoordinates" in group else _control_points(images, group),
        # 0 is partly focused, 255 is outside the image, and the rest number the sub-swaths.
        mask=Mask(_band(file, group["mask"]), 1, 254) if "mask" in group else None,
    )


def _band(file: File, dataset: Any) -> StoredBand:
    fill = np.ravel(dataset.attrs.get("_FillValue", np.nan))[0]
    return StoredBand(
        array=StoredArray(file, "hdf5", dataset.name),
        shape=dataset.shape,
        is_complex=dataset.dtype.kind in "cV",
        coding=Coding(declared_fills(fill.real) if isinstance(fill, np.number) else ()),
    )


def _map_grid(group: Any) -> Georef:
    def edge_and_step(axis: str) -> tuple[float, float]:
        centres = group[f"{axis}Coordinates"][:2]
        step = (
            centres[1] - centres[0] if len(centres) > 1 else group[f"{axis}CoordinateSpacing"][()]
        )
        return float(centres[0] - step / 2), float(step)

    (left, width), (top, height) = edge_and_step("x"), edge_and_step("y")
    projection = group["projection"]
    code = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    return Georef(f"EPSG:{code}", Affine(width, 0, left, 0, height, top))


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
