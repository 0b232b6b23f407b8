"""A Wishart mixture with maximum-likelihood parameters, as the comparison methods have it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.model.wishart import Normaliser, log_det, score_coefficients


@dataclass(frozen=True)
class PointMixture:
    """The M step of EM, on one date. `sums` (class, feature) is Σ r · features, none empty."""

    g: Normaliser
    sums: np.ndarray
    shared_looks: bool

    def __len__(self) -> int:
        return len(self.sums)

    @property
    def counts(self) -> np.ndarray:
        return self.sums[:, VALID]

    @property
    def means(self) -> np.ndarray:
        return self.sums[:, :VALID] / self.counts[:, None]

    @cached_property
    def spreads(self) -> np.ndarray:
        """ln|mean C| − mean ln|C|: all that a class tells of its looks."""
        return log_det(self.g.layout, self.means) - self.sums[:, LOG_DET] / self.counts

    @property
    def mean_spread(self) -> float:
        """Also the mean Wishart distance of the pixels from their classes."""
        return float(np.average(self.spreads, weights=self.counts))

    @cached_property
    def looks(self) -> np.ndarray:
        spreads = np.full(len(self), self.mean_spread) if self.shared_looks else self.spreads
        return self.g.best_looks(spreads)

    def log_densities(self, log_weights: np.ndarray | None = None) -> np.ndarray:
        """The w (class, feature) with w · features(C) = ln p(C | class) + `log_weights`."""
        g, means, looks = self.g, self.means[None], self.looks[None]
        own = score_coefficients(g.layout, means, looks, g(looks), None, log_weights, g.block_size)
        return own.linear[0]

    def log_joints(self) -> np.ndarray:
        """The same for ln p(C, class)."""
        return self.log_densities(np.log(self.counts / self.counts.sum()))

    def refitted(self, sums: np.ndarray, least_count: float = 0.5) -> PointMixture:
        """With new sums, less the classes of too few pixels. The largest always stays."""
        return replace(self, sums=sums[sums[:, VALID] >= min(least_count, sums[:, VALID].max())])
