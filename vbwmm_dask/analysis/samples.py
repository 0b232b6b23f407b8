"""A checked and screened sample of the scenes of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks
from vbwmm_dask.analysis.mask_thresholds import choose_quality_mask, commonest_fills
from vbwmm_dask.analysis.series import dates_in
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample, draw_sample, draw_samples
from vbwmm_dask.engine.workers import check_workers
from vbwmm_dask.io.readers.bands.naming import some
from vbwmm_dask.io.scene import layout_of
from vbwmm_dask.kernels.features.matrices import ABOVE_FILL
from vbwmm_dask.kernels.features.quality_mask import REACH, Findings, Powers, QualityMask, holding
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.model.conversion import plane_change

_MASK_TILES = 170
_MOST_DRAWS = 3


@dataclass(frozen=True)
class Sampled:
    """A scene or a cube, and some of its tiles."""

    scene: xr.DataArray
    pixels: Pixels
    sample: Sample

    @property
    def claims(self) -> checks.Claims:
        return checks.Claims.of(self.scene)


def checked_samples(
    scenes: Sequence[xr.DataArray], n_pixels: int, halo: int, seed: int
) -> list[Sampled]:
    """Those scenes that hold data. Each date is checked on its own, as one may be in decibels."""
    pixels = [Pixels.of(scene.data, layout_of(scene)) for scene in scenes]
    check_workers(pixels)
    found = list(map(Sampled, scenes, pixels, draw_samples(pixels, n_pixels, halo, seed)))
    empty, has_warned = [], False
    for number, own in enumerate(found, 1):
        names = _date_names(own.scene, number, len(found))
        for date, (name, single) in enumerate(zip(names, own.pixels.apart(), strict=True)):
            sample = _on_date(own.sample, date, single.layout)
            planes = checks.telling_tiles(single, sample)
            claims = replace(own.claims, name=name)
            claims = replace(claims, scale_stated=True) if has_warned else claims
            has_warned |= not checks.check_values(single, sample, planes, claims)
            if not (len(sample.corners) or (len(planes) and single is not own.pixels)):
                empty.append(name)
    if not any(len(own.sample.corners) for own in found):
        raise checks.no_valid_pixels(found[0].claims)
    if empty:
        checks.warn(
            f"{some(empty)}: no valid pixels. If you expected some, check the no-data value."
        )
    return [own for own in found if len(own.sample.corners)]


def _date_names(scene: xr.DataArray, number: int, n_scenes: int) -> list[str]:
    name, dates = checks.Claims.of(scene).name, dates_in(scene)
    if n_scenes == len(dates) == 1:
        return [name]
    if not dates[0].isdecimal():
        return [f"{name} on {date}" for date in dates]
    return [f"{name} (number {n})" for n in (range(1, len(dates) + 1) if dates[1:] else [number])]


def _is_lit(cores: np.ndarray, layout: Layout) -> np.ndarray:
    """Which tiles (..., plane, row, col) have any power."""
    return np.any([(cores[..., p, :, :] > ABOVE_FILL).any((-2, -1)) for p in layout.diagonal], 0)


def _on_date(sample: Sample, date: int, layout: Layout) -> Sample:
    if sample.planes.ndim == 4:
        return sample
    used = _is_lit(sample.cores[:, date], layout)
    return Sample(sample.planes[used, date], sample.corners[used], sample.halo)


def single_tiles(samples: Sequence[Sample], layout: Layout, most: int) -> Sample:
    """At most so many tiles of one date each, spread over all scenes and dates."""
    places: list[tuple[int, ...]] = []
    for number, sample in enumerate(samples):
        if sample.planes.ndim == 4:
            places += [(number, tile) for tile in range(len(sample.corners))]
        else:
            # Shuffled, or an even stride would meet the same few dates again and again.
            pairs = np.argwhere(_is_lit(sample.cores, layout))
            places += [(number, *at) for at in np.random.default_rng(0).permutation(pairs)]
    spread = np.linspace(0, len(places), min(most, len(places)), False, dtype=int)
    kept = [places[n] for n in spread]
    planes = np.array([samples[number].planes[*at] for number, *at in kept], np.float32)
    corners = np.array([samples[number].corners[tile] for number, tile, *_ in kept], int)
    first = samples[0]
    return Sample(planes.reshape(-1, *first.planes.shape[-3:]), corners, first.halo)


def with_quality_mask(
    found: Sequence[Sampled], n_pixels: int, seed: int
) -> tuple[list[Sampled], QualityMask | None]:
    """One screen for all. Where undeclared fill takes up much of a sample, it is drawn again."""
    areas = np.array([np.prod(own.pixels.shape) for own in found], float)
    shares = np.ceil(n_pixels * (areas / areas.sum())).astype(int).tolist()
    samples = [_beside_fill(own, share, seed) for own, share in zip(found, shares, strict=True)]
    drawn = [replace(own, sample=new) for own, new in zip(found, samples, strict=True) if new]
    if not drawn:
        return list(found), None
    layout = drawn[0].pixels.layout
    tiles = single_tiles([own.sample for own in drawn], layout, _MASK_TILES)
    planes = tiles.planes[..., *core_of(tiles.halo - REACH)]
    if quality_mask := choose_quality_mask(planes, layout):
        checks.check_empty_channels(planes.swapaxes(0, 1), quality_mask, drawn[0].claims)
        return drawn, quality_mask
    return list(found), None


def _beside_fill(own: Sampled, n_pixels: int, seed: int) -> Sample | None:
    """The sample as if the fill were declared. None if nothing else is there."""
    pixels, sample, halo = own.pixels, own.sample, own.sample.halo
    layout = pixels.layout
    fills: tuple[Powers, ...] = ()
    n_tiles = np.prod(-(-np.array(pixels.shape) // TILE_SIDE))
    for _ in range(_MOST_DRAWS * (len(sample.corners) < n_tiles)):
        found = commonest_fills(single_tiles([sample], layout, _MASK_TILES).cores, layout)
        if not found:
            break
        fills += found
        rest = pixels.matrices.map_blocks(_without, fills, meta=pixels.matrices._meta)
        sample = draw_sample(Pixels.of(rest, layout), n_pixels, halo, seed)
        if not len(sample.corners):
            return None
    if not fills:
        return sample
    return replace(sample, planes=pixels.squares(sample.corners - halo, TILE_SIDE + 2 * halo))


def _without(matrices: np.ndarray, fills: tuple[Powers, ...]) -> np.ndarray:
    powers = np.moveaxis(np.diagonal(matrices.real, 0, -2, -1), -1, 0)
    return np.where(holding(powers, fills)[..., None, None], np.float32(np.nan), matrices)


def masked_planes(
    tiles: np.ndarray, quality_mask: QualityMask | None, layout: Layout
) -> tuple[np.ndarray, Findings]:
    """Tiles (..., plane, row, col), smaller by the screen's reach even if there is none."""
    if quality_mask is None:
        return tiles[..., *core_of(REACH)], Findings()
    planes, findings = quality_mask.apply_to_tiles(tiles.reshape(-1, *tiles.shape[-3:]), layout)
    return planes.reshape(*tiles.shape[:-2], *planes.shape[-2:]), findings


