"""PolSARpro folders: a raw float32 file and an ENVI header for each plane, and config.txt."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.warp import transform

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.storage import atomic
from vbwmm_dask.io.storage.clashes import protect
from vbwmm_dask.io.writers.formats.raw_bands import write_raw
from vbwmm_dask.io.writers.output import Output, Sizes
from vbwmm_dask.io.writers.stack import Stack

CONFIG = "config.txt"
_SCENE_FILE = re.compile(r"([CTIS]\d\d(_real|_imag)?|mask_valid_pixels)\.(bin|hdr)", re.IGNORECASE)
_MAP_ENTRY = re.compile(
    r"^(?:map info|projection info|coordinate system string) *= *\{[^}]*\}", re.MULTILINE
)
_INTENSITY_TYPES = {"I11 I12 I22": "pp4", "I11 I21": "pp5", "I12 I22": "pp6", "I11 I22": "pp7"}
_DUAL_TYPES = {"HH HV": "pp1", "HH VH": "pp1", "VV VH": "pp2", "VV HV": "pp2", "HH VV": "pp3"}


def check_folder(output: Output, sizes: Sizes, *sources: Any) -> None:
    protect([output.path / name for name in _file_names(sizes)], *sources)
    atomic.check_target(output.location, overwrite=True, folder=True)
    folder = output.path
    present = sorted(path.name for path in folder.glob("*"))
    of_a_scene = [name for name in present if _SCENE_FILE.fullmatch(name)]
    if (of_a_scene or CONFIG in present) and not output.overwrite:
        raise atomic.already_exists(output)
    if sizes and (strays := [name for name in of_a_scene if name not in _file_names(sizes)]):
        raise InputError(
            f"{output} holds {strays[0]}, which would be read as part of the new scene. "
            "Remove the old scene or choose another folder."
        )
    atomic.check_free_space(folder / CONFIG if folder.exists() else folder, sum(sizes.values()))


def write(stack: Stack, output: Output) -> None:
    """A new folder appears whole. In an existing one, only the scene's files are replaced."""
    placement, names = _map_entries(stack.georef, output), _file_names(stack.sizes)
    in_folder = [str(output.path / name) for name in names] if output.path.exists() else []
    with output.staged(*in_folder) as scratches:
        if not in_folder:
            scratches[0].mkdir()
            scratches = [scratches[0] / name for name in names]
        paths = dict(zip(names, scratches, strict=True))
        paths[CONFIG].write_text(_config(stack))
        for name in stack.layers:
            paths[f"{name}.bin.hdr"].write_text(_header(name, stack.shape, placement), "utf-8")
        write_raw(stack, {name: paths[f"{name}.bin"] for name in stack.layers})


def _file_names(sizes: Sizes) -> list[str]:
    return [CONFIG, *(plane + suffix for plane in sizes for suffix in (".bin", ".bin.hdr"))]


def _config(stack: Stack) -> str:
    names = sorted(stack.layers)
    if names[0].startswith("I"):
        kind = _INTENSITY_TYPES.get(" ".join(names), "full" if len(names) > 2 else "dual")
    elif len(names) == 4:
        kind = _DUAL_TYPES.get(" ".join(stack.attrs.get("channels", ())), "pp1")
    else:
        kind = "full"
    entries = {
        "Nrow": stack.shape[0],
        "Ncol": stack.shape[1],
        "PolarCase": "bistatic" if len(names) == 16 else "monostatic",
        "PolarType": "single" if len(names) == 1 else kind,
    }
    return "---------\n".join(f"{key}\n{value}\n" for key, value in entries.items())


def _header(name: str, shape: tuple[int, int], placement: list[str]) -> str:
    lines = [
        "ENVI",
        f"samples = {shape[1]}",
        f"lines = {shape[0]}",
        "bands = 1",
        "header offset = 0",
        "file type = ENVI Standard",
        "data type = 4",
        "interleave = bsq",
        "byte order = 0",
        *placement,
        f"band names = {{{name}}}",
    ]
    return "\n".join(lines) + "\n"


def _map_entries(georef: Georef, output: Output) -> list[str]:
    """The header's georeferencing, as GDAL words it for a small stand-in raster."""
    if georef.transform is None:
        return [_geo_points(georef)] if georef.gcps and georef.crs else []
    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_PAM_ENABLED=False):
        path = Path(folder, "map.bin")
        profile = {"width": 2, "height": 2, "count": 1, "dtype": "uint8", "crs": georef.crs}
        rasterio.open(path, "w", driver="ENVI", transform=georef.transform, **profile).close()
        with rasterio.open(path) as written:
            if not np.allclose(written.transform[:6], georef.transform[:6], 1e-9, 1e-12):
                raise InputError(
                    f"{output}: an ENVI header cannot describe this scene's skewed map grid. "
                    "Write a .zarr store instead."
                )
        return _MAP_ENTRY.findall(path.with_suffix(".hdr").read_text("utf-8"))


def _geo_points(georef: Georef) -> str:
    """ENVI's control points count pixels from 1, and are in latitude and longitude."""
    rows, cols, x, y, _ = zip(*georef.gcps, strict=True)
    lons, lats = transform(georef.crs, "EPSG:4326", x, y)
    points = zip(cols, rows, lats, lons, strict=True)
    text = ",\n".join(f" {col + 1}, {row + 1}, {lat}, {lon}" for col, row, lat, lon in points)
    return f"geo points = {{\n{text}}}"
