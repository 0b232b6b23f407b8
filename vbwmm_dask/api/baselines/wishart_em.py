"""The Wishart mixture whose classes split and merge by a goodness-of-fit test."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.api import options
from vbwmm_dask.api.baselines.state import State
from vbwmm_dask.api.classifier import Classifier
from vbwmm_dask.api.fitted import Classes, Fitted, History
from vbwmm_dask.api.fitting.preparation import Prepared
from vbwmm_dask.api.fitting.run import Run
from vbwmm_dask.api.options import MAX_CLASSES
from vbwmm_dask.core.progress import Progress, Step
from vbwmm_dask.engine.blocks import Blocks, feature_blocks
from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.kernels.passes import Rule, block_sums
from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.split_merge import SplitMerge
from vbwmm_dask.model.wishart import Normaliser


@dataclass(kw_only=True, eq=False, repr=False)
class WishartEM(Classifier):
    """A Wishart mixture fitted by EM, with as many classes as a test of fit asks for.

    The classes are found in a random subsample: starting from one, each class whose matrix
    log-cumulants are not a Wishart's is split, and pairs that pass as one are merged. EM on the
    whole scene follows. `lower_bounds_` holds the log-likelihood per valid pixel.

    Parameters
    ----------
    relaxed : bool
        Whether each class has its own looks (relaxed Wishart), or all share them (standard).
    filter : str
        "auto", "none", "boxcar:N" or "refined-lee:N".
    confidence_level : float
        The share of true Wishart classes that pass the test. Higher values give fewer classes.
    subsample : int
        How many pixels the test sees. More make it stricter, and give more classes.
    max_classes : int
        Splitting stops at this many classes.
    max_iter : int
        The most passes over the whole scene.
    tol : float
        The fit has converged when the log-likelihood changes by less, in nats per valid pixel.
    random_state : int or None
        The seed of the subsample. None draws one.

    References
    ----------
    A. P. Doulgeris, S. N. Anfinsen and T. Eltoft, "Automated Non-Gaussian Clustering of
    Polarimetric Synthetic Aperture Radar Images", 2011. This follows the method's outline, not
    its code.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, truth = vb.simulate((200, 200), looks=[6, 12, 24])
    >>> WishartEM().fit(scene).looks_.round()
    array([ 6., 12., 24.])
    """

    relaxed: bool = options.switch(True)
    filter: str = options.speckle_filter("auto")
    confidence_level: float = options.real(0.99, 0.5, 0.99999)
    subsample: int = options.whole(2000, 100, 100_000)
    max_classes: int = options.whole(32, 1, MAX_CLASSES)
    max_iter: int = options.whole(50, 1)
    tol: float = options.real(0.01, 0, 1e3)

    def _fit(self, run: Run) -> Fitted:
        prepared = run.prepare(self.filter)
        g = Normaliser(prepared.recipe.layout)
        state = run.checkpoint.restore(lambda saved: State.decode(g, not self.relaxed, saved))
        if state:
            run.progress(Step("fit", note=f"Resuming after {state.n_iter} iterations."))
        state = state or self._search(g, prepared, run.progress)
        run.checkpoint.save(state.encode())
        with feature_blocks(prepared.pixels, prepared.recipe) as blocks:
            while state.n_iter < self.max_iter and not state.has_converged(self.tol):
                state = _iterate(state, blocks)
                run.checkpoint.save(state.encode())
                run.progress(Step("fit", state.n_iter, None, len(state.mixture), state.change))
        mixture = state.mixture
        classes = Classes(g.layout, mixture.counts, mixture.means * prepared.scale, mixture.looks)
        # Dividing the pixels by the scale multiplied their density.
        shift = g.layout.n_planes * math.log(prepared.scale)
        likelihoods = tuple(value - shift for value in state.objectives)
        history = History(state.n_iter, state.has_converged(self.tol), likelihoods)
        rule = Rule(Coefficients(mixture.log_joints()))
        return run.outcome(prepared, rule, classes, history, state.n_repaired)

    def _search(self, g: Normaliser, prepared: Prepared, progress: Progress) -> State:
        progress(Step("search"))
        features = _random_pixels(prepared.plain, self.subsample, prepared.seed)
        significance = 1 - self.confidence_level
        search = SplitMerge(g, features, not self.relaxed, significance, self.max_classes)
        for number, mixture in enumerate(search.stages(), 1):
            progress(Step("search", number, None, len(mixture)))
        if len(mixture) == self.max_classes:
            note = f"Splitting stopped at max_classes ({len(mixture)}). A smaller subsample "
            progress(Step("search", note=note + "makes the test accept fewer classes."))
        return State(mixture, mixture.log_joints())


def _random_pixels(tiles: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Valid (pixel, feature) out of (tile, feature, row, col)."""
    places = np.flatnonzero(tiles[:, VALID])
    chosen = np.random.default_rng(seed).choice(places, min(count, len(places)), replace=False)
    tile, row, col = np.unravel_index(chosen, tiles[:, VALID].shape)
    return tiles[tile, :, row, col].astype(np.float64)


def _iterate(state: State, blocks: Blocks) -> State:
    """The E step on every block, and the M step on their sums."""
    rule = state.mixture.log_joints()
    sums = blocks.reduce(block_sums, Rule(Coefficients(rule)))
    likelihood = (np.sum(rule * sums.by_class) + sums.entropy) / sums.by_class[:, VALID].sum()
    return state.after_pass(rule, sums.by_class, float(likelihood), sums.n_repaired)
