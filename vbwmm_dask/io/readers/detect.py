"""Choose the reader for whatever the user points at."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from vbwmm_dask.core.errors import InputError, VBWMMError
from vbwmm_dask.io.files import File, first_line, is_url
from vbwmm_dask.io.readers import (
    biomass,
    channel_files,
    envi_stack,
    nisar,
    polsarpro,
    radarsat2,
    raster,
    snap,
    store,
    uavsar,
)
from vbwmm_dask.io.readers.container import Kind, open_hdf5
from vbwmm_dask.io.readers.folders import by_lower_name, entries
from vbwmm_dask.io.readers.gdal import TIFF_SUFFIXES, open_raster
from vbwmm_dask.io.readers.naming import family_of, is_element_name
from vbwmm_dask.io.readers.product import Options, Product

ZARR_MARKERS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
# PolSARpro keeps the forms of one scene in sub-folders with these names. The first is preferred.
MATRIX_FOLDERS = ("T3", "C3", "T4", "C4", "C2", "T2", "S2")
_HEADER_SUFFIXES = (".dim", ".ann")
# A file of these kinds may as well be a map or a picture, so only opening it tells.
_GENERAL_SUFFIXES = (
    *TIFF_SUFFIXES,
    ".nc",
    ".nc4",
    ".zarr",
    ".vrt",
    ".hdr",
    ".dat",
    ".stk",
    ".hdf5",
)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
_MAX_DEPTH = 2
_MAX_TRIALS = 20


def open_location(location: str, options: Options) -> Product:
    if not location.strip():
        raise InputError("The scene's path is empty. Give a folder, a file or a URL.")
    if is_url(location) and not location.startswith("file://"):
        return _open_url(File(location, storage_options=options.storage_options), options)
    try:
        return _open_path(_existing_path(location), options)
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or location}: {first_line(error)}. "
            "Check the path and its permissions."
        ) from error


def open_rasters(locations: Mapping[str, str] | Sequence[str], options: Options) -> Product:
    """Single-band rasters, named by the mapping's keys or else by their files."""
    if not isinstance(locations, Mapping):
        stems = [Path(File(where).name).stem for where in locations]
        names = stems if len(set(stems)) == len(stems) else map(str, range(1, len(stems) + 1))
        locations = dict(zip(names, locations, strict=True))
    files = {
        name: File(where, storage_options=options.storage_options)
        if is_url(where)
        else File.local(_existing_path(where))
        for name, where in locations.items()
    }
    return channel_files.open_channel_files(files, options, "The set of rasters")


def _existing_path(location: str) -> Path:
    if location.startswith("file://"):
        location = unquote(location.removeprefix("file://"))
    path = Path(location).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    # Names are compared below, which `..` would hide. A linked file keeps the siblings it has.
    return path.resolve() if path.name == ".." else path


def _open_path(path: Path, options: Options) -> Product:
    if path.name in ZARR_MARKERS:
        path = path.parent
    folder = path if path.is_dir() else path.parent
    # SNAP's own header has the no-data values, and the ENVI ones can misstate the pixel size.
    if folder.suffix == ".data" and folder.with_suffix(".dim").is_file():
        return snap.open_dimap(folder.with_suffix(".dim"), options)
    return _open_folder(path, options) if path.is_dir() else _open_file(path, options)


def _open_file(path: Path, options: Options) -> Product:
    name, suffix, siblings = path.name.lower(), path.suffix.lower(), by_lower_name(path.parent)
    stem = path.name.partition(".")[0]
    if is_element_name(stem) and polsarpro.element_files(path.parent, like=path):
        return polsarpro.open_folder(path.parent, options, like=path)
    if stem.lower() in ("config", "config_mapinfo", "mask_valid_pixels"):
        if not polsarpro.element_files(path.parent):
            raise InputError(
                f"{path} has no matrix elements beside it, such as T11.bin. Copy them."
            )
        return polsarpro.open_folder(path.parent, options)
    if suffix == ".dim":
        return snap.open_dimap(path, options)
    if suffix == ".ann":
        return uavsar.open_annotation(path, options)
    if uavsar.is_cross_product(path):
        return uavsar.open_cross_product(path, options)
    if radarsat2.PRODUCT_NAME in siblings and name.startswith(("product.xml", "imagery_")):
        return radarsat2.open_radarsat2(siblings[radarsat2.PRODUCT_NAME], options)
    if name.endswith((biomass.AMPLITUDE_END, biomass.PHASE_END)):
        return biomass.open_biomass(path, options)
    if suffix in _ARCHIVE_SUFFIXES:
        raise InputError(f"{path} is an archive. Unpack it, and give the folder.")
    if suffix == ".hdr":
        path = _described_by(path, siblings)
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"{path} is empty, or not an ordinary file. Copy it again.")
    file = File.local(path)
    with file.open() as stream:
        if kind := _container_kind(stream.read(8)):
            return _open_container(file, kind, options)
    if suffix in TIFF_SUFFIXES and family_of(path.stem) and _band_count(file) == 1:
        return channel_files.open_with_siblings(path, options)
    if suffix not in TIFF_SUFFIXES and (header := envi_stack.header_of_stack(path, siblings)):
        return envi_stack.open_stack(path, header, options)
    return raster.open_multiband(file, options)


def _band_count(file: File) -> int:
    with open_raster(file) as opened:
        return opened.count


