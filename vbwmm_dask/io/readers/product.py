"""What every reader takes and returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Basis
from vbwmm_dask.core.source import Source
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.assembly import assemble
from vbwmm_dask.io.readers.band import Band, Coding, Mask, declared_fills
from vbwmm_dask.io.readers.naming import Names, recipe_for
from vbwmm_dask.io.readers.recipe import PlaneRecipe, Scale
from vbwmm_dask.io.readers.text import MAX_SIDE

MAX_PIXELS = 10**11


@dataclass(frozen=True)
class Options:
    """The options of `open_scene` that decide what is read."""

    bands: tuple[str, ...] | None = None
    scale: Scale = "power"
    basis: Basis | None = None
    nodata: float | None = None
    frequency: str | None = None
    reciprocal: bool = True
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def recipe(self, names: Names, origin: object) -> PlaneRecipe:
        return recipe_for(names, origin, bands=self.bands, reciprocal=self.reciprocal)

    def with_nodata(self, coding: Coding) -> Coding:
        return replace(coding, fills=coding.fills + declared_fills(self.nodata))

    def scale_given(self, declared: Scale) -> Scale:
        """The user's scale, else the one that the scene declares."""
        return declared if self.scale == "power" else self.scale

    def basis_given(self, declared: Basis | None, origin: object) -> Basis | None:
        """The basis that the scene declares, else the user's."""
        if declared and self.basis and declared != self.basis:
            raise InputError(
                f"{origin} is in the {declared} basis, not {self.basis}. "
                "Leave out the basis option, which names a basis and does not convert."
            )
        return declared or self.basis


@dataclass(frozen=True)
class Product:
    """An opened scene: its pixels, and what the files say about them."""

    source: Source
    format: str
    georef: Georef
    channels: tuple[str, ...] = ()
    nominal_looks: float | None = None
    scale: Scale = "power"
    basis_is_known: bool = True


def product_from_bands(
    bands: Mapping[str, Band],
    options: Options,
    *,
    recipe: PlaneRecipe | None = None,
    origin: object,
    format: str,
    georef: Georef,
    mask: Mask | None = None,
    nominal_looks: float | None = None,
) -> Product:
    """Interpret named bands as a scene. Those that play no part in it are ignored."""
    names = {name: band.is_complex for name, band in bands.items()}
    recipe = recipe or options.recipe(names, origin)
    used = {
        name: replace(bands[name], coding=options.with_nodata(bands[name].coding))
        for name in recipe.bands
    }
    shapes = {name: band.shape for name, band in used.items()}
    check_same_shape(shapes | ({"the mask": mask.band.shape} if mask else {}), origin)
    check_size(shapes[recipe.bands[0]], origin)
    return Product(
        assemble(recipe, used, mask),
        format,
        georef,
        recipe.channels,
        1 if recipe.single_look else nominal_looks,
        recipe.scale,
    )


def check_size(shape: tuple[int, ...], origin: object) -> None:
    """Compressed formats can claim any size, whatever the file's length."""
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


def scene_attrs(
    basis: Basis | None, format: str, channels: tuple[str, ...], nominal_looks: float | None
) -> dict[str, Any]:
    """The attributes of a scene, without those that are unknown."""
    attrs = {
        "basis": basis,
        "channels": " ".join(channels),
        "format": format,
        "nominal_looks": nominal_looks,
    }
    return {key: value for key, value in attrs.items() if value}
