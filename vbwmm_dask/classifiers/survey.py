"""The first pass over the scene also looks for pixels that no component explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.places import Places, misfits
from vbwmm_dask.kernels.ve_step.passes import Rule, block_sums
from vbwmm_dask.kernels.ve_step.tile import Coefficients, Sums
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.rare import INSPECTED_PIXELS, misfit_rule, rare_covers


@dataclass(frozen=True)
class Survey:
    sums: Sums
    places: Places

    def __add__(self, other: Survey) -> Survey:
        return Survey(self.sums + other.sums, self.places + other.places)

    @classmethod
    def of(cls, blocks: Blocks, rule: Rule, posterior: Posterior, seed: int) -> Survey:
        return blocks.reduce(_survey_block, rule, *misfit_rule(posterior), seed)

    def widened(self, posterior: Posterior, blur: int) -> tuple[Posterior, np.ndarray]:
        """With the rare covers among the misfits as further components, and the nearest to each."""
        places = self.places
        share = places.count / max(places.n_valid, 1)
        wider = rare_covers(posterior, places.values.astype(float), share, blur)
        if wider.n_classes == posterior.n_classes:
            return posterior, np.zeros(0, int)
        if wider.n_classes > MAX_CLASSES:
            wider = wider.select(np.arange(MAX_CLASSES))
        return wider, posterior.divergences(wider.dated_means[posterior.n_classes :]).argmin(axis=1)


def _survey_block(
    block: Features, rule: Rule, distances: Coefficients, limit: float, seed: int
) -> Survey:
    return Survey(block_sums(block, rule), misfits(block, distances, limit, INSPECTED_PIXELS, seed))