def _described_by(header: Path, siblings: Mapping[str, Path]) -> Path:
    for suffix in ("", ".bin", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"):
        if (found := siblings.get(header.stem.lower() + suffix)) and found.is_file():
            return found
    raise InputError(f"{header} has no data file beside it. Put the two in one folder.")


def _container_kind(start: bytes) -> Kind | None:
    if start.startswith(b"\x89HDF"):
        return "hdf5"
    return "netcdf3" if start[:4] in (b"CDF\x01", b"CDF\x02") else None


def _open_container(file: File, kind: Kind, options: Options) -> Product:
    with file.reading():
        if kind == "hdf5":
            with open_hdf5(file) as root:
                if nisar.is_nisar(root):
                    return nisar.open_nisar(root, file, options)
        return store.open_store(file, kind, options)


def _open_folder(folder: Path, options: Options) -> Product:
    if any((folder / marker).exists() for marker in ZARR_MARKERS):
        # Rewriting a store touches its metadata and its arrays' folders.
        times = sorted((path.name, path.stat().st_mtime_ns) for path in folder.iterdir())
        stamp = hashlib.sha256(repr(times).encode()).hexdigest()
        return _open_container(File(str(folder), stamp), "zarr", options)
    if polsarpro.element_files(folder):
        return polsarpro.open_folder(folder, options)
    if scenes := _scenes_within(folder, _MAX_DEPTH):
        return _open_path(_choose(scenes, folder, options), options)
    general = [path for path in entries(folder) if path.suffix.lower() in _GENERAL_SUFFIXES]
    if len(general) == 1:
        return _open_path(general[0], options)
    opened = {}
    for path in general[:_MAX_TRIALS]:
        with suppress(InputError):
            opened[path] = _open_path(path, options)
    if not opened:
        raise InputError(
            f"No scene was found in {folder}. Give a folder of matrix elements (T11.bin, C11.tif), "
            "or the scene's own file (.dim, .ann, .h5, .tif, .nc, .zarr, product.xml)."
        )
    return opened[_choose(list(opened), folder, options)]


def _scenes_within(folder: Path, depth: int) -> list[Path]:
    """What is surely a scene, in this folder or else in the nearest sub-folders that have any."""
    paths = entries(folder)
    if products := [path for path in paths if path.name.lower() == radarsat2.PRODUCT_NAME]:
        return products
    scenes = [
        path
        for path in paths
        if path.suffix.lower() in (*_HEADER_SUFFIXES, ".h5")
        or path.name.endswith(biomass.AMPLITUDE_END)
    ]
    if sets := channel_files.channel_sets(folder):
        # OPERA's .h5 is only the metadata of the rasters beside it.
        scenes = [path for path in scenes if not path.name.startswith("OPERA")]
        scenes += [next(iter(files.values())) for files in sets.values()]
    inner, deeper = [path for path in paths if path.is_dir()], []
    for path in inner if depth else ():
        with suppress(PermissionError):
            if path.suffix == ".zarr" or path.with_suffix(".dim") in scenes:
                continue
            if polsarpro.element_files(path):
                scenes.append(path)
            elif not scenes:
                deeper += _scenes_within(path, depth - 1)
    return scenes or deeper


def _choose(scenes: Sequence[Path], folder: Path, options: Options) -> Path:
    """The only scene, where the T3 and C3 of a PolSARpro folder count as one."""
    forms = {path.name.upper(): path for path in scenes}
    if len(forms) == len(scenes) and set(forms) <= set(MATRIX_FOLDERS):
        wanted = [band.upper() for band in options.bands or ()]
        return next(forms[name] for name in (*wanted, *MATRIX_FOLDERS) if name in forms)
    if len(scenes) > 1:
        listed = ", ".join(str(path.relative_to(folder)) for path in scenes[:6])
        more = ", ..." if len(scenes) > 6 else ""
        raise InputError(f"{folder} holds several scenes ({listed}{more}). Give the path of one.")
    return scenes[0]


def _open_url(file: File, options: Options) -> Product:
    suffix = Path(file.name).suffix.lower()
    if suffix in (*TIFF_SUFFIXES, ".vrt"):
        return raster.open_multiband(file, options)
    try:
        kind, stamp = _probe(file, is_likely_zarr=suffix not in (".nc", ".nc4", ".h5", ".hdf5"))
    except VBWMMError:
        raise
    except Exception as error:  # Every storage library has its own exceptions.
        reason = "it does not exist" if isinstance(error, FileNotFoundError) else first_line(error)
        raise InputError(
            f"Cannot open {file}: {reason.replace(file.location, str(file))}. "
            "Check the address, and the credentials or storage options."
        ) from error
    if kind is None:
        raise InputError(
            f"{file} is not Zarr, netCDF, HDF5 or GeoTIFF, the formats that are read from a URL. "
            "Download it, or mount the storage."
        )
    return _open_container(File(file.location, stamp, file.storage_options), kind, options)


def _probe(file: File, *, is_likely_zarr: bool) -> tuple[Kind | None, str]:
    """What kind of container a URL holds, and a stamp of its version."""
    filesystem, path = file.filesystem()
    filesystem.invalidate_cache()
    for marker in ZARR_MARKERS if is_likely_zarr else ():
        with suppress(FileNotFoundError):
            return "zarr", _version(filesystem.info(f"{path.rstrip('/')}/{marker}"))
    info = filesystem.info(path)
    start = filesystem.cat_file(path, start=0, end=8) if info["type"] == "file" else b""
    return _container_kind(start), _version(info)


def _version(info: Mapping[str, object]) -> str:
    keys = ("size", "ETag", "etag", "LastModified", "mtime", "updated", "created")
    return ":".join(str(info[key]) for key in keys if key in info)
