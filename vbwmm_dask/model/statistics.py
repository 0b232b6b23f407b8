"""Each class's sufficient statistics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Statistics:
    """Sums over pixels, weighted by responsibility r: (date, class), or (date, class, plane).

    u is the pixel's texture, which is 1 in the Wishart model.
    """

    count: np.ndarray  # Σ r
    planes: np.ndarray  # Σ r⟨u⟩C
    log_det: np.ndarray  # Σ r ln|C|
    texture: np.ndarray  # Σ r⟨u⟩
    log_texture: np.ndarray  # Σ r⟨ln u⟩
    texture_entropy: np.ndarray  # Σ r H[q(u)]

    @classmethod
    def untextured(cls, sums: np.ndarray) -> Statistics:
        """From Σ r · features."""
        count = sums[..., -2]
        return cls(count, sums[..., :-2], sums[..., -1], count, 0 * count, 0 * count)

    def map(self, function: Callable[..., np.ndarray], *others: Statistics) -> Statistics:
        """`function` of each field, and of the same field of any `others`."""
        return Statistics(*map(function, *(vars(own).values() for own in (self, *others))))

    @property
    def means(self) -> np.ndarray:
        return self.planes / self.count[..., None]
