"""The Wishart classifier that starts from the zones of the H/α plane."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from vbwmm_dask.analysis.decomposition import block_decomposition, check_phase
from vbwmm_dask.analysis.preparation import Prepared, prepare
from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.fitted import FitHistory, Fitted
from vbwmm_dask.classifiers.loop import FitState
from vbwmm_dask.classifiers.parameters import PointEstimate
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import ConvergenceWarning
from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.core.progress import Progress
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.kernels.ve_step.passes import Rule, block_labels
from vbwmm_dask.model.classes import Classes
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
    dates : {"apart"}
        Several dates give one legend, and a map for each. They cannot be fitted together.
    filter : str
        "auto", "none", "boxcar:N" or "refined-lee:N". Few looks bias the entropy low, so this
        method is usually run with a filter such as "boxcar:5".
    max_iter : int
        The most passes over the whole scene, before the split and again after it.
    tol : float
        The passes stop when the mean Wishart distance to the classes changes by less. By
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

    def fit(self, scene: Any, y: None = None, **fit_options: Any) -> Self:
        """As for `VBWMM`. Without `tol`, a run of `max_iter` passes is no cause for a warning."""
        with warnings.catch_warnings():
            if not self.tol:
                warnings.simplefilter("ignore", ConvergenceWarning)
            return super().fit(scene, **fit_options)

    def _prepare(self, scenes: Sequence[Scene], **common: Any) -> Prepared:
        prepared = prepare(scenes, self.filter, **common)
        remedy = "Use another method, such as svvbwmm."
        check_phase(prepared.recipe.layout, "The H/α classifier", remedy)
        return prepared

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> PointEstimate:
        layout = prepared.recipe.layout
        return _started(Normaliser(layout), blocks.reduce(_zone_sums, layout))

    def _step(
        self, parameters: PointEstimate, prepared: Prepared, blocks: Blocks
    ) -> tuple[PointEstimate, float, Sums]:
        rule = parameters.mixture.log_densities()
        sums = blocks.reduce(_nearest_sums, rule)
        updated = parameters.after_pass(rule, sums.by_class[0])
        return updated, -updated.mixture.mean_spread, sums

    def _has_converged(self, state: FitState) -> bool:
        # With hard labels, no change means that no pixel moved: nothing can change again.
        return state.change == 0 or super()._has_converged(state)

    def _next_stage(self, state: FitState, blocks: Blocks) -> PointEstimate | None:
        if not self.anisotropy or state.n_earlier:
            return None
        g, rule = state.parameters.mixture.g, state.parameters.rule
        return _started(g, blocks.reduce(_anisotropy_sums, g.layout, rule))

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        own = replace(state.parameters.mixture, shared_looks=False)
        classes = Classes(own.g.layout, own.counts, own.means * prepared.scale, own.looks)
        history = FitHistory(state.n_iter, self._has_converged(state))
        rule = Rule(Coefficients(state.parameters.rule[None]))
        return Fitted.of(prepared, rule, classes, history, state.n_repaired)

    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> PointEstimate:
        return PointEstimate.decode(Normaliser(prepared.recipe.layout), True, saved)


def _started(g: Normaliser, sums: Sums) -> PointEstimate:
    mixture = PointMixture(g, sums.by_class[0, sums.counts > 0], shared_looks=True)
    return PointEstimate(mixture, mixture.log_densities())


def _zone_sums(block: Features, layout: Layout) -> Sums:
    images = block_decomposition(block, layout)
    return _sums_by(zone_of(images["entropy"], images["alpha"]) + 1, N_ZONES, block)


def _nearest_sums(block: Features, rule: np.ndarray) -> Sums:
    return _sums_by(block_labels(block, Rule(Coefficients(rule[None]))), len(rule), block)


def _anisotropy_sums(block: Features, layout: Layout, rule: np.ndarray) -> Sums:
    is_high = block_decomposition(block, layout)["anisotropy"] > _ANISOTROPY_BORDER
    labels = block_labels(block, Rule(Coefficients(rule[None])))
    return _sums_by(labels + len(rule) * is_high, 2 * len(rule), block)


def _sums_by(labels: np.ndarray, n_classes: int, block: Features) -> Sums:
    """Add up the valid pixels' features by label, from 1."""
    features = block.plain.pixels[0]
    index = np.where(features[VALID] > 0, labels, 0).ravel().astype(np.intp)
    columns = [np.bincount(index, plane.ravel(), n_classes + 1)[1:] for plane in features]
    return Sums(np.stack(columns, axis=1)[None], columns[VALID], n_repaired=block.n_repaired)
