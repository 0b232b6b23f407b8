"""The sample that a fit starts on, and the mixture's iterations on it."""

from dataclasses import dataclass, field

import numpy as np

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.kernels.ve_step.sample import CarriedSample
from vbwmm_dask.model.posterior import Posterior

_MOST_CARRIED_ITERATIONS = 200
# Carried responsibilities creep, so a small change does not yet mean the end.
_CARRIED_TOL_SHARE = 0.01
_MOST_TEXTURE_STEPS = 8
_SETTLED_TEXTURE = 0.003


@dataclass(frozen=True)
class SampleTiles:
    """Features (tile, date, feature, row, col), and each tile's corner (tile, 2) in the scene.

    `blur` is the radius of our speckle filter. The covariance similarity does not add to it: that
    averages ln|C| too, so its pixels scatter as widely as before. `scene_size` counts all the
    pixels that the tiles were drawn from.
    """

    features: np.ndarray
    corners: np.ndarray
    blur: int
    seed: int
    scene_size: int

    def has_patches(self) -> bool:
        """Whether neighbours resemble each other beyond chance. A series is taken to."""
        if self.features.shape[1] > 1:
            return True
        tiles = self.features[:: max(len(self.features) // 32, 1), 0].swapaxes(0, 1)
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
    """Valid pixels of the sample's features, as (pixel, date, feature)."""
    valid = tiles[:, :, VALID].any(axis=1)
    places = np.flatnonzero(valid)
    chosen = np.random.default_rng(seed).choice(places, min(count, len(places)), replace=False)
    tile, row, col = np.unravel_index(chosen, valid.shape)
    return tiles[tile, ..., row, col].astype(float)


@dataclass
class SampleIterations:
    """VE and VM steps on the sample. `bounds` has the lower bound per pixel after each."""

    tiles: SampleTiles
    ve_step: CarriedSample
    progress: Progress = silent
    bounds: list[float] = field(default_factory=list)

    def step(self, posterior: Posterior, fewest: int = 1, restart: bool = True) -> Posterior:
        """One VE step and one VM step. Empty components are dropped, down to `fewest`."""
        sums = self.ve_step.step(posterior.coefficients(), restart=restart)
        posterior, sums, kept = posterior.without_empty(sums, fewest)
        self.ve_step.keep(kept)
        posterior = posterior.vm_step(sums)
        self.bounds.append(posterior.bound(sums) / posterior.n_pixels)
        self.progress(Step("search", len(self.bounds), n_classes=posterior.n_classes))
        return posterior

    def prune(self, posterior: Posterior, fewest: int, tol: float) -> Posterior:
        """The paper's way: carry the responsibilities, and let β0 empty redundant classes."""
        for iteration in range(_MOST_CARRIED_ITERATIONS):
            posterior = self.step(posterior, fewest, restart=iteration == 0)
            if iteration and abs(self.bounds[-1] - self.bounds[-2]) < _CARRIED_TOL_SHARE * tol:
                break
        return posterior

    def fit_texture(self, posterior: Posterior) -> Posterior:
        """Iterate with longer steps in λ. The bound is so flat in it that plain ones stop short."""
        aside = SampleIterations(self.tiles, self.ve_step)
        for _ in range(_MOST_TEXTURE_STEPS * posterior.prior.textured):
            plain = aside.step(posterior, posterior.n_classes)
            posterior, moved = plain.ahead_of(posterior)
            if moved < _SETTLED_TEXTURE:
                return plain
        return posterior
