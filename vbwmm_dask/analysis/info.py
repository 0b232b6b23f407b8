"""`scene_info`: what a scene is, and how sound its pixels are, from a bounded sample."""

import math
from typing import Any

import numpy as np

from vbwmm_dask.analysis.preparation import DEFAULT_SAMPLE_SIZE, Prepared, prepare
from vbwmm_dask.analysis.samples import masked_planes
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.sampling import TILE_SIDE, spread_corners
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.readers.bands.dates import shown
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.kernels.features.pipeline import valid_pixels
from vbwmm_dask.kernels.features.quality_mask import REACH, QualityMask
from vbwmm_dask.validation.channels import empty_channels

# Float32 rounding moves an eigenvalue by less than this share of the trace.
_ROUNDING = 1e-6


def scene_info(scene: Any, *, sample_size: int = DEFAULT_SAMPLE_SIZE) -> dict[str, Any]:
    """What `vbwmm info --json` prints (see docs/commands.md), from about `sample_size` pixels.

    Of a series, the shares of invalid and masked pixels are those of all dates. The looks, the
    filter and the other shares are those of the date with the most valid pixels.

    Raises
    ------
    InputError
        If a fit would refuse the scene, as for decibels or no valid pixel.
    """
    array = open_scene(scene)
    scene, georef = as_scene(array), Georef.of(array)
    layout, shape, n_dates = scene.layout, scene.shape, scene.n_dates
    # A fit's sample cannot tell these shares, because it avoids empty tiles.
    corners = spread_corners(shape, math.ceil(sample_size / n_dates / TILE_SIDE**2), seed=0)
    n_examined = n_dates * int(np.minimum(shape - corners, TILE_SIDE).prod(axis=1).sum())
    dates = scene.read_squares(corners - REACH, TILE_SIDE + 2 * REACH).swapaxes(0, 1)
    counts = [_count_valid(tiles, None, layout) for tiles in dates]
    fullest = np.argmax(np.array(counts) * [not empty_channels(own, layout) for own in dates])
    prepared = prepare([scene.each_date()[fullest]], sample_size=sample_size)
    n_kept = sum(_count_valid(tiles, prepared.recipe.quality_mask, layout) for tiles in dates)
    indefinite, singular = _defective_shares(prepared)
    times = np.ravel(array["time"].values) if "time" in array.coords else ()
    return {
        "format": array.attrs.get("format"),
        "shape": shape,
        "matrix": layout.name,
        "channels": scene.metadata.channels,
        "crs": None if georef.crs is None else georef.crs.to_string(),
        "transform": None if georef.transform is None else tuple(georef.transform)[:6],
        "n_gcps": len(georef.gcps),
        "looks": prepared.input_looks,
        "nominal_looks": array.attrs.get("nominal_looks"),
        "automatic_filter": str(prepared.recipe.filter),
        "invalid_share": 1 - sum(counts) / n_examined,
        "indefinite_share": indefinite,
        "singular_share": singular,
        "sampled": n_examined < n_dates * scene.n_pixels,
        "n_examined": n_examined,
        "dates": tuple(map(shown, times)),
        "masked_share": 1 - n_kept / n_examined,
    }


def _count_valid(tiles: np.ndarray, quality_mask: QualityMask | None, layout: Layout) -> int:
    planes, _ = masked_planes(tiles, quality_mask, layout)
    return int(valid_pixels(planes.swapaxes(0, 1), layout).sum())


def _defective_shares(prepared: Prepared) -> tuple[float, float]:
    """The indefinite and the singular, in the layout that a fit works in."""
    recipe = prepared.recipe
    n_valid = n_semidefinite = n_definite = 0
    for tile in prepared.sample.cores[:, 0]:
        planes = recipe.change @ tile[:, valid_pixels(tile, recipe.source_layout)].astype(float)
        matrices = np.ascontiguousarray(np.moveaxis(recipe.layout.to_matrices(planes), 0, -1))
        margin = _ROUNDING * np.trace(matrices).real * np.eye(len(matrices))[..., None]
        n_valid += planes.shape[1]
        n_semidefinite += _count_definite(matrices + margin)
        n_definite += _count_definite(matrices - margin)
    return 1 - n_semidefinite / n_valid, (n_semidefinite - n_definite) / n_valid


def _count_definite(matrices: np.ndarray) -> int:
    """How many of the matrices (d, d, n) have only positive pivots."""
    definite = np.ones(matrices.shape[-1], bool)
    while len(matrices):
        pivot = matrices[0, 0].real
        definite &= pivot > 0
        multipliers = matrices[1:, :1] / np.where(definite, pivot, np.inf)
        matrices = matrices[1:, 1:] - multipliers * matrices[:1, 1:]
    return int(definite.sum())
