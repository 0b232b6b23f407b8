"""The Wishart classifier that starts from the zones of the H/α plane."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from vbwmm_dask.api import options
from vbwmm_dask.api.baselines.state import State
from vbwmm_dask.api.classifier import Classifier
from vbwmm_dask.api.decomposition import block_decomposition, check_phase
from vbwmm_dask.api.fitted import Classes, Fitted, History
from vbwmm_dask.api.fitting.run import Run
from vbwmm_dask.core.errors import ConvergenceWarning
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.progress import Step
from vbwmm_dask.engine.blocks import Blocks, feature_blocks
from vbwmm_dask.kernels.features import Features
from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.kernels.passes import Rule, block_labels
from vbwmm_dask.kernels.tile import Coefficients, Sums
from vbwmm_dask.model.decomposition import N_ZONES, zone_of
from vbwmm_dask.model.point_mixture import PointMixture
from vbwmm_dask.model.wishart import Normaliser

_ANISOTROPY_BORDER = 0.5


@dataclass(kw_only=True, eq=False, repr=False)
class HAlphaWishart(Classifier):
    """Wishart k-means, started from the eight zones of the entropy and alpha plane.

    Zones without pixels give no class. `looks_` are each class's maximum-likelihood looks, which
    have no say in the labels.

    Parameters
    ----------
    anisotropy : bool
        Whether the classes are then split at an anisotropy of 0.5, and iterated again (H/A/α).
    filter : str
        "auto", "none", "boxcar:N" or "refined-lee:N". Few looks bias the entropy low, so this
        method is usually run with a filter such as "boxcar:5".
    max_iter : int
        The most passes over the whole scene, before the split and again after it.
    tol : float
        The passes stop when the mean Wishart distance to the classes changes by no more. By
        default they stop early only if no pixel moves.
    random_state : int or None
        The seed of the sample from which the filter is set up. None draws one.

    References
    ----------
    J.-S. Lee and others, "Unsupervised Classification Using Polarimetric Decomposition and the
    Complex Wishart Classifier", 1999.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, truth = vb.simulate((200, 200))
    >>> HAlphaWishart(filter="boxcar:5").fit_predict(scene).shape
    (200, 200)
    """

    anisotropy: bool = options.switch(False)
    filter: str = options.speckle_filter("auto")
    max_iter: int = options.whole(10, 1)
    tol: float = options.real(0.0, 0, 1e3)

    def fit(self, scene: Any, **fit_options: Any) -> Self:
        """As for `VBWMM`. Without `tol`, a run of `max_iter` passes is no cause for a warning."""
        with warnings.catch_warnings():
            if not self.tol:
                warnings.simplefilter("ignore", ConvergenceWarning)
            return super().fit(scene, **fit_options)

    def _fit(self, run: Run) -> Fitted:
        prepared = run.prepare(self.filter)
        g = Normaliser(prepared.recipe.layout)
        check_phase(g.layout, "The H/α classifier", "Use another method, such as svvbwmm.")
        state = run.checkpoint.restore(lambda saved: State.decode(g, True, saved))
        if state:
            run.progress(Step("fit", note=f"Resuming after {state.n_iter} iterations."))
        with feature_blocks(prepared.pixels, prepared.recipe) as blocks:
            state = state or _started(g, blocks.reduce(_zone_sums, g.layout), 0)
            state = self._settled(state, blocks, run)
            if self.anisotropy and not state.n_earlier:
                halves = blocks.reduce(_anisotropy_sums, g.layout, state.rule)
                state = self._settled(_started(g, halves, state.n_iter), blocks, run)
        own = replace(state.mixture, shared_looks=False)
        classes = Classes(g.layout, own.counts, own.means * prepared.scale, own.looks)
        history = History(state.n_iter, state.has_converged(self.tol))
        rule = Rule(Coefficients(state.rule))
        return run.outcome(prepared, rule, classes, history, state.n_repaired)

    def _settled(self, state: State, blocks: Blocks, run: Run) -> State:
        while len(state.objectives) < self.max_iter and not state.has_converged(self.tol):
            rule = state.mixture.log_densities()
            sums = blocks.reduce(_nearest_sums, rule)
            distance = state.mixture.refitted(sums.by_class).mean_spread
            state = state.after_pass(rule, sums.by_class, -distance, sums.n_repaired)
            run.checkpoint.save(state.encode())
            run.progress(Step("fit", state.n_iter, None, len(state.mixture), state.change))
        return state


def _started(g: Normaliser, sums: Sums, n_earlier: int) -> State:
    mixture = PointMixture(g, sums.by_class[sums.by_class[:, VALID] > 0], shared_looks=True)
    return State(mixture, mixture.log_densities(), n_earlier=n_earlier)


def _zone_sums(block: Features, layout: Layout) -> Sums:
    images = block_decomposition(block, layout)
    return _sums_by(zone_of(images["entropy"], images["alpha"]) + 1, N_ZONES, block)


def _nearest_sums(block: Features, rule: np.ndarray) -> Sums:
    return _sums_by(block_labels(block, Rule(Coefficients(rule))), len(rule), block)


def _anisotropy_sums(block: Features, layout: Layout, rule: np.ndarray) -> Sums:
    is_high = block_decomposition(block, layout)["anisotropy"] > _ANISOTROPY_BORDER
    labels = block_labels(block, Rule(Coefficients(rule)))
    return _sums_by(labels + len(rule) * is_high, 2 * len(rule), block)


def _sums_by(labels: np.ndarray, n_classes: int, block: Features) -> Sums:
    """Add up the valid pixels' features by label, from 1."""
    features = block.plain.pixels
    index = np.where(features[VALID] > 0, labels, 0).ravel().astype(np.intp)
    columns = [np.bincount(index, plane.ravel(), n_classes + 1)[1:] for plane in features]
    return Sums(np.stack(columns, axis=1), n_repaired=block.n_repaired)
