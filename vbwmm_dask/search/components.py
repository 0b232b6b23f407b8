"""From a sample to the mixture's components, and the covers that they may be grouped into."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.search import constants
from vbwmm_dask.search.coordinates import coordinates
from vbwmm_dask.search.covers import Grouping, group_segments
from vbwmm_dask.search.kmeans import group_sums, kmeans
from vbwmm_dask.search.levels import Covers
from vbwmm_dask.search.needless import are_borders, are_traces, distinct, stand_ins, twin_groups
from vbwmm_dask.search.segments import Segments, find_segments
from vbwmm_dask.search.settling import Settling
from vbwmm_dask.search.split_merge import SplitMerge

_CLUSTERED_PIXELS = 8192
_TIDYING_ROUNDS = 3
# Pair costs grow with the square of the groups. More components are cut from these.
_MOST_GROUPS = 64


@dataclass(frozen=True)
class SampleTiles:
    """Features (tile, feature, row, col), or (tile, date, feature, row, col), and their places.

    `blur` is how many pixels our own averaging has smeared the borders by. `scene_size` counts all
    the pixels that the tiles were drawn from.
    """

    features: np.ndarray
    corners: np.ndarray
    blur: int
    seed: int
    scene_size: int

    @property
    def by_date(self) -> np.ndarray:
        return self.features if self.features.ndim == 5 else self.features[:, None]

    def has_patches(self) -> bool:
        """Whether neighbours resemble each other beyond chance, in any feature."""
        if self.features.ndim == 5:
            return True
        tiles = self.features[:: max(len(self.features) // 32, 1)].swapaxes(0, 1)
        for own in (tiles, tiles.swapaxes(2, 3)):
            both = own[VALID, ..., 1:] * own[VALID, ..., :-1] > 0
            # ln|C| comes first, and mostly settles it.
            for plane in own[::-1] if both.any() else ():
                first, second = plane[..., 1:][both], plane[..., :-1][both]
                middle = np.median(first)
                first, second = np.sign(first - middle), np.sign(second - middle)
                if np.mean(first * second) - first.mean() * second.mean() > 5 / np.sqrt(len(first)):
                    return True
        return False


def random_pixels(tiles: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Valid pixels of a sample, as (pixel, feature) or (pixel, date, feature)."""
    valid = tiles[:, :, VALID].any(axis=1) if tiles.ndim == 5 else tiles[:, VALID]
    places = np.flatnonzero(valid)
    chosen = np.random.default_rng(seed).choice(places, min(count, len(places)), replace=False)
    tile, row, col = np.unravel_index(chosen, valid.shape)
    return tiles[tile, ..., row, col].astype(float)


def kmeans_components(prior: Prior, tiles: SampleTiles, n_components: int) -> Posterior:
    """The paper's start: k-means on single pixels."""
    pixels = random_pixels(tiles.features, _CLUSTERED_PIXELS, tiles.seed)
    points = coordinates(prior.layout, pixels.reshape(len(pixels), -1, pixels.shape[-1]))
    labels = kmeans(points, np.ones(len(points)), n_components, np.random.default_rng(tiles.seed))
    return Posterior.from_groups(prior, group_sums(labels, pixels))


