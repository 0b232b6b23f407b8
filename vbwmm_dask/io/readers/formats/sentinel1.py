"""Sentinel-1 GRD in the SAFE layout, calibrated to σ⁰ from its tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.geo.georef import ControlPoint, Georef
from vbwmm_dask.io.readers.bands.band_names import role_of
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Band, BandStore, Coding, Mask, Options, Product
from vbwmm_dask.io.readers.crs import checked
from vbwmm_dask.io.readers.formats.channel_files import join_bands
from vbwmm_dask.io.storage.files import TIFF_SUFFIXES, File
from vbwmm_dask.io.storage.gdal_network import needs_gdal
from vbwmm_dask.io.storage.text import parse_xml, read_text

_MANIFEST = "manifest.safe"
_POINT_TAGS = ("line", "pixel", "longitude", "latitude", "height")
_VECTOR_TAGS = ("line", "pixel", "sigmaNought")
# The processor has blanked the borders itself since this version, of this day.
_CLEAN_VERSION, _CLEAN_DATE = 2.9, np.datetime64("2018-03-13")
# As in ESA's note on masking no-value pixels: co-polarised numbers below 30, this near an edge.
_LEAST_NUMBER, _MARGIN = 30, 2000
# The image starts where so many numbers in a row reach that, since single ones of noise do too.
_RUN, _STRIP = 3, 256


def _root_of(file: File) -> File | None:
    if file.name.lower() == _MANIFEST:
        return file.parent
    if file.parent.name == "measurement" and "-slc-" not in file.name:
        if needs_gdal(file):
            return None
        file = file.parent.parent
    elif file.suffix != ".safe":
        return None
    names = file.children([_MANIFEST], f"{_MANIFEST} and calibration tables")
    is_product = _MANIFEST in names or file.suffix == ".safe"
    # A server may not list its folders.
    has_images = "measurement" in names or (file.is_remote and _MANIFEST in names)
    return file if is_product and has_images else None


def _image_names(file: File, stems: Sequence[str]) -> list[str]:
    """What the images may be called: as in the manifest, as on AWS, or like the one given."""
    names = [
        f"{name}.tiff" for s in stems for name in (s, re.sub(r"s1\w-(\w+)-grd(-\w+).*", r"\1\2", s))
    ]
    if file.suffix in TIFF_SUFFIXES:
        other = re.sub(r"(?<=-[hv])[hv]\b", lambda pol: "v" if pol[0] == "h" else "h", file.name)
        names += [file.name, *(re.sub(r"-00[12]\b", number, other) for number in ("-001", "-002"))]
    return names


def claims(file: File) -> bool:
    return _root_of(file) is not None


def open_product(file: File, options: Options) -> Product:
    root = _root_of(file) or file
    manifest = read_text(root / _MANIFEST) if (root / _MANIFEST).exists() else ""
    stems = re.findall(r"measurement/([\w-]+)\.tiff", manifest)
    images = {
        role_of(image.stem).key: image
        for image in (root / "measurement").children(_image_names(file, stems), "images").values()
        if image.suffix in TIFF_SUFFIXES and role_of(image.stem).kind == "channel"
    }
    if "_SLC_" in root.name or any("-slc-" in image.name for image in images.values()):
        raise InputError(
            f"{root} is a Sentinel-1 SLC, whose bursts need preprocessing. In SNAP: apply the "
            "orbit, calibrate with complex output, deburst, generate the C2 matrix, multilook "
            "and correct the terrain; then give the .dim file. Or use the GRD product."
        )
    if not images:
        raise InputError(f"{root} has no Sentinel-1 images in measurement/. Download it again.")
    listed = {role_of(stem).key for stem in stems}
    if (missing := sorted(listed - images.keys())) and not options.bands:
        warn(f"{root} lacks its image of {', '.join(missing)}. Download it to use all channels.")

    product, tables = join_bands(images, root, options), root / "annotation" / "calibration"
    files = {pol: tables / f"calibration-{image.stem}.xml" for pol, image in images.items()}
    is_calibrated = all(file.exists() and _vectors(file.stamped()) for file in files.values())
    if not is_calibrated:
        warn(
            f"{tables} lacks a calibration table, so powers are squared pixel numbers, not σ⁰, "
            "and drift with range. Download the whole product."
        )
    first = next(iter(images.values()))
    date = date_in(first.name) or date_in(root.name)
    version = re.search(r'name="Sentinel-1 IPF"\s+version="(\d+\.\d+)', manifest)
    is_noisy = float(version[1]) < _CLEAN_VERSION if version else date and date < _CLEAN_DATE
    bands, masks = {}, []
    for pol, band in product.bands.items():
        grid = band.store.file, band.shape, band.store.chunks
        store = _Calibrated(*grid, band, files[pol].stamped()) if is_calibrated else band.store
        bands[pol] = replace(band, store=store, coding=Coding((0.0,)), unit="amplitude")
        if is_noisy and pol[0] == pol[1]:
            masks.append(Band(_BorderNoise(*grid, band), mask=Mask(0, 0)))
    annotations = (root / "annotation" / f"{image.stem}.xml" for image in images.values())
    if not (georef := next(filter(None, map(_control_points, annotations)), product.georef)):
        warn(f"{root} lacks its annotation, so results will have no position. Download it again.")
    # The grid counts from the centre of the first pixel.
    georef = georef.window(-0.5, -0.5) if georef.gcps else georef
    format = f"Sentinel-1 GRD ({'sigma0' if is_calibrated else 'uncalibrated'})"
    own = [root / _MANIFEST, root / "annotation", root / "measurement", *images.values()]
    orbit = Orbit.stated(dict(re.findall(r"<(?:\w+:)?(\w+)[^<>]*>(\w+)<", manifest)[::-1]))
    return Product(root, format, bands, georef, own, [date], masks, orbits=[orbit])


def _control_points(annotation: File) -> Georef:
    if not annotation.exists():
        return Georef()
    with annotation.reading():
        points = parse_xml(annotation.read(), annotation).iterfind(".//geolocationGridPoint")
        gcps = [ControlPoint(*(float(p.findtext(tag, "")) for tag in _POINT_TAGS)) for p in points]
        return checked(Georef("EPSG:4326", gcps=gcps) if gcps else Georef())


@lru_cache(maxsize=64)
def _vectors(table: File) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The calibration vectors, sorted by line: (line, pixel positions, sigmaNought values)."""
    vectors = []
    with table.reading():
        for vector in parse_xml(table.read(), table).iterfind(".//calibrationVector"):
            line, pixels, gains = (
                np.array(vector.findtext(tag, "").split(), float) for tag in _VECTOR_TAGS
            )
            is_whole = np.isfinite([*line, *pixels, *gains]).all() and len(pixels) == len(gains)
            if not (is_whole and gains.min() > 0 and (np.diff(pixels) >= 0).all()):
                raise ValueError("a vector is damaged")
            vectors.append((line.item(), pixels, gains))
    return sorted(vectors, key=lambda vector: vector[0])


