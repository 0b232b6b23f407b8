"""Each class's sufficient statistics."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Statistics:
    """Sums over pixels, weighted by responsibility; a row per class.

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
        count = sums[:, -2]
        return cls(count, sums[:, :-2], sums[:, -1], count, 0 * count, 0 * count)

    def followed_by(self, other: Statistics) -> Statistics:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Statistics(*(np.concatenate(pair) for pair in pairs))

    def __getitem__(self, classes: np.ndarray) -> Statistics:
        return Statistics(*(getattr(self, field.name)[classes] for field in fields(self)))

    @property
    def means(self) -> np.ndarray:
        return self.planes / self.count[:, None]
