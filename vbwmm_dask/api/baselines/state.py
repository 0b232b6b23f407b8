"""The state of a comparison method between passes, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vbwmm_dask.io.documents import numbers_in
from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.model.point_mixture import PointMixture
from vbwmm_dask.model.wishart import Normaliser


@dataclass(frozen=True)
class State:
    """`rule` labelled the pixels in the last pass, and `mixture` is what they then added up to.

    `objectives` has what the method raises, in nats per valid pixel, after each pass of this
    stage. `n_earlier` counts the passes of the stage before.
    """

    mixture: PointMixture
    rule: np.ndarray
    objectives: tuple[float, ...] = ()
    n_repaired: int = 0
    n_earlier: int = 0

    @property
    def n_iter(self) -> int:
        return self.n_earlier + len(self.objectives)

    @property
    def change(self) -> float | None:
        return self.objectives[-1] - self.objectives[-2] if len(self.objectives) > 1 else None

    def has_converged(self, tol: float) -> bool:
        return self.change is not None and abs(self.change) <= tol

    def after_pass(
        self, rule: np.ndarray, sums: np.ndarray, objective: float, n_repaired: int
    ) -> State:
        """Classes that the pass left empty are gone."""
        kept = sums[:, VALID] >= min(0.5, sums[:, VALID].max())
        objectives = (*self.objectives, objective)
        mixture = self.mixture.refitted(sums[kept], 0)
        return State(mixture, rule[kept], objectives, n_repaired, self.n_earlier)

    def encode(self) -> dict[str, Any]:
        return {key: v for key, v in vars(self).items() if key != "mixture"} | {
            "sums": self.mixture.sums
        }

    @classmethod
    def decode(cls, g: Normaliser, shared_looks: bool, saved: dict[str, Any]) -> State:
        sums = numbers_in(saved, "sums", -1, g.layout.n_planes + 2)
        if sums[:, [*g.layout.diagonal, VALID]].min() <= 0:
            raise ValueError("a class is empty")
        return cls(
            PointMixture(g, sums, shared_looks),
            numbers_in(saved, "rule", *sums.shape),
            tuple(numbers_in(saved, "objectives", -1).tolist()),
            int(saved["n_repaired"]),
            int(saved["n_earlier"]),
        )
