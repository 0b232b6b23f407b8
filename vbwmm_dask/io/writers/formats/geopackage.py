"""GeoPackage: a polygon for each patch (connected region of one label) of a map.

The map is first written to a scratch file. That is polygonised in strips of rows, and patches are
merged across the strips' borders, so the whole map is never in memory.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio.features import shapes
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.progress import report, reporting
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas, has_grid, to_map
from vbwmm_dask.io.storage.atomic import remote_errors
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.vector_output import check_no_other_layers, query, write_layer
from vbwmm_dask.io.writers.formats.raw_bands import write_raw
from vbwmm_dask.io.writers.output import Output, Sizes
from vbwmm_dask.io.writers.patches import patches_of
from vbwmm_dask.io.writers.stack import Stack

LAYER, _STYLES = "classes", "layer_styles"
STRIP_PIXELS = 2**20
_BLANK_STYLE_FIELDS = ("f_table_catalog", "f_table_schema", "styleSLD", "description", "owner")
# A table of a strip's patches, and the table's row for each pixel of its first and last rows. The
# polygons are in pixel coordinates, and the columns other than `label` add up when patches join.
_Strip = tuple[pd.DataFrame, np.ndarray]


def check_polygons(output: Output, sizes: Sizes) -> None:
    if "labels" not in sizes:
        raise InputError(f"{output}: only classes make polygons. End it in .tif, .zarr or .nc.")
    check_no_other_layers(output.file, (LAYER, _STYLES))


def write(stack: Stack, output: Output) -> None:
    flags, n_polygons = Flags.of(stack.layers["labels"].attrs), 0
    with output.staged() as (scratch,):
        raw = {name: scratch.with_name(f"{name}.raw") for name in stack.layers}
        write_raw(stack, raw)
        with remote_errors(output):
            for date in range(stack.n_dates):
                for patches in _merged_across_strips(_strips(stack, raw, date), stack.shape[1]):
                    if len(patches) or not scratch.exists():
                        _append(scratch, stack, patches, _fields(stack, flags, patches, date))
                    n_polygons += len(patches)
            _add_style(scratch, flags)
            if "time" in stack.coords and stack.coords["time"].dtype.kind == "M":
                # The format demands milliseconds and a final Z, which GDAL leaves out.
                query(scratch, f"update {LAYER} set time = strftime('%Y-%m-%dT%H:%M:%fZ', time)")
            # GDAL writes some tables as it closes the file, and then reports no failure.
            rows = {LAYER: n_polygons, f"rtree_{LAYER}_geom": n_polygons, _STYLES: 1}
            for table, count in (rows | {"gpkg_metadata": 1}).items():
                if query(scratch, f"select count(*) from {table}")[0] < count:
                    raise OSError(f"its table {table} is incomplete")


def _float_fields(stack: Stack) -> list[str]:
    """A name for each band of a date after the labels."""
    names = ["confidence"] * ("confidence" in stack.layers)
    return names + [f"probability_{label}" for label in stack.coords.get("class", ())]


def _strips(stack: Stack, raw: dict[str, Path], date: int) -> Iterator[_Strip]:
    (height, width), areas = stack.shape, PixelAreas.of(stack.georef, stack.shape)
    n_rows = max(STRIP_PIXELS // width, 1)
    for top in range(0, height, n_rows):
        with reporting("trace"):
            report(date * height + top, stack.n_dates * height)
        bands = (
            band
            for name, layer in stack.layers.items()
            for band in np.memmap(raw[name], layer.data.dtype.newbyteorder("<"), "r").reshape(
                stack.n_dates, -1, height, width
            )[date, :, top : top + n_rows]
        )
        numbers, labels = patches_of(next(bands))
        pixels = np.bincount(numbers.ravel(), minlength=len(labels))
        table = {"label": labels, "polygon": _polygonised(numbers, len(labels), top)}
        table["area"] = areas.sums(numbers, top, 0, pixels) if areas else pixels * np.nan
        for name, band in zip(_float_fields(stack), bands, strict=True):
            own = numbers[is_known := np.isfinite(band)]
            table[f"{name} sum"] = np.bincount(own, band[is_known], len(labels))
            table[f"{name} count"] = np.bincount(own, minlength=len(labels))
        yield pd.DataFrame(table).assign(pixels=pixels), numbers[[0, -1]]


def _polygonised(numbers: np.ndarray, count: int, top: int) -> np.ndarray:
    """Polygonise a strip of patch numbers that starts at row `top`. Item n is patch n's polygon."""
    rings: list[np.ndarray] = []
    ring_patches = []
    # GDAL takes the identity for no transform.
    for shape, number in shapes(numbers, numbers > 0, transform=Affine.translation(0, top + 1)):
        rings += map(np.array, shape["coordinates"])
        ring_patches += [int(number)] * len(shape["coordinates"])
    polygons = np.empty(count, object)
    if rings:
        ring_of = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
        closed = shapely.linearrings(np.concatenate(rings) - (0, 1), indices=ring_of)
        order = np.argsort(ring_patches, kind="stable")
        shapely.polygons(closed[order], indices=np.take(ring_patches, order), out=polygons)
    return polygons


