"""The variational Bayesian Wishart mixture."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from vbwmm_dask.analysis.preparation import DEFAULT_SAMPLE_SIZE, Prepared, prepare
from vbwmm_dask.classifiers import description
from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.fitted import Fitted, History
from vbwmm_dask.classifiers.loop import FitState
from vbwmm_dask.classifiers.parameters import Variational
from vbwmm_dask.classifiers.survey import rare_covers
from vbwmm_dask.core import options
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.core.progress import Progress, Step
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.engine.resources import local_threads
from vbwmm_dask.kernels.passes import MAX_RADIUS, MAX_SWEEPS, Rule, block_sums, halo_of
from vbwmm_dask.kernels.tile import Neighbourhood, Sums
from vbwmm_dask.model.looks import IGG
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search.merging import with_new_classes
from vbwmm_dask.search.settling import searching, without_empty
from vbwmm_dask.search.start import kmeans_start, segment_start

_SEGMENT_CLASSES = 48
_PIXEL_CLASSES = 20


@dataclass(kw_only=True, eq=False, repr=False)
class VBWMM(Classifier):
    """A Wishart mixture that finds its classes, and each class's number of looks.

    Parameters
    ----------
    n_classes : int, optional
        Exactly this many classes, up to 255. The default finds the number.
    detail : float
        Above 1 the automatic map has more classes, below 1 fewer.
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
        If False, classes go only when `beta0` empties them, as in the paper.
    initial_classes : int, optional
        How many classes k-means starts with. The default is 48, or 20 on single pixels.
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
        The fit has converged when the bound changes by less, in nats per valid pixel.
    sample_size : int
        About how many pixels the search for classes sees. The driver holds them.
    random_state : int or None
        The seed of the sample and the start. None draws one.

    References
    ----------
    S. Ren, F. Zhou and C. Wang, "Unsupervised Classification for Polarimetric SAR Data Using
    Variational Bayesian Wishart Mixture Model with Inverse Gamma-Gamma Prior".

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
    spatial: bool = options.switch(True)
    texture: bool = options.switch(False)
    filter: str = options.speckle_filter("auto")
    window: int = options.whole(5, 3, 2 * MAX_RADIUS + 1, odd=True)
    covariance_similarity: bool = options.switch(False)
    sweeps: int = options.whole(2, 1, MAX_SWEEPS)
    merge: bool = options.switch(True)
    initial_classes: int | None = options.whole(None, 1, MAX_CLASSES)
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

    def _prepare(self, scene: xr.DataArray, seed: int, progress: Progress) -> Prepared:
        radius = self.window // 2 if self.covariance_similarity else 0
        return prepare(scene, self.filter, radius, self.sample_size, seed, progress)

    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> Variational:
        found = self._search(prepared, self._prior(prepared), progress)
        if not self.merge:
            return found
        progress(Step("survey", n_classes=found.n_classes))
        covers = rare_covers(found.posterior, prepared, blocks, self._halo)
        most = self.n_classes or MAX_CLASSES
        return replace(found, posterior=with_new_classes(found.posterior, covers, most))

    def _e_step(self, parameters: Variational, blocks: Blocks) -> Sums:
        return blocks.reduce(block_sums, self._rule(parameters.posterior))

    def _m_step(self, parameters: Variational, sums: Sums) -> tuple[Variational, float]:
        posterior, sums, _ = without_empty(parameters.posterior, sums, self.n_classes or 1)
        posterior = posterior.updated(sums)
        return replace(parameters, posterior=posterior), posterior.bound(sums) / posterior.n_pixels

    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted:
        posterior = state.parameters.posterior
        if self.n_classes and self.n_classes > 1:
            with searching(prepared.weighted, self._neighbourhood, local_threads()) as search:
                posterior = search.fill(posterior)
        rule = self._rule(posterior)
        if self.covariance_similarity:
            posterior = description.unweighted(posterior, blocks, rule)
        bounds = map(prepared.in_own_units, (state.objectives, state.parameters.sample_bounds))
        history = History(state.n_iter, self._has_converged(state), *bounds)
        classes = description.describe(posterior, prepared.scale)
        return Fitted.of(prepared, rule, classes, history, state.n_repaired)

    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> Variational:
        return Variational.decode(self._prior(prepared), saved)

    def _search(self, prepared: Prepared, prior: Prior, progress: Progress) -> Variational:
        tiles, layout, fewest = prepared.weighted, prior.layout, self.n_classes or 1
        if fewest > (n_valid := int(tiles[:, -2].sum(dtype=float))):
            raise InputError(
                f"{fewest} classes were asked for, but there are only {n_valid} valid pixels. "
                "Ask for fewer classes than pixels."
            )
        progress(Step("search"))
        start = None
        if self.merge:
            n_initial = self._n_initial(_SEGMENT_CLASSES)
            start = segment_start(prior, tiles, n_initial, fewest, self.detail, prepared.seed)
        start = start or kmeans_start(layout, tiles, self._n_initial(_PIXEL_CLASSES), prepared.seed)
        posterior = Posterior.from_groups(prior, start.groups)
        with searching(tiles, self._neighbourhood, local_threads(), progress) as search:
            if self.merge:
                posterior = search.merge(
                    posterior, start, self.n_classes, self.detail, prepared.recipe.blur
                )
            else:
                posterior = search.prune(posterior, fewest, self.tol)
        return Variational(posterior, tuple(search.bounds))

    def _n_initial(self, usual: int) -> int:
        fewest = self.n_classes or 1
        if self.n_classes and not self.merge:
            return fewest
        default = max(round(usual * math.sqrt(max(self.detail, 1))), 2 * fewest)
        return min(max(self.initial_classes or default, fewest), MAX_CLASSES)

    @property
    def _halo(self) -> int:
        return halo_of(self._neighbourhood, self.sweeps)

    @property
    def _neighbourhood(self) -> Neighbourhood | None:
        return Neighbourhood(int(self.window) // 2, float(self.alpha0)) if self.spatial else None

    def _rule(self, posterior: Posterior) -> Rule:
        return Rule(posterior.coefficients(), self._neighbourhood, int(self.sweeps * self.spatial))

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
