"""Whether the scenes of one fit hold usable data, and measure the same thing."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.readers.bands.band_sets import some
from vbwmm_dask.kernels.features.matrices import ABOVE_FILL
from vbwmm_dask.kernels.features.pipeline import Recipe, valid_pixels
from vbwmm_dask.model.enl.rough import rough_looks
from vbwmm_dask.validation import channels, values

# Covers alone move a scene's rough looks by less than this factor.
_UNLIKE_LOOKS = 2.5


def checked_samples(
    scenes: Sequence[Scene], samples: Sequence[Sample], for_fit: bool = True
) -> list[tuple[Scene, Sample]]:
    """The scenes that hold data, each with its sample.

    Each date is checked on its own, as a single one may be in decibels. `for_fit` also blanks the
    dates that lack a channel.
    """
    found, empty, partial, has_warned = [], [], {}, False
    for number, (scene, all_dates) in enumerate(zip(scenes, samples, strict=True), 1):
        names, blanked = date_names(scene.metadata, number, len(scenes)), []
        for position, (name, date) in enumerate(zip(names, scene.each_date(), strict=True)):
            sample = all_dates.on_date(position)
            sample = sample[has_power(sample.cores[:, 0], scene.layout)]
            speckled = values.speckled_tiles(date, sample)
            is_stated = has_warned or scene.metadata.scale_stated
            metadata = replace(scene.metadata, source=name, scale_stated=is_stated)
            has_warned |= not values.check_values(date, sample, speckled, metadata)
            tiles = sample.cores[:, 0] if len(sample.corners) else speckled
            if for_fit and (fault := channels.lack_of(tiles, scene.metadata)):
                partial[name] = fault
                blanked.append(position)
            # A series is sampled where any date has data, which may miss a small one.
            elif not (len(sample.corners) or (len(speckled) and scene.n_dates > 1)):
                empty.append(name)
        if blanked:
            all_dates.planes[:, blanked] = np.nan
            all_dates = all_dates[np.any(has_power(all_dates.cores, scene.layout), axis=1)]
        if len(all_dates.corners):
            found.append((channels.without_dates(scene, blanked), all_dates))
    if not found:
        # Where some dates have HH and others VV, no one date tells what to choose.
        if len(faults := {*partial.values()}) == 1 and not empty:
            raise InputError(f"{scenes[0].metadata.name} has no valid pixels: {faults.pop()}")
        raise values.no_valid_pixels(scenes[0].metadata)
    for name, fault in partial.items():
        warn(f"{name} is left out: {fault}")
    if empty:
        warn(f"{some(empty)}: no valid pixels. If you expected some, check the no-data value.")
    for scene, sample in found:
        if for_fit and scene.n_dates > 1 and not scene.metadata.keeps_slices:
            _check_overlap(sample, scene.metadata)
    return found


def _check_overlap(sample: Sample, scene: Metadata) -> None:
    """Nothing ties a cover on some dates to itself on others that show none of the same pixels."""
    pixels = sample.cores[..., ::5, ::5].transpose(2, 1, 0, 3, 4)
    valid = valid_pixels(np.ascontiguousarray(pixels), scene.layout).reshape(pixels.shape[1], -1)
    is_reached = np.arange(len(valid)) == valid.sum(axis=1).argmax()
    while (more := valid[:, valid[is_reached].any(axis=0)].any(axis=1) & ~is_reached).any():
        is_reached |= more
    if apart := [*compress(scene.dates, valid.any(axis=1) & ~is_reached)]:
        warn(
            f"{scene.name}: the dates {some(apart)} share no pixel with the others, so a cover "
            "gets a class on each side. Pass --dates apart (dates='apart'), or keep one --orbit."
        )


def check_alike(scenes: Sequence[Metadata]) -> None:
    """Refuse scenes that do not measure the same. Matrices may differ in their basis."""
    first, named = scenes[0], next((scene for scene in scenes if scene.channels), scenes[0])
    for number, scene in enumerate(scenes[1:], 2):
        layout, known = scene.layout, first.layout
        is_other = (layout.dim, layout.has_phase) != (known.dim, known.has_phase)
        if is_other or channels_differ(layout, scene.channels, named.channels):
            other = first if is_other else named
            raise InputError(
                f"{scene.source or f'Scene {number}'} holds {_kind(scene)}, but "
                f"{other.source or 'an earlier one'} holds {_kind(other)}. Pick what all scenes "
                "have with the bands option, or fit a model to each kind."
            )


def channels_differ(layout: Layout, one: Sequence[str], other: Sequence[str]) -> bool:
    """Quad-pol matrices have one order, whatever their channels are called."""
    return bool(one and other and one != other) and not (layout.has_phase and layout.dim > 2)


def check_like_looks(named_tiles: Iterable[tuple[str, np.ndarray]], recipe: Recipe) -> None:
    """A class has one number of looks, so scenes that differ in theirs would not share classes."""
    looks = []
    for name, tiles in named_tiles:
        features = unrepaired_features(tiles, recipe)
        if features[:, VALID].sum() >= TILE_SIDE**2:
            looks.append((rough_looks(features, recipe.layout), name))
    if looks and max(looks)[0] > _UNLIKE_LOOKS * min(looks)[0]:
        (fewest, name), (most, _) = min(looks), max(looks)
        warn(
            f"{name} has about {fewest:.1f} looks, and another scene or date {most:.1f}, so one "
            "cover may get a class in each. Multilook and filter all scenes alike."
        )


def unrepaired_features(tiles: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Features (tile, feature, row, col) for measuring looks, which repair would falsify."""
    planes = tiles.swapaxes(0, 1)
    valid = valid_pixels(planes, recipe.source_layout)
    features = np.zeros((recipe.layout.n_planes + 2, *valid.shape), np.float32)
    features[:VALID, valid], features[VALID] = recipe.change @ planes[:, valid], valid
    return features.swapaxes(0, 1)


def has_power(tiles: np.ndarray, layout: Layout) -> np.ndarray:
    """Which tiles (..., plane, row, col) have any power."""
    return np.any([(tiles[..., p, :, :] > ABOVE_FILL).any((-2, -1)) for p in layout.diagonal], 0)


def date_names(scene: Metadata, number: int = 1, n_scenes: int = 1) -> list[str]:
    name, dates = scene.name, scene.dates
    if n_scenes == len(dates) == 1:
        return [name]
    if not dates[0].isdecimal():
        return [f"{name} on {date}" for date in dates]
    return [f"{name} (number {n})" for n in (range(1, len(dates) + 1) if dates[1:] else [number])]


def _kind(scene: Metadata) -> str:
    return scene.layout.name + f" of {', '.join(scene.channels)}" * bool(scene.channels)