def _merged_across_strips(strips: Iterator[_Strip], width: int) -> Iterator[pd.DataFrame]:
    """Merge patches across strips, and yield each as soon as it is complete.

    Only the pieces of open patches, which reach the last row read, are `held`. Their index numbers
    those patches, and so does `above` for that row's pixels.
    """
    held, (above, labels_above) = pd.DataFrame(), np.zeros((2, width), int)
    for strip, (first_row, last_row) in strips:
        labels, n_open = strip["label"].to_numpy(), above.max() + 1
        meets = labels_above == labels[first_row]
        pairs = above[meets], n_open + first_row[meets]
        links = coo_array((np.ones(meets.sum()), pairs), (n_open + len(strip),) * 2)
        patch_of = connected_components(links, directed=False)[1]
        strip = strip.set_index(patch_of[n_open:])[1:]  # Its first row stands for no data.
        pieces = pd.concat([held.set_index(patch_of[held.index]), strip]) if len(held) else strip
        still_open, above = np.unique(patch_of[n_open + last_row], return_inverse=True)
        is_open, labels_above = pieces.index.isin(still_open), labels[last_row]
        yield _joined(pieces[~is_open])
        held = pieces[is_open].set_index(np.searchsorted(still_open, pieces.index[is_open]))
    yield _joined(held)


def _joined(pieces: pd.DataFrame) -> pd.DataFrame:
    """One row for all the pieces with the same index.

    Vertices are integers, so unions are exact. The pieces' own holes are left out of them, for
    speed, and put back afterwards.
    """
    patches = pieces.groupby(level=0).sum(numeric_only=True, min_count=1)
    patches[["label", "polygon"]] = pieces.loc[~pieces.index.duplicated(), ["label", "polygon"]]
    split = pieces["polygon"][pieces.index.duplicated(keep=False)]
    for number, rows in split.groupby(level=0).indices.items():
        shells = shapely.polygons(shapely.get_exterior_ring(own := split.to_numpy()[rows]))
        outline = shapely.union_all(shells).simplify(0, preserve_topology=False)
        holes = [ring for part in (outline, *own) for ring in shapely.get_rings(part)[1:]]
        patches.at[number, "polygon"] = shapely.polygons(outline.exterior, holes or None)
    return patches


def _append(path: Path, stack: Stack, patches: pd.DataFrame, fields: dict[str, np.ndarray]) -> None:
    georef, polygons = stack.georef, patches["polygon"].to_numpy()
    if georef.transform is None and has_grid(georef):
        # Lines bend between control points, so neighbours must share every corner.
        polygons = shapely.segmentize(polygons, 1)
    if len(polygons):
        polygons = shapely.transform(polygons, lambda xy: np.column_stack(to_map(georef, *xy.T)))
    write_layer(
        path,
        LAYER,
        polygons,
        fields,
        geometry_type="Polygon",
        crs=georef.crs.to_wkt() if georef.crs and has_grid(georef) else None,
        append=path.exists(),
        layer_metadata={key: str(value) for key, value in stack.attrs.items()},
    )


def _add_style(path: Path, flags: Flags) -> None:
    """Add the table from which QGIS takes a layer's default style: a fill for each label."""
    style = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(style, "renderer-v2", type="categorizedSymbol", attr="label")
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for label in sorted({*flags.labels, *query(path, f"select distinct label from {LAYER}")}):
        key, name = str(label), flags.name(label)
        SubElement(categories, "category", value=key, symbol=key, label=name, render="true")
        symbol = SubElement(symbols, "symbol", name=key, type="fill", alpha="1")
        fill = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        options = SubElement(fill, "Option", type="Map")
        rgba = ",".join(map(str, bytes.fromhex(f"{flags.colour(label)[1:]}ff")))
        for option, value in {"color": rgba, "style": "solid", "outline_style": "no"}.items():
            SubElement(options, "Option", name=option, value=value, type="QString")
    row: dict[str, Any] = dict.fromkeys(_BLANK_STYLE_FIELDS, "")
    row |= {"f_table_name": LAYER, "f_geometry_column": "geom", "styleName": LAYER}
    row |= {"styleQML": tostring(style, "unicode"), "useAsDefault": True}
    fields = {k: np.array([v], object if isinstance(v, str) else bool) for k, v in row.items()}
    write_layer(path, _STYLES, None, fields)


def _fields(stack: Stack, flags: Flags, patches: pd.DataFrame, date: int) -> dict[str, np.ndarray]:
    labels = patches["label"].tolist()
    fields = {
        "label": np.array(labels, np.int32),
        "name": np.array([*map(flags.name, labels)], object),
        "area": patches["area"].to_numpy(),
        "hectares": patches["area"].to_numpy() / SQUARE_METRES_PER_HECTARE,
        "pixels": patches["pixels"].to_numpy(),
        "colour": np.array([*map(flags.colour, labels)], object),
    }
    if "time" in stack.coords:
        time = np.atleast_1d(stack.coords["time"])[date]
        fields["time"] = np.full(len(labels), time, "M8[ms]" if time.dtype.kind == "M" else None)
    for name in _float_fields(stack):
        fields[name] = (patches[f"{name} sum"] / patches[f"{name} count"]).to_numpy()
    return fields
