"""The first pass over the scene also looks for pixels that no component explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.kernels.block import sample_features
from vbwmm_dask.kernels.features import Features
from vbwmm_dask.kernels.passes import Rule, block_sums
from vbwmm_dask.kernels.places import Places, misfits
from vbwmm_dask.kernels.tile import Coefficients, Sums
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

    def widened(self, posterior: Posterior, prepared: Prepared) -> tuple[Posterior, np.ndarray]:
        """With the rare covers among the misfits as further components, and the nearest to each."""
        places, reach = self.places, prepared.recipe.halo
        if not places.count:
            return posterior, np.zeros(0, int)
        pixels = np.empty((len(places.positions), *prepared.plain.shape[1:-2]))
        for number, recipe in enumerate(prepared.recipes):
            if (own := places.scenes == number).any():
                raw = prepared.scenes[number].squares(places.positions[own] - reach, 2 * reach + 1)
                pixels[own] = sample_features(raw, reach, recipe)[1][..., 0, 0]
        wider = rare_covers(posterior, pixels, places.count / places.n_valid, prepared.recipe.blur)
        if wider.n_classes > MAX_CLASSES:
            wider = wider.select(np.arange(MAX_CLASSES))
        return wider, posterior.divergences(wider.dated_means[posterior.n_classes :]).argmin(axis=1)


def _survey_block(
    block: Features, rule: Rule, distances: Coefficients, limit: float, seed: int
) -> Survey:
    return Survey(block_sums(block, rule), misfits(block, distances, limit, INSPECTED_PIXELS, seed))