def find_components(
    prior: Prior, tiles: SampleTiles, sample: Settling, n_components: int, detail: float
) -> tuple[Posterior, Covers | None]:
    """Without covers, each component is one."""
    if not (prior.textured or tiles.has_patches()):
        # Segments would average unrelated pixels. Only a test of fit can tell them apart.
        pixels = random_pixels(tiles.features, _CLUSTERED_PIXELS, tiles.seed)
        search = SplitMerge(prior.g, pixels, False, 1e-5, n_components)
        *_, mixture = search.stages()
        return Posterior.from_groups(prior, mixture.sums), None
    segments = find_segments(prior.layout, tiles.by_date, tiles.corners, prior.textured)
    groupings = group_segments(segments, min(n_components, _MOST_GROUPS), tiles.seed)
    # Segments that stay together at most levels form a component, so that few straddle a level.
    paths = np.hstack([grouping.shares.T / len(grouping) ** 0.5 for grouping in groupings])
    labels = kmeans(paths, segments.area, n_components, np.random.default_rng(tiles.seed))
    sums = group_sums(labels, segments.sums).reshape(-1, *tiles.features.shape[1:-2])
    posterior = sample.step(Posterior.from_groups(prior, sums).anchored(constants.ANCHOR))
    posterior = sample.texture(_without_needless(posterior, sample, segments, tiles.blur))

    # A component belongs to the group that most of its pixels lie in.
    found, inside = sample.sample.labels(), segments.of_pixel >= 0
    overlap = csr_array(
        (np.ones(inside.sum(), np.float32), (found[inside], segments.of_pixel[inside])),
        (posterior.n_classes + 1, len(segments.area)),
    )[1:]
    # One that leads nowhere still adds to its class's probability. It goes with its nearest.
    is_idle = overlap.sum(axis=1) < min(constants.RAREST_PIXELS, overlap.sum(axis=1).max())
    overlap = overlap[np.flatnonzero(~is_idle)[stand_ins(posterior, is_idle)]]
    owners = np.array([(overlap @ grouping.shares.T).argmax(axis=1) for grouping in groupings])
    covers = Covers(owners, _automatic(segments, groupings, owners, detail, tiles.blur))
    growth = max(tiles.scene_size / segments.of_pixel.size, 1)
    return posterior.anchored(constants.ANCHOR * growth), covers


def without_idle(posterior: Posterior, sample: Settling) -> Posterior:
    """Free iterations turn needless classes into twins, of which some win no pixel. Join those,
    and cut as many bands of power instead.
    """
    sample.step(posterior, posterior.n_classes)
    is_idle = np.bincount(sample.sample.labels().ravel(), None, posterior.n_classes + 1)[1:] == 0
    # A rare cover may be absent from the sample.
    is_idle[distinct(posterior)] = False
    if not is_idle.any():
        return posterior
    posterior = posterior.pooled(stand_ins(posterior, is_idle))
    return posterior.pooled(twin_groups(posterior, constants.SEGMENT_PIXELS)).banded(len(is_idle))


def _without_needless(
    posterior: Posterior, sample: Settling, segments: Segments, blur: int
) -> Posterior:
    """A uniform cover takes one component, and the mixed pixels between covers none."""
    # Twins start as far apart as segments are, and the wider window of a pass draws them together.
    n_samples = np.sqrt(constants.SEGMENT_PIXELS * segments.area.mean()) / (1 + blur) ** 2
    for _ in range(_TIDYING_ROUNDS):
        free = posterior.unanchored()
        is_needless = are_borders(free, sample.sample.labels(), n_samples)
        is_needless |= are_traces(free)
        kept = free if is_needless.all() else free.select(np.flatnonzero(~is_needless))
        owners = twin_groups(kept, n_samples)
        if owners.max() + 1 == posterior.n_classes:
            break
        posterior = sample.step(kept.pooled(owners).anchored(constants.ANCHOR))
    return posterior


def _automatic(
    segments: Segments, groupings: list[Grouping], owners: np.ndarray, detail: float, blur: int
) -> int:
    """The level whose classes are best worth their price. A group without components is free."""
    energies = np.array([grouping.energy for grouping in groupings])
    contrast = energies[0] - energies[:2].min()
    # By chance, a group saves about a nat for each of its parameters. The floors of a series leave
    # it only its mean.
    n_free = segments.points.shape[1] / 2 if segments.is_series else groupings[0].moments.size
    # After a filter, neighbouring segments share their speckle, and count as fewer.
    n_independent = segments.area.sum() / (segments.area.mean() + 4 * blur * (blur + 1))
    chance = n_free / n_independent
    price = min(constants.CLASS_PRICE * contrast, constants.HIGHEST_PRICE) / detail + chance
    borders = np.array([1 - np.trace(grouping.touching) for grouping in groupings])
    counts = np.array([len(set(row)) for row in owners])
    return int(np.argmin(energies + constants.BORDER_PRICE / detail * borders + price * counts))
