"""The parameters that describe classes, whichever method found them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.wishart import Normaliser, log_det, trace, trace_weights


@dataclass(frozen=True)
class Classes:
    """A row per class. `means` are planes of `layout`, in the scene's units."""

    layout: Layout
    counts: np.ndarray
    means: np.ndarray
    looks: np.ndarray
    looks_interval: np.ndarray | None = None
    texture: np.ndarray | None = None
    names: np.ndarray | None = None  # Of str objects, as the user gave them.
    colours: np.ndarray | None = None  # Of #rrggbb.
    # Where a class is a history: its means (class, date, planes), NaN on a date that it lacks.
    dated_means: np.ndarray | None = None
    dates: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def power(self) -> np.ndarray:
        return trace(self.layout, self.means)

    @property
    def matrices(self) -> np.ndarray:
        return self.layout.to_matrices(self.means.T)

    def __getitem__(self, order: np.ndarray) -> Classes:
        columns = {name: c for name, c in vars(self).items() if isinstance(c, np.ndarray)}
        return replace(self, **{name: c[order] for name, c in columns.items()})

    def log_joints(self, scale: float) -> Coefficients:
        """ln p(C, class), for features that were divided by `scale`."""
        g, means, looks = Normaliser(self.layout), self.means / scale, self.looks
        weights = looks[:, None] * trace_weights(self.layout, means)
        constant = g(looks) + looks * (self.layout.dim - log_det(self.layout, means))
        constant += np.log(np.maximum(self.counts / self.counts.sum(), 1e-30))
        if self.texture is None:
            return Coefficients(np.column_stack([-weights, constant, looks - g.block_size]))
        shape, texture = self.layout.dim * looks, self.texture
        constant += gammaln(texture + shape) - gammaln(texture) - shape * np.log(texture)
        linear = np.column_stack([weights / texture[:, None], constant, looks - g.block_size])
        return Coefficients(linear, texture + shape)
