"""The Wishart k-means classifiers, which start from a polarimetric decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from vbwmm_dask.analysis.decomposition import block_decomposition, unmet_need
from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.fitted import FitHistory, Fitted
from vbwmm_dask.classifiers.loop import FitState
from vbwmm_dask.classifiers.parameters import PointEstimate
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.core.progress import Progress
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.freeman_durden import N_MECHANISMS, freeman_durden
from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.kernels.ve_step.passes import Rule, block_labels
from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.decomposition import N_ZONES, zone_of
from vbwmm_dask.model.point_mixture import PointMixture
from vbwmm_dask.model.wishart import Normaliser, log_det, trace_weights
from vbwmm_dask.search.kmeans import group_sums

_ANISOTROPY_BORDER = 0.5
_MECHANISMS = np.array(["surface", "double bounce", "volume"])
# For each Freeman-Durden mechanism: its clusters at the start, and the classes that it should keep.
_FIRST_CLUSTERS, _FEWEST_CLASSES = 30, 3


@dataclass(kw_only=True, eq=False, repr=False)
class WishartKMeans(Classifier):
    """Each pass moves every pixel to the class whose mean is nearest by the Wishart distance."""

    filter: str = options.speckle_filter("auto")
    max_iter: int = options.whole(10, 1)
    tol: float = options.real(0.0, 0, 1e3)

    _N_CHANNELS: ClassVar[int] = 2
    _IS_KMEANS = True

    def _prepare(self, scenes: Sequence[Scene], **common: Any) -> Prepared:
        prepared = super()._prepare(scenes, **common)
        if need := unmet_need(prepared.recipe.layout, self._N_CHANNELS):
            raise InputError(f"{type(self).__name__} {need}. Use another method, such as svvbwmm.")
        return prepared

    def _step(
        self, parameters: PointEstimate, prepared: Prepared, blocks: Blocks
    ) -> tuple[PointEstimate, float, Sums]:
        rule = replace(parameters.rule, linear=parameters.mixture.log_densities()[None])
        sums = blocks.reduce(_nearest_sums, Rule(rule))
        updated = parameters.after_pass(rule, sums.by_class[0])
        return updated, -updated.mixture.mean_spread, sums

    def _has_converged(self, state: FitState) -> bool:
        # With hard labels, no change means that no pixel moved: nothing can change again.
        return state.change == 0 or super()._has_converged(state)

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        own = replace(state.parameters.mixture, shared_looks=False)
        classes = Classes(own.g.layout, own.counts, own.means * prepared.scale, own.looks)
        history = FitHistory(state.n_iter, self._has_converged(state))
        return Fitted.of(prepared, Rule(state.parameters.rule), classes, history, state.n_repaired)

    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> PointEstimate:
        return PointEstimate.decode(Normaliser(prepared.recipe.layout), True, saved)


@dataclass(kw_only=True, eq=False, repr=False)
class HAlphaWishart(WishartKMeans):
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

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> PointEstimate:
        layout = prepared.recipe.layout
        return _started(layout, blocks.reduce(_zone_sums, layout).by_class[0])

    def _next_stage(self, state: FitState, blocks: Blocks) -> PointEstimate | None:
        if not self.anisotropy or state.n_earlier:
            return None
        layout, rule = state.parameters.mixture.g.layout, Rule(state.parameters.rule)
        return _started(layout, blocks.reduce(_anisotropy_sums, layout, rule).by_class[0])


@dataclass(kw_only=True, eq=False, repr=False)
class FreemanDurdenWishart(WishartKMeans):
    """Wishart k-means in which each pixel keeps its dominant Freeman-Durden mechanism.

    The pixels of each mechanism (surface, double bounce, volume) start in 30 clusters of equal
    count by its power. Clusters of one mechanism are merged down to `n_classes`, and then iterated.
    It needs quad-pol matrices. `component_mechanisms_` names each class's mechanism, and `looks_`
    have no say in the labels.

    Parameters
    ----------
    n_classes : int
        The classes that merging leaves, of at most 90. One that a pass leaves empty is dropped.
        Fewer than three classes join mechanisms.
    dates : {"apart"}
        Several dates give one legend, and a map for each. They cannot be fitted together.
    filter : str
        "auto", "none", "boxcar:N" or "refined-lee:N". Speckle moves pixels to the wrong
        mechanism, so this method is usually run with a filter such as "boxcar:5".
    max_iter : int
        The most passes over the whole scene.
    tol : float
        The passes stop when the mean Wishart distance to the classes changes by less. By
        default they stop early only if no pixel moves.
    random_state : int or None
        The seed of the sample of about a million pixels that gives the first classes.

    References
    ----------
    J.-S. Lee, M. R. Grunes, E. Pottier and L. Ferro-Famil, "Unsupervised Terrain Classification
    Preserving Polarimetric Scattering Characteristics", 2004.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, truth = vb.simulate((200, 200))
    >>> FreemanDurdenWishart(n_classes=9, filter="boxcar:5").fit(scene).n_classes_
    9
    """

    n_classes: int = options.whole(15, 1, options.MAX_CLASSES)

    _N_CHANNELS = 3

    @property
    def component_mechanisms_(self) -> np.ndarray:
        """Each component's mechanism. Unless classes were joined, item k belongs to label k + 1."""
        return _MECHANISMS[self._result.rule.coefficients.mechanisms]

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> PointEstimate:
        features, layout = prepared.plain[:, 0].swapaxes(0, 1), prepared.recipe.layout
        sums, mechanisms = _power_clusters(features[:, features[VALID] > 0].astype(float))
        while len(sums) > max(self.n_classes, len({*mechanisms})):
            kept, merged = _pair_to_merge(layout, sums, mechanisms, self.n_classes)
            sums[kept] += sums[merged]
            sums, mechanisms = np.delete(sums, merged, 0), np.delete(mechanisms, merged)
        return _started(layout, sums, mechanisms)

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        fitted = super()._finish(state, prepared, blocks)
        return fitted.cut(min(self.n_classes, len(fitted.classes)))