@dataclass(frozen=True)
class _BorderNoise(BandStore):
    """1 from each edge up to where the image starts, and 0 within, so that dark water stays."""

    numbers: Band

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        outs[0][...] = 0
        for axis, is_far in ((0, False), (0, True), (1, False), (1, True)):
            span, lines = box.window[axis], box.window[1 - axis]
            depths = np.arange(span.start, span.stop)
            depths = self.shape[axis] - 1 - depths if is_far else depths
            if depths.min() < _MARGIN:
                is_noise = depths[:, None] < self._widths(axis, is_far, lines, int(depths.max()))
                outs[0][is_noise.T if axis else is_noise] = 1

    def _widths(self, axis: int, is_far: bool, lines: slice, deepest: int) -> np.ndarray:
        """How far the noise reaches along each line. It is read strip by strip until all end."""
        size, widths = self.shape[axis], np.full(lines.stop - lines.start, _MARGIN)
        for start in range(0, min(deepest + 1, _MARGIN, size - _RUN + 1), _STRIP):
            stop = min(start + _STRIP + _RUN - 1, size)
            span = slice(size - stop, size - start) if is_far else slice(start, stop)
            rows, cols = (lines, span) if axis else (span, lines)
            numbers = self.numbers.read(Box(rows.start, cols.start, rows.stop, cols.stop))
            is_data = np.moveaxis(numbers, axis, 0)[:: -1 if is_far else 1] >= _LEAST_NUMBER
            starts = np.lib.stride_tricks.sliding_window_view(is_data, _RUN, 0).all(axis=-1)
            widths = np.minimum(widths, np.where(starts.any(0), start + starts.argmax(0), _MARGIN))
            if widths.max() < _MARGIN:
                break
        return widths


@dataclass(frozen=True)
class _Calibrated(BandStore):
    """Calibrated amplitudes: digital numbers over the bilinearly interpolated sigmaNought table."""

    numbers: Band
    table: File

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        self.numbers.store.read(bands, outs, box)
        vectors = _vectors(self.table)
        columns, lines = np.arange(box.left, box.right), [line for line, _, _ in vectors]
        across = np.array([np.interp(columns, *vector[1:]) for vector in vectors], np.float32)
        places = np.interp(np.arange(box.top, box.bottom), lines, np.arange(len(lines)))
        above, share = places.astype(int), (places % 1).astype(np.float32)[:, None]
        below = np.minimum(above + 1, len(lines) - 1)
        outs[0][...] /= across[above] * (1 - share) + across[below] * share
