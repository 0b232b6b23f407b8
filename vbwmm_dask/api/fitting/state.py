"""The state of the full-scene iterations, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from vbwmm_dask.io.documents import numbers_in
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.statistics import Statistics


@dataclass(frozen=True)
class State:
    """Bounds are in nats per valid pixel, of the features as the kernels see them."""

    posterior: Posterior
    sample_bounds: tuple[float, ...]
    bounds: tuple[float, ...] = ()
    n_repaired: int = 0

    @property
    def change(self) -> float | None:
        return self.bounds[-1] - self.bounds[-2] if len(self.bounds) > 1 else None

    def has_converged(self, tol: float) -> bool:
        return self.change is not None and abs(self.change) < tol

    def encode(self) -> dict[str, Any]:
        return {
            "statistics": vars(self.posterior.statistics),
            "prior_means": self.posterior.prior_means,
            "sample_bounds": self.sample_bounds,
            "bounds": self.bounds,
            "n_repaired": self.n_repaired,
        }

    @classmethod
    def decode(cls, prior: Prior, saved: dict[str, Any]) -> State:
        prior_means = numbers_in(saved, "prior_means", -1, prior.layout.n_planes)
        columns = (
            numbers_in(saved["statistics"], f.name, *prior_means.shape[: 1 + (f.name == "planes")])
            for f in fields(Statistics)
        )
        statistics = Statistics(*columns)
        numbers_in(saved["statistics"], "count", -1, low=0, high=1e15)
        # This raises a ValueError unless every mean is positive definite.
        means = np.stack([prior_means, prior.beta0 * prior_means + statistics.planes])
        np.linalg.cholesky(prior.layout.to_matrices(means.T))
        return cls(
            Posterior.of(prior, statistics, prior_means),
            tuple(numbers_in(saved, "sample_bounds", -1).tolist()),
            tuple(numbers_in(saved, "bounds", -1).tolist()),
            int(saved["n_repaired"]),
        )
