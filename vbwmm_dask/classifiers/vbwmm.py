"""The variational Bayesian Wishart mixture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vbwmm_dask.analysis.preparation import DEFAULT_SAMPLE_SIZE, Prepared, prepare
from vbwmm_dask.classifiers import description
from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.fitted import FitHistory, Fitted
from vbwmm_dask.classifiers.loop import FitState
from vbwmm_dask.classifiers.outlier_scan import OutlierScan, sample_outliers
from vbwmm_dask.classifiers.parameters import Variational
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import VALID
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.engine.resources import local_threads
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.reservoir import Reservoir
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood, Sums
from vbwmm_dask.kernels.ve_step.passes import MAX_RADIUS, MAX_SWEEPS, Rule, block_sums, halo_of
from vbwmm_dask.kernels.ve_step.sample import CarriedSample
from vbwmm_dask.kernels.warm_up import warm_up
from vbwmm_dask.model.looks import IGG
from vbwmm_dask.model.posterior import Prior
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search import constants
from vbwmm_dask.search.initialisers import kmeans_with_pruning, split_by_fit, superpixel_search
from vbwmm_dask.search.nesting import nested_levels
from vbwmm_dask.search.redundant import without_idle
from vbwmm_dask.search.sample import SampleIterations, SampleTiles

_PRUNED_FROM = 20
_NO_PATCHES = "Pixels do not resemble their neighbours, so a test of fit finds the classes."


@dataclass(kw_only=True, eq=False, repr=False)
class VBWMM(Classifier):
    """A Wishart mixture that finds its classes, and each class's number of looks.

    Parameters
    ----------
    n_classes : int, optional
        Exactly this many classes, up to 255. The default finds the number.
    detail : float
        Above 1 the automatic map has more classes, below 1 fewer.
    dates : {"together", "apart"}
        For several dates. Together they give one map, in which a class is a temporal signature.
        Apart they give one legend, and a map for each date.
    spatial : bool
        Whether neighbours share their class weights (SVVBWMM), or the whole scene does (VBWMM).
    texture : bool
        Whether power may vary within a class (the G⁰ model), as it does in cities and seas.
    filter : str
        "auto", "none", "boxcar:N" or "refined-lee:N". "auto" averages only data that has too
        few looks for full-rank matrices.
    window : int
        The side of the neighbourhood, in pixels.
    covariance_similarity : bool
        Whether each pixel is first replaced by a mean over its window, weighted by similarity.
    sweeps : int
        How often neighbours update each other in a pass over the scene.
    merge : bool
        If False, each component is a class, and goes only when `beta0` empties it (the paper).
    initial_classes : int, optional
        How many components the search starts with. The default is 32, or 20 without `merge`.
    kmeans_on : {"logarithms", "diagonals"}
        What k-means clusters without `merge`: matrix logarithms, or the paper's channel powers.
    alpha0 : float
        The Dirichlet concentration of the class weights. Smaller values smooth more.
    beta0 : float
        The weight of each class's prior mean, in pixels.
    a0, b0, c0 : float
        The prior of the looks, ∝ L^(a0−1) exp(−b0·L − c0/L). By default `a0` puts its mean at
        `nominal_looks`.
    nominal_looks : float, optional
        The looks to expect after the filter. The default estimates them.
    fixed_looks : float or "nominal", optional
        Gives every class this number of looks, and infers none.
    looks_posterior : {"exact", "closed-form"}
        "closed-form" is the paper's. It uses Stirling's series, which is biased at few looks.
    max_iter : int
        The most passes over the whole scene.
    tol : float
        The fit has converged when the bound changes by less, in nats per valid pixel and date.
        With `merge`, it is enough that the components move by less.
    sample_size : int
        About how many pixels the search for classes sees. The driver holds them.
    random_state : int or None
        The seed of the sample and the start. None draws one.

    References
    ----------
    S. Ren, F. Zhou and C. Wang, "Unsupervised Classification for Polarimetric SAR Data Using
    Variational Bayesian Wishart Mixture Model with Inverse Gamma-Gamma Prior",
    arXiv:2104.01656, 2021.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, truth = vb.simulate((200, 200), n_classes=3, random_state=0)
    >>> model = vb.VBWMM().fit(scene)
    >>> model.n_classes_, model.predict(scene).shape
    (3, (200, 200))
    """

    n_classes: int | None = options.whole(None, 1, MAX_CLASSES)
    detail: float = options.real(1.0, 0.01, 100)
    dates: str = options.choice("together", "apart")
    spatial: bool = options.switch(True)
    texture: bool = options.switch(False)
    filter: str = options.speckle_filter("auto")
    window: int = options.whole(5, 3, 2 * MAX_RADIUS + 1, odd=True)
    covariance_similarity: bool = options.switch(False)
    sweeps: int = options.whole(2, 1, MAX_SWEEPS)
    merge: bool = options.switch(True)
    initial_classes: int | None = options.whole(None, 1, MAX_CLASSES)
    kmeans_on: str = options.choice("logarithms", "diagonals")
    alpha0: float = options.real(0.1, 1e-3, 1e3)
    beta0: float = options.real(1.0, 1, 1e9)
    a0: float | None = options.real(None, -1e6, 1e6)
    b0: float = options.real(1.0, 1e-3, 1e3)
    c0: float = options.real(1.0, 1e-3, 1e3)
    nominal_looks: float | None = options.real(None, 0.1, 1e4)
    fixed_looks: float | str | None = options.real(None, 0.1, 1e4, word="nominal")
    looks_posterior: str = options.choice("exact", "closed-form")
    max_iter: int = options.whole(50, 1)
    tol: float = options.real(0.01, 0, 1e3)
    sample_size: int = options.whole(DEFAULT_SAMPLE_SIZE, 1000, 10**8)

    _OBJECTIVES_KEY = "bounds"
    _HAS_SIGNATURES = True

    def _prepare(self, scenes: Sequence[Scene], **common: Any) -> Prepared:
        # A fresh worker compiles for as long as the sample and the search take.
        compile_ = partial(warm_up, scenes[0].layout, self._neighbourhood)
        radius = self.window // 2 if self.covariance_similarity else 0
        return prepare(scenes, self.filter, radius, self.sample_size, warm_up=compile_, **common)

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> Variational:
        """Choose one of the three initialisers, and run it on the sample."""
        prior, fewest = self._prior(prepared), self.n_classes or 1
        if fewest > (n_valid := np.count_nonzero(prepared.plain[:, :, VALID].any(axis=1))):
            raise InputError(
                f"{fewest} classes were asked for, but there are only {n_valid} valid pixels. "
                "Ask for fewer classes than pixels."
            )
        progress(Step("search"))
        # Neighbours show the search the covers, also for a model that will then do without them.
        window = self._window if self.merge else self._neighbourhood
        sample = _sample_of(prepared, window, progress, dense=not self.merge)
        n_components = max(self.initial_classes or constants.N_COMPONENTS, fewest)
        covers = None
        if not self.merge:
            n_components = self.n_classes or self.initial_classes or _PRUNED_FROM
            posterior = kmeans_with_pruning(
                prior, sample, n_components, fewest, self.tol, self.kmeans_on
            )
        elif self.texture or sample.tiles.has_patches():
            posterior, covers = superpixel_search(prior, sample, n_components, self.detail)
        else:
            progress(Step("search", note=_NO_PATCHES))
            posterior = split_by_fit(prior, sample.tiles, n_components)
        # The sample's bounds are per pixel, and so grow with the dates that a pixel has.
        n_dates = float(posterior.statistics.count.sum()) / posterior.n_pixels
        bounds = tuple(bound / n_dates for bound in sample.bounds)
        start = Variational(posterior, bounds, covers)
        # A rare cover that is found only in the whole scene costs one more pass over it.
        if self.merge and prepared.is_sampled:
            outliers = sample_outliers(prepared.plain, posterior, self._halo, prepared.seed)
            start = start.with_rare_covers(outliers, prepared.recipe.blur)
        return replace(start, needs_outlier_scan=self.merge)

    def _step(
        self, parameters: Variational, prepared: Prepared, blocks: Blocks
    ) -> tuple[Variational, float, Sums]:
        """One iteration of the paper's Algorithm 1, on the whole scene."""
        sums, outliers = self._ve_step(parameters, blocks, prepared.seed)  # Eq. (28)
        parameters, sums = parameters.without_empty(sums, self.n_classes or 1)
        old = parameters.posterior
        new = old.vm_step(sums)  # Eqs. (33), (34) and (37) to (39)
        bound = new.bound(sums) / new.statistics.count.sum()  # Eq. (40), per pixel and date
        parameters = replace(parameters, posterior=new, shift=new.shift_from(old))
        if outliers:
            parameters = parameters.with_rare_covers(outliers, prepared.recipe.blur)
        return parameters, bound, sums

    def _ve_step(
        self, parameters: Variational, blocks: Blocks, seed: int
    ) -> tuple[Sums, Reservoir | None]:
        """The sums over all blocks. The first pass after a search also brings back outliers."""
        rule = self._rule(parameters)
        if parameters.needs_outlier_scan:
            scan = OutlierScan.of(blocks, rule, parameters.posterior, seed)
            return scan.sums, scan.outliers
        return blocks.reduce(block_sums, rule), None

    def _has_converged(self, state: FitState) -> bool:
        """Anchored components stop moving long before the bound stops rising.

        Its further gain comes from components that trade pixels, mostly within one cover.
        """
        found = state.parameters
        has_stopped = bool(found.covers) and found.shift is not None and found.shift < self.tol
        # A fit that release 0.1.0 began takes two iterations at least, as it would have.
        may_end = state.change is not None or not found.first_rules
        return (has_stopped and may_end) or super()._has_converged(state)

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        found = state.parameters
        if self.n_classes and not found.covers:
            sample = _sample_of(prepared, self._rule(found).prior, silent, dense=False)
            found = replace(found, posterior=without_idle(found.posterior, sample))
        posterior, rule, known, n_automatic = (
            found.posterior,
            self._rule(found),
            None,
            found.n_classes,
        )
        if found.covers:
            known, n_automatic = found.covers.by_count(posterior, found.first_rules)
        if self.covariance_similarity:
            posterior = description.unweighted(posterior, blocks, rule)
        bounds = map(prepared.in_own_units, (state.objectives, found.sample_bounds))
        history = FitHistory(state.n_iter, self._has_converged(state), *bounds)
        components = description.describe(posterior, prepared.scale, prepared.dates)
        levels = nested_levels(components, known)
        fitted = Fitted.of(prepared, rule, components, history, state.n_repaired, levels)
        return fitted.cut(self.n_classes or n_automatic)

    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> Variational:
        return Variational.decode(self._prior(prepared), saved, prepared.scene.n_dates)

    @property
    def _halo(self) -> int:
        return halo_of(self._neighbourhood, self.sweeps)

    @property
    def _window(self) -> Neighbourhood:
        # Without `merge` this is the paper's method, which has no rule for lines.
        return Neighbourhood(int(self.window) // 2, float(self.alpha0), bool(self.merge))

    @property
    def _neighbourhood(self) -> Neighbourhood | None:
        return self._window if self.spatial else None

    def _rule(self, found: Variational) -> Rule:
        window = self._neighbourhood
        if window and found.first_rules:
            window = replace(window, keeps_lines=False)
        return Rule(found.posterior.coefficients(), window, int(self.sweeps * self.spatial))

    def _prior(self, prepared: Prepared) -> Prior:
        g = Normaliser(prepared.recipe.layout, self.looks_posterior == "exact")
        nominal = self.nominal_looks or max(prepared.looks, g.block_size)
        looks: IGG | float
        if self.fixed_looks is not None:
            looks = nominal if self.fixed_looks == "nominal" else float(self.fixed_looks)
            if looks <= g.block_size - 1:
                raise InputError(
                    f"fixed_looks is {looks}, but {g.layout.name} matrices need more than "
                    f"{g.block_size - 1} looks."
                )
        elif self.a0 is not None:
            looks = IGG(self.a0, self.b0, self.c0)
        else:
            looks = IGG.with_mean(nominal, self.b0, self.c0)
        return Prior(g, looks, self.alpha0, self.beta0, self.spatial, self.texture)


def _sample_of(
    prepared: Prepared, window: Neighbourhood | None, progress: Progress, dense: bool
) -> SampleIterations:
    features, blur = prepared.weighted, prepared.recipe.filter.radius
    tiles = SampleTiles(features, prepared.corners, blur, prepared.seed, prepared.n_pixels)
    ve_step = CarriedSample(features, window, local_threads(), dense)
    return SampleIterations(tiles, ve_step, progress)
