"""The options that several commands share.

A command takes a whole group by annotating one parameter with its dataclass. As typer has it, a
parameter's or field's default declares its flag, so a group is only ever made with all its fields.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vbwmm_dask.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def panel(title: str) -> Callable[..., Any]:
    """A maker of options that `--help` lists under this title."""

    def option(
        flag: str, metavar: str | None, help: str, default: str = "", value: Any = None, **more: Any
    ) -> Any:
        """`value` is passed without the flag, and `default` says what the library then does.

        Within `Annotated`, and for a required option, `value` is `...`.
        """
        help += f"  [default: {default}]" if default else ""
        more |= {"metavar": metavar, "help": help, "rich_help_panel": title}
        return typer.Option(value, *flag.split(), **more)

    return option


def not_empty(path: str | None) -> str | None:
    """An option's callback. An unset shell variable must not stand for the working folder."""
    if path == "":
        raise typer.BadParameter("the path is empty")
    return path


def _positive_chunks(chunks: int | None) -> int | None:
    if chunks is not None and chunks < 1:
        raise InputError(f"--chunks is {chunks}. Give a number of pixels, such as 1024.")
    return chunks


def output_path(metavar: str, help: str) -> Any:
    """A command's `--output`."""
    return output_option("--output -o", metavar, help, value=..., callback=not_empty)


output_option, _scene = panel("Output"), panel("Scene")

OVERWRITE = output_option("--overwrite", None, "Replace outputs that exist.", value=False)
QUIET = output_option("--quiet -q", None, "Show only warnings and errors.", value=False)
JSON = output_option("--json", None, "Print one JSON object on stdout.", value=False)
CHECKPOINT = output_option(
    "--checkpoint",
    "DIR",
    "Keep the state in this folder or URL. The same command resumes.",
    callback=not_empty,
)
ModelPath = Annotated[
    str, typer.Argument(metavar="MODEL.json", help="A model from fit or classify --save-model.")
]
PointsPath = Annotated[str, output_path("POINTS", "A .csv, .gpkg or .geojson file.")]
CHUNKS = _scene("--chunks", "N", "A Dask chunk's side in pixels.", callback=_positive_chunks)
STORAGE = _scene("--storage-option", "KEY=VALUE", "For fsspec, such as anon=true. May be repeated.")


@dataclass(frozen=True)
class SceneOptions:
    """The SCENE argument, and how to read it."""

    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="SCENE",
            help="A product's folder, header, file, zip or URL; one raster for each polarisation; "
            "or several dates.",
        ),
    ]
    subset: str | None = _scene(
        "--subset", "R0:R1,C0:C1", "Rows and columns to keep, counted from 0."
    )
    bbox: str | None = _scene("--bbox", "W,S,E,N", "Crop to this box of longitude and latitude.")
    aoi: str | None = _scene("--aoi", "FILE", "Area of interest: GeoJSON, GeoPackage or shapefile.")
    time: str | None = _scene(
        "--time", "START/END", "ISO dates to keep, both included; or one date."
    )
    orbit: str | None = _scene(
        "--orbit", "ORBIT", "Passes to keep: ascending, descending or a relative orbit."
    )
    no_mosaic: bool = _scene(
        "--no-mosaic", None, "Do not mosaic the slices of one pass.", value=False
    )
    multilook: str | None = _scene(
        "--multilook", "ROWS,COLS", "Multilook by these factors, after --subset."
    )
    bands: str | None = _scene("--bands", "NAMES", "Pick or name the bands, such as VV,VH or T3.")
    scale: str | None = _scene(
        "--scale",
        "SCALE",
        "How intensities are stored: power, db or amplitude.",
        "as the product states, else power",
    )
    scale_factor: float | None = _scene(
        "--scale-factor", "X", "Multiply stored numbers by this: 0.01 for dB times 100."
    )
    add_offset: float | None = _scene("--add-offset", "X", "Add this after --scale-factor.")
    nodata: float | None = _scene("--nodata", "X", "A no-data value that the files do not declare.")
    frequency: str | None = _scene("--frequency", "A|B", "The sub-band of a NISAR product.")
    no_reciprocal: bool = _scene(
        "--no-reciprocal", None, "Keep HV and VH of single-look data apart (4×4).", value=False
    )
    chunks: int | None = CHUNKS
    storage_option: list[str] | None = STORAGE

    @property
    def storage_options(self) -> dict[str, Any]:
        return parse_storage_options(self.storage_option)

    def open(self, as_one: bool = True) -> "list[xr.DataArray]":
        """The lazy scene or cube, cut and multilooked.

        Without `as_one`, paths that form no one cube give a scene for each product.
        """
        from vbwmm_dask.analysis.multilook import multilook
        from vbwmm_dask.io.scene import open_scene, open_scenes

        cell = None if self.multilook is None else parse_pair("--multilook", self.multilook)
        own = {"paths", "multilook", "no_reciprocal", "no_mosaic", "storage_option"}
        options = {name: value for name, value in vars(self).items() if name not in own}
        options |= {"reciprocal": not self.no_reciprocal, "mosaic": not self.no_mosaic}
        source = self.paths[0] if len(self.paths) == 1 else list(self.paths)
        options["storage_options"] = self.storage_options
        scenes = [open_scene(source, **options)] if as_one else open_scenes(source, **options)
        return [multilook(scene, *cell) for scene in scenes] if cell else scenes


def parse_pair(flag: str, text: str) -> tuple[int, int]:
    """Read ROWS,COLS, or one number for both."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[,x×]\s*(\d{1,9})\s*)?", text)
    pair = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if min(pair) < 1:
        raise InputError(f"{flag} is {text!r}. Give ROWS,COLS as whole numbers of at least 1.")
    return pair


def parse_storage_options(settings: list[str] | None) -> dict[str, Any]:
    """Read KEY=VALUE. A value is text, unless it is true, false or a JSON object."""
    options: dict[str, Any] = {}
    # Values are often secrets, so no message quotes one.
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not (equals and key.isidentifier()):
            raise InputError("--storage-option needs KEY=VALUE, such as anon=true.")
        options[key] = {"true": True, "false": False}.get(value.lower(), value)
        if value.lstrip().startswith("{"):
            try:
                options[key] = json.loads(value)
            except ValueError:
                problem = f"--storage-option {key} is not valid JSON. Check its braces and quotes."
                raise InputError(problem) from None
    return options
