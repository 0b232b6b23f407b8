"""The legend of a GeoTIFF as GDAL keeps it, in the file's .aux.xml. QGIS and ArcGIS show it."""

from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from vbwmm_dask.io.tables.flags import Flags

# Name, type and usage, as GDAL numbers them.
_COLUMNS = (
    ("Value", 0, 5),
    ("Name", 2, 2),
    ("Red", 0, 6),
    ("Green", 0, 7),
    ("Blue", 0, 8),
    ("Alpha", 0, 9),
)


def with_legend(sidecar: bytes | None, flags: Flags, n_bands: int) -> bytes | None:
    """The .aux.xml `sidecar` with the classes' names added, or None if none is needed.

    A TIFF of several bands (dates) cannot hold a palette, so that goes into the sidecar too.
    """
    if not flags.names and n_bands == 1:
        return sidecar
    root = fromstring(sidecar) if sidecar else Element("PAMDataset")
    for number in range(1, n_bands + 1):
        band = root.find(f"PAMRasterBand[@band='{number}']")
        band = SubElement(root, "PAMRasterBand", band=str(number)) if band is None else band
        if flags.labels:
            band.extend([_categories(flags), _attribute_table(flags)])
        # GDAL takes a palette for a TIFF's first band only. The others have their tables.
        if number == 1 < n_bands:
            SubElement(band, "ColorInterp").text = "Palette"
            band.append(_colour_table(flags))
    return tostring(root, "utf-8")


def _categories(flags: Flags) -> Element:
    names = Element("CategoryNames")
    for label in range(max(flags.labels) + 1):
        SubElement(names, "Category").text = flags.name(label) if label in flags.labels else ""
    return names


def _attribute_table(flags: Flags) -> Element:
    table = Element("GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_COLUMNS):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(value)
    palette = rgba_palette(flags)
    for index, label in enumerate(flags.labels):
        row = SubElement(table, "Row", index=str(index))
        for cell in (label, flags.name(label), *palette[label]):
            SubElement(row, "F").text = str(cell)
    return table


def _colour_table(flags: Flags) -> Element:
    table = Element("ColorTable")
    for rgba in rgba_palette(flags)[: max(flags.labels, default=255) + 1]:
        SubElement(table, "Entry", {f"c{n}": str(part) for n, part in enumerate(rgba, 1)})
    return table


def rgba_palette(flags: Flags) -> list[tuple[int, ...]]:
    """RGBA for each label from 0, which is transparent."""
    return [(0, 0, 0, 0), *((*bytes.fromhex(colour[1:]), 255) for colour in flags.palette)]
