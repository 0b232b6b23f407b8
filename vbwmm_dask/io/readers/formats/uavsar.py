"""UAVSAR cross products, in slant range (MLC) or on a latitude/longitude grid (GRD)."""

import math
import re

from affine import Affine

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.crs import checked
from vbwmm_dask.io.readers.raw import raw_band
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.text import Fields, normal_key, read_text

KINDS = ("grd", "mlc")
TERMS = ("HHHH", "HHHV", "HHVV", "HVHV", "HVVV", "VVVV")
_AXES = ("Range", "Azimuth")
_TERM = re.compile("|".join(TERMS), re.IGNORECASE)


def parse_annotation(text: str, origin: object) -> Fields:
    """Read `key (unit) = value ; comment` lines."""
    values: dict[str, str] = {}
    for line in text.split("\n"):
        key, equals, value = line.partition(";")[0].partition("=")
        if equals:
            key = re.sub(r"\([^()]*\)$", "", key.strip())
            values.setdefault(normal_key(key), " ".join(value.split()))
    return Fields(origin, values)


def is_cross_product(path: File) -> bool:
    return path.suffix[1:] in KINDS and _TERM.search(path.stem) is not None


def claims(file: File) -> bool:
    return file.suffix == ".ann" or is_cross_product(file)


def _annotation_of(path: File) -> File:
    annotations = [other for other in path.parent.children().values() if other.suffix == ".ann"]
    own = [other for other in annotations if _flight(other) == _flight(path)] or annotations
    if len(own) != 1:
        raise InputError(
            f"{path} needs its annotation, {_TERM.sub('', path.stem)}.ann, in the same folder. "
            "Download it with the data."
        )
    return own[0]


def open_product(file: File, options: Options) -> Product:
    path = file if file.suffix == ".ann" else _annotation_of(file)
    fields = parse_annotation(read_text(path), path)
    if not any(fields.get(f"{kind}_pwr.set_rows") for kind in KINDS):
        raise InputError(
            f"{path} is not the annotation of a polarimetric UAVSAR product: it gives no MLC or "
            "GRD size. Download the PolSAR product's .ann file."
        )
    found = {kind: _files(path, fields, kind) for kind in KINDS}
    kind = max(found, key=lambda kind: len(found[kind])) if file == path else file.suffix[1:]
    if not found[kind]:
        example = fields.get(f"{kind}HHHH", f"*HHHH*.{kind}")
        raise InputError(
            f"{path} describes UAVSAR pixels that are not beside it, such as {example}. "
            "Put the six .grd or .mlc files in the same folder."
        )
    if not options.bands and (missing := [term for term in TERMS if term not in found[kind]]):
        raise InputError(
            f"{path} lacks the .{kind} file of {', '.join(missing)}. Download all six, or pick "
            "intensities with the bands option, such as 'HH,HV'."
        )
    shape = fields.shape(f"{kind}_pwr.set_rows", f"{kind}_pwr.set_cols")
    order = ">" if "big" in fields.get("val_endi").lower() else "<"
    bands = {
        term: raw_band(file, shape, order + ("f4" if term[:2] == term[2:] else "c8"), path.name)
        for term, file in found[kind].items()
    }
    looks = math.prod(fields.number(f"Number of {axis} Looks in MLC", 0) for axis in _AXES)
    format, georef = f"UAVSAR {kind.upper()}", _grid(fields) if kind == "grd" else Georef()
    own = [path, *(file for files in found.values() for file in files.values())]
    date = date_in(re.sub(r"^(\d-)", r"0\1", fields.get("Date of Acquisition")))
    return Product(path, format, bands, georef, own, [date], nominal_looks=looks)


def _flight(path: File) -> str:
    return _TERM.sub("", path.stem).lower()


def _files(annotation: File, fields: Fields, kind: str) -> dict[str, File]:
    """Each term's file: the one that is listed, else the one named after the annotation."""
    if not (siblings := annotation.parent.children()):
        raise InputError(f"The server of {annotation} lists no folders. Give a zip of the product.")
    alike = {
        _TERM.findall(path.stem)[-1].upper(): path
        for name, path in siblings.items()
        if name.endswith(kind) and is_cross_product(path) and _flight(path) == _flight(annotation)
    }
    files = {term: siblings.get(fields.get(kind + term).lower(), alike.get(term)) for term in TERMS}
    return {term: path for term, path in files.items() if path}


def _grid(fields: Fields) -> Georef:
    top, left, height, width = (
        fields.number(f"grd_pwr.{key}") for key in ("row_addr", "col_addr", "row_mult", "col_mult")
    )
    # The annotation gives the centre of the first pixel.
    grid = Affine(width, 0, left - width / 2, 0, height, top - height / 2)
    with fields.origin.reading():
        return checked(Georef("EPSG:4326", grid))
