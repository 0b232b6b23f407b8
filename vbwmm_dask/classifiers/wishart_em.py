"""The Wishart mixture whose classes split and merge by a goodness-of-fit test."""

from dataclasses import dataclass
from typing import Any

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.fitted import FitHistory, Fitted
from vbwmm_dask.classifiers.loop import FitState
from vbwmm_dask.classifiers.parameters import PointEstimate
from vbwmm_dask.core import options
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.core.progress import Progress, Step
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.kernels.ve_step.passes import Rule, block_sums
from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search.sample import random_pixels
from vbwmm_dask.search.split_merge import SplitMerge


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
    dates : {"apart"}
        Several dates give one legend, and a map for each. They cannot be fitted together.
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

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> PointEstimate:
        g = Normaliser(prepared.recipe.layout)
        progress(Step("search"))
        features = random_pixels(prepared.plain, self.subsample, prepared.seed)[:, 0]
        significance = 1 - self.confidence_level
        search = SplitMerge(g, features, not self.relaxed, significance, self.max_classes)
        for number, mixture in enumerate(search.stages(), 1):
            progress(Step("search", number, None, len(mixture)))
        if len(mixture) == self.max_classes:
            note = f"Splitting stopped at max_classes ({len(mixture)}). A smaller subsample "
            progress(Step("search", note=note + "makes the test accept fewer classes."))
        return PointEstimate(mixture, Coefficients(mixture.log_joints()[None]))

    def _step(
        self, parameters: PointEstimate, prepared: Prepared, blocks: Blocks
    ) -> tuple[PointEstimate, float, Sums]:
        used = Coefficients(parameters.mixture.log_joints()[None])
        sums = blocks.reduce(block_sums, Rule(used))
        return parameters.after_pass(used, sums.by_class[0]), sums.log_likelihood(used), sums

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        own = state.parameters.mixture
        classes = Classes(own.g.layout, own.counts, own.means * prepared.scale, own.looks)
        likelihoods = prepared.in_own_units(state.objectives)
        history = FitHistory(state.n_iter, self._has_converged(state), likelihoods)
        rule = Rule(Coefficients(own.log_joints()[None]))
        return Fitted.of(prepared, rule, classes, history, state.n_repaired)

    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> PointEstimate:
        return PointEstimate.decode(Normaliser(prepared.recipe.layout), not self.relaxed, saved)
