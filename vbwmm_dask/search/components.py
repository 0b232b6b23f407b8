"""From a sample to the mixture's components, and the covers that they may be grouped into."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.search import constants
from vbwmm_dask.search.blends import border_components, twin_groups
from vbwmm_dask.search.coordinates import coordinates
from vbwmm_dask.search.covers import Grouping, group_segments
from vbwmm_dask.search.kmeans import group_sums, kmeans
from vbwmm_dask.search.levels import Covers, distinct
from vbwmm_dask.search.segments import Segments, find_segments
from vbwmm_dask.search.settling import Settling
from vbwmm_dask.search.split_merge import SplitMerge

_CLUSTERED_PIXELS = 8192
_SETTLING_STEPS = 2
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

    def random_pixels(self, count: int) -> np.ndarray:
        """Valid pixels, as (pixel, feature) or (pixel, date, feature)."""
        valid = self.by_date[:, :, VALID].any(axis=1)
        places = np.flatnonzero(valid)
        chosen = np.random.default_rng(self.seed).choice(places, min(count, len(places)), False)
        tile, row, col = np.unravel_index(chosen, valid.shape)
        return self.features[tile, ..., row, col].astype(float)

    def has_patches(self) -> bool:
        """Whether neighbours resemble each other beyond chance, in any feature."""
        if self.features.ndim == 5:
            return True
        tiles = self.features[:: max(len(self.features) // 32, 1)].swapaxes(0, 1)
        for own in (tiles, tiles.swapaxes(2, 3)):
            both = own[VALID, ..., 1:] * own[VALID, ..., :-1] > 0
            first, second = own[..., 1:][:, both], own[..., :-1][:, both]
            if both.any():
                middle = np.median(first, axis=1, keepdims=True)
                signs = [np.sign(values - middle) for values in (first, second)]
                together = np.mean(signs[0] * signs[1], 1) - signs[0].mean(1) * signs[1].mean(1)
                if together.max() > 5 / np.sqrt(both.sum()):
                    return True
        return False


def kmeans_components(prior: Prior, tiles: SampleTiles, n_components: int) -> Posterior:
    """The paper's start: k-means on single pixels."""
    pixels = tiles.random_pixels(_CLUSTERED_PIXELS)
    points = coordinates(prior.layout, pixels.reshape(len(pixels), -1, pixels.shape[-1]))
    labels = kmeans(points, np.ones(len(points)), n_components, np.random.default_rng(tiles.seed))
    return Posterior.from_groups(prior, group_sums(labels, pixels))


def find_components(
    prior: Prior, tiles: SampleTiles, sample: Settling, n_components: int, detail: float
) -> tuple[Posterior, Covers | None]:
    """Without covers, each component is one."""
    if not (prior.textured or tiles.has_patches()):
        # Segments would average unrelated pixels. Only a test of fit can tell them apart.
        search = SplitMerge(
            prior.g, tiles.random_pixels(_CLUSTERED_PIXELS), False, 1e-5, n_components
        )
        *_, mixture = search.stages()
        return Posterior.from_groups(prior, mixture.sums), None
    segments = find_segments(prior.layout, tiles.by_date, tiles.corners)
    groupings = group_segments(segments, min(n_components, _MOST_GROUPS), tiles.seed)
    # By chance, a group saves about as many nats as it has parameters.
    chance = groupings[0].moments.shape[1] / len(segments.area) / 2
    if n_components > _MOST_GROUPS:
        random = np.random.default_rng(tiles.seed)
        labels = kmeans(segments.points, segments.area, n_components, random)
    else:
        finest = groupings[_cheapest(groupings, constants.COMPONENT_PRICE / max(detail, 1))]
        labels = np.unique(finest.shares.argmax(axis=0), return_inverse=True)[1]
    sums = group_sums(labels, segments.sums).reshape(-1, *tiles.features.shape[1:-2])
    posterior = Posterior.from_groups(prior, sums)
    for _ in range(_SETTLING_STEPS):
        posterior = sample.step(posterior)
    posterior = _without_needless(posterior, sample, segments, tiles.blur)
    posterior = sample.texture(posterior)

    # A component belongs to the group that most of its pixels lie in.
    found, inside = sample.sample.labels(), segments.of_pixel >= 0
    overlap = csr_array(
        (np.ones(inside.sum(), np.float32), (found[inside], segments.of_pixel[inside])),
        (posterior.n_classes + 1, len(segments.area)),
    )[1:]
    owners = np.array([(overlap @ grouping.shares.T).argmax(axis=1) for grouping in groupings])
    growth = max(tiles.scene_size / segments.of_pixel.size, 1)
    return posterior.anchored(constants.ANCHOR * growth), Covers(
        owners, _cheapest(groupings, constants.CLASS_PRICE / detail + chance)
    )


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
    nearest = np.where(is_idle, np.inf, posterior.divergences(posterior.dated_means)).argmin(1)
    posterior = posterior.pooled(np.unique(nearest, return_inverse=True)[1])
    return posterior.pooled(twin_groups(posterior, constants.SEGMENT_PIXELS)).banded(len(is_idle))


def _without_needless(
    posterior: Posterior, sample: Settling, segments: Segments, blur: int
) -> Posterior:
    """A uniform cover takes one component, and the mixed pixels between covers none."""
    owners = twin_groups(posterior, segments.area.mean() / (1 + blur) ** 2)
    if owners.max() + 1 < posterior.n_classes:
        posterior = sample.step(posterior.pooled(owners))
    posterior = posterior.anchored(constants.ANCHOR)
    is_border = border_components(posterior, sample.sample.labels(), blur)
    if is_border.any():
        posterior = sample.step(posterior.select(np.flatnonzero(~is_border)))
    return posterior


def _cheapest(groupings: list[Grouping], price: float) -> int:
    return int(np.argmin([grouping.energy + price * len(grouping) for grouping in groupings]))