def without_masked_tiles(
    own: Sampled, quality_mask: QualityMask | None, layout: Layout
) -> tuple[Sample, Sample]:
    """The tiles that keep a valid pixel: as they were read, and screened in the basis `layout`."""
    sample, source = own.sample, own.pixels.layout
    planes, findings = masked_planes(sample.planes, quality_mask, source)
    if source != layout:
        change = plane_change(source, layout).astype(np.float32)
        planes = np.einsum("qp,...pyx->...qyx", change, planes)
    clean = Sample(planes, sample.corners, sample.halo - REACH)
    if quality_mask is None:
        return sample, clean
    checks.report(findings, quality_mask, own.claims.name)
    used = _is_lit(clean.cores, layout).reshape(len(planes), -1).any(axis=1)
    if used.all():
        return sample, clean
    sample, clean = (Sample(s.planes[used], s.corners[used], s.halo) for s in (sample, clean))
    return sample, clean


def joined(samples: Sequence[Sample]) -> Sample:
    """One sample, as if each scene lay well below the one before, so that no two tiles touch."""
    if len(samples) == 1:
        return samples[0]
    heights = [sample.corners[:, 0].max(initial=0) + 2 * TILE_SIDE for sample in samples]
    tops = np.cumsum(heights) - heights
    corners = [s.corners + np.array([top, 0]) for s, top in zip(samples, tops, strict=True)]
    planes = np.concatenate([sample.planes for sample in samples])
    return Sample(planes, np.concatenate(corners), samples[0].halo)