def _power_clusters(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The summed features and the mechanism of each first cluster of `pixels` (feature, pixel)."""
    powers = freeman_durden(pixels)
    dominant = powers.argmax(axis=0)
    clusters = dominant * _FIRST_CLUSTERS
    for mechanism in range(N_MECHANISMS):
        own = np.flatnonzero(dominant == mechanism)
        by_power = own[np.argsort(powers[mechanism, own], kind="stable")]
        clusters[by_power] += np.arange(len(own)) * _FIRST_CLUSTERS // max(len(own), 1)
    filled = np.unique(clusters)
    return group_sums(clusters, pixels.T)[filled], filled // _FIRST_CLUSTERS


def _pair_to_merge(
    layout: Layout, sums: np.ndarray, mechanisms: np.ndarray, n_classes: int
) -> tuple[int, int]:
    """The nearest two clusters of one mechanism, by the symmetric Wishart distance.

    While there is a choice, a mechanism keeps three, and none grows beyond twice the mean class.
    """
    counts, means = sums[:, VALID], sums[:, :VALID] / sums[:, VALID, None]
    distances = trace_weights(layout, means) @ means.T + log_det(layout, means)[:, None]
    a, b = np.nonzero(np.triu(mechanisms[:, None] == mechanisms, 1))
    is_large = counts[a] + counts[b] > 2 * counts.sum() / n_classes
    is_scarce = np.bincount(mechanisms)[mechanisms[a]] <= _FEWEST_CLASSES
    best = np.lexsort((distances[a, b] + distances[b, a], is_large, is_scarce))[0]
    return a[best], b[best]


def _started(
    layout: Layout, sums: np.ndarray, mechanisms: np.ndarray | None = None
) -> PointEstimate:
    mixture = PointMixture(Normaliser(layout), sums[sums[:, VALID] > 0], shared_looks=True)
    rule = Coefficients(mixture.log_densities()[None], mechanisms=mechanisms)
    return PointEstimate(mixture, rule)


def _zone_sums(block: Features, layout: Layout) -> Sums:
    images = block_decomposition(block, layout)
    return _sums_by(zone_of(images["entropy"], images["alpha"]) + 1, N_ZONES, block)


def _nearest_sums(block: Features, rule: Rule) -> Sums:
    return _sums_by(block_labels(block, rule), rule.coefficients.n_classes, block)


def _anisotropy_sums(block: Features, layout: Layout, rule: Rule) -> Sums:
    is_high = block_decomposition(block, layout)["anisotropy"] > _ANISOTROPY_BORDER
    n_classes = rule.coefficients.n_classes
    return _sums_by(block_labels(block, rule) + n_classes * is_high, 2 * n_classes, block)


def _sums_by(labels: np.ndarray, n_classes: int, block: Features) -> Sums:
    """Add up the valid pixels' features by label, from 1."""
    features = block.plain.pixels[0]
    index = np.where(features[VALID] > 0, labels, 0).ravel().astype(np.intp)
    columns = [np.bincount(index, plane.ravel(), n_classes + 1)[1:] for plane in features]
    return Sums(np.stack(columns, axis=1)[None], columns[VALID], n_repaired=block.n_repaired)
