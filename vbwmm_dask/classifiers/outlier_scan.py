"""The outlier scan: the first VE step also collects the pixels that no component explains.

The sample can miss a rare cover, such as ships. A tight group of outliers then becomes one more
component. The paper has no such step; see docs/model.md, "Finding the classes", step 7.
"""

from __future__ import annotations

from dataclasses import dataclass

from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.reservoir import Reservoir, find_outliers
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.kernels.ve_step.passes import Rule, block_sums
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.rare import INSPECTED_PIXELS, outlier_rule


@dataclass(frozen=True)
class OutlierScan:
    """The sums of a VE step, and a bounded sample of the outliers. Both add up over blocks."""

    sums: Sums
    outliers: Reservoir

    def __add__(self, other: OutlierScan) -> OutlierScan:
        return OutlierScan(self.sums + other.sums, self.outliers + other.outliers)

    @classmethod
    def of(cls, blocks: Blocks, rule: Rule, posterior: Posterior, seed: int) -> OutlierScan:
        return blocks.reduce(_scan_block, rule, *outlier_rule(posterior), seed)


def _scan_block(
    block: Features, rule: Rule, distances: Coefficients, limit: float, seed: int
) -> OutlierScan:
    outliers = find_outliers(block, distances, limit, INSPECTED_PIXELS, seed)
    return OutlierScan(block_sums(block, rule), outliers)
