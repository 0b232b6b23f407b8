"""What a class's looks estimates need of its pixels, in a bounded form that adds over blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.model.enl.windows import MOST_LOOKS, maximum_likelihood
from vbwmm_dask.model.wishart import Normaliser

# The paper's log-cumulant estimate is the median over random groups of this many pixels.
GROUP_SIZE = 25
_KEPT_PIXELS = 200 * GROUP_SIZE
# Bins 0.4% wide, in which the median is interpolated.
_EDGES = np.linspace(np.log(0.01), np.log(2 * MOST_LOOKS), 4201)


@dataclass(frozen=True)
class LooksAccumulator:
    """Histograms (estimator, bin) of the window estimates, and a random sample of pixels.

    The sample's `features` (feature, pixel) are those whose random `ranks` are lowest.
    """

    histograms: np.ndarray
    n_pixels: int
    ranks: np.ndarray
    features: np.ndarray

    @classmethod
    def of(cls, estimates: np.ndarray, ranks: np.ndarray, features: np.ndarray) -> LooksAccumulator:
        """From finite (estimator, window), and a rank and features (feature, pixel) per pixel."""
        logs = np.log(estimates, dtype=np.float64).clip(_EDGES[0], _EDGES[-1])
        histograms = np.array([np.histogram(row, _EDGES)[0] for row in logs])
        return cls._thinned(histograms, len(ranks), ranks, features)

    @classmethod
    def _thinned(
        cls, histograms: np.ndarray, n_pixels: int, ranks: np.ndarray, features: np.ndarray
    ) -> LooksAccumulator:
        kept = np.argsort(ranks)[:_KEPT_PIXELS]
        return cls(histograms, n_pixels, ranks[kept], features[:, kept])

    def __add__(self, other: LooksAccumulator) -> LooksAccumulator:
        return self._thinned(
            self.histograms + other.histograms,
            self.n_pixels + other.n_pixels,
            np.concatenate([self.ranks, other.ranks]),
            np.concatenate([self.features, other.features], axis=1),
        )

    @property
    def n_windows(self) -> int:
        return int(self.histograms[0].sum())

    @property
    def medians(self) -> list[float]:
        """For each window estimator; NaN without windows."""
        return [_median(counts) if counts.any() else np.nan for counts in self.histograms]

    def log_cumulant_looks(self, g: Normaliser) -> float:
        """NaN if the class is smaller than a group."""
        n_groups = len(self.ranks) // GROUP_SIZE
        if not n_groups:
            return np.nan
        groups = self.features[:, : n_groups * GROUP_SIZE].reshape(-1, n_groups, GROUP_SIZE)
        return float(np.median(maximum_likelihood(g, groups.mean(axis=2, dtype=np.float64))))


def _median(counts: np.ndarray) -> float:
    below = np.concatenate([[0], np.cumsum(counts)])
    half = below[-1] / 2
    top = np.searchsorted(below, half)
    return float(np.exp(np.interp(half, below[top - 1 : top + 1], _EDGES[top - 1 : top + 1])))
