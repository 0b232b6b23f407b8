"""The samples of one fit's scenes, and the quality mask that they lead to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbwmm_dask.analysis.mask_thresholds import choose_quality_mask, commonest_fills
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample, draw_sample, sample_sizes
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.quality_mask import REACH, Findings, Powers, QualityMask, holding
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.validation import values
from vbwmm_dask.validation.scenes import has_power

_MASK_TILES = 170
_MOST_DRAWS = 3

Sampled = tuple[Scene, Sample]


def pooled_tiles(samples: Sequence[Sample], layout: Layout, most: int) -> np.ndarray:
    """At most so many padded tiles (tile, plane, row, col), spread over all scenes and dates."""
    tiles: list[np.ndarray] = []
    for sample in samples:
        pairs = np.argwhere(has_power(sample.cores, layout))
        if sample.planes.shape[1] > 1:
            # Shuffled, or an even stride would meet the same few dates again and again.
            pairs = np.random.default_rng(0).permutation(pairs)
        tiles += [sample.planes[tile, date] for tile, date in pairs]
    kept = np.linspace(0, len(tiles), min(most, len(tiles)), False, dtype=int)
    return np.array([tiles[n] for n in kept], np.float32).reshape(-1, *samples[0].planes.shape[2:])


def with_quality_mask(
    found: Sequence[Sampled], n_pixels: int, seed: int
) -> tuple[list[Sampled], QualityMask | None]:
    """One mask for all scenes. Where undeclared fill takes up much of a sample, it is redrawn."""
    sizes = sample_sizes([scene for scene, _ in found], n_pixels)
    drawn = [
        (scene, redrawn)
        for (scene, sample), size in zip(found, sizes, strict=True)
        if (redrawn := _beside_fill(scene, sample, size, seed))
    ]
    if not drawn:
        return list(found), None
    first, halo = drawn[0][0], drawn[0][1].halo
    tiles = pooled_tiles([sample for _, sample in drawn], first.layout, _MASK_TILES)
    planes = tiles[..., *core_of(halo - REACH)]
    if mask := choose_quality_mask(planes, first.layout):
        values.check_empty_channels(planes.swapaxes(0, 1), mask, first.metadata)
        return drawn, mask
    return list(found), None


def _beside_fill(scene: Scene, sample: Sample, n_pixels: int, seed: int) -> Sample | None:
    """The sample as if the fill were declared. None if nothing else is there."""
    layout, halo = scene.layout, sample.halo
    fills: tuple[Powers, ...] = ()
    n_tiles = np.prod(-(-np.array(scene.shape) // TILE_SIDE))
    for _ in range(_MOST_DRAWS * (len(sample.corners) < n_tiles)):
        cores = pooled_tiles([sample], layout, _MASK_TILES)[..., *core_of(halo)]
        if not (found := commonest_fills(cores, layout)):
            break
        fills += found
        rest = scene.array.map_blocks(_without, fills, meta=scene.array._meta)
        sample = draw_sample(Scene.of(rest, layout), n_pixels, halo, seed)
        if not len(sample.corners):
            return None
    if not fills:
        return sample
    return replace(sample, planes=scene.read_squares(sample.corners - halo, TILE_SIDE + 2 * halo))


def _without(matrices: np.ndarray, fills: tuple[Powers, ...]) -> np.ndarray:
    powers = np.moveaxis(np.diagonal(matrices.real, 0, -2, -1), -1, 0)
    return np.where(holding(powers, fills)[..., None, None], np.float32(np.nan), matrices)


def masked_planes(
    tiles: np.ndarray, mask: QualityMask | None, layout: Layout
) -> tuple[np.ndarray, Findings]:
    """Tiles (..., plane, row, col) after the mask, smaller by its reach even if there is none."""
    if mask is None:
        return tiles[..., *core_of(REACH)], Findings()
    planes, findings = mask.apply_to_tiles(tiles.reshape(-1, *tiles.shape[-3:]), layout)
    return planes.reshape(*tiles.shape[:-2], *planes.shape[-2:]), findings


def without_masked_tiles(
    scene: Scene, sample: Sample, mask: QualityMask | None, layout: Layout
) -> tuple[Sample, Sample]:
    """The tiles that keep a valid pixel: as they were read, and masked in the basis `layout`."""
    planes, findings = masked_planes(sample.planes, mask, scene.layout)
    if scene.layout != layout:
        change = plane_change(scene.layout, layout).astype(np.float32)
        planes = np.einsum("qp,...pyx->...qyx", change, planes)
    masked = Sample(planes, sample.corners, sample.halo - REACH)
    if mask is None:
        return sample, masked
    values.report_masking(findings, mask, scene.metadata.name)
    used = np.asarray(has_power(masked.cores, layout).any(axis=1))
    return (sample, masked) if used.all() else (sample[used], masked[used])


def joined(samples: Sequence[Sample]) -> Sample:
    """One sample, as if each scene lay well below the one before, so that no two tiles touch."""
    if len(samples) == 1:
        return samples[0]
    heights = [sample.corners[:, 0].max(initial=0) + 2 * TILE_SIDE for sample in samples]
    tops = np.cumsum(heights) - heights
    corners = [s.corners + np.array([top, 0]) for s, top in zip(samples, tops, strict=True)]
    planes = np.concatenate([sample.planes for sample in samples])
    return Sample(planes, np.concatenate(corners), samples[0].halo)
